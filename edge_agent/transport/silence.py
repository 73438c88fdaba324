"""Says when a long-lived connection falls silent, and when it speaks again."""

import asyncio
from collections.abc import Callable
from time import monotonic

_LEAST_STEP = 0.02  # of the silence, lest a clock that stands just short of it be read without end


class Silence:
    def __init__(
        self,
        seconds: float,
        on_change: Callable[[bool], None],
        clock: Callable[[], float] = monotonic,
        is_held_off: Callable[[], bool] = lambda: False,
    ) -> None:
        """The clock should stand still while the service is paused, and so cannot answer.

        While the silence `is_held_off`, the quiet is an answer's being made or read.
        """
        self._is_held_off = is_held_off
        self._seconds, self._on_change, self._clock = seconds, on_change, clock
        self._heard_at = clock()
        self._timer: asyncio.TimerHandle | None = None
        self._look_in(seconds)

    def hear(self) -> None:
        self._heard_at = self._clock()
        if self._timer is None:
            self._look_in(self._seconds)
            self._on_change(False)

    def close(self) -> None:
        self._on_change, self._is_held_off = lambda _: None, lambda: False
        if self._timer is not None:
            self._timer.cancel()

    def _look_in(self, seconds: float) -> None:
        self._timer = asyncio.get_running_loop().call_later(seconds + 0.001, self._look)

    def _look(self) -> None:
        if (left := self._heard_at + self._seconds - self._clock()) > 0:
            self._look_in(max(left, _LEAST_STEP * self._seconds))
        elif self._is_held_off():
            self._look_in(self._seconds)
        else:
            self._timer = None
            self._on_change(True)
