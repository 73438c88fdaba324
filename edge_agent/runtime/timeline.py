"""What has lately been placed, for the agent's own page. It is bounded, and held in memory only."""

import asyncio
from collections import deque
from time import monotonic
from typing import NamedTuple

from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.phases import RUNNING

_SAMPLES = 250
_LEAST_GAP = 0.1  # services that pause may change places hundreds of times a second


class Sample(NamedTuple):
    at: float
    running: frozenset[str]
    changing: frozenset[str]
    """Those on their way in or out."""


class Timeline:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._is_due = ledger, False
        self.samples: deque[Sample] = deque(maxlen=_SAMPLES)

    def look_soon(self) -> None:
        """A phase may have changed."""
        if not self._is_due:
            self._is_due = True
            asyncio.get_running_loop().call_later(_LEAST_GAP, self._look)

    def _look(self) -> None:
        self._is_due, placed = False, self._ledger.placed
        running = frozenset(each.spec.name for each in placed if each.phase is RUNNING)
        changing = frozenset(each.spec.name for each in placed) - running
        if not self.samples or self.samples[-1][1:] != (running, changing):
            self.samples.append(Sample(monotonic(), running, changing))
