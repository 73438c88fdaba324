"""`params` and `presets`: what is changed in a request's JSON body."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from slotwise.config.document import Name, Section
from slotwise.config.json_values import merged, to_json
from slotwise.config.kinds import Many
from slotwise.errors import InputError

LONGEST_KEY = 200
_DEEPEST = 32


def _path(text: str) -> str:
    if "," in text:
        raise InputError("write several keys as a list, as in [temperature, top_p]")
    if not all(0 < len(key) <= LONGEST_KEY for key in text.split(".")):
        raise InputError(f"should be a key, or keys with dots between, not {text[:40]!r}")
    return text


def _checked(value: Any, depth: int = 0) -> Any:
    if depth > _DEEPEST:
        raise InputError(f"it is nested over {_DEEPEST} deep")
    if isinstance(value, dict) and any(len(key) > LONGEST_KEY for key in value):
        raise InputError(f"a key may have {LONGEST_KEY} characters")
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            _checked(each, depth + 1)
    return value


def _or_empty(value: object) -> object:
    return {} if value is None else value


JsonObject = Annotated[dict[str, Any], BeforeValidator(_or_empty), AfterValidator(_checked)]


def _with_a_length(metadata: dict[str, Any]) -> dict[str, Any]:
    if "context_length" in metadata and not to_json(metadata["context_length"]).isdigit():
        raise InputError("its context_length should be a whole number of tokens, with no quotes")
    return metadata


Metadata = Annotated[JsonObject, AfterValidator(_with_a_length)]


class Params(Section):
    """A body loses what `strip` names, is laid over `default`, and has `set` laid over it."""

    strip: Many[Annotated[str, AfterValidator(_path)]] = ()
    default: JsonObject = Field(default_factory=dict)
    set: JsonObject = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if "model" in (*self.strip, *self.default, *self.set):
            raise InputError("`model` cannot be changed here; `served_name` does that")
        if dotted := next((key for key in (*self.default, *self.set) if "." in key), None):
            raise InputError(f"dots are for `strip`; nest {dotted[:40]!r}, as in {{a: {{b: 1}}}}")
        return self

    def __bool__(self) -> bool:
        return bool(self.strip or self.default or self.set)

    def then(self, later: "Params") -> "Params":
        """Combines two sets of params. `later` wins where both give a key, or it strips one."""
        default, given = self.default, self.set
        for keys in (path.split(".") for path in later.strip):
            default, given = _without(default, keys), _without(given, keys)
        return Params.model_construct(
            strip=self.strip + later.strip,
            default=merged(default, later.default),
            set=merged(given, later.set),
        )


def _without(value: Any, keys: list[str]) -> Any:
    first, *rest = keys
    if not isinstance(value, dict) or first not in value:
        return value
    if rest:
        return value | {first: _without(value[first], rest)}
    return {key: each for key, each in value.items() if key != first}


OwnParams = Annotated[Params, BeforeValidator(_or_empty)]
Presets = Annotated[dict[Name, OwnParams], BeforeValidator(_or_empty)]
NO_PARAMS = Params()
