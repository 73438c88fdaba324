"""Translates the answer to a chat or a generation into Ollama's: whole, or event by event."""

import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from time import monotonic
from typing import Any, NamedTuple

from edge_agent.ollama import context
from edge_agent.ollama.plan import CHAT, Plan, encoded
from slotwise.errors import SlotwiseError

Document = dict[str, Any]

_LONGEST_LINE = 4 << 20
_FAILURES = ("error", "abort", "content_filter")


class Timing(NamedTuple):
    began: float
    waited: float
    """For a slot, a start and a turn. It is the answer's `load_duration`."""

    def durations(self) -> dict[str, int]:
        total = monotonic() - self.began
        return {"total_duration": nanoseconds(total), "load_duration": nanoseconds(self.waited)}


def nanoseconds(seconds: float) -> int:
    """Never 0, since clients divide by it."""
    return max(round(seconds * 1e9), 1)


def timestamp(at: datetime) -> str:
    return at.isoformat().replace("+00:00", "Z")


@contextmanager
def reading_an_answer() -> Iterator[None]:
    """Raises SlotwiseError if the answer has another shape than the block takes it to have."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError, RecursionError, OverflowError):
        raise SlotwiseError("the service's answer is not one of OpenAI's API") from None


def message_of(error: bytes) -> str:
    """The words of an error, in whichever shape a server has put them."""
    said: Any = error.decode(errors="replace").strip()
    try:
        said = json.loads(said)
    except (ValueError, RecursionError):
        return str(said[:1000])
    for key in ("error", "message", "detail"):
        said = said.get(key, said) if isinstance(said, dict) else said
    return said if isinstance(said, str) else json.dumps(said)[:1000]


def line(plan: Plan, said: Document, *, reason: str = "") -> Document:
    """Of `content`, `thinking`, `tool_calls` and `logprobs`. The last line has a `reason`."""
    told = {key: value for key, value in said.items() if value}
    more = {"logprobs": told.pop("logprobs")} if "logprobs" in told else {}
    text = told.pop("content", "")
    if plan.path == CHAT:
        told = {"message": {"role": "assistant", "content": text} | told}
    else:
        told = {"response": text} | told
    end = {"done": True, "done_reason": reason} if reason else {"done": False}
    return {"model": plan.model, "created_at": timestamp(datetime.now(UTC))} | told | end | more


def whole(plan: Plan, timing: Timing, data: bytes) -> tuple[None, bytes]:
    """Raises SlotwiseError."""
    with reading_an_answer():
        answer = Answer(plan, timing)
        return None, answer.last_line(answer.take(json.loads(data), is_whole=True))


class Answer:
    def __init__(self, plan: Plan, timing: Timing) -> None:
        self._plan, self._timing = plan, timing
        self._unread, self._texts = bytearray(), list[str]()
        self._calls: dict[int, tuple[str, list[str], list[str]]] = {}  # id, name and arguments
        self._usage: Document = {}
        self._timings: Document = {}
        self._reason, self._first_word_at, self._prefill = "", 0.0, plan.prefill
        self._indices: dict[object, int] = {}  # each call's, by its id and by the service's index

    def lines_for(self, piece: bytes) -> Iterator[bytes]:
        """For a piece of a stream of events. Raises SlotwiseError."""
        self._unread += piece
        if len(self._unread) > _LONGEST_LINE + len(piece):
            raise SlotwiseError("an event of the service's is too long to translate")
        if b"\n" in piece:
            *fields, self._unread = self._unread.split(b"\n")
            for field in fields:
                if (said := self._read(bytes(field))) is not None:
                    yield encoded(line(self._plan, said)) + b"\n"

    def _read(self, field: bytes) -> Document | None:
        """A comment keeps a waiting stream alive, and so does the empty line that it becomes."""
        name, colon, value = field.partition(b":")
        if name not in (b"data", b"error") or value.strip() in (b"", b"[DONE]"):
            return {} if colon and not name else None
        with reading_an_answer():
            event = json.loads(value.decode(errors="replace"))
            if name == b"error" or event.get("error"):
                raise SlotwiseError(message_of(value))
            said = self.take(event, is_whole=False)
        if not any(said.values()):
            return None
        self._first_word_at = self._first_word_at or monotonic()
        return said

    def take(self, event: Document, *, is_whole: bool) -> Document:
        """What is new in it. It is a chat's, a completion's, or one of llama.cpp's /infill."""
        self._usage = event.get("usage") or self._usage
        self._timings = event.get("timings") or self._timings
        if "content" not in event:
            choices = event["choices"] if is_whole else event.get("choices") or [{}]
            choice: Document = choices[0]
            delta = choice.get("message") or choice.get("delta") or {"content": choice.get("text")}
            reason, logprobs = (
                choice.get("finish_reason"),
                (choice.get("logprobs") or {}).get("content"),
            )
        else:
            delta, logprobs = {"content": event["content"]}, event.get("completion_probabilities")
            reason = event.get("stop") and ("length" if event["stop_type"] == "limit" else "stop")
        if reason in _FAILURES:
            raise SlotwiseError(f"the service ended its answer early: {reason}")
        if reason or is_whole:
            self._reason = "length" if reason == "length" else "stop"
        parts = delta.get("tool_calls") or []
        if is_whole:
            parts = [part | {"index": number} for number, part in enumerate(parts)]
        calls, broken = self._finished_calls(parts)
        text = (delta.get("content") or "") + broken
        if text:
            text, self._prefill = text.removeprefix(self._prefill), ""
        if self._plan.context:
            self._texts.append(text)
        return {
            "content": text,
            "thinking": delta.get("reasoning_content") or delta.get("reasoning"),
            "tool_calls": calls,
            "logprobs": self._logprobs(logprobs or []),
        }

    def _finished_calls(self, parts: list[Document]) -> tuple[list[Document], str]:
        """Ollama's calls come whole. One that was cut short is no call, and comes as text."""
        for part in parts:
            # Some servers give no index, or the same one to every call. Some give no id.
            if (index := self._indices.get(part.get("id") or part.get("index"))) is None:
                index = max(self._indices.values(), default=-1) + 1
            self._indices |= dict.fromkeys((part.get("id"), part.get("index")), index)
            id = part.get("id") or f"call_{secrets.token_hex(4)}"
            _, name, arguments = self._calls.setdefault(index, (id, [], []))
            name.append(part.get("function", {}).get("name") or "")
            arguments.append(part.get("function", {}).get("arguments") or "")
        calls, broken = [], ""
        for index in list(self._calls)[: None if self._reason else -1]:
            id, name, arguments = self._calls.pop(index)
            text = "".join(arguments)
            given = _object_in(text or ("" if self._reason == "length" else "{}"))
            function = {"index": index, "name": "".join(name), "arguments": given}
            calls += [{"id": id, "function": function}] * (given is not None)
            broken += f"{function['name']} {text}" * (given is None)
        return calls, broken

    def _logprobs(self, tokens: list[Document]) -> list[Document]:
        if (most := self._plan.top_logprobs) is None:
            return []
        return [
            _logprob(each) | ({"top_logprobs": [*map(_logprob, top)]} if top else {})
            for each in tokens
            for top in [(each.get("top_logprobs") or [])[:most]]
        ]

    def last_line(self, said: Document) -> bytes:
        """Raises SlotwiseError."""
        if not self._reason:
            raise SlotwiseError("the service's answer ended before it was whole")
        with reading_an_answer():
            last = encoded(line(self._plan, said, reason=self._reason) | self._counts())
        if not self._plan.context:
            return last
        numbers = context.further([{"role": "assistant", "content": "".join(self._texts)}])
        return b'%b,"context":[%b%b]}' % (last[:-1], self._plan.context, numbers)

    def _counts(self) -> dict[str, int]:
        """A server that gives no timings is timed from here."""
        usage, timings, sent_at = self._usage, self._timings, sum(self._timing)
        first_word_at = self._first_word_at or sent_at
        prompt = usage.get("prompt_tokens") or timings.get("prompt_n", 0) + timings.get(
            "cache_n", 0
        )
        reading = timings.get("prompt_ms", 0) / 1000 or first_word_at - sent_at
        writing = timings.get("predicted_ms", 0) / 1000 or monotonic() - first_word_at
        return self._timing.durations() | {
            "prompt_eval_count": int(prompt),
            "prompt_eval_duration": nanoseconds(reading),
            "eval_count": int(usage.get("completion_tokens") or timings.get("predicted_n", 0)),
            "eval_duration": nanoseconds(writing),
        }


def _object_in(text: str) -> Document | None:
    try:
        found = json.loads(text)
    except ValueError:
        return None
    return found if isinstance(found, dict) else None


def _logprob(token: Document) -> Document:
    return {key: token[key] for key in ("token", "logprob", "bytes") if token.get(key) is not None}
