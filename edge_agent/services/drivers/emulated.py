"""A service that only takes time: the paper's model, live."""

import asyncio
import random
from heapq import heapify, heappop, heappush
from itertools import count

from edge_agent.services.drivers.base import Driver, RunContext
from slotwise.config.drivers import Emulate
from slotwise.model import UNKNOWN_WAKE_SHARE


class EmulatedDriver(Driver):
    def __init__(self, context: RunContext, emulate: Emulate, rng: random.Random) -> None:
        super().__init__(context)
        self._emulate, self._rng = emulate, rng
        self._work: list[tuple[float, int, asyncio.Future[None]]] = []  # by its own clock
        self._order = count()
        self._abandoned = 0
        self._timer: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        self.last_error = "the emulated start_time has not passed"
        await asyncio.sleep(self._emulate.start_time)

    async def wake(self) -> None:
        seconds, guess = self._emulate.wake_time, UNKNOWN_WAKE_SHARE * self._emulate.start_time
        await asyncio.sleep(guess if seconds is None else seconds)
        self.asleep = False

    async def stop(self) -> None:
        self._work.clear()
        self._set_timer()

    def pause(self) -> None:
        super().pause()
        self._set_timer()

    def resume(self) -> None:
        super().resume()
        self._set_timer()

    async def deliver(self, seconds: float | None) -> float:
        """Serves a request for this long, or for an exponential time. Pauses do not count."""
        if seconds is None:
            seconds = self._rng.expovariate(1.0) * self._emulate.delivery_time
        if seconds > 0:
            done = asyncio.get_running_loop().create_future()
            heappush(self._work, (self.clock() + seconds, next(self._order), done))
            if self._work[0][2] is done:
                self._set_timer()
            try:
                await done
            except asyncio.CancelledError:
                self._abandoned += 1
                if self._abandoned > len(self._work) / 2:
                    self._work, self._abandoned = [w for w in self._work if not w[2].done()], 0
                    heapify(self._work)
                raise
        return seconds

    def _set_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self._work and not self.paused:
            delay = self._work[0][0] - self.clock()
            self._timer = asyncio.get_running_loop().call_later(delay, self._finish_due)

    def _finish_due(self) -> None:
        # The loop's timers are good to a millisecond, so the nearest tick is the unbiased one.
        due = self.clock() + 0.0005
        while self._work and self._work[0][0] <= due:
            if not (done := heappop(self._work)[2]).done():
                done.set_result(None)
        self._set_timer()
