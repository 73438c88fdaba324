"""Whether saving one service's prompts pays, by what its restores have spared and cost."""

from typing import NamedTuple

_NEW = 0.5  # the weight of the latest restore in each mean
_LEAST_GAIN = 0.1  # seconds; for less, no prompt is written anywhere
_FIRST_SPEED = 10**9  # bytes a second, to save and restore, until that has been timed
_LEAST_TIMED = 10**7  # bytes; the time for fewer is mostly that of the call
_TRIES, _FIRST_REST, _LONGEST_REST = 2, 4, 64  # restores that do not pay; stops that then save none


class Conversation(NamedTuple):
    """As an answer left it."""

    tokens: int
    reading_seconds: float
    """To read all of it again."""
    ended_at: float


class Payoff:
    def __init__(self) -> None:
        self.share = 0.0
        """How much of a restored conversation its next request has lately reused."""
        self.reused_tokens = 0
        self.latest: Conversation | None = None
        self._seconds_a_byte = 1 / _FIRST_SPEED
        self._losses = self._rest = 0
        self._next_rest = _FIRST_REST

    @property
    def is_resting(self) -> bool:
        return self._rest > 0

    def takes_this_stop(self) -> bool:
        """After losses it lets some stops pass, ever more, and then tries again."""
        was_resting, self._rest = self.is_resting, max(self._rest - 1, 0)
        return not was_resting

    def could_pay(self, reading_seconds: float, size: int) -> bool:
        """A refusal moves the speed back towards the first, or a slow day would last for ever."""
        if reading_seconds > max(_LEAST_GAIN, size * self._seconds_a_byte):
            return True
        self._seconds_a_byte += _NEW / 4 * min(1 / _FIRST_SPEED - self._seconds_a_byte, 0)
        return False

    def timed(self, seconds: float, size: int) -> None:
        """A save and its restore together."""
        if size >= _LEAST_TIMED:
            self._seconds_a_byte += _NEW * (seconds / size - self._seconds_a_byte)

    def reused(self, share: float) -> None:
        self.share += (_NEW if self.share else 1) * (share - self.share)

    def settle(self, spared: float, spent: float) -> None:
        """At the end of a run that began with a restore. Both are in seconds."""
        if spared > spent:
            self._losses, self._next_rest = 0, _FIRST_REST
        else:
            self._losses += 1
            if self._losses >= _TRIES:
                self._rest, self._next_rest = (
                    self._next_rest,
                    min(2 * self._next_rest, _LONGEST_REST),
                )
