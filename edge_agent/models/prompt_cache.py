"""What losing a server's prompt cache would cost each client, by the counts in its answers.

That is the tokens which the client's next prompt would reuse, at the server's speed of reading.
"""

import math
from typing import NamedTuple

from edge_agent.models.reading_speed import FEWEST_TOKENS, ReadingSpeed
from edge_agent.models.reuse import Prompt, Reuse
from edge_agent.runtime.counts import Usage

_MOST_CLIENTS = 256
_MOST_TOKENS = 10**7  # no context is longer, so such a count is false
_QUICK = 0.5  # of the time to read a whole prompt; an answer that comes sooner has reused some
_LEAST_READING = 1 / 3  # of a whole answer's time; any less is lost in the writing's noise
_SLOWING = 1.02  # the quickest writing seen is forgotten by so much at each answer


class Answer(NamedTuple):
    usage: Usage
    client: str
    replica: int
    run: int
    """It changes when that replica stops or sleeps."""
    sent_at: float
    seconds: float
    is_alone: bool
    """The replica had no other request, which might have kept this one waiting."""


class Colds(NamedTuple):
    """Further seconds that a request takes if the server has stopped since its client's last."""

    of_next: float
    of_this: float | None
    """None for a client's first."""
    paid: float
    """How much of that this one did take."""


class PromptCache:
    """A model of one service's prompt cache, learned from its answers."""

    def __init__(self) -> None:
        self._speed = ReadingSpeed()
        self._clients: dict[str, Reuse] = {}  # the most recent last
        self._runs: dict[int, tuple[int, float]] = {}  # by replica: its run, and its first request
        self._tells_cached = False
        self._writing = math.inf  # seconds for a token, at the quickest
        self._slowest = 0.0  # seconds to read a token, if whole answers had been all reading

    def seconds_to_read(self, tokens: int) -> float:
        """From the beginning of a prompt. Until the speed is known, the most that it can be."""
        return self._speed.seconds(0, tokens) if self._speed.is_known else tokens * self._slowest

    def price(self, answer: Answer) -> Colds | None:
        """None if its counts say nothing of that, or the speed of reading is not yet known."""
        usage = answer.usage
        if not (usage.prompt and usage.completion):  # as in an embedding, which reuses nothing
            return None
        if usage.cached > usage.prompt or usage.prompt + usage.completion > _MOST_TOKENS:
            return None
        if not self._speed.is_known and (read := usage.prompt - usage.cached) >= FEWEST_TOKENS:
            self._slowest = min(self._slowest or math.inf, answer.seconds / read)
        run, began = self._runs.get(answer.replica, (-1, 0.0))
        if is_first := run != answer.run:
            _, began = self._runs[answer.replica] = answer.run, answer.sent_at
        reading = self._reading_seconds(answer)
        cached = self._cached(usage, is_first=is_first)
        if cached is None:
            cached = self._cached_by_timing(answer, reading)
        elif reading is not None:
            self._time(answer, cached, reading)
        prompt = Prompt(usage.prompt, usage.completion, cached, (answer.replica, answer.run))
        reuse, reusable = self._follow(answer.client, prompt)
        if not self._speed.is_known:
            return None
        # Whatever the cache holds was read since the start, so to read it again takes no longer.
        seconds, longest = self._speed.seconds, answer.sent_at + answer.seconds - began
        of_next = min(seconds(0, reuse.expected), longest)
        if reusable is None:
            return Colds(of_next, None, 0.0)
        found = reusable if cached is None else cached
        paid = min(seconds(found, reusable), answer.seconds if reading is None else reading)
        if reading is not None and paid:  # its own timing is truer than the usual speed
            paid = reading * seconds(found, reusable) / seconds(found, usage.prompt)
        return Colds(of_next, min(seconds(0, found), longest) + paid, paid)

    def _follow(self, client: str, prompt: Prompt) -> tuple[Reuse, int | None]:
        clients = self._clients
        if (reuse := clients.pop(client, None)) is not None:
            clients[client] = reuse
            return reuse, reuse.follow(prompt)
        if len(clients) >= _MOST_CLIENTS:
            del clients[next(iter(clients))]
        reuse = clients[client] = Reuse(prompt)
        return reuse, None

    def _cached(self, usage: Usage, *, is_first: bool) -> int | None:
        """vLLM leaves the count out when it is 0, and always unless it is told to give it."""
        self._tells_cached |= usage.tells_cached
        return usage.cached if self._tells_cached or is_first else None

    def _cached_by_timing(self, answer: Answer, reading: float | None) -> int | None:
        usage = answer.usage
        if not (whole := self._speed.seconds(0, usage.prompt)):
            return None
        at_most = answer.seconds if reading is None else reading
        if at_most < _QUICK * whole:
            return round(usage.prompt * (1 - at_most / whole))
        return 0 if reading is not None and answer.is_alone else None

    def _reading_seconds(self, answer: Answer) -> float | None:
        """By the server's own clock, or the first event of a stream, or what the writing leaves."""
        usage = answer.usage
        if usage.reading_seconds:
            return min(usage.reading_seconds, answer.seconds)
        writing = self._writing * (usage.completion - 1) if usage.completion > 1 else 0.0
        if usage.completion > 1:
            self._writing = min(_SLOWING * self._writing, answer.seconds / (usage.completion - 1))
        left = answer.seconds - writing
        return left if left > _LEAST_READING * answer.seconds and answer.is_alone else None

    def _time(self, answer: Answer, cached: int, reading: float) -> None:
        """In company it may have waited inside the server, so it can show only a higher speed."""
        usage, speed = answer.usage, self._speed
        is_sure = usage.is_timed_by_server or answer.is_alone or not speed.is_known
        if is_sure or reading < speed.seconds(cached, usage.prompt):
            speed.add(cached, usage.prompt, reading)
