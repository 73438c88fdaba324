"""All that the controller knows of one edge. Each edge is an independent learning problem."""

import asyncio
import logging
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from controller import agent_state
from controller.checkpoint import Checkpoint, under
from controller.history import History
from controller.outcomes import ReportedOutcomes, check_outcomes
from controller.removed import KEPT_DAYS, RemovedServices
from controller.settings import Settings
from controller.totals import EdgeTotals
from slotwise.config.values import MEGABYTE
from slotwise.errors import InputError
from slotwise.learning.learner import Learner
from slotwise.model import EdgeSpec, Floats
from slotwise.policies import Truth, make_learner
from slotwise.totals import ARRIVALS, DELIVERIES, LATENCY, OBSERVED, Totals
from slotwise.v1 import agent_pb2, types_pb2
from slotwise.wire.hello import decode_hello
from slotwise.wire.reports import LARGEST_TOTAL, check_overview, check_placement
from slotwise.wire.tables import encode_table

log = logging.getLogger(__name__)

_CONFLICT_SECONDS = 10.0  # a refused agent tries again well within this
_MOST_ROWS = 500  # in one push, since the agent serves no request while it installs them


class Edge:
    def __init__(self, hello: agent_pb2.Hello, spec: EdgeSpec, settings: Settings) -> None:
        self.name = hello.edge
        self.hello, self.spec = hello, spec
        self.positions = _positions_in(spec)
        """Of the services that its file lists, by their names."""
        self.settings = settings
        self.learner = self._new_learner(spec)
        self.totals = EdgeTotals(len(spec.services))
        self.removed = RemovedServices()
        self.history, self.outcomes = History(), ReportedOutcomes()
        self.placement = agent_pb2.PlacementReport()
        self.overview: types_pb2.Overview | None = None
        self.connected = False
        self.last_error = ""
        self.heard_at = time.monotonic()
        self.version = (0, 0)
        """The version of the last table pushed."""
        self.applied = types_pb2.TableVersion()
        self.cached_answer: bytes | None = None
        """The serialised answer to GetPlacement, until something in it changes."""
        self._kept: dict[str, Floats] = {}  # for another policy, or for the agent's next boot
        self._conflict, self._conflict_at = "", 0.0
        self._uptime = -1.0
        self._added = np.zeros(0)
        self._unsent = np.zeros(0, dtype=bool)
        self._unlearned: Totals | None = None
        self.push_due = self._is_first_push = False
        self.next_change = asyncio.Event()

    @classmethod
    def restored(cls, checkpoint: Checkpoint, settings: Settings) -> Self:
        edge = cls(checkpoint.hello, decode_hello(checkpoint.hello), settings)
        edge.totals, edge.removed = checkpoint.totals, checkpoint.removed
        edge.version = checkpoint.version
        edge.applied.epoch, edge.applied.sequence = checkpoint.version
        edge._restore(checkpoint.learned, checkpoint.episodes)
        edge.heard_at -= max(time.time() - checkpoint.heard_at, 0.0)
        return edge

    def checkpoint(self) -> Checkpoint:
        self.learn()
        learned, heard_at = self._kept | self.learner.state(), time.time() - self.age
        episodes = self.learner.episodes
        return Checkpoint(
            self.hello, self.totals, learned, episodes, self.version, heard_at, self.removed
        )

    def _new_learner(self, spec: EdgeSpec) -> Learner:
        seed = zlib.crc32(self.name.encode())
        # A stored or retired service needs no true rates. One in use is checked at its hello.
        truths = dict.fromkeys(spec.names, Truth(1.0, 1.0)) | dict(self.settings.truths)
        return make_learner(self.settings.policy, spec, seed, truths)

    def _restore(self, learned: dict[str, Floats], episodes: int) -> None:
        self.learner.restore(learned)
        self.learner.episodes = episodes
        self._kept = {k: v for k, v in learned.items() if k not in self.learner.state()}

    @property
    def age(self) -> float:
        return time.monotonic() - self.heard_at

    @property
    def conflict(self) -> str:
        if self._conflict and time.monotonic() > self._conflict_at + _CONFLICT_SECONDS:
            self._conflict = ""
            self.notify()
        return self._conflict

    @property
    def queued(self) -> int:
        """The requests queued at the edge, including those that wait for a peer to come back."""
        return sum(self.placement.queued) + sum(peer.queued for peer in self.placement.peers)

    def replicas(self) -> Iterator[tuple[int, types_pb2.Copy]]:
        """The replicas in the last report, each with its service's position."""
        report = self.placement
        columns = report.services, report.phases, report.queued, report.in_service
        for position, phase, queued, in_service in zip(*columns, strict=True):
            if position in report.copies:
                yield from ((position, replica) for replica in report.copies[position].copies)
            else:
                only = types_pb2.Copy(number=1, phase=phase, queued=queued, in_service=in_service)
                yield position, only

    def sizes(self) -> Callable[[int], int]:
        """Gives a service's size by its position. A meter's latest figure overrides the hello's."""
        report, specs = self.placement, self.spec.services
        listed = dict(zip(report.services, report.sizes, strict=False))
        learned = {each.name: each.size_bytes // MEGABYTE for each in report.memory.services}

        def size(at: int) -> int:
            known = listed.get(at) or min(learned.get(specs[at].name, 0), 2**32 - 1)
            return 0 if specs[at].always_there else known or specs[at].size

        return size

    def note_conflict(self, message: str) -> None:
        self._conflict, self._conflict_at = message, time.monotonic()
        self.notify()

    def note_error(self, message: str) -> None:
        if message != self.last_error:
            self.last_error = message
            self.notify()

    def notify(self) -> None:
        """Tells the watchers that the placement has changed."""
        self.cached_answer = None
        self.next_change.set()
        self.next_change = asyncio.Event()

    def connect(self, hello: agent_pb2.Hello, spec: EdgeSpec, fence: int) -> None:
        if spec != self.spec:
            self._rearrange(spec)
        self.outcomes, self.overview = ReportedOutcomes(), None  # the agent reports them anew
        self.hello, self.connected, self.heard_at = hello, True, time.monotonic()
        # The fence alone would do, but for a store that was wiped, replaced or copied from.
        epoch = max(fence, self.version[0] + 1, hello.held.epoch + 1)
        self.version = (epoch, max(self.version[1], hello.held.sequence))
        self.applied.CopyFrom(hello.held)
        self._uptime, self._is_first_push = -1.0, True
        self._added = np.array([given.added_seconds for given in hello.services])
        self.send_all_rows()
        self.notify()

    def disconnect(self) -> None:
        self.connected = False
        self.notify()

    def _rearrange(self, spec: EdgeSpec) -> None:
        before, after = self.spec.names, spec.names
        old = self.checkpoint()
        self.learner, self.spec = self._new_learner(spec), spec
        self.positions = _positions_in(spec)
        fresh = {f"learned/{name}": rows for name, rows in self.learner.state().items()}
        held = {f"learned/{name}": rows for name, rows in old.learned.items()} | self.totals.rows()
        rows = self.removed.rearrange(before, held, after, fresh)
        self._restore(under(rows, "learned/"), old.episodes)
        self.totals.take_rows(rows)
        if gone := sorted({*before} - {*after}):
            message = "edge %s no longer lists %s; what is known of them is kept for %d days"
            log.warning(message, self.name, _some_of(gone), KEPT_DAYS)
        if after[: len(before)] != before:
            self.history, self.placement = History(), agent_pb2.PlacementReport()

    def take_report(self, report: agent_pb2.Report) -> bool:
        """Applies a report, and returns whether there is more to learn. A bad one does nothing."""
        if not 0 <= report.uptime_seconds <= LARGEST_TOTAL:
            raise InputError("uptime_seconds is negative, too large or NaN")
        if report.uptime_seconds < self._uptime:
            return False  # late
        has_placement = report.HasField("placement")
        if has_placement:
            check_placement(report.placement, len(self.spec.services))
        check_outcomes(report.outcomes, len(self.spec.services))
        check_overview(report.overview)
        to_keep, delta = agent_state.rows_in(report, len(self.spec.services)), None
        if report.HasField("totals"):
            observed = report.uptime_seconds - self._added
            delta = self.totals.take(self.hello.boot_id, report.totals, observed)

        self._uptime, self.heard_at = report.uptime_seconds, time.monotonic()
        self.outcomes.take(report.outcomes, self.heard_at)
        if report.HasField("overview"):  # a copy, which does not hold on to the whole report
            self.overview = types_pb2.Overview.FromString(report.overview.SerializeToString())
        agent_state.keep(to_keep, self._kept, len(self.spec.services))
        if has_placement:
            self.placement = agent_pb2.PlacementReport()
            self.placement.CopyFrom(report.placement)  # or it would hold on to the whole report
            self.history.add_placement(self.placement, self.heard_at)
            self.notify()
        if delta is None:
            return False
        self.cached_answer = None
        sums = delta.columns.sum(axis=1).tolist()
        seconds = float(delta.columns[OBSERVED].max(initial=0))
        counts = (seconds, sums[ARRIVALS], sums[DELIVERIES], sums[LATENCY])
        self.history.add_traffic(counts, self.queued, self.heard_at)
        if self.removed.absent_for and (expired := self.removed.pass_time(seconds)):
            log.info("edge %s: forgot %s, after %d days", self.name, _some_of(expired), KEPT_DAYS)
        if delta.columns.any():
            self._unlearned = delta if self._unlearned is None else delta.plus(self._unlearned)
        return self._unlearned is not None

    def learn(self) -> bool:
        """Ends an episode with all that has been booked, and returns whether a push is due.

        A controller that falls behind thus makes longer episodes, rather than a backlog.
        """
        delta, self._unlearned = self._unlearned, None
        if delta is not None and (changed := self.learner.learn(delta)) is not None:
            self._unsent[changed] = self.push_due = True
        return self.push_due

    def send_all_rows(self) -> None:
        self._unsent = np.ones(len(self.spec.services), dtype=bool)

    def next_push(self) -> agent_pb2.TablePush:
        """The newest rows of services that changed. If there are many, `push_due` stays true."""
        services = np.flatnonzero(self._unsent)[:_MOST_ROWS]
        push = encode_table(self.learner.push(services))
        if self._is_first_push:
            agent_state.add_to_push(self._kept, push)
        self._unsent[services] = self._is_first_push = False
        self.push_due = bool(self._unsent.any())
        self.version = (self.version[0], self.version[1] + 1)
        push.version.epoch, push.version.sequence = self.version
        push.policy = self.settings.policy
        return push


def _positions_in(spec: EdgeSpec) -> dict[str, int]:
    return {each.name: at for at, each in enumerate(spec.services) if not each.retired}


def _some_of(names: list[str]) -> str:
    more = f" and {len(names) - 5:,} more" * (len(names) > 5)
    return ", ".join(map(repr, names[:5])) + more
