"""Translates a request for embeddings into OpenAI's, and its answer back."""

import json
import math
from collections.abc import Mapping
from operator import itemgetter

from edge_agent.ollama.answers import Timing, reading_an_answer
from edge_agent.ollama.bodies import Embed, Embeddings
from edge_agent.ollama.plan import EMBED, Plan, encoded

_MOST_SPECIAL_TOKENS = 8
_LONGEST_TOKEN = 100  # in characters. What lies further on than this allows cannot be kept


def _parse(path: bytes, data: bytes) -> Embed | Embeddings:
    return (Embed if path == EMBED else Embeddings).parse(data)


def translate(
    path: bytes, model: str, cut: Mapping[int, list[int]], data: bytes
) -> tuple[Plan, bytes]:
    """`cut` has the tokens to send in place of some inputs. Raises InputError."""
    asked = _parse(path, data)
    plan = Plan(
        path,
        asked.model,
        b"/v1/embeddings" if asked.texts else b"",
        unloads=asked.unloads,
        needs=("embedding",),
        num_ctx=asked.options.num_ctx,
        truncates=True,
    )
    inputs = [cut.get(number, text) for number, text in enumerate(asked.texts)]
    body: dict[str, object] = {"model": model, "input": inputs, "encoding_format": "float"}
    if isinstance(asked, Embed):
        plan = plan._replace(dimensions=asked.dimensions, truncates=asked.truncate)
    return plan, encoded(body)


def long_inputs(path: bytes, tokens: int, data: bytes) -> tuple[dict[int, str], bytes]:
    """The beginnings of those that could have more than so many tokens, by their numbers."""
    texts = enumerate(_parse(path, data).texts)
    least = tokens - _MOST_SPECIAL_TOKENS
    long = ((n, text) for n, text in texts if len(text.encode(errors="replace")) > least)
    return {number: text[: tokens * _LONGEST_TOKEN] for number, text in long}, b""


def answer(plan: Plan, timing: Timing, data: bytes) -> tuple[None, bytes]:
    """Raises SlotwiseError."""
    with reading_an_answer():
        said = json.loads(data)
        vectors = [each["embedding"] for each in sorted(said["data"], key=itemgetter("index"))]
        vectors = [_normalised(each[: plan.dimensions or None]) for each in vectors]
        if plan.path != EMBED:
            return None, encoded({"embedding": vectors[0]})
        count = {"prompt_eval_count": (said.get("usage") or {}).get("prompt_tokens", 0)}
    return None, encoded({"model": plan.model, "embeddings": vectors} | timing.durations() | count)


def of_nothing(plan: Plan) -> dict[str, object]:
    return {"model": plan.model, "embeddings": []} if plan.path == EMBED else {"embedding": []}


def _normalised(vector: list[float]) -> list[float]:
    length = math.hypot(*vector) or 1.0
    return [each / length for each in vector]
