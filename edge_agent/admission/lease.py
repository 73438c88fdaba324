"""One request's lease, as its protocol sees it: the wait, who serves it, and how it ended.

The node decides where it goes. This moves no bytes, and knows only what the node cannot: whether
the server is still there, and how long things took.
"""

import asyncio
import logging
import math
from enum import Enum, auto
from functools import partial
from time import monotonic

from edge_agent.admission.carrier import Carrier, Client, Intent, Remote
from edge_agent.admission.outlook import SILENT_SHARE, Outlook, outlook
from edge_agent.admission.records import Recent, Record
from edge_agent.runtime.first_answers import kind_of
from edge_agent.runtime.runtime import Runtime
from edge_agent.services.drivers.base import Driver
from edge_agent.services.drivers.emulated import EmulatedDriver
from edge_agent.transport.conversation import Conversation
from edge_agent.transport.ending import WHOLE, Ending
from slotwise.refusals import Refusal
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.stop_cost import NOT_COUNTED
from slotwise.sharing.leases import LeaseState
from slotwise.sharing.messages import Unserved
from slotwise.sharing.peers import connection_failed
from slotwise.sharing.routing import PASSIVE, UNROUTED

log = logging.getLogger(__name__)

_EVICTIONS = ("index", "idle", "drain_timeout")


class Stage(Enum):
    WAITING = auto()
    SERVED = auto()
    FORWARDED = auto()
    AT_ORIGIN = auto()
    INQUIRING = auto()
    """Its connection has ended, and it is not yet known whether the service is still there."""
    OVER = auto()


WAITING, SERVED, FORWARDED, AT_ORIGIN, INQUIRING, OVER = Stage


class Lease(Record):
    """Give it a carrier, or else await `decided` and then `finish` it."""

    __slots__ = (
        *("_carrier", "_client_left", "_decided", "_driver", "_inquiry", "_is_subscriber"),
        *("_left_for_origin_at", "_paused", "_paused_unmissed", "_pauses_counted_to", "_recent"),
        *("_runtime", "_stage", "cold", "kind"),
    )

    def __init__(
        self, runtime: Runtime, recent: Recent, state: LeaseState, sender: Client | None
    ) -> None:
        Record.__init__(self, state, sender)
        self._runtime, self._recent, self._stage, state.holder = runtime, recent, WAITING, self
        self._carrier: Carrier | None = None
        self._driver: Driver | None = None
        self._decided: asyncio.Event | None = None
        self._inquiry: asyncio.Task[None] | None = None
        self._client_left = self._is_subscriber = False
        self._left_for_origin_at = 0.0
        self._paused = self._paused_unmissed = self._pauses_counted_to = 0.0
        """The seconds for which its replica was paused: while it was served, and while silent."""
        self.kind = 0
        """If its whole time is to be compared with that of others, a number for those like it."""
        self.cold: tuple[float | None, float] = (None, 0.0)
        """The further seconds that it takes after a stop, and how many of them it did take."""

    @property
    def service(self) -> str:
        return self.state.service

    @property
    def intent(self) -> Intent:
        return self.state.routing.intent

    @property
    def refusal(self) -> Refusal | None:
        return self.state.refusal

    # While it waits.

    @property
    def is_waiting(self) -> bool:
        state = self.state
        return self._stage is WAITING and state.refusal is None and state.granted_at == math.inf

    @property
    def is_queued_here(self) -> bool:
        return self.state.request is not None

    @property
    def is_at_a_running_replica(self) -> bool:
        return self.state.request is not None and self.state.request.replica.phase is RUNNING

    def outlook(self) -> Outlook:
        return outlook(self._runtime.node, self.state, monotonic())

    def carry(self, carrier: Carrier | None) -> None:
        """With None, it keeps its place until it is given another."""
        self._carrier = carrier
        self.follow()

    def refuse(self, refusal: Refusal, carrier: Carrier) -> None:
        """For a request that its protocol finds wrong only once it has a lease."""
        self._carrier = carrier
        self.finish(refusal)

    async def decided(self) -> None:
        self._decided = decided = self._decided or asyncio.Event()
        while self.is_waiting:
            await decided.wait()
            decided.clear()

    def follow(self) -> None:
        """Acts on what the node has decided."""
        state, stage, carrier = self.state, self._stage, self._carrier
        if carrier is None:
            if self._decided is not None:
                self._decided.set()
        elif state.refusal is None:
            if stage is WAITING and state.granted_at < math.inf:
                (self._forward if state.token else self._serve)(carrier)
            elif stage is WAITING:
                carrier.wait()
        elif stage is WAITING:
            self._not_reached(carrier, "")
        elif stage is FORWARDED and carrier.is_client_behind():  # all its answer may be here
            asyncio.get_running_loop().call_later(1.0, self.follow)
        elif stage is FORWARDED:
            self._end_at_peer(state.refusal, state.refusal.code == "peer_failed")
        elif stage is SERVED and state.refusal.code != "crashed":
            # After a crash the connection fails by itself, unless the answer got out whole.
            self.finish(state.refusal)

    def _serve(self, carrier: Carrier) -> None:
        runtime, state = self._runtime, self.state
        assert state.replica is not None
        if (driver := runtime.running.get(state.replica)) is None:  # a passive one holds nothing
            self.finish(Refusal("passive", f"{state.service}: it has just stopped"))
            return
        self._stage, self._driver, self._pauses_counted_to = SERVED, driver, driver.paused_for
        if state.routing is not UNROUTED:
            runtime.node.sent(state, monotonic())
        if driver.endpoint is not None and driver.config.protocol in carrier.protocols:
            carrier.serve(driver.endpoint, driver.config)
        elif not (isinstance(driver, EmulatedDriver) and carrier.emulate(driver)):
            self._fail_for_protocol(driver.config.protocol)

    def _forward(self, carrier: Carrier) -> None:
        node, state = self._runtime.node, self.state
        peer, self._stage = node.entry.searches[state].peer, FORWARDED
        assert peer is not None and peer.view is not None
        if peer.connection is None:
            self.ended(Ending.UNREACHED, peer.last_error)
            return
        listing = peer.view.listings.get(state.service)
        name = state.served_name or (listing and listing.served_name)
        node.sent(state, monotonic())
        if not carrier.forward(Remote(peer.connection.upstream, state.token, name)):
            self._fail_for_protocol("http")

    def _fail_for_protocol(self, protocol: str) -> None:
        why = f"a reload has changed its protocol, and the copy that runs speaks {protocol}"
        self.finish(Cause.REMOVED.refusal(self.state.service, why))

    def _not_reached(self, carrier: Carrier, why: str) -> None:
        """None of it has reached a service, so it can still go elsewhere."""
        runtime, state = self._runtime, self.state
        if runtime.node.retry(state, why, monotonic()):
            self._stage, self._driver = WAITING, None
            runtime.flush()
            self.follow()
            return
        refusal, self._stage, self._left_for_origin_at = self._refusal(why), AT_ORIGIN, monotonic()
        may_overflow = state.refusal is not None and state.counts and not state.is_over_its_limit
        if may_overflow and carrier.go_to_origin():
            runtime.counts.to_origin[runtime.scheduler.by_name[state.service], refusal.code] += 1
        else:
            self.finish(refusal)

    # While it is served.

    def is_work(self) -> bool:
        return self._stage is not SERVED or self._carrier is None or self._carrier.is_work()

    def describe(self) -> str:
        return "a request" if self._carrier is None else self._carrier.describe()

    def reached(self) -> None:
        """From here on it cannot go elsewhere."""
        if self._stage is not FORWARDED:
            self._runtime.node.reached(self.state)

    def answered(self, *, well: bool) -> bytes:
        """Call it when the answer begins, which is not `well` if it reports a server's error.

        Returns the cookie, as NAME=VALUE, that keeps the client on this replica, if one is needed.
        """
        if self.state.routing is UNROUTED or self._stage is AT_ORIGIN:
            return b""
        cookie = self._runtime.node.answered(self.state, monotonic(), well=well)
        self._runtime.flush()
        return cookie

    def time_like(self, method: bytes, target: bytes) -> None:
        """Its whole time is to be compared with that of like requests, to price a cold start."""
        request = self.state.request
        if request is not None and self._runtime.first_answers.wants_more(request.replica):
            self.kind = kind_of(method, target)

    def _time(self, kind: int, seconds: float) -> None:
        if self.state.request is not None:
            self.cold = (
                self._runtime.first_answers.note(self.state.request, kind, seconds) or self.cold
            )

    @property
    def lull(self) -> float:
        """After so many seconds with nothing said, a lasting connection is taken to be idle."""
        if self._stage is not FORWARDED and self.state.replica is not None:
            return SILENT_SHARE * self.state.replica.spec.max_wait
        listed = self._runtime.router.listed(self.state.service, monotonic())
        return SILENT_SHARE * max((each.spec.max_wait for each in listed), default=0.0)

    def conversation(
        self, method: bytes, target: bytes = b"", *, is_one_call: bool = False
    ) -> Conversation:
        """Makes what tracks whether a lasting connection is doing work.

        An answer that outlasts drain_timeout counts as a subscription, unless it `is_one_call`.
        Only the first answer is timed, since a connection's length says nothing of speed.
        """
        request, driver, lull = self.state.request, self._driver, self.lull
        if request is None or driver is None:  # it holds no replica here
            return Conversation(lull, lull / SILENT_SHARE)
        timed = partial(self._time, kind_of(method, target))
        if is_one_call:
            return Conversation(lull, math.inf, driver.clock, self._on_more_work, timed)
        hooks = self._on_question, timed, driver.shows_work
        return Conversation(lull, request.replica.spec.drain_timeout, driver.clock, *hooks)

    def subscribe(self) -> None:
        """It is a lasting connection of a client that may be left open, as a page's is."""
        if (request := self.state.request) is not None:
            self._is_subscriber = True
            self._runtime.node.host.attention.subscribers[request.replica.service] += 1

    def _on_more_work(self) -> bool:
        if (request := self.state.request) is not None:
            request.work_since = request.arrived
        return True

    def _on_question(self) -> bool:
        runtime, state = self._runtime, self.state
        if state.request and (actions := runtime.scheduler.ask_more(state.request, monotonic())):
            runtime.carry_out(actions)
        return state.refusal is None or state.refusal.code == "crashed"

    def on_silence(self, silent: bool) -> None:
        self._count_pauses()
        if silent:
            self._before_release()
        self._runtime.node.set_silent(self.state, monotonic(), silent=silent)
        self._runtime.flush()

    def _count_pauses(self) -> None:
        if (driver := self._driver) is not None and (driver.paused_at or driver.paused_for):
            before, self._pauses_counted_to = (
                self._pauses_counted_to,
                driver.paused_seconds(monotonic()),
            )
            if self.state.is_silent:
                self._paused_unmissed += self._pauses_counted_to - before
            else:
                self._paused += self._pauses_counted_to - before

    def waited(self) -> float:
        """The time until it was granted, and then frozen in a paused replica."""
        state = self.state
        if state.granted_at == math.inf:
            return (self._left_for_origin_at or monotonic()) - state.came
        if (driver := self._driver) is not None and (driver.paused_at or driver.paused_for):
            self._count_pauses()
        return state.granted_at - state.came + self._paused

    # The end.

    def cancel(self) -> None:
        """Its client has left while no bytes were moving."""
        self._client_left = True
        if self._stage is WAITING:
            self.finish(self.state.refusal)

    def abort(self) -> None:
        """The operator ends it, wherever it is."""
        refusal, self._client_left = Cause.CANCELLED.refusal(self.state.service), True
        if self._stage is FORWARDED:
            self._end_at_peer(refusal, False)
        else:
            self.finish(refusal)

    def ended(self, ending: Ending, why: str, *, was_turned_back: bool = False) -> None:
        """The moving of its bytes has ended. A peer can turn back what no service has seen."""
        stage, carrier, service = self._stage, self._carrier, self.state.service
        assert carrier is not None
        if ending is Ending.SHORTAGE:
            self.finish(Refusal("edge_overloaded", f"the edge is short of resources: {why}"))
        elif stage is FORWARDED:
            self._ended_at_peer(carrier, ending, why, was_turned_back)
        elif ending is WHOLE or (ending is Ending.CLOSED and stage is AT_ORIGIN):
            self.finish(None, whole=True)
        elif ending is Ending.LEFT:
            self.finish(None)
        elif stage is AT_ORIGIN:
            log.warning("the origin of %s failed: %s", service, why)
            first = self._refusal("")
            refusal = Refusal(first.code, f"{first}, and the origin failed too")
            refusal.at_origin = True
            self.finish(refusal)
        else:
            self._stage = INQUIRING
            self.answered(well=False)
            carrier.wait()
            self._inquiry = asyncio.create_task(self._inquire(carrier, ending, why))

    def _ended_at_peer(self, carrier: Carrier, ending: Ending, why: str, turned_back: bool) -> None:
        node = self._runtime.node
        peer = node.entry.searches[self.state].peer
        assert peer is not None
        if ending is Ending.UNREACHED:
            if peer.is_up and not turned_back:  # it is used again once a call gets through
                node.disconnected(peer, f"a new connection to it failed: {why}", monotonic())
            self._not_reached(carrier, why)
        elif ending is Ending.BROKEN:
            self._end_at_peer(connection_failed(self.state.service, peer, why), True)
        else:
            self._end_at_peer(None, False, whole=ending is not Ending.LEFT)

    def _end_at_peer(self, refusal: Refusal | None, failed: bool, *, whole: bool = False) -> None:
        if failed:
            log.warning("a request to %s", refusal)
        # An error may be from a proxy on the way, and the peer's lease still held.
        was_taken = whole and self._carrier is not None and self._carrier.status(None) < 300
        error = str(refusal) if failed else ""
        self._runtime.node.forwarded(self.state, monotonic(), error, was_taken=was_taken)
        self.finish(refusal, whole=whole)

    async def _inquire(self, carrier: Carrier, ending: Ending, why: str) -> None:
        """It keeps its place, or the next in the queue would be sent to a dead server."""
        state, driver = self.state, self._driver
        assert driver is not None and state.replica is not None
        if ending is Ending.CLOSED and (death := driver.lost_a_worker()):
            ending, why = Ending.BROKEN, death
        gone = await driver.why_gone(broken=ending is not Ending.CLOSED)
        if gone is not None:
            self._runtime.supervisor.fail(state.replica, driver, gone)
        elif ending is not Ending.CLOSED:
            log.warning("a request to %s failed: %s", driver.name, why)
        has_crashed = state.refusal is not None and state.refusal.code == "crashed"
        if ending is Ending.CLOSED and gone is None and not has_crashed:
            self.finish(None, whole=True)
        elif ending is not Ending.UNREACHED:
            self.finish(self._refusal(why))
        elif self._client_left:
            self.finish(None)
        else:
            self._not_reached(carrier, why)

    def _refusal(self, why: str) -> Refusal:
        """The node's, or else that the connection failed."""
        message = f"{self.state.service}: the connection to the service failed: {why}"
        return self.state.refusal or Refusal("crashed", message)

    def finish(self, refusal: Refusal | None, *, whole: bool = False) -> None:
        """Every lease ends here, once. With no refusal it was served `whole`, or was cancelled."""
        runtime, state, stage, carrier = self._runtime, self.state, self._stage, self._carrier
        if stage is OVER:
            return
        # To end a connection that has fallen silent is no error.
        error = None if state.is_silent and stage is SERVED else refusal
        if whole or error is not refusal:
            outcome = "origin" if stage is AT_ORIGIN else "served"
        else:
            outcome = "cancelled" if refusal is None else refusal.outcome
        self._stage, self._carrier, now, request = OVER, None, monotonic(), state.request
        if stage is WAITING:
            runtime.node.stop_waiting(state, now)
        elif self.kind and request is not None and outcome == "served":
            self._time(self.kind, now - request.admitted)
        if state.counts or (stage is FORWARDED and state.routing.intent is not PASSIVE):
            self.outcome, self.status = outcome, carrier.status(error) if carrier else 0
            self.ended_at, self.wait, self.why = now, self.waited(), str(refusal) if refusal else ""
            self._recent.append(self)
        if state.counts:
            self._count()
        if self._is_subscriber and request is not None:
            attention, service = runtime.node.host.attention, request.replica.service
            attention.subscribers[service] -= 1
            if stage is SERVED and refusal is not None and refusal.code in _EVICTIONS:
                attention.cut(service)
        if not state.is_silent:
            self._before_release()
        runtime.node.release(state, monotonic(), outcome == "served" and state.counts)
        runtime.flush()
        if carrier is not None:
            carrier.close(refusal, whole=whole)
        elif self._decided is not None:
            self._decided.set()

    def withdraw(self) -> None:
        """Gives up its place, and counts as no request."""
        self.state.counts = False
        self.finish(None)

    def _count(self) -> None:
        runtime, state = self._runtime, self.state
        if not state.is_counted:
            runtime.node.reached(state)
        if state.is_counted:
            latency = self.ended_at - state.came - self._paused_unmissed
            service = runtime.scheduler.by_name[state.service]
            runtime.counts.add(
                service,
                state,
                self.outcome,
                self.status,
                latency,
                self.wait,
                self.why,
                self.tokens,
                self.cold,
            )
        else:
            whose = state.client, self.why[:1000], state.key, state.id
            unserved = Unserved(state.service, self.outcome, self.status, self.wait, *whose)
            runtime.node.count_elsewhere(state, unserved)

    def _before_release(self) -> None:
        runtime, request, driver = self._runtime, self.state.request, self._driver
        runtime.events += 1
        if request is not None:
            busy = runtime.supervisor.busy
            if driver is not None and driver.config.busy_command and request.replica in busy:
                busy[request.replica].suspect()
            if request.cold is None:  # the scheduler cannot tell an answer from an open connection
                request.cold = NOT_COUNTED
