"""One edge's scheduler and its side of the peers' protocol, as a state machine with no clock.

The live agent and the simulator both drive it. Each event takes the time, which must never go back.
After an event, the caller takes `effects` from the left and does each. `wake_at` may change.

`entry` seeks leases for this edge's own clients, `callers` takes peers' asks, `host` queues both in
the scheduler, and `peers` keeps the calls to other edges. `router` chooses among replicas.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from slotwise.clients.keys import UNNAMED, KeySpec
from slotwise.clients.pace import Paces
from slotwise.refusals import Refusal
from slotwise.scheduling.actions import ADMIT, REJECT, Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Request
from slotwise.sharing.affinity import Client
from slotwise.sharing.agenda import Agenda, Decision, Timeouts
from slotwise.sharing.callers import Caller, Callers
from slotwise.sharing.cluster import tag_of
from slotwise.sharing.entry import Entry
from slotwise.sharing.host import Explain, Host
from slotwise.sharing.leases import LeaseState
from slotwise.sharing.messages import Call, Denial, Hello, Reply, Unserved
from slotwise.sharing.peers import Peer, Peers
from slotwise.sharing.router import Router
from slotwise.sharing.routing import INTERACTIVE, NORMAL, PASSIVE, UNROUTED, Intent
from slotwise.sharing.updates import UPDATE_GAP

LAPSED = "lease_lapsed"
"""The code with which a peer's request is handed back, to be sent elsewhere."""
_MOST_STEPS = 500  # in one event. The rest wait for the next, so that a long queue stalls nobody


class Node:
    def __init__(
        self,
        hello: Hello,
        scheduler: Scheduler,
        now: float,
        timeouts: Timeouts,
        explain: Explain,
        new_token: Callable[[], str],
    ) -> None:
        self.scheduler, self._agenda = scheduler, Agenda(now, timeouts)
        self.router = router = Router(hello.edge, scheduler, timeouts.absence)
        self.host = Host(self._agenda, scheduler, router, explain)
        self.peers = Peers(self._agenda, scheduler, router, hello)
        self.entry = Entry(self._agenda, router, self.host, self.peers)
        self.callers = Callers(self._agenda, self.host, self.peers, new_token)
        self.effects, self._paces = self._agenda.effects, Paces()
        self.entered: dict[LeaseState, None] = {}
        """The leases of this edge's own clients, until they are released."""
        self.is_routing = False
        """Whether it has, or has had, peers or a max_copies. If not, requests have no choice."""
        self.lost_counts = 0
        """Requests that ended with no edge in reach that could count them."""
        self._review_at = math.inf
        self._published_at = self._next_due = -math.inf

    @property
    def wake_at(self) -> float:
        """Call `wake` at this time."""
        agenda = self._agenda
        if agenda.steps:
            return agenda.now
        return min(self._review_at, agenda.next_alarm, self.scheduler.timers.wake_at)

    def wake(self, now: float) -> None:
        """Calling it early or often does no harm."""
        if self.scheduler.wake_at <= now:
            self.apply(self.scheduler.wake(now), now)
        self._agenda.now = now
        self._agenda.take_due_alarms()
        self._settle(is_change=bool(self._agenda.steps))
        if self._review_at <= now:
            self.publish(now)

    def apply(self, actions: list[Action], now: float) -> None:
        """Takes the actions of an event that was given to the scheduler itself."""
        self._agenda.now = now
        self._agenda.carry_out(actions)
        self._settle()

    def configure(
        self, urls: Iterable[str], origins: Mapping[str, str], now: float, *, guarded: bool
    ) -> None:
        """At boot and after each reload. `guarded` says whether the edge has API keys."""
        peers, self._agenda.now, self.callers.origins = self.peers, now, origins
        before, peers.by_url = peers.by_url, {u: peers.by_url.get(u) or Peer(u) for u in urls}
        for url in before.keys() - peers.by_url.keys():
            peers.disconnect(before[url], "this edge has stopped calling it")
        if guarded != peers.hello.guarded:
            peers.hello = peers.hello._replace(guarded=guarded)
            self.router.guard(guarded, now)
            self.callers.refuse_unguarded()
            for peer in peers.others:
                peers.send(peer, peers.hello)
        self.is_routing |= bool(urls) or any(s.spec.max_copies for s in self.scheduler.services)
        self._settle()

    def configure_keys(self, keys: Mapping[str, KeySpec], now: float) -> None:
        """A new limit holds for the requests that already wait, too."""
        before, self.callers.keys, self._agenda.now = self.callers.keys, keys, now
        for name in {**before, **keys}:
            for limits in (self.entry.limits, self.host.limits):
                limits.set_limit(name, keys.get(name, UNNAMED).max_concurrency)
        self._settle()

    # Leases.

    def acquire(
        self,
        lease: LeaseState,
        client: Client | None = None,
        intent: Intent = NORMAL,
        *,
        any_edge: bool = False,
    ) -> None:
        """A request has come. Always `release` its lease, which may be decided at once."""
        self._agenda.now = now = lease.came
        self.entered[lease] = None
        if lease.client and intent is not PASSIVE:
            lease.pace = pace = self._paces.arrived(lease.client, lease.service, now)
            weight = self._paces.weight_of_a_person(now) if intent is INTERACTIVE else pace.weight
            lease.weight = weight * lease.key.weight
        if self.is_routing or intent is PASSIVE or not lease.counts or lease.key.max_concurrency:
            lease.counts &= intent is not PASSIVE
            self.entry.enter(lease, client, intent, any_edge=any_edge)
            self._settle()
            return
        # The fast branch: there is one replica, so the request is queued there and counted at once.
        service = self.scheduler.by_name[lease.service]
        if intent is not NORMAL and not self.host.attention.lets_in(intent, service, now):
            lease.refusal, lease.counts = Cause.LEFT_IDLE.refusal(lease.service), False
            return
        lease.replica, lease.is_counted = service.first, True
        lease.request = request = Request(service.first, now, lease, lease.client, lease.weight)
        actions = self.scheduler.arrive(request)
        if len(actions) == 1 and actions[0].request is request and actions[0].verb is ADMIT:
            lease.granted_at = now
        else:
            self.apply(actions, now)

    def redeem(self, token: str, waited: float, now: float) -> LeaseState | None:
        """A peer's request has come with a token. None if its lease has lapsed."""
        self._agenda.now = now
        return self.callers.redeem(token, waited)

    def sent(self, lease: LeaseState, now: float) -> None:
        """A granted lease's request is on its way, to a replica here or to a peer."""
        if lease.token and (peer := self.entry.searches[lease].peer) is not None:
            peer.inside[lease] = None
        elif lease.request is not None and lease.routing is not UNROUTED:
            self.router.outliers.sent(lease.request, now)

    def reached(self, lease: LeaseState) -> None:
        """It can no longer go elsewhere, so it counts as this edge's arrival, if it can."""
        if lease.counts and not lease.is_counted:
            lease.is_counted = self.host.count(lease.service)

    def answered(self, lease: LeaseState, now: float, *, well: bool) -> bytes:
        """An answer has begun, or has failed to. Returns a new cookie for its client, if any."""
        self._agenda.now, outliers, cookie = now, self.router.outliers, b""
        if (search := self.entry.searches.get(lease)) and search.client and lease.counts:
            cookie = search.client.answered(search.tag, now, well=well)
        if lease.request is not None:
            (outliers.answered if well else outliers.failed)(lease.request, now)
            if not well:  # before the next in its queue is given to it
                self.publish(now)
            elif lease.request.replica in outliers.suspects:
                self._settle()
        return cookie

    def set_silent(self, lease: LeaseState, now: float, *, silent: bool) -> None:
        self._agenda.now = now
        if lease.token:
            lease.is_silent = silent
            if self.scheduler.closing:
                self.peers.cut_silent()
        else:
            self.host.set_silent(lease, silent=silent)
        self._settle()

    def retry(self, lease: LeaseState, why: str, now: float) -> bool:
        """None of a granted lease's request was delivered. Returns whether it now waits again."""
        self._agenda.now, request, refusal = now, lease.request, lease.refusal
        if lease.token:
            self.entry.retry(lease, why)
        elif request is None or (refusal is not None and refusal.code != "crashed"):
            return False
        elif not lease.is_counted and self._has_another(lease, request):
            if lease in self.callers.inside:
                lease.refusal, lease.counts = Refusal(LAPSED, why), False
                return False
            self.entry.retry(lease, why)
        elif refusal is not None and not lease.was_requeued:
            self.host.requeue(lease)
        else:
            return False
        self._settle()
        return True

    def _has_another(self, lease: LeaseState, request: Request) -> bool:
        tag = tag_of(lease.service, self.router.name, request.replica.number)
        return bool(self.router.eligible(lease.routing.refused_by(tag), self._agenda.now))

    def forwarded(self, lease: LeaseState, now: float, error: str, *, was_taken: bool) -> None:
        """Records the end of a request that was sent to a peer, which counts it. Then `release`.

        Unless the peer surely got it (`was_taken`), it is told to free the request's place.
        """
        self._agenda.now, search, lease.counts = now, self.entry.searches[lease], False
        assert search.peer is not None
        search.peer.forwarded += 1
        if error:
            search.peer.failed += 1
            search.peer.last_failure = error[:300]
        if was_taken:
            search.number = 0
        self.entry.withdraw(lease, sent=True)

    def count_elsewhere(self, lease: LeaseState, unserved: Unserved) -> None:
        """For one whose service this edge lacks: where it last asked, if that can be told."""
        if (peer := self.entry.searches[lease].peer) is not None and peer.is_up:
            self.peers.send(peer, unserved)
        else:
            self.lost_counts += 1

    def release(self, lease: LeaseState, now: float, delivered: bool = False) -> None:
        """Gives up all that a lease has, and counts nothing."""
        self._agenda.now, lease.is_over, lease.holder = now, True, None
        self.host.release(lease, delivered)
        self.entered.pop(lease, None)
        if lease.pace is not None:
            lease.pace.last_at = now
        if lease in self.entry.searches:
            self.entry.leave(lease)
        if self.is_routing or self._agenda.steps:
            self.callers.inside.pop(lease, None)
            self._settle()

    def is_held_by_its_key(self, lease: LeaseState) -> bool:
        return self.entry.limits.holds(lease) or self.host.limits.holds(lease)

    def parts_of_wait(self, lease: LeaseState, now: float) -> tuple[float, float]:
        """So far: for a start, and for a turn."""
        return (
            (0.0, now - lease.came) if self.is_held_by_its_key(lease) else lease.parts_of_wait(now)
        )

    def stop_waiting(self, lease: LeaseState, now: float) -> None:
        """Its request ends before it is served. This fixes the parts of its wait."""
        lease.start_wait, lease.turn_wait = self.parts_of_wait(lease, now)

    def cancel_ask(self, lease: LeaseState, now: float) -> None:
        """For a peer's request that waits here, and so has no holder to end it."""
        self._agenda.now = now
        self.callers.cancel(lease)
        self._settle()

    def shut_down(self, now: float) -> None:
        """Ends the requests that the scheduler's own `shut_down` would not reach."""
        self._agenda.now = now
        self.peers.cut_silent()
        for limits in (self.entry.limits, self.host.limits):
            limits.refuse_all(Cause.SHUTDOWN)
        self._settle()

    # Calls to peers.

    def connected(self, peer: Peer, connection: Any, called_at: float, now: float) -> None:
        self._agenda.now = now
        self.peers.connected(peer, connection, now - called_at)

    def disconnected(self, peer: Peer, why: str, now: float, *, is_down: bool = False) -> None:
        """A call has ended or failed. A peer `is_down` if its port refuses, so it runs nothing."""
        self._agenda.now = now
        self.peers.disconnect(peer, why)
        if is_down:
            self.router.bury(peer.name, now)
        self._settle()

    def receive_reply(self, peer: Peer, message: Reply, now: float) -> None:
        """Raises InputError, and then the call is to be ended."""
        self._agenda.now = now
        self.peers.receive(peer, message)
        self._settle(is_change=bool(self._agenda.steps) or self.router.review_at < math.inf)

    def watch_peers(self, now: float) -> None:
        """Something other than a request depends on whether the peers answer."""
        self._agenda.now = now
        self.peers.watch()

    # Calls from peers.

    def accept(self, connection: Any, now: float) -> Caller:
        self.callers.open[caller := Caller(connection)] = None
        self.callers.send(caller, self.peers.hello)
        self.callers.send(caller, self.router.publisher.everything(now))
        return caller

    def receive_call(self, caller: Caller, message: Call, now: float) -> None:
        """Raises InputError, and then the call is to be closed."""
        self._agenda.now = now
        if caller in self.callers.open:
            self.callers.receive(caller, message)
            self._settle()

    def hang_up(self, caller: Caller, why: str, now: float) -> None:
        self._agenda.now = now
        self.callers.close(caller, why)
        self._settle()

    # What follows from any event.

    def _settle(self, *, is_change: bool = True) -> None:
        """Takes the steps that are lined up. After any change, a review is soon due."""
        steps = self._agenda.steps
        if self.is_routing and is_change:
            due = max(self._agenda.now, self._published_at + UPDATE_GAP)
            self._review_at = min(self._review_at, due)
        for _ in range(_MOST_STEPS):
            if not steps:
                break
            step = steps.popleft()
            if isinstance(step, Action):
                self.host.follow(step)
            elif isinstance(step, Decision):
                self._deliver(step)
            else:
                step()

    def _deliver(self, decision: Decision) -> None:
        """Gives a verdict to whoever asked for the lease."""
        lease, verdict = decision
        if lease.is_over:
            return
        if lease.routing is UNROUTED:
            if isinstance(verdict, Denial) and verdict.cause is not None:
                lease.refusal = verdict.cause.refusal(lease.service, verdict.detail)
            self._agenda.effects.append(lease)
        elif lease in self.callers.asked:
            self.callers.answer(lease, verdict)
        elif self.entry.on_verdict(lease, verdict):
            self._send_update()

    def publish(self, now: float) -> None:
        """Moves queued requests, starts and stops replicas for max_copies, and updates the peers.

        The node calls this on its own schedule. Call it only if peers must hear of a change now.
        """
        agenda, self._agenda.now = self._agenda, now
        if self.peers.is_booting(now):  # what it would decide now, it might regret
            self._review_at = now + UPDATE_GAP / 2
        elif self.is_routing:
            self._review_at = math.inf
            self.router.review(now, agenda.carry_out, self.host.move)
            self._send_update()
            if (due := self.router.review_at) < math.inf and not now < self._next_due <= due:
                self._next_due = due
                agenda.at(due, lambda: None)  # like any step, it brings a review
            # A request that it has turned out is asked for anew, perhaps here.
            turned_out = (s for s in agenda.steps if not isinstance(s, Action) or s.verb is REJECT)
            self._settle(is_change=any(turned_out))

    def _send_update(self) -> None:
        now = self._agenda.now
        if self.peers.by_url and (update := self.router.publisher.update(now)) is not None:
            self._published_at = now
            for caller in self.callers.open:
                self.callers.send(caller, update)
