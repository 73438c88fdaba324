"""When a request with a body may go on a kept connection.

A server may close a kept connection at any moment, and then nobody can tell whether it had run what
was sent. With `Expect: 100-continue` the body is held back until the server asks for it. If the
connection closes first, the server never had the request, and it goes again on a new one.

That costs far less than a connection does, but it matters only where requests come thick and fast.
"""

import math
from time import monotonic
from typing import Final

EXPECT: Final = b"Expect: 100-continue\r\n"
_BRISK_SECONDS = 0.02  # between two requests
_REST_SECONDS = 60.0


class Expectation:
    """Whether it pays to send `Expect` to one server."""

    def __init__(self) -> None:
        self.is_met = False
        """It has asked for a body, and has not failed to since."""
        self._last = self._rests_until = -math.inf

    def pays(self) -> bool:
        """Call it once for each request that could use it."""
        now, last = monotonic(), self._last
        self._last = now
        return now < last + _BRISK_SECONDS and (self.is_met or now > self._rests_until)

    def patience(self) -> float:
        """After so long the body goes unasked, since not every server asks."""
        return 1.0 if self.is_met else 0.02

    def fail(self) -> None:
        self.is_met, self._rests_until = False, monotonic() + _REST_SECONDS
