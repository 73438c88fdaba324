"""Reads an answer's own counts of its tokens as it passes, whole or as a stream of events."""

import json
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from time import monotonic
from typing import Any

from edge_agent.http.messages import AnswerHead
from edge_agent.runtime.counts import Usage

_BATCH = 64 * 1024  # looking at each event as it comes would cost more than relaying it
_LONGEST_COUNTS = 4096
_MOST_UNPACKED = 4 << 20
_MOST_TOKENS = 10**10
# Within a string the quotes would be escaped, so no model's words can match.
_OBJECTS = {key: re.compile(key + rb"\s*:\s*(?=\{)") for key in (b'"usage"', b'"timings"')}
# Counts that stand alone: llama.cpp's with `response_fields`, and Ollama's.
_LOOSE = re.compile(rb'"(?:timings/(\w+)|((?:prompt_)?eval_\w+))"\s*:\s*(\d{1,15}(?:\.\d+)?)[\s,}]')
_OLLAMAS = {"prompt_eval_count": "prompt_tokens", "eval_count": "completion_tokens"}
_CACHED = ("cached_tokens", "cache_read_input_tokens", "cache_n")
_TELLS_CACHED = "has a count of cached tokens, which may be 0"
_decode = json.JSONDecoder().raw_decode


class UsageTap:
    def __init__(self, on_usage: Callable[[Usage], None]) -> None:
        self._on_usage, self._began = on_usage, monotonic()
        self._pieces: list[bytes] = []
        self._size, self._before = 0, b""
        self._counts: dict[str, float] = {}
        self._unpacker: zlib._Decompress | None = None
        self._is_stream = False
        self._until_first_event = 0.0

    def hear_client(self, piece: bytes) -> None:
        """The request says nothing of its tokens."""

    def begin(self, head: AnswerHead) -> None:
        self._is_stream = b"event-stream" in head.fields.get(b"content-type", b"")
        if b"content-encoding" in head.fields:
            self._unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # gzip or deflate

    def hear(self, piece: bytes) -> None:
        # What came before a stream's first event was the reading of the prompt.
        if self._is_stream and not piece.startswith(b":"):  # a comment only keeps it alive
            self._is_stream, self._until_first_event = False, monotonic() - self._began
        self._pieces.append(piece)
        self._size += len(piece)
        if self._size > _BATCH:
            self._read()

    def close(self) -> None:
        self._read()
        if self._counts:
            reading = self._until_first_event
            if usage := _usage(self._counts, reading, monotonic() - self._began - reading):
                self._on_usage(usage)

    def _read(self) -> None:
        data, self._pieces, self._size = b"".join(self._pieces), [], 0
        if self._unpacker is not None:
            try:
                data = self._unpacker.decompress(data, _MOST_UNPACKED)
            except zlib.error:
                data = b""
        data = self._before + data
        self._before = data[-_LONGEST_COUNTS:]
        for key, pattern in _OBJECTS.items():
            if key in data:
                self._read_counts(pattern, data)
        if b'"timings/' in data or b'eval_count"' in data:
            self._counts.update(_numbers(dict(map(_loose_count, _LOOSE.finditer(data)))))

    def _read_counts(self, pattern: re.Pattern[bytes], data: bytes) -> None:
        """Some servers count in every event. Anthropic's first has the prompt's tokens."""
        starts = [found.end() for found in pattern.finditer(data)]
        for at in starts[:1] + starts[1:][-2:]:
            with suppress(ValueError, RecursionError):
                text = data[at : at + _LONGEST_COUNTS].decode("latin-1")
                self._counts.update(_numbers(_decode(text)[0]))


def _loose_count(found: re.Match[bytes]) -> tuple[str, float]:
    key, number = (found[1] or found[2]).decode(), float(found[3])
    if key == "eval_duration":
        return "predicted_ms", number / 1e6
    return _OLLAMAS.get(key, key), int(number) if number.is_integer() else number


def _numbers(counts: dict[str, Any]) -> Iterator[tuple[str, float]]:
    for key, value in counts.items():
        if key in ("prompt_tokens_details", "input_tokens_details") and isinstance(value, dict):
            key, value = "cached_tokens", value.get("cached_tokens")
        if type(value) in (int, float) and 0 < value < _MOST_TOKENS:
            yield key, value
        if key in _CACHED and type(value) is int:
            yield _TELLS_CACHED, 1


def _usage(counts: dict[str, float], reading: float, writing: float) -> Usage | None:
    def first(*keys: str) -> int:
        return int(next((counts[key] for key in keys if key in counts), 0))

    # Anthropic's and llama.cpp's own counts of a prompt leave out what was cached.
    anthropic = first("cache_read_input_tokens") + first("cache_creation_input_tokens")
    prompt = first("prompt_tokens", "input_tokens") + anthropic * ("prompt_tokens" not in counts)
    prompt, cached = prompt or first("prompt_n") + first("cache_n"), first(*_CACHED)
    if "prompt_n" in counts and _TELLS_CACHED not in counts:  # an older llama.cpp
        cached = max(prompt - first("prompt_n"), 0)
    usage = Usage(
        prompt,
        first("completion_tokens", "output_tokens", "predicted_n"),
        cached,
        counts.get("predicted_ms", 0) / 1000 or writing,
        counts.get("prompt_ms", 0) / 1000 or reading,
        is_timed_by_server="prompt_ms" in counts,
        tells_cached=_TELLS_CACHED in counts or cached > 0,
    )
    return usage if usage.prompt or usage.completion else None
