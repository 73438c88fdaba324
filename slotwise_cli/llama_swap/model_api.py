"""llama-swap's filters, capabilities and metadata, as keys of the model API."""

from collections.abc import Callable, Sequence
from typing import Any

from slotwise.config.json_values import Bare, as_written, merged
from slotwise.config.variables import REFERENCE
from slotwise.errors import InputError

HEARTBEAT = "15s"
Expand = Callable[[str], str]
"""Fills in the macros."""

_STRIP = ("stripParams", "strip_params")


def is_on(value: object) -> bool:
    return str(value).lower() in ("true", "yes", "on")


def of_filters(filters: Any, expand: Expand) -> tuple[dict[str, Any], str | None]:
    """A service's keys, and what was dropped or approximated."""
    filters = _filled(_object(filters), expand)
    words = ",".join(str(filters.get(key) or "") for key in _STRIP).split(",")
    strip = [word for word in dict.fromkeys(map(str.strip, words)) if word not in ("", "model")]
    params = _of_set_params(filters.get("setParams"), strip)
    by_id = _object(filters.get("setParamsByID"))
    presets = {expand(word): _of_set_params(each) for word, each in by_id.items()}
    keys = given(params=params, presets=presets)
    notes = [
        f"dropped {key}" for key in filters if key not in (*_STRIP, "setParams", "setParamsByID")
    ]
    sets = (_object(each).items() for each in (filters.get("setParams"), *by_id.values()))
    if any(path[-1:] == "?" and isinstance(value, dict) for each in sets for path, value in each):
        notes.append("an object that is set if missing now also fills the gaps in the client's")
    return keys, "; ".join(notes) or None


def _of_set_params(section: Any, stripped: Sequence[str] = ()) -> dict[str, Any]:
    """A key may be a path with dots. With a `?` at its end, it is set only if it is missing.

    An object that is set takes the place of the client's, so the client's is stripped first.
    """
    params: dict[str, Any] = {}
    strip = list(stripped)
    for path, value in _object(section).items():
        nested = value
        for key in reversed(path.removesuffix("?").split(".")):
            nested = {key: nested}
        if "model" not in nested:
            params = merged(params, {"default" if path.endswith("?") else "set": nested})
            if isinstance(value, dict) and not path.endswith("?") and path not in strip:
                strip.append(path)
    return given(strip=strip) | params


def of_capabilities(section: Any, expand: Expand) -> dict[str, Any]:
    """As llama-swap shows them in its list."""
    section = _filled(_object(section), expand)
    inputs, outputs = (_words(section.get(key)) for key in ("in", "out"))
    modality = inputs and outputs and f"{'+'.join(inputs)}->{'+'.join(outputs)}"
    tools, context = is_on(section.get("tools")), str(section.get("context") or "").lstrip("0")
    abilities = {
        "vision": "image" in inputs,
        "function_calling": tools,
        "reranker": is_on(section.get("reranker")),
    }
    if context and not context.isdigit():
        raise InputError(f"its context should be a whole number, not {context[:40]!r}")
    return given(
        architecture=given(input_modalities=inputs, output_modalities=outputs, modality=modality),
        capabilities=given(**abilities),
        supported_parameters=["tools", "tool_choice"] * tools,
        context_length=Bare(context),
        meta=given(n_ctx=Bare(context)),
    )


def of_metadata(section: Any, expand: Expand) -> tuple[dict[str, Any], str | None]:
    """It stays where llama-swap's clients look for it. Also says what was dropped."""
    filled = _filled(_object(section), expand)
    kept = {key: value for key, value in filled.items() if "${PORT}" not in str(value)}
    lost = ", ".join(key for key in filled if key not in kept)
    note = f"dropped {lost}: a free port is picked for each start" if lost else None
    return given(meta=given(llamaswap=kept)), note


def given(**keys: Any) -> dict[str, Any]:
    """The keys that are not empty."""
    return {key: value for key, value in keys.items() if value}


def _object(value: Any) -> dict[str, Any]:
    if not isinstance(value := value or {}, dict):
        raise InputError(f"should hold keys and values, not {str(value)[:40]!r}")
    return value


def _words(value: Any) -> list[str]:
    return list(map(str, value if isinstance(value, list) else [value] * bool(value)))


def _filled(value: Any, expand: Expand) -> Any:
    """A value that is one macro and nothing else has that macro's type."""
    if isinstance(value, dict):
        return {key: _filled(each, expand) for key, each in value.items()}
    if isinstance(value, list):
        return [_filled(each, expand) for each in value]
    if not isinstance(value, str) or isinstance(value, Bare):
        return value
    return as_written(expand(value)) if REFERENCE.fullmatch(value) else expand(value)
