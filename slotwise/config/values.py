"""Durations, addresses and command lines, as users write them in files and flags."""

import ipaddress
import math
import re
import shlex
from typing import NamedTuple

from slotwise.errors import InputError

UNIT_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "h": 3600.0, "d": 86400.0}
_DURATION_PART = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(ns|us|ms|s|m|h|d|$)\s*")
_QUOTED = re.compile(r"""'[^']*'|\\.|\$\{PORT\}""")
_SHELL_SYNTAX = re.compile(r"""[|&;<>()*?~#]|^\s*(\w+=|exec\s)""")


def parse_duration(value: object) -> float:
    """Seconds, from a number or from text such as 250ms, 2m or 1h30m."""
    text = str(value).strip().lower()
    parts = _DURATION_PART.findall(text)
    if parts and not _DURATION_PART.sub("", text) and (len(parts) == 1 or parts[-1][1]):
        seconds = sum(float(number) * UNIT_SECONDS[unit or "s"] for number, unit in parts)
        if math.isfinite(seconds):
            return seconds
    raise InputError(f"{str(value)!r} is not a duration; write seconds, or 250ms, 2m, 1h")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")


def parse_address(value: object) -> Address:
    """HOST:PORT or [IPV6]:PORT. To listen on port 0 is to take any free one."""
    if isinstance(value, Address):
        return value
    found = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):(\d{1,5})", str(value).strip())
    if not found or int(found[3]) > 65535:
        raise InputError(f"{str(value)!r} is not an address; write HOST:PORT, as in 127.0.0.1:7070")
    return Address(found[1] or found[2], int(found[3]))


def parse_command(value: object) -> tuple[str, ...]:
    """A list is the arguments themselves. Text is one command line, however many lines it takes.

    A shell is put in front only when the text needs one.
    """
    if isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value):
        return tuple(value)
    if not isinstance(value, str):
        raise InputError("should be a command line, or a list of a program and its arguments")
    line = re.sub(r"(?m)^\s*#.*\n?", "", value).replace("\\\n", " ").strip()
    try:
        words = shlex.split(line)
    except ValueError as error:
        raise InputError(f"cannot split the command into words: {str(error).lower()}") from None
    if not words:
        raise InputError("the command is empty")
    expanded = re.sub(r'"[^"]*"', lambda quoted: "$" * ("$" in quoted[0]), _QUOTED.sub("", line))
    if _SHELL_SYNTAX.search(expanded) or "$" in expanded or "`" in expanded:
        return ("/bin/sh", "-c", re.sub(r"\n\s*(?=-)", " ", line))
    return tuple(words)
