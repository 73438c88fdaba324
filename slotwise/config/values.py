"""Durations, addresses and sizes, as users write them in files and flags."""

import ipaddress
import math
import re
from typing import NamedTuple

from slotwise.errors import InputError

UNIT_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "h": 3600.0, "d": 86400.0}
MEGABYTE = 10**6
_LONGEST_DURATION = 64  # characters; the pattern takes long over thousands of digits
_DURATION_PART = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(ns|us|ms|s|m|h|d|$)\s*")


def parse_duration(value: object) -> float:
    """Seconds, from a number or from text such as 250ms, 2m or 1h30m."""
    text = str(value).strip().lower()
    parts = _DURATION_PART.findall(text) if len(text) <= _LONGEST_DURATION else []
    if parts and not _DURATION_PART.sub("", text) and (len(parts) == 1 or parts[-1][1]):
        seconds = sum(float(number) * UNIT_SECONDS[unit or "s"] for number, unit in parts)
        if math.isfinite(seconds):
            return seconds
    raise InputError(
        f"{str(value)[:_LONGEST_DURATION]!r} is not a duration; write seconds, or 250ms, 2m, 1h"
    )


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
        example = f"127.0.0.1:{value if re.fullmatch('[0-9]{1,5}', str(value)) else 7070}"
        raise InputError(f"{str(value)!r} is not an address; write HOST:PORT, as in {example}")
    return Address(found[1] or found[2], int(found[3]))


def parse_size(value: object) -> int:
    """Bytes, from a number or from text such as 256MB or 1GiB."""
    found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?)\s*(?:([kmgt])(i?))?b?", str(value).strip().lower())
    if not found:
        raise InputError(f"{str(value)!r} is not a size; write bytes, or 500kB, 256MB, 1GiB")
    power = " kmgt".index(found[2] or " ")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** power)


def has_unit(text: str) -> bool:
    return re.fullmatch(r"\s*[\d.]+\s*[a-zA-Z]+\s*", text) is not None


def in_units(megabytes: float) -> str:
    """A number of megabytes as text that `parse_size` can read."""
    return f"{megabytes:.0f}MB" if megabytes < 10_000 else f"{megabytes / 1000:.1f}GB"
