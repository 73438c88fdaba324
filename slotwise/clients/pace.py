"""Tells people from scripts, by how each client paces its requests.

A person pauses to read and to type, though a chat app may follow each question with a request or
two of its own. A script sends each request straight after an answer, or beside others. So a client
is judged by the share of its requests that follow a pause. docs/reference/clients.md says why.
"""

import math
from collections import OrderedDict
from typing import Final

from slotwise.limits import MAX_CLIENTS

PERSON_WEIGHT: Final = 4.0
"""What a second of a person's waiting counts, where a script's counts 1."""
_PAUSE_SECONDS = 5.0  # with no request sent or ended. A shorter gap counts as a part of a pause
_SURELY_SCRIPT, _SCRIPT, _PERSON = 0.1, 0.3, 0.4  # shares of pauses. The weight rises gradually
_FIRST_GAPS = 4  # a newcomer begins with so many like the service's, and teaches it with as many
_MOST_GAPS = 20  # that a client's share is averaged over
_LEARNING = 0.1  # the weight of each of those gaps in the service's share
_QUICK = 0.05  # seconds
_SCRIPT_SECONDS = 86400.0  # for which a script is remembered


class Pace:
    __slots__ = ("gaps", "last_at", "pauses", "unjudged_until", "weight")

    def __init__(self, pauses: float) -> None:
        self.pauses, self.gaps, self.weight = pauses, 0, 1.0
        self.unjudged_until = -math.inf
        """A sure script may send thousands a second, so it is judged only now and then."""
        self.last_at = 0.0
        """When it last sent a request or had one end. Whoever ends one sets it."""


class Paces:
    """Every weight is 1 until there is a script for people to go before."""

    def __init__(self) -> None:
        self._paces: OrderedDict[str, Pace] = OrderedDict()
        self._newcomers: dict[str, float] = {}  # by service: their share of pauses
        self._scripts_until = -math.inf

    def arrived(self, client: str, service: str, now: float) -> Pace:
        """Judges a client anew, by a request that it has sent."""
        if (pace := self._paces.get(client)) is None:
            pace = self._meet(client, service, now)
        elif now < pace.unjudged_until:
            return pace
        else:
            self._paces.move_to_end(client)
            gap = (now - pace.last_at) / _PAUSE_SECONDS
            pause = gap * gap if gap < 1 else 1.0
            if pace.gaps < _MOST_GAPS:
                pace.gaps += 1
                if pace.gaps <= _FIRST_GAPS:
                    self._teach(service, pace, pause)
            pace.pauses += (pause - pace.pauses) / (pace.gaps + _FIRST_GAPS)
            if pace.pauses < _SURELY_SCRIPT and pace.gaps > _FIRST_GAPS:
                self._scripts_until, pace.unjudged_until = now + _SCRIPT_SECONDS, now + _QUICK
        pace.last_at, pace.weight = now, 1.0
        if pace.pauses > _SCRIPT:
            likeness = min((pace.pauses - _SCRIPT) / (_PERSON - _SCRIPT), 1.0)
            pace.weight = self.weight_of_a_person(now) ** likeness
        return pace

    def weight_of_a_person(self, now: float) -> float:
        return PERSON_WEIGHT if now < self._scripts_until and len(self._paces) > 1 else 1.0

    def _meet(self, client: str, service: str, now: float) -> Pace:
        """A service's first client gets the benefit of the doubt, if a script has come before."""
        if len(self._paces) >= MAX_CLIENTS:
            self._paces.popitem(last=False)
        pauses = self._newcomers.get(service, float(now < self._scripts_until))
        pace = self._paces[client] = Pace(pauses)
        return pace

    def _teach(self, service: str, pace: Pace, pause: float) -> None:
        if (usual := self._newcomers.get(service)) is None:
            usual = pace.pauses = pause
        self._newcomers[service] = usual + _LEARNING * (pause - usual)
