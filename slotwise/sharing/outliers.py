"""Which of this edge's copies fail or hang where others do not, as in Envoy's outlier detection.

One failure, or an answer that is long overdue, puts a copy in doubt: requests go to another that is
running. If that answers well, the first gets one request at a time until it does too or is shunned.
If the others fail as well, the requests are at fault. Nothing is ever sent twice, so each of these
trials costs a request, and the verdict takes as few as the service's usual failures allow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from slotwise.scheduling.actions import SHUN, TRY, Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.services import Replica, Request
from slotwise.sharing.errands import Guest
from slotwise.sharing.news import DOUBTED, SHUNNED, SOUND, Health, Mean, Record, State

_FIRST_SHUN, _LONGEST_SHUN = 30.0, 300.0  # it doubles at each failed trial
_BY_CHANCE = 1e-4  # how unlikely a run of failures must be, at the service's usual share
LEAST_STRIKES = 2
_CLEAN = Record()
_SHARE_STEP = 0.02
_SLOWEST_FADES = 0.95  # at each answer
_OVERDUE, _LEAST_OVERDUE = 2.0, 0.05  # times the slowest of its recent answers; and seconds
_LEAST_PATIENCE, _FIRST_PATIENCE = 0.25, 0.9  # of a client that leaves, if that is to be a failure
_HUNG, _LEAST_HUNG = 5.0, 10.0  # likewise, times that


@dataclass(slots=True)
class _Case:
    health: Health = SOUND
    strikes: int = 0
    share: float = 0.0
    share_before: float = 0.0  # its strikes
    struck_at: float = 0.0  # the first of them; for a hang, when that began
    unjudged: bool = False  # the last of them
    last_client: str = ""  # whom that failed
    answered_at: float = -math.inf
    slowest: float = 0.0
    unanswered: dict[Request, float] = field(default_factory=dict)
    shunned_until: float = -math.inf
    next_shun: float = _FIRST_SHUN
    timed_from: tuple[int, float] | None = (0, 0.0)  # its totals, at the first answer after a hang


class Outliers:
    def __init__(self) -> None:
        self._cases: dict[Replica, _Case] = {}
        self.troubled: set[Replica] = set()
        """Those whose health may change with time, or with news of others."""
        self.verdicts: list[Action] = []
        """Whoever tells of them empties it."""

    def record(self, replica: Replica) -> Record:
        if (case := self._cases.get(replica)) is None:
            return _CLEAN
        return Record(case.health, case.strikes, case.share, case.answered_at)

    def shunned_until(self, replica: Replica) -> float:
        return self._cases[replica].shunned_until

    def delivery(self, replica: Replica) -> Mean:
        """Since it last hung. Otherwise it would look slow, and be given little, long after."""
        case = self._cases.get(replica)
        if (before := (0, 0.0) if case is None else case.timed_from) is None:
            return Mean()
        return Mean.of(replica.deliveries - before[0], replica.service_seconds - before[1])

    # What becomes of the requests.

    def sent(self, request: Request, now: float) -> None:
        if (case := self._cases.get(request.replica)) is None:
            case = self._cases[request.replica] = _Case()
        case.unanswered[request] = now

    def answered(self, request: Request, now: float) -> None:
        """Its answer has begun, and is not an error of the server's."""
        if (sent_at := self._take(request)) is not None:
            case = self._cases[replica := request.replica]
            if case.timed_from is None:
                replica.advance(now)
                case.timed_from = replica.deliveries, replica.service_seconds
            case.slowest = max(now - sent_at, _SLOWEST_FADES * case.slowest)
            case.share -= _SHARE_STEP * case.share
            case.strikes, case.answered_at, case.unjudged = 0, now, False
            case.shunned_until, case.next_shun = -math.inf, _FIRST_SHUN

    def failed(self, request: Request, now: float) -> None:
        if (sent_at := self._take(request)) is not None:
            case = self._cases[request.replica]
            if has_hung := _is_overdue(case, now - sent_at):
                case.timed_from = None
            client = request.errand.client if type(request) is Guest else ""
            is_repeat, case.last_client = client == case.last_client, client
            if is_repeat and request.replica.spec.sticky and case.strikes >= LEAST_STRIKES:
                return  # one user who reloads a broken page must not end everyone's sessions
            if not case.strikes:
                case.struck_at, case.share_before = sent_at if has_hung else now, case.share
            case.strikes, case.unjudged = case.strikes + 1, True
            case.share += _SHARE_STEP * (1 - case.share)
            self.troubled.add(request.replica)

    def dropped(self, request: Request, now: float) -> None:
        """It has ended. If that was before an answer which was overdue, the copy has failed it."""
        if (case := self._cases.get(request.replica)) is not None and request in case.unanswered:
            if _is_overdue(case, now - case.unanswered[request]):
                case.timed_from = None
                if request.replica.phase is RUNNING:
                    self.failed(request, now)
            self._take(request)

    def _take(self, request: Request) -> float | None:
        case = self._cases.get(request.replica)
        return None if case is None else case.unanswered.pop(request, None)

    def pardon(self, replica: Replica, why: Cause) -> None:
        if (case := self._cases.get(replica)) is not None:
            case.strikes, case.shunned_until, case.unjudged = 0, -math.inf, False
            self._pronounce(replica, case, SOUND, why)

    # Judging.

    def is_beyond_doubt(self, replica: Replica) -> bool:
        case = self._cases.get(replica)
        return case is None or not (case.unanswered or case.strikes or case.health)

    def judge(self, replica: Replica, others: Sequence[State], usual: float, now: float) -> None:
        """Beside the `others` that could serve in its place. `usual` is a delivery time, or 0."""
        case, running = (
            self._cases[replica],
            [each.record for each in others if each.phase is RUNNING],
        )
        if not others or (case.strikes and running and all(each.strikes for each in running)):
            case.shunned_until, case.unjudged = -math.inf, False
            self._pronounce(replica, case, SOUND, Cause.ALIKE)
            return
        vouched = not running or any(
            not each.strikes and each.answered_at > case.struck_at for each in running
        )
        share = min((each.failure_share for each in running), default=case.share_before)
        is_telling = case.strikes >= LEAST_STRIKES and share**case.strikes < _BY_CHANCE
        if case.unjudged and vouched and is_telling:
            if now >= case.shunned_until:
                case.shunned_until = now + case.next_shun
                case.next_shun = min(2 * case.next_shun, _LONGEST_SHUN)
            case.unjudged = False
        silence, patience = _silence(replica, case, now), _patience(case, usual)
        is_known, owed = case.slowest or usual, len(case.unanswered) + case.strikes
        if now < case.shunned_until:
            self._pronounce(replica, case, SHUNNED, Cause.FAILING)
        elif is_known and owed > 1 and silence > max(_HUNG * patience, _LEAST_HUNG):
            case.timed_from = None
            self._pronounce(replica, case, SHUNNED, Cause.SILENT)
        else:
            doubted = silence > patience or (
                case.strikes and (_is_on_trial(replica, case) or not vouched)
            )
            why = Cause.RESTED if case.strikes else Cause.ANSWERING
            self._pronounce(replica, case, DOUBTED if doubted else SOUND, why)

    def _pronounce(self, replica: Replica, case: _Case, health: Health, why: Cause) -> None:
        if (health is SHUNNED) != (case.health is SHUNNED):
            self.verdicts.append(Action(SHUN if health is SHUNNED else TRY, replica, None, why))
        case.health = health
        (self.troubled.add if health or case.unjudged else self.troubled.discard)(replica)


def _is_on_trial(replica: Replica, case: _Case) -> bool:
    """A turn that a peer was given is a trial too, though its request has yet to come."""
    turns = (each for each in replica.serving if type(each) is Guest)
    return bool(case.unanswered) or any(each.admitted > case.answered_at for each in turns)


def _silence(replica: Replica, case: _Case, now: float) -> float:
    """For how long it has owed an answer and given none."""
    if replica.phase is not RUNNING or not case.unanswered:
        return 0.0
    return now - max(next(iter(case.unanswered.values())), case.answered_at, replica.since)


def _is_overdue(case: _Case, waited: float) -> bool:
    return waited > max(_patience(case, 0.0) if case.slowest else _FIRST_PATIENCE, _LEAST_PATIENCE)


def _patience(case: _Case, usual: float) -> float:
    return max(_OVERDUE * (case.slowest or 2 * usual), _LEAST_OVERDUE)
