"""A user's small file as text. Logs are streamed, by `slotwise.workload.streams`."""

import json
import os
from contextlib import suppress
from pathlib import Path

from slotwise.errors import InputError

ODD_SPACE = "[\u00a0\u2000-\u200b\u202f\u3000]"
"""A pattern for the characters that look like a space, and separate no words."""


def read_bytes(path: Path) -> bytes:
    """Raises InputError if the file cannot be read, or is no longer the one that its user edits."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    with suppress(OSError):  # a descriptor's path, such as /dev/stdin, leads to no real one
        if os.stat(os.path.realpath(path)).st_nlink == 0:
            raise InputError(
                f"{path}: it is mounted as a single file and has been replaced outside, so only "
                "its old text can be read here; mount its folder, or restart the container"
            )
    return data


def read_text(path: Path) -> str:
    """Reads UTF-8, UTF-16 or UTF-32, and returns it with plain line ends."""
    data = read_bytes(path)
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        remedy = "save the file as UTF-8, or unpack it if it is compressed"
        raise InputError(f"{path}:{line}: this is not UTF-8 text; {remedy}") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
