"""The `context` of /api/generate: numbers that a client sends back to go on with a conversation.

Ollama's are tokens. OpenAI's API takes none, so ours hold the messages themselves, in UTF-8, with
three bytes to a number.
"""

import re
from collections.abc import Iterable, Sequence

from slotwise.errors import InputError

Message = dict[str, str]

_FIRST = 0x534C57  # larger than any model's tokens, so that Ollama's own are told apart
_ROLES = ("system", "user", "assistant")
_RECORD = re.compile(rb"([\0-\2])([^\xff]*)\xff+")  # UTF-8 has no FF
_LONGEST = 1 << 20


def begun_with(messages: Sequence[Message]) -> bytes:
    """The numbers, with commas. There are none for a conversation of over a million characters."""
    if sum(len(each["content"]) for each in messages) > _LONGEST:
        return b""
    return b"%d%b" % (_FIRST, further(messages))


def further(messages: Iterable[Message]) -> bytes:
    """The numbers to append, each after a comma."""
    data = b""
    for each in messages:
        data += bytes([_ROLES.index(each["role"])]) + each["content"].encode(errors="replace")
        data += b"\xff" * (3 - len(data) % 3)
    return b"".join(b",%d" % int.from_bytes(data[at : at + 3]) for at in range(0, len(data), 3))


def messages_in(numbers: Sequence[int]) -> list[Message]:
    """Raises InputError."""
    if numbers[0] != _FIRST or not all(0 <= each < 1 << 24 for each in numbers):
        raise InputError("this `context` is not from here; leave it out, or use /api/chat")
    data = b"".join(each.to_bytes(3) for each in numbers[1:])
    return [
        {"role": _ROLES[role[0]], "content": text.decode(errors="replace")}
        for role, text in _RECORD.findall(data)
    ]
