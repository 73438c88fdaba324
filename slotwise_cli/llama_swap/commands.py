"""llama-swap's macros and command lines, and edge-file commands that give the same arguments."""

import os
import re
import shlex
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal

from slotwise.config.commands import command_warnings, parse_command, unset_variables
from slotwise.config.variables import REFERENCE, RESERVED, Variables
from slotwise.errors import InputError

ENVIRONMENT = re.compile(r"\$\{env\.(\w+)\}")
_MACRO = re.compile(r"\$\{([A-Za-z0-9_-]+)\}")
_PIECE = re.compile(
    r"""([ \t\n]+)|'([^']*)'?|"((?:[^"\\]|\\.)*)"?|\\(.?)|([^ \t\n'"\\]+)""", re.DOTALL
)
_LONGEST = 1_000_000


def as_go_prints(text: str) -> str:
    """An unquoted value is a number or a boolean to llama-swap, so a program gets 0.70 as 0.7."""
    if text in ("True", "TRUE", "False", "FALSE"):
        return text.lower()
    digits = text.replace("_", "") if text[:1] != "_" else text
    if re.fullmatch(r"[-+]?(0[0-7]+|0[xob][\da-fA-F]+|0|[1-9]\d{0,18})", digits):
        with suppress(ValueError):
            return str(int(digits, 8 if re.fullmatch(r"[-+]?0\d+", digits) else 0))
    if re.fullmatch(r"[-+]?(\.\d+|\d+\.?\d*)([eE][-+]?\d{1,2})?", digits):
        number = Decimal(repr(float(digits))).normalize()
        if -4 <= number.adjusted() < 6:
            return f"{number:f}"
        mantissa, _, exponent = f"{number:e}".partition("e")
        return f"{mantissa}e{int(exponent):+03}"
    return text


def expand(text: object, model: str, macros: Mapping[str, str]) -> str:
    """${PORT}, ${PID} and ${env.X} stay. Raises InputError where llama-swap would refuse it."""
    if not isinstance(text, str):
        raise InputError("should be text")
    for _ in range(len(macros) + 2):
        text = _MACRO.sub(lambda m: model if m[1] == "MODEL_ID" else macros.get(m[1], m[0]), text)
        if len(text) > _LONGEST or not (left := set(_MACRO.findall(text)) - {"PORT", "PID"}):
            break
    if len(text) > _LONGEST or left:
        if unknown := sorted(set(_MACRO.findall(text)) - {"PORT", "PID", "MODEL_ID", *macros}):
            raise InputError(f"there is no macro called {unknown[0]!r}")
        raise InputError("its macros hold each other without end")
    return text


def with_environment(text: str, say: Callable[[str], None]) -> str:
    """For a value that is needed now."""

    def value(found: re.Match[str]) -> str:
        if found[1] not in os.environ:
            raise InputError(f"{found[0]} is not set, and its value is needed now")
        say(f"{found[0]} was filled in with its present value")
        return os.environ[found[1]]

    return ENVIRONMENT.sub(value, text)


def without_comments(text: str) -> str:
    return "\n".join(line for line in text.split("\n") if not line.strip().startswith("#"))


def split(text: str) -> list[str]:
    """No shell reads it: only quotes, backslashes and a # that begins a line mean anything."""
    lines = without_comments(text).split("\n")
    text = "\n".join(f"{x.strip()[:-1]} " if x.strip().endswith("\\") else x for x in lines)
    words: list[str] = []
    begun = False
    for found in _PIECE.finditer(text):
        if found.lastindex != 1:
            piece = found[found.lastindex or 0]
            piece = re.sub(r'\\([$`"\\])', r"\1", piece) if found.lastindex == 3 else piece
            words.append(words.pop() + piece if begun else piece)
        begun = found.lastindex != 1
    return words


def as_vars(text: str) -> str:
    """YAML can show a line's trailing spaces only in quotes, with every line break escaped."""
    return re.sub(r"[ \t]+\n", "\n", text.replace("${MODEL_ID}", "${NAME}"))


def convert(text: str, model: str, macros: Mapping[str, str], keep_vars: bool) -> str | list[str]:
    """The text as it was, if that gives the same arguments here; or else the arguments."""
    words = split(expand(without_comments(text), model, macros))
    if not words:
        raise InputError("the command is empty")
    own = {name: as_vars(value) for name, value in macros.items() if name not in RESERVED}
    forms = [as_vars(tidy(text))] * keep_vars + [" ".join(map(_quote, words))]
    return next((form for form in forms if _gives(words, form, model, own)), words)


def tidy(text: str) -> str:
    return "\n".join(filter(None, map(str.strip, text.split("\n"))))


def _quote(word: str) -> str:
    return word if shlex.quote(REFERENCE.sub("x", word))[0] != "'" else shlex.quote(word)


def _gives(words: list[str], text: str, model: str, own: dict[str, str]) -> bool:
    def hide(text: str) -> str:
        """The environment may be another when the agent runs."""
        return ENVIRONMENT.sub(r"@env:\1@", text)

    try:
        variables = Variables(model, {"vars": {name: hide(value) for name, value in own.items()}})
        filled = variables.fill(hide(text), "command")
        command = parse_command(filled)
    except InputError:
        return False
    is_doubtful = any(command_warnings(filled, command)) or any(unset_variables(command, ()))
    return list(command) == list(map(hide, words)) and not is_doubtful
