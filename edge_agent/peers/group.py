"""This agent among its peers: whom it calls, who calls it, and when it tells its news.

An edge with no peers, but with copies to choose among, is a group of one.
"""

import asyncio
import logging
import math
from collections.abc import Callable, Mapping
from time import monotonic

from edge_agent.front.browsers import Tabs
from edge_agent.http.exchange import Exchange
from edge_agent.http.replies import HttpError, ignore
from edge_agent.peers.absences import Absences
from edge_agent.peers.callers import Caller, Callers
from edge_agent.peers.frames import PROTOCOL
from edge_agent.peers.host import Host
from edge_agent.peers.link import BOOT_SECONDS, PeerLink
from edge_agent.peers.stream import TICK
from edge_agent.peers.trust import Trust
from edge_agent.turns.runtime import Runtime
from slotwise.config.values import Address
from slotwise.daemon.credentials import presented_secret
from slotwise.daemon.tasks import log_failure
from slotwise.limits import MAX_PEERS
from slotwise.sharing.updates import UPDATE_GAP, Update
from slotwise.v1 import peer_pb2 as pb
from slotwise.wire.updates import encode_update

log = logging.getLogger(__name__)

_REPORT_GAP = 1.0  # what is only shown need not reach the controller sooner
_FIRST_CALL_SECONDS = 2.0  # the longest for which a boot waits to hear what its peers hold
_TICKS_AFTER_TRAFFIC = 12  # longer than a waiting page may hold a turn
_PROXIED = (b"origin", b"forwarded", b"x-forwarded-for", b"x-real-ip", b"via")


class Group:
    def __init__(self, runtime: Runtime, tabs: Tabs, trust: Trust, boot_id: str) -> None:
        self._runtime, self.trust = runtime, trust
        self.hello = pb.PeerHello(edge=runtime.config.name, boot_id=boot_id)
        self.router, self.host = runtime.router, Host(runtime, tabs)
        self.callers = Callers(runtime, self.host)
        self.callers.on_hello, self.callers.watch_peers = self._call_back, self.watch
        self.links: dict[str, PeerLink] = {}
        """By URL. Empty if the edge does not share."""
        self.by_edge: dict[str, PeerLink] = {}
        """Those that are up."""
        self.offers_any = False
        """This edge shares a service."""
        self.on_listings: Callable[[], None] = ignore
        self._cards: Mapping[str, object] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._loop = asyncio.get_running_loop()
        self._timers: dict[Callable[[], None], asyncio.Handle] = {}
        self._told_at = self._reviews_at = -math.inf
        self._born, self._ticks_left = math.inf, 0
        self._is_routing = self._is_telling = self._is_leaving = False
        self._silent: set[Callable[[], None]] = set()
        self.absences = Absences(self.router, lambda: self.peers, self._report_soon)
        runtime.on_strike = self.tell_now

    def configure(self, trust: Trust) -> None:
        """From the edge file that the runtime now has."""
        config, self.trust = self._runtime.config, trust
        self._born = min(self._born, monotonic())
        for link in self.peers:
            if link.url not in config.peers:
                log.info("the peer %s is no longer listed", link.url)
        self._link_to([url for url in config.peers if url != config.url])
        self._is_routing |= (
            config.has_copies
        )  # what a reload retires must still be moved and stopped
        self._runtime.on_stir = self._stir if self._is_routing else None
        for caller in list(self.callers.open):
            if not (self.links and trust.accepts(caller.secret, on_loopback=True)):
                caller.close()
        self._follow_keys()
        self._call_back()
        self._stir()

    def _follow_keys(self) -> None:
        """API keys may come and go at a reload."""
        self.offers_any = any(each.is_shared for each in self._runtime.config.services.values())
        has_changed = self.hello.guarded != self.trust.guarded
        self.hello.guarded = self.trust.guarded
        self.router.guard(self.trust.guarded, monotonic())
        for link in self.peers:
            if has_changed:
                link.on_keys()
            link.check_keys()
        self.callers.guard(self.trust.guarded)

    def _link_to(self, urls: list[str]) -> None:
        for url in self.links.keys() - urls:
            self._tasks.pop(url).cancel()
        self.links = {url: self.links.get(url) or PeerLink(url, self) for url in urls}
        for url in self.links.keys() - self._tasks.keys():
            self._tasks[url] = asyncio.create_task(self.links[url].run())
            self._tasks[url].add_done_callback(log_failure)

    def on_silence(self, hang_up: Callable[[], None], silent: bool) -> None:
        """Of a connection that was forwarded. One that is silent does not hold up a shutdown."""
        (self._silent.add if silent else self._silent.discard)(hang_up)
        if silent and self._is_leaving:
            hang_up()

    def leave(self) -> None:
        self._is_leaving = True
        for hang_up in list(self._silent):
            hang_up()

    async def await_granted(self) -> None:
        """Until every request that a peer has a turn for has come, or its turn has lapsed."""
        while self.callers.granted:
            await asyncio.sleep(0.02)

    def stop_hosting(self) -> None:
        self.tell_now()  # or peers would go on counting the copies that have just stopped
        for caller in list(self.callers.open):
            caller.close()

    async def close(self) -> None:
        tasks, self._runtime.on_stir = list(self._tasks.values()), None
        for task in tasks:  # the links stay, so that the last report tells what each was sent
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for turn in list(self.callers.granted.values()):
            turn.forget()
        for timer in self._timers.values():
            timer.cancel()

    @property
    def peers(self) -> list[PeerLink]:
        return [link for link in self.links.values() if not link.is_self]

    def is_new(self, *, patient: bool = False) -> bool:
        """Whether it has only just booted, and has yet to hear from some peer.

        Unless it is `patient`, it does not wait for one whose first call has failed.
        """
        age = monotonic() - self._born
        if age > (BOOT_SECONDS if patient else _FIRST_CALL_SECONDS):
            return False
        return any(not link.is_tried or (patient and not link.edge) for link in self.peers)

    # Calls.

    def answer(self, exchange: Exchange) -> None:
        """Someone asks for the stream. Raises HttpError."""
        head, runtime, now = exchange.head, self._runtime, monotonic()
        secret = presented_secret(head.text(b"authorization"))
        direct = not any(name in head.fields for name in _PROXIED)
        local = direct and Address(exchange.client.address.decode(), 0).is_loopback
        if not self.links:
            raise HttpError(403, "peer_unwanted", "that edge lists no peers")
        if not self.trust.accepts(secret, on_loopback=local):
            raise HttpError(401, "peer_token", "the peer token is missing or wrong")
        if head.upgrade != PROTOCOL:
            raise HttpError(400, "peer_version", f"that edge speaks only {PROTOCOL.decode()}")
        if runtime.scheduler.closing:
            raise HttpError(503, "peer_closing", "that edge is shutting down")
        if len(self.callers.open) >= 2 * MAX_PEERS:  # a dead stream may linger beside a new one
            raise HttpError(503, "peer_limit", f"at most {MAX_PEERS} edges can share")
        update = self._encode(self.router.publisher.everything(now), now)
        Caller(self.callers, exchange, secret).begin(pb.PeerAnswer(hello=self.hello), update)

    def tell_cards(self, cards: Mapping[str, object]) -> None:
        """What this edge's services have said of themselves."""
        self._cards = cards
        self.router.publisher.republish()
        self._stir()

    def _encode(self, update: Update, now: float) -> pb.PeerAnswer:
        return encode_update(update, self._runtime.config.services, now, self._cards)

    def _call_back(self) -> None:
        for link in self.links.values():
            link.retry_now()

    # Time. An edge with no traffic sets no timer.

    def _after(self, seconds: float, work: Callable[[], None]) -> None:
        def fire() -> None:
            del self._timers[work]
            work()

        if work not in self._timers and self._is_routing:
            loop = self._loop
            self._timers[work] = (
                loop.call_later(seconds, fire) if seconds > 0 else loop.call_soon(fire)
            )

    def heard(self, *, listings: bool) -> None:
        if listings:
            self.on_listings()
        if self.router.review_at < math.inf:
            self._stir()
        self._runtime.keep_time()
        self._report_soon()

    def _report_soon(self) -> None:
        self._after(_REPORT_GAP, self._report)

    def _report(self) -> None:
        self._runtime.journal.placement_changed = True
        self._runtime.on_news()

    def _stir(self) -> None:
        if self._tell not in self._timers:
            self._after(self._told_at + UPDATE_GAP - monotonic(), self._tell)

    def tell_now(self) -> None:
        """For what cannot wait for the gap between two news."""
        if self._is_routing and not self._is_telling:
            self._tell()

    def _tell(self) -> None:
        if self.is_new():  # what it would decide now, it might regret
            self._after(UPDATE_GAP / 2, self._stir)
            return
        self._is_telling = True
        try:
            self.host.review()
        finally:
            self._is_telling = False
        now = monotonic()
        if self.links and (update := self.router.publisher.update(now)) is not None:
            self._told_at = now
            self.callers.tell(self._encode(update, now))
        if (due := self.router.review_at) < math.inf and not now < self._reviews_at <= due:
            if (timer := self._timers.pop(self._stir, None)) is not None:
                timer.cancel()
            self._reviews_at = due
            self._after(due - now + 0.001, self._stir)

    def watch(self) -> None:
        """A request has come, so it matters whether the peers answer."""
        self._ticks_left = _TICKS_AFTER_TRAFFIC
        if self.links and self._tick not in self._timers:
            self._after(TICK, self._tick)

    def warn_of_silence(self) -> None:
        """The edge that should take over a silent peer's copy may have no traffic of its own."""
        for link in self.peers:
            if link.stream is not None:
                link.stream.call(pb.PeerCall(look_at_peers=True))

    def _tick(self) -> None:
        streams = [(link, link.stream) for link in self.by_edge.values() if link.stream]
        self._ticks_left -= 1
        if self.host.has_waiters or any(each.is_awaited or link.inside for link, each in streams):
            self._ticks_left = _TICKS_AFTER_TRAFFIC
        for _, stream in streams:
            if self._ticks_left > 0 or stream.pinged_at is not None:
                stream.tick()
                self._after(TICK, self._tick)
