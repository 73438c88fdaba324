"""Follows who speaks on a lasting connection, to tell work from a subscription or idleness."""

import asyncio
import math
from collections.abc import Callable
from time import monotonic

from edge_agent.transport.backlog import Backlog

LONGEST_QUIET = 3600.0
"""Work that has carried nothing for this many seconds is taken to hang."""
_LEAST_STEP = 0.02  # of the silence, lest a clock that stands just short of it be read without end


class Conversation:
    """A question is open from when the client speaks until the service does.

    The answer then lasts until the service pauses for a `lull`. One that goes on for longer than
    `longest_answer` is taken for a subscription. The `clock` should stand still while the service
    is paused. `on_question` is told of each new question, and says whether it may be passed on.
    `on_first_answer` is told how long the service took to begin its first.
    While the service `shows_work`, an answer may still be owed though it has spoken last.
    """

    def __init__(
        self,
        lull: float,
        longest_answer: float = math.inf,
        clock: Callable[[], float] = monotonic,
        on_question: Callable[[], bool] = lambda: True,
        on_first_answer: Callable[[float], None] | None = None,
        shows_work: Callable[[], bool] = lambda: False,
    ) -> None:
        self._on_first_answer = on_first_answer
        self._lull, self._longest_answer = lull, longest_answer
        self._clock, self._on_question, self._shows_work = clock, on_question, shows_work
        self._backlog: Callable[[], Backlog] = Backlog
        self._last_backlog = Backlog()
        self._silence, self._is_silent = math.inf, False
        self._on_silence: Callable[[bool], None] = lambda _: None
        self._timer: asyncio.TimerHandle | None = None
        self._unanswered = 0  # pieces that the client has sent since the service last spoke
        self._carried_at = self._heard_at = self._asked_at = clock()
        self._answered_at = -math.inf

    def watch(
        self,
        backlog: Callable[[], Backlog],
        silence: float | None,
        on_silence: Callable[[bool], None],
    ) -> None:
        """Tells `on_silence` when it has been quiet for `silence` seconds, and when that ends.

        It is not silent while a question is open, or while its client is still reading.
        """
        self._backlog = backlog
        if silence is not None:
            self._silence, self._on_silence = silence, on_silence
            self._look_in(silence)

    def hear(self) -> None:
        """Something has passed that is neither a question nor an answer."""
        self._carried_at = self._heard_at = self._clock()
        if self._is_silent:
            self._is_silent = False
            self._look_in(self._silence)
            self._on_silence(False)

    def hear_client(self) -> bool:
        """Returns whether what it sent may be passed on."""
        self.hear()
        if not (self._unanswered or self._on_question()):
            return False
        self._unanswered += 1
        self._asked_at = self._carried_at
        return True

    def hear_service(self) -> None:
        self.hear()
        if self._unanswered:
            self._unanswered, self._answered_at = 0, self._carried_at
            if (tell := self._on_first_answer) is not None:
                self._on_first_answer = None
                tell(self._answered_at - self._asked_at)

    def retract(self, pieces: int) -> None:
        """The client's last pieces have turned out to be heartbeats."""
        self._unanswered = max(self._unanswered - pieces, 0)

    def is_work(self) -> bool:
        """Whether to cut it now would lose an answer."""
        self._look_at_backlog()
        now = self._clock()
        is_answering = now < self._carried_at + self._lull
        return self._is_owed() or (is_answering and now - self._answered_at < self._longest_answer)

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._is_silent, self._backlog, self._on_question = False, Backlog, lambda: True
        self._on_first_answer, self._on_silence = None, lambda _: None

    def _look_in(self, seconds: float) -> None:
        self._timer = asyncio.get_running_loop().call_later(seconds + 0.001, self._look)

    def _look(self) -> None:
        if (left := self._heard_at + self._silence - self._clock()) > 0:
            self._look_in(max(left, _LEAST_STEP * self._silence))
        elif self._look_at_backlog() or self._is_owed():
            self._look_in(self._silence)
        else:
            self._is_silent = True
            self._on_silence(True)

    def _look_at_backlog(self) -> bool:
        """Returns whether the client has been reading since the last look."""
        before, self._last_backlog = self._last_backlog, self._backlog()
        if has_moved := self._last_backlog != before:
            self._carried_at = self._clock()
        return has_moved

    def _is_owed(self) -> bool:
        is_open = self._unanswered > 0 or self._last_backlog.unsent > 0 or self._shows_work()
        return is_open and self._clock() < self._carried_at + LONGEST_QUIET
