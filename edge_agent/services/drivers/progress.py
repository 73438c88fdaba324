"""Reads a download's or a load's progress off a service's output."""

import re

_PERCENT = re.compile(rb"(?<![\d.])(\d{1,3}(?:\.\d+)?) ?%()")
_FRACTION = re.compile(
    rb"(?<![\d./])(\d+(?:\.\d+)?) ?[a-zA-Z]{0,3} ?(?:/| of ) ?(\d+(?:\.\d+)?)(?![\d./])"
)
_LOOKED_AT = 400  # bytes, at the end of what has come
_NEARLY_DONE = 0.9
_MOST_BARS = 100


class Progress:
    """Only a share that rises counts, so a server that merely chatters still runs out of time."""

    def __init__(self) -> None:
        self.steps = 0
        self.share = 0.0
        self._bars = 0

    def feed(self, data: bytes) -> None:
        text = data[-_LOOKED_AT:]
        for done, whole in (_PERCENT.findall(text) or _FRACTION.findall(text))[-1:]:
            share = float(done) / (float(whole or 100) or 1e-9)
            is_next = share < _NEARLY_DONE <= self.share and self._bars < _MOST_BARS
            if self.share < share <= 1 or is_next:
                self.steps, self.share, self._bars = self.steps + 1, share, self._bars + is_next
