"""A request with several copies to choose from: it waits for a turn, and goes where that is."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from time import monotonic

from edge_agent.front.bodies import Holding, keep_if_whole
from edge_agent.front.browsers import PASSIVE
from edge_agent.front.dispatch import Dispatcher
from edge_agent.front.errors import error_for
from edge_agent.front.proxy import is_good, is_lasting, watched
from edge_agent.front.routing import Route, rename
from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import AnswerHead
from edge_agent.http.relay import Relay
from edge_agent.http.replies import HttpError, Reply, ignore, server_timing
from edge_agent.peers.clients import KnownClient
from edge_agent.peers.reservation import Reservation
from edge_agent.transport.conversation import Conversation
from edge_agent.transport.ending import WHOLE, Ending
from edge_agent.turns.outcomes import Failure, refusal, shortage
from edge_agent.turns.ticket import Ticket
from edge_agent.turns.turn import SILENT_SHARE
from slotwise.scheduling.causes import Cause

log = logging.getLogger(__name__)


class Forward:
    def __init__(
        self,
        local: Dispatcher,
        exchange: Exchange,
        route: Route,
        place: Reservation,
        client: KnownClient,
    ) -> None:
        self._local, self._exchange, self._route, self._place = local, exchange, route, place
        self.show: Callable[[HttpError], Reply] = HttpError.reply
        self._client = client
        self._relay: Relay | None = None
        self._is_turned_back = False

    def begin(self) -> None:
        exchange, place, spools = self._exchange, self._place, self._local.context.spools
        if place.decided:
            self._go()
        else:
            place.on_decided = self._go
            service = self._route.service
            exchange.hand_to(
                Holding(exchange, spools, service, lambda: place.abandon(exchange.status))
            )

    def _go(self) -> None:
        place, route, runtime = self._place, self._route, self._local.context.runtime
        place.on_decided = ignore
        config = runtime.config.services.get(route.service)
        if route.kind is not PASSIVE and (place.token or place.ticket is not None):
            route.on_answer = partial(self._client.answered, place.tag)
            if self._client.stays_with(place.tag):
                place.group.tell_now()
        if place.token:
            self._send_to_peer()
        elif place.ticket is not None:
            route.hand_back = self._try_elsewhere
            self._local.adopt(self._exchange, route, place.ticket, place.waited)
        elif place.cause is Cause.LEFT_IDLE:
            self._fail(refusal(route.service, place.cause))
        elif config is not None and route.kind is PASSIVE:
            self._local.dispatch(self._exchange, route)
        elif config is not None and config.origin is not None:
            ticket = Ticket(
                runtime.scheduler.by_name[route.service].first, 0.0, route.client, place.routing
            )
            ticket.cause, ticket.trouble = place.cause or Cause.SHUTDOWN, place.trouble
            self._local.adopt(self._exchange, route, ticket, place.waited)
        else:
            self._refuse(self._refusal())

    def _try_elsewhere(self, why: str) -> None:
        self._route.on_answer = None
        self._client.answered(self._place.tag, False)
        self._place.try_elsewhere(why)
        self.begin()

    def _refuse(self, failure: Failure) -> None:
        self._place.count_unserved(failure.outcome, error_for(failure).status, failure.message)
        self._fail(failure)

    def _refusal(self) -> Failure:
        place, name = self._place, self._route.service
        if place.cause is not None:
            return refusal(name, place.cause, place.trouble)
        return place.group.absences.no_peer(name)

    def _fail(self, failure: Failure) -> None:
        self._exchange.reply(self.show(error_for(failure)).plus(server_timing(self._place.waited)))

    # At a peer, which adds the headers and counts the request.

    def _send_to_peer(self) -> None:
        exchange, place, route, link = self._exchange, self._place, self._route, self._place.link
        assert link is not None and place.stream is not None
        if (listing := link.listings.get(route.service)) is not None:
            rename(exchange, route, place.served_name or listing.served_name)
        if not exchange.head.upgrade:
            keep_if_whole(exchange, self._local.context.spools, route.service)
        # The path and the Host go in a header, so that no proxy on the way reads them.
        host = exchange.head.fields.get(b"host", b"")
        turn = b"%b %.4f %b %b" % (place.token.encode(), place.waited, route.target, host)
        link.inside.add(self._give_up)
        self._relay, self._is_turned_back = Relay(exchange, place.stream.upstream, self), False
        self._relay.start(b"/", route.prefix, b"Slotwise-Turn: %b\r\n" % turn)

    def on_head(self, head: AnswerHead) -> bytes:
        relay, place = self._relay, self._place
        assert relay is not None
        # A peer says so with the turn's token, which no service has seen.
        if head.fields.get(b"slotwise-lapsed") == place.token.encode():
            self._is_turned_back = True
            relay.turned_back("its turn had lapsed, or its copy could not be reached")
        elif is_lasting(self._exchange.head, head):
            listed = place.group.router.listed(self._route.service, monotonic())
            max_wait = max((copy.spec.max_wait for copy in listed), default=0.0)
            talk = Conversation(SILENT_SHARE * max_wait, max_wait)
            relay.activity = watched(self._exchange, head, talk, max_wait, self._on_silence)
        return self._route.on_answer(is_good(head)) if self._route.on_answer else b""

    def _on_silence(self, silent: bool) -> None:
        self._place.group.on_silence(self._hang_up, silent)

    def _hang_up(self) -> None:
        """As the end of its service would."""
        if self._relay is not None and self._relay.activity is not None:
            self._exchange.write(goodbye := self._relay.activity.goodbye())
            self._relay.end(WHOLE if goodbye else Ending.LEFT)

    def _give_up(self, why: str) -> None:
        if self._relay is not None and self._exchange.client.blocked:
            # All of its answer may be here already, and wait only for a slow client.
            asyncio.get_running_loop().call_later(1.0, self._give_up, why)
        elif self._relay is not None:
            self._relay.end(Ending.BROKEN, why)

    def on_ending(self, ending: Ending, why: str) -> None:
        place, exchange, link = self._place, self._exchange, self._place.link
        assert link is not None and place.stream is not None
        link.inside.discard(self._give_up)
        self._on_silence(False)
        self._relay = None
        if ending is Ending.UNREACHED:
            if not self._is_turned_back:  # it is called again, and is used once that gets through
                place.stream.end(f"a new connection to it failed: {why}")
            self._try_elsewhere(why)
            return
        if ending is Ending.SHORTAGE:
            place.withdraw()
            self._refuse(shortage(why))
            return
        link.forwarded += 1
        whole = ending is WHOLE or ending is Ending.CLOSED
        if not whole or exchange.status >= 300:  # it may be from a proxy, and the turn still held
            place.withdraw(sent=True)
        if whole:
            exchange.end()
        elif ending is Ending.LEFT:
            exchange.break_off()
        else:
            link.failed, link.last_failure = link.failed + 1, f"{self._route.service}: {why}"[:300]
            place.group.heard(listings=False)
            log.warning("a request to %s failed at %s: %s", self._route.service, link.edge, why)
            message = f"{self._route.service}: the connection to {link.edge} failed: {why}"
            self._fail(Failure("failed", "peer_failed", message))
