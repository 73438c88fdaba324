"""Commands, as users write them: a list of arguments, or text that may span lines.

Text is one command line, so a line break is a space. But text that needs a shell may also be a
short script, whose line breaks must stay. `_stands_alone` tells the two apart.
"""

import re
import shlex
import shutil
from collections.abc import Collection, Iterator
from itertools import pairwise

from slotwise.config.text import ODD_SPACE
from slotwise.errors import InputError

QUOTED = r"""'[^']*'|"(?:[^"\\]|\\.)*\""""
_COMMENT = re.compile(rf"{QUOTED}|\\.|(?<![^\s;])(#[^\n]*)", re.DOTALL)
_LINE = re.compile(rf"(?:{QUOTED}|\\.|[^\n])+", re.DOTALL)
_INERT = re.compile(r"""'[^']*'|\\.|\$\{PORT\}|\$\{PROMPTS\}""")
_SHELL_SYNTAX = re.compile(r"""[|&;<>()*?~#$`]|^\s*(\w+=|(exec|cd|export|source|ulimit)\s)""")
_ASSIGNMENTS = re.compile(rf"(?:\w+=(?:{QUOTED}|\$\([^)]*\)|\S)*\s*)+")
_WITHIN_A_WORD = re.compile(
    rf"{QUOTED}|\\.|\$\(\([^()]*\)\)|[$<>]\([^()]*\)|(?:\$\{{|\{{(?!\s))[^{{}}]*\}}", re.DOTALL
)
_VARIABLE = re.compile(r"\$(?:\{(?=\w+\}))?([A-Za-z_]\w*)")  # but not one with a default
_SETS_UNSEEN = re.compile(r"(?:^|[\n;&|({])\s*(?:\.|source|eval)\s|<<")
_SHELLS_OWN = ("IFS", "LINENO", "OLDPWD", "OPTARG", "OPTIND", "PATH", "PPID", "PWD")
_SCRIPT_PATH = re.compile(r"\.\.?/[\w/-]+(\.sh|\.py)?")
_SHELL_WORDS = re.compile(
    r"[.:({})\[]|if|then|elif|else|fi|for|while|until|do|done|case|esac|cd|exec|exit|export|set|"
    r"source|trap|ulimit|umask|unset|wait"
)
_SETTING_UP = re.compile(r"chmod|chown|cp|echo|ln|mkdir|mv|printf|rm|sleep|test|touch")


def parse_command(value: object) -> tuple[str, ...]:
    """Returns a command's arguments. A shell is put in front only when the text needs one."""
    if isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value):
        return tuple(value)
    if not isinstance(value, str):
        raise InputError("should be a command line, or a list of a program and its arguments")
    if re.search(r"<<-?\s*['\"]?\w", value) and "\n" in value.strip():
        return ("/bin/sh", "-c", value)  # a script with a here-document
    text = re.sub(r"\\[ \t]*(\n|$)", " ", _uncommented(value)).strip()
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"cannot split the command into words: {str(error).lower()}") from None
    if not words:
        raise InputError("the command is empty")
    if re.search(ODD_SPACE, re.sub(QUOTED, "", text)):
        raise InputError("it has a no-break space or the like; type a plain one, or quote the word")
    expanded = _INERT.sub("", text)
    unquoted = re.sub(r'"[^"]*"', lambda quoted: "$" * bool({"$", "`"} & {*quoted[0]}), expanded)
    if not _SHELL_SYNTAX.search(unquoted):
        return tuple(words)
    commands: list[str] = []
    for line in filter(None, map(str.strip, _LINE.findall(text))):
        if not commands or _stands_alone(line, commands[-1]):
            commands.append(line)
        else:
            commands[-1] += f" {line}"
    return ("/bin/sh", "-c", "\n".join(commands))


def _uncommented(text: str) -> str:
    return _COMMENT.sub(lambda found: "" if found[1] else found[0], text)


def _stands_alone(line: str, before: str) -> bool:
    """Whether a line is a command of its own, and not more arguments for the one before it."""
    word = line.split()[0]
    if word.startswith("-"):
        return False
    if _SHELL_WORDS.fullmatch(word.rstrip(";")) or _soon_ends(before):
        return True
    if before.split()[-1].startswith("-"):
        return False
    program = _ASSIGNMENTS.sub("", line, 1).partition(" ")[0] if "=" in word else word
    return bool(_SCRIPT_PATH.fullmatch(program) or shutil.which(program))


def _soon_ends(command: str) -> bool:
    """Whether a command is plainly a step of a script, and not the server."""
    masked = 1
    while masked:  # from the inside out, so that a word's own brackets end no step
        command, masked = _WITHIN_A_WORD.subn("_", command)
    last = re.split(r"[;|(){}](?=\s|$)|&(?=\s|$)|^(?:then|do|else)\s", command)[-1].strip()
    if not last or _ASSIGNMENTS.fullmatch(last):
        return True
    word = last.split()[0]
    return word != "exec" and bool(_SHELL_WORDS.fullmatch(word) or _SETTING_UP.fullmatch(word))


def command_warnings(text: str, command: tuple[str, ...]) -> Iterator[str]:
    """Yields each way in which a part of a command's text might not reach the program."""
    for found in _COMMENT.finditer(text):
        follows_words = text[: found.start()].rpartition("\n")[2].strip()
        if found[1] and follows_words and re.search(r"\s--?[a-z]|\$\{", found[1]):
            yield f"{found[1][:60]!r} is a comment, so the program does not get it"
    if command[:2] != ("/bin/sh", "-c"):
        for before, line in pairwise(
            filter(None, map(str.strip, _LINE.findall(_uncommented(text))))
        ):
            if not before.endswith("\\") and " " in line and _stands_alone(line, before):
                yield (
                    f"the line {line[:60]!r} is joined to the one before, as more arguments; if it "
                    "is a command of its own, end that one with ;"
                )
        return
    script = command[2]
    lines = [] if "<<" in script else _LINE.findall(script)
    for before, line in pairwise(lines):
        if not (_soon_ends(before) or _SHELL_WORDS.fullmatch(line.split()[0])):
            yield (
                f"the line {line[:60]!r} is a command of its own, run when the one before has "
                "ended; end that one with \\ if this is an argument, or else with ;"
            )


def unset_variables(command: tuple[str, ...], variables: Collection[str]) -> Iterator[str]:
    """The variables that a shell would replace with nothing, each as it is written."""
    if command[:2] != ("/bin/sh", "-c") or len(command) < 3:
        return
    script = command[2]
    if _SETS_UNSEEN.search(script):
        return
    expanded = _INERT.sub("", script)
    yield from re.findall(r"\$\{\w+[-.][\w.-]*\}", expanded)
    for name in dict.fromkeys(_VARIABLE.findall(expanded)):
        is_set = name in variables or name in _SHELLS_OWN
        if not (is_set or re.search(rf"\b{name}=|\b(for|read)\b[\w -]* {name}\b", script)):
            yield f"${name}"


def program_of(command: tuple[str, ...]) -> str | None:
    """The program that a command runs first, or None if only a shell could tell."""
    if command[:2] != ("/bin/sh", "-c") or len(command) < 3:
        return command[0]
    first = re.match(r"(?:exec\s+)?([\w./~+-]+)(?:\s|$)", command[2])
    return first[1] if first and not _SHELL_WORDS.fullmatch(first[1]) else None
