"""Which of this edge's replicas fail or hang where others do not, as in Envoy's outlier detection.

After one failure, or an answer that is long overdue, a replica is degraded: requests go to another
that is running. If that answers well, the first gets one request at a time as a probe, until it
answers well too or is ejected. If the others fail as well, the requests are at fault. Nothing is
sent twice, so each probe can cost a request, and there are as few as the usual failures allow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from slotwise.scheduling.actions import EJECT, READMIT, Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.services import Replica, Request
from slotwise.sharing.routing import UNROUTED, routing_of
from slotwise.sharing.updates import (
    DEGRADED,
    EJECTED,
    HEALTHY,
    Health,
    HealthRecord,
    Mean,
    ReplicaState,
)

_FIRST_EJECTION, _LONGEST_EJECTION = 30.0, 300.0  # it doubles at each failed probe
_BY_CHANCE = 1e-4  # how unlikely a run of failures must be, at the service's usual share
LEAST_ERRORS = 2
_CLEAN = HealthRecord()
_SHARE_STEP = 0.02
_SLOWEST_FADES = 0.95  # at each answer
_OVERDUE, _LEAST_OVERDUE = 2.0, 0.05  # times the slowest of its recent answers; and seconds
_LEAST_PATIENCE, _FIRST_PATIENCE = 0.25, 0.9  # of a client that leaves, if that is to be a failure
_HUNG, _LEAST_HUNG = 5.0, 10.0  # likewise, times that


@dataclass(slots=True)
class _History:
    health: Health = HEALTHY
    errors: int = 0
    share: float = 0.0
    share_before: float = 0.0  # its present run of failures
    first_error_at: float = 0.0  # the first of them; for a hang, when that began
    unjudged: bool = False  # the last of them
    last_client: str = ""  # whom that failed
    answered_at: float = -math.inf
    slowest: float = 0.0
    unanswered: dict[Request, float] = field(default_factory=dict)
    ejected_until: float = -math.inf
    next_ejection: float = _FIRST_EJECTION
    timed_from: tuple[int, float] | None = (0, 0.0)  # its totals, at the first answer after a hang


class Outliers:
    def __init__(self) -> None:
        self._histories: dict[Replica, _History] = {}
        self.suspects: set[Replica] = set()
        """Those whose health may change with time, or with an update on others."""
        self.verdicts: list[Action] = []
        """Whoever tells of them empties it."""

    def record(self, replica: Replica) -> HealthRecord:
        if (past := self._histories.get(replica)) is None:
            return _CLEAN
        return HealthRecord(past.health, past.errors, past.share, past.answered_at)

    def ejected_until(self, replica: Replica) -> float:
        return self._histories[replica].ejected_until

    def delivery(self, replica: Replica) -> Mean:
        """Since it last hung. Otherwise it would look slow, and be given little, long after."""
        past = self._histories.get(replica)
        if (before := (0, 0.0) if past is None else past.timed_from) is None:
            return Mean()
        return Mean.of(replica.deliveries - before[0], replica.service_seconds - before[1])

    # What becomes of the requests.

    def sent(self, request: Request, now: float) -> None:
        if (past := self._histories.get(request.replica)) is None:
            past = self._histories[request.replica] = _History()
        past.unanswered[request] = now

    def answered(self, request: Request, now: float) -> None:
        """Its answer has begun, and is not an error of the server's."""
        if (sent_at := self._take(request)) is not None:
            past = self._histories[replica := request.replica]
            if past.timed_from is None:
                replica.advance(now)
                past.timed_from = replica.deliveries, replica.service_seconds
            past.slowest = max(now - sent_at, _SLOWEST_FADES * past.slowest)
            past.share -= _SHARE_STEP * past.share
            past.errors, past.answered_at, past.unjudged = 0, now, False
            past.ejected_until, past.next_ejection = -math.inf, _FIRST_EJECTION

    def failed(self, request: Request, now: float) -> None:
        if (sent_at := self._take(request)) is not None:
            past = self._histories[request.replica]
            if has_hung := _is_overdue(past, now - sent_at):
                past.timed_from = None
            client = routing_of(request).client
            is_repeat, past.last_client = client == past.last_client, client
            if is_repeat and request.replica.spec.sticky and past.errors >= LEAST_ERRORS:
                return  # one user who reloads a broken page must not end everyone's sessions
            if not past.errors:
                past.first_error_at, past.share_before = sent_at if has_hung else now, past.share
            past.errors, past.unjudged = past.errors + 1, True
            past.share += _SHARE_STEP * (1 - past.share)
            self.suspects.add(request.replica)

    def dropped(self, request: Request, now: float) -> None:
        """A request has ended. If its answer was overdue and never came, that is a failure."""
        if (
            past := self._histories.get(request.replica)
        ) is not None and request in past.unanswered:
            if _is_overdue(past, now - past.unanswered[request]):
                past.timed_from = None
                if request.replica.phase is RUNNING:
                    self.failed(request, now)
            self._take(request)

    def _take(self, request: Request) -> float | None:
        past = self._histories.get(request.replica)
        return None if past is None else past.unanswered.pop(request, None)

    def reset(self, replica: Replica, why: Cause) -> None:
        if (past := self._histories.get(replica)) is not None:
            past.errors, past.ejected_until, past.unjudged = 0, -math.inf, False
            self._set_health(replica, past, HEALTHY, why)

    # Judging.

    def is_clean(self, replica: Replica) -> bool:
        past = self._histories.get(replica)
        return past is None or not (past.unanswered or past.errors or past.health)

    def judge(
        self, replica: Replica, others: Sequence[ReplicaState], usual: float, now: float
    ) -> None:
        """Beside the `others` that could serve in its place. `usual` is a delivery time, or 0."""
        past, running = (
            self._histories[replica],
            [each.record for each in others if each.phase is RUNNING],
        )
        if not others or (past.errors and running and all(each.errors for each in running)):
            past.ejected_until, past.unjudged = -math.inf, False
            self._set_health(replica, past, HEALTHY, Cause.ALIKE)
            return
        vouched = not running or any(
            not each.errors and each.answered_at > past.first_error_at for each in running
        )
        share = min((each.failure_share for each in running), default=past.share_before)
        is_telling = past.errors >= LEAST_ERRORS and share**past.errors < _BY_CHANCE
        if past.unjudged and vouched and is_telling:
            if now >= past.ejected_until:
                past.ejected_until = now + past.next_ejection
                past.next_ejection = min(2 * past.next_ejection, _LONGEST_EJECTION)
            past.unjudged = False
        silence, patience = _silence(replica, past, now), _patience(past, usual)
        is_known, unanswered_count = past.slowest or usual, len(past.unanswered) + past.errors
        if now < past.ejected_until:
            self._set_health(replica, past, EJECTED, Cause.FAILING)
        elif is_known and unanswered_count > 1 and silence > max(_HUNG * patience, _LEAST_HUNG):
            past.timed_from = None
            self._set_health(replica, past, EJECTED, Cause.SILENT)
        else:
            is_degraded = silence > patience or (
                past.errors and (_is_being_probed(replica, past) or not vouched)
            )
            why = Cause.RESTED if past.errors else Cause.ANSWERING
            self._set_health(replica, past, DEGRADED if is_degraded else HEALTHY, why)

    def _set_health(self, replica: Replica, past: _History, health: Health, why: Cause) -> None:
        if (health is EJECTED) != (past.health is EJECTED):
            self.verdicts.append(
                Action(EJECT if health is EJECTED else READMIT, replica, None, why)
            )
        past.health = health
        (self.suspects.add if health or past.unjudged else self.suspects.discard)(replica)


def _is_being_probed(replica: Replica, past: _History) -> bool:
    """A lease that a peer was granted is a probe too, though its request has yet to come."""
    leases = (
        each for each in replica.serving if not each.extra and routing_of(each) is not UNROUTED
    )
    return bool(past.unanswered) or any(each.admitted > past.answered_at for each in leases)


def _silence(replica: Replica, past: _History, now: float) -> float:
    """For how long it has owed an answer and given none."""
    if replica.phase is not RUNNING or not past.unanswered:
        return 0.0
    return now - max(next(iter(past.unanswered.values())), past.answered_at, replica.since)


def _is_overdue(past: _History, waited: float) -> bool:
    return waited > max(_patience(past, 0.0) if past.slowest else _FIRST_PATIENCE, _LEAST_PATIENCE)


def _patience(past: _History, usual: float) -> float:
    return max(_OVERDUE * (past.slowest or 2 * usual), _LEAST_OVERDUE)
