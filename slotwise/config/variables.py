"""`vars`, `${NAME}` and `${env.X}`, which are filled in before a service's keys are read."""

import os
import re
import shlex
from collections.abc import Mapping
from functools import partial
from typing import Any, Final

from slotwise.config.commands import QUOTED
from slotwise.config.json_values import as_written
from slotwise.errors import InputError

RESERVED: Final = ("PORT", "PID", "DEVICE", "NAME")
REFERENCE: Final = re.compile(r"\$\{((?:env\.)?[\w-]+)\}")
_FALLBACK = r"(?:[^{}]|\$\{[\w-]+\})*"
_WORDS = re.compile(rf"\$\{{(?:NAME|env\.([\w-]+)(?::-({_FALLBACK}))?)\}}")
_HOLD_JSON = ("params", "presets", "metadata")
_LONGEST = 1_000_000  # vars that each use the last one twice would otherwise fill the memory
_PARTS = re.compile(
    rf"{QUOTED}|\\.|(?<![^\s;])#[^\n]*|\$\{{(?:env\.[\w-]+:-{_FALLBACK}|[\w.-]+)\}}", re.DOTALL
)


class VariableError(InputError):
    def __init__(self, keys: tuple[str, ...], message: str) -> None:
        super().__init__(message)
        self.keys = keys


class Variables:
    """One service's variables. Unknown ones are left for the agent or a shell to fill in."""

    def __init__(self, name: str, keys: Mapping[str, Any]) -> None:
        own, env = keys.get("vars") or {}, keys.get("env")
        if not isinstance(own, dict):
            raise VariableError(("vars",), "should hold names and values")
        for key, value in own.items():
            if key in RESERVED or not re.fullmatch(r"[\w-]+", key):
                rule = f"letters, digits, _ and -, and is none of {', '.join(RESERVED)}"
                raise VariableError(("vars", key), f"a var's name has {rule}")
            if isinstance(value, dict | list):
                raise VariableError(("vars", key), "should be text")
        self._vars: dict[str, str] = {key: value or "" for key, value in own.items()}
        self._name = None if isinstance(env, dict) and "NAME" in env else name
        self._known: dict[str, str] = {}

    def fill_keys(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """Fills in all of a service's keys. Raises VariableError, which names the key at fault."""
        filled = {}
        for key, value in keys.items():
            try:
                filled[key] = value if key == "vars" else self.fill(value, key)
            except VariableError as error:
                raise VariableError(error.keys or (key,), str(error)) from None
        return filled

    def fill(self, value: Any, key: str = "") -> Any:
        """Fills in the variables in one key's value. Raises VariableError."""
        if key in _HOLD_JSON:
            return self._fill_json(value, has_names=key == "presets")
        if isinstance(value, dict):
            inner = {k: "-" if key == "env" else k for k in value}  # no env entry is a command
            return {k: self.fill(v, inner[k]) for k, v in value.items()}
        if isinstance(value, list):
            return [self.fill(each, "-") for each in value]
        if not isinstance(value, str) or "${" not in value:
            return value
        if key.endswith("command"):
            return self._command(value)
        return _WORDS.sub(self._word, self._expand(value, ()))

    def _fill_json(self, value: Any, *, has_names: bool = False) -> Any:
        """A value that is one variable and nothing else may be a number, or true or false."""
        if isinstance(value, dict):
            return {self.fill(k) if has_names else k: self._fill_json(v) for k, v in value.items()}
        if isinstance(value, list):
            return list(map(self._fill_json, value))
        is_text = not isinstance(value, str) or value == "${NAME}"
        is_whole = not is_text and (REFERENCE.fullmatch(value) or _WORDS.fullmatch(value))
        return as_written(self.fill(value)) if is_whole else self.fill(value)

    def _word(self, found: re.Match[str]) -> str:
        if (variable := found[1]) is None:
            return found[0] if self._name is None else self._name
        if variable.startswith("SLOTWISE_"):
            raise VariableError((), f"{variable} is the agent's own, so no service may have it")
        if (value := os.environ.get(variable) or found[2]) is None:
            state = "empty" if variable in os.environ else "not set"
            ways = f"set it, or write ${{env.{variable}:-}} if it may be empty"
            raise VariableError((), f"${{env.{variable}}} is {state} in this environment; {ways}")
        return value

    def _command(self, text: str) -> str:
        """Fills in a command. Vars go in as they are; ${NAME} and ${env.X} are shell-quoted."""
        text = _PARTS.sub(lambda m: m[0] if m[0][0] in "#\\" else self._expand(m[0], ()), text)
        has_own_name = self._name is None or re.search(r"\bNAME=.*[;\n]|\b(for|read) NAME\b", text)

        def quoted(found: re.Match[str], within: str) -> str:
            if within in "#\\" or (found[1] is None and has_own_name):
                return found[0]
            word = self._word(found)
            if within == "'":
                return word.replace("'", "'\\''")
            if within == '"':
                return f'"{shlex.quote(word)}"' if re.search(r'["$`\\]', word) else word
            return shlex.join([word] if found[1] is None else _split(word))

        return _PARTS.sub(
            lambda part: _WORDS.sub(partial(quoted, within=part[0][0]), part[0]), text
        )

    def _expand(self, text: str, within: tuple[str, ...]) -> str:
        return REFERENCE.sub(lambda found: self._look_up(found, within), text)

    def _look_up(self, found: re.Match[str], within: tuple[str, ...]) -> str:
        key = found[1]
        if key not in self._vars:
            return found[0]
        if key in within or len(within) > 50:
            raise VariableError(("vars", key), f"it holds itself: {' > '.join((*within, key))}")
        if key not in self._known:
            value = self._vars[key]
            if "\n" in value.strip():
                value = re.sub(r"(?m)^\s*#.*$", "", value)
            self._known[key] = self._expand(value.rstrip("\n"), (*within, key))
            if len(self._known[key]) > _LONGEST:
                raise VariableError(("vars", key), f"it is over {_LONGEST:,} characters long")
        return self._known[key]


def _split(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError:
        return text.split()
