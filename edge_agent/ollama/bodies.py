"""The bodies of Ollama's requests.

As in Ollama, the case of a key does not matter, and nulls and unknown keys are ignored.
"""

import json
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from slotwise.errors import InputError

_NO_TIME = re.compile(r"[+-]?(?:0[0.]*+(?:[nuµm]?s|m|h)?+)++")


class _Object(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        return {key.lower(): value for key, value in given.items() if value is not None}


class Options(_Object):
    """Those that change an answer. The rest, such as `num_gpu`, say how Ollama should load."""

    num_ctx: int = 0
    num_predict: int = 0
    stop: list[str] | str | None = None
    seed: int | None = None
    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    min_p: float | None = None
    presence_penalty: float | None = None
    frequency_penalty: float | None = None
    repeat_penalty: float | None = None
    repeat_last_n: int | None = None
    typical_p: float | None = None
    mirostat: int | None = None
    mirostat_tau: float | None = None
    mirostat_eta: float | None = None


class Function(_Object):
    name: str
    arguments: dict[str, Any] = {}


class ToolCall(_Object):
    id: str = ""
    function: Function


class Message(_Object):
    role: str
    content: str = ""
    thinking: str = ""
    images: list[str] = []
    tool_calls: list[ToolCall] = []
    tool_name: str = ""
    tool_call_id: str = ""


class Request(_Object):
    model: str
    options: Options = Field(default_factory=Options)
    keep_alive: float | str | None = None

    @classmethod
    def parse(cls, body: bytes) -> Self:
        """Raises InputError."""
        try:
            return cls.model_validate(json.loads(body.decode(errors="replace")))
        except ValidationError as error:
            first = error.errors(include_input=False)[0]
            where = ".".join(map(str, first["loc"]))[:100]
            raise InputError(f"{where}: {first['msg']}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"the body is not JSON: {error}") from None

    @property
    def unloads(self) -> bool:
        given = self.keep_alive
        return bool(_NO_TIME.fullmatch(given)) if isinstance(given, str) else given == 0


class Completion(Request):
    stream: bool = True
    format: Literal["", "json"] | dict[str, Any] = ""
    think: bool | Literal["low", "medium", "high", "max"] | None = None
    logprobs: bool = False
    top_logprobs: Annotated[int, Field(ge=0, le=20)] = 0


class Chat(Completion):
    messages: list[Message] = []
    tools: list[dict[str, Any]] = []


class Generate(Completion):
    prompt: str = ""
    suffix: str = ""
    system: str = ""
    template: str = ""
    context: list[int] = []
    raw: bool = False
    images: list[str] = []


class Embed(Request):
    input: str | list[str] = ""
    truncate: bool = True
    dimensions: Annotated[int, Field(ge=0)] = 0

    @property
    def texts(self) -> list[str]:
        return self.input if isinstance(self.input, list) else [self.input] * bool(self.input)


class Embeddings(Request):
    prompt: str = ""

    @property
    def texts(self) -> list[str]:
        return [self.prompt] * bool(self.prompt)
