"""Times the first answers after a start, and later ones, for a server that counts nothing.

Only like is compared with like. The request that wakes a service is often its one long piece of
work, and the quick ones that follow only ask after it.
"""

from collections import Counter
from time import monotonic
from zlib import crc32

from edge_agent.runtime.holders import holder_of
from slotwise.scheduling.services import Replica, Request

_ENOUGH = 1000  # answers in one run
_MOST_KINDS = 64  # in one run; any more are paths with names in them, which do not come again


def kind_of(method: bytes, target: bytes = b"") -> int:
    """A number for the requests that differ only in their digits and queries. It is never 0."""
    path = target.partition(b"?")[0].translate(None, b"0123456789")
    return 1 + crc32(path, crc32(method)) % 0xFFFFF


class FirstAnswers:
    def __init__(self) -> None:
        self._firsts: dict[Replica, tuple[int, dict[int, float]]] = {}
        """For each replica: its run, and when the first answer of each kind came in it."""
        self._timed: Counter[Replica] = Counter()  # in that run

    def wants_more(self, replica: Replica) -> bool:
        """A busy replica that has shown no cost is not timed again until its next run."""
        return (
            self._timed[replica] < _ENOUGH
            or replica.service.stop_cost.cold > 0
            or self._firsts[replica][0] != replica.runs
        )

    def note(self, request: Request, kind: int, seconds: float) -> tuple[float, float] | None:
        """It has been answered in so many seconds.

        Returns how much slower a first answer of its kind is, and how much of that it took.
        """
        replica = request.replica
        if replica.spec.pauses or request.extra or not (run := replica.runs):
            return None  # a pause loses nothing, and a server that was found running may be warm
        known = self._firsts.get(replica)
        if known is None or known[0] != run:
            known = self._firsts[replica] = run, {}
            self._timed[replica] = 0
        self._timed[replica] += 1
        firsts, cost = known[1], replica.service.stop_cost
        first_at = firsts.get(kind)
        if first_at is None:
            if len(firsts) >= _MOST_KINDS:
                return None
            firsts[kind] = monotonic()
            cost.answered(seconds, is_first=True, kind=kind, among=_at_work(request))
        elif request.admitted >= first_at:
            cost.answered(seconds, is_first=False, kind=kind)
        if cost.cold and (cold := cost.first_is_slower_by(kind)):
            has_paid = first_at is None or request.admitted < first_at
            return cold, min(cold, seconds) * has_paid
        return None


def _at_work(request: Request) -> int:
    """How many requests its replica is working on, with this one."""
    others = (holder_of(each) for each in request.replica.serving if each is not request)
    return 1 + sum(holder is not None and holder.is_work() for holder in others)
