"""What the controller cannot do just now. Each trouble shows in the log and in a metric."""

import logging
import math
from time import monotonic
from typing import Final, Literal, get_args

from slotwise.daemon.logs import fields

log = logging.getLogger(__name__)

Kind = Literal["store", "checkpoints", "record", "peer", "refusal"]
KINDS: Final[tuple[Kind, ...]] = get_args(Kind)
_RECENT_SECONDS = 60.0


class Troubles:
    def __init__(self) -> None:
        self._until: dict[Kind, dict[str, float]] = {kind: {} for kind in KINDS}

    def note(self, kind: Kind, subject: str, message: str, *, lasting: bool = False) -> None:
        """It is logged if it is new. Unless `lasting`, it lapses a minute after it was last met."""
        now, until = monotonic(), self._until[kind]
        if until.get(subject, 0.0) < now:
            log.error("%s", message, extra=fields(event="trouble", kind=kind))
        until[subject] = math.inf if lasting else now + _RECENT_SECONDS

    def clear(self, kind: Kind, subject: str, message: str = "") -> None:
        if self._until[kind].pop(subject, 0.0) > monotonic() and message:
            log.info("%s", message)

    def count(self, kind: Kind) -> int:
        now = monotonic()
        self._until[kind] = {s: until for s, until in self._until[kind].items() if until > now}
        return len(self._until[kind])
