"""A client's request at an edge that shares: it waits for its booking, and goes where that says."""

import logging
from collections.abc import Callable

from edge_agent.front.browsers import PASSIVE
from edge_agent.front.dispatch import Entrance
from edge_agent.front.errors import refusal
from edge_agent.front.proxy import Surroundings
from edge_agent.front.routing import Route
from edge_agent.http.exchange import Exchange
from edge_agent.http.relay import WHOLE, Ending, Relay
from edge_agent.http.replies import HttpError, Reply, ignore, server_timing
from edge_agent.peers.reservation import Booking
from edge_agent.turns.ticket import Ticket
from slotwise.scheduling.actions import Cause

log = logging.getLogger(__name__)


class Trip:
    def __init__(
        self,
        around: Surroundings,
        entrance: Entrance,
        exchange: Exchange,
        route: Route,
        booking: Booking,
    ) -> None:
        self._around, self._entrance = around, entrance
        self._exchange, self._route, self._booking = exchange, route, booking
        self.show: Callable[[HttpError], Reply] = HttpError.reply
        self._relay: Relay | None = None

    def begin(self) -> None:
        exchange = self._exchange
        self._booking.on_decided, exchange.on_gone = self._go, self._leave
        if self._booking.decided:
            self._go()
        elif exchange.body is not None and not exchange.head.upgrade:
            exchange.body.on_more = self._hold_body
            self._hold_body()

    def _hold_body(self) -> None:
        self._route.hold(self._exchange.body, self._around.spools)

    def _leave(self) -> None:
        self._booking.on_decided = ignore
        self._booking.withdraw()
        self._booking.count_unserved("cancelled", self._exchange.status)
        self._route.close()

    def _go(self) -> None:
        booking, route, runtime = self._booking, self._route, self._around.runtime
        booking.on_decided = ignore
        config = runtime.config.services.get(route.service)
        if booking.token:
            self._forward()
        elif booking.ticket is not None:
            self._entrance.go_on(self._exchange, route, booking.ticket, booking.waited)
        elif booking.cause is Cause.LEFT_IDLE:
            self._fail(refusal(route.service, booking.cause)[0])
        elif config is not None and booking.kind is PASSIVE:
            self._entrance.look_in(self._exchange, route)
        elif config is not None and config.origin is not None:
            ticket = Ticket(runtime.scheduler.by_name[route.service], 0.0)
            ticket.cause, ticket.trouble = booking.cause or Cause.SHUTDOWN, booking.trouble
            self._entrance.go_on(self._exchange, route, ticket, booking.waited)
        else:
            error, outcome = self._refusal()
            booking.count_unserved(outcome, error.status, str(error))
            self._fail(error)

    def _refusal(self) -> tuple[HttpError, str]:
        booking, name = self._booking, self._route.service
        if booking.cause is not None:
            return refusal(name, booking.cause, booking.trouble)
        booking.group.unreachable += 1
        message = f"{name}: no edge that has this service can be reached"
        return HttpError(503, "no_peer", message), "rejected"

    def _fail(self, error: HttpError) -> None:
        self._route.close()
        if self._exchange.status:
            self._exchange.break_off()
        else:
            self._exchange.reply(self.show(error).plus(server_timing(self._booking.waited)))

    # At a peer, which adds the headers and counts the request.

    def _forward(self) -> None:
        booking, route, link = self._booking, self._route, self._booking.link
        assert link is not None and booking.stream is not None
        if (listing := link.listings.get(route.service)) is not None:
            route.rename(listing.served_name)
        route.turn = b"%b %.4f" % (booking.token.encode(), booking.waited)
        link.inside.add(self._give_up)
        self._relay = Relay(self._exchange, route, booking.stream.upstream, self)
        self._relay.start()

    def own_lines(self) -> bytes:
        return b""

    def stands(self, *, websocket: bool) -> None:
        return None

    def _give_up(self) -> None:
        assert self._relay is not None
        self._relay.cancel()
        self.on_ending(Ending.BROKEN, "it does not answer")

    def on_ending(self, ending: Ending, why: str) -> None:
        booking, exchange, link = self._booking, self._exchange, self._booking.link
        assert link is not None
        link.inside.discard(self._give_up)
        self._relay = None
        if ending is Ending.UNREACHED:
            booking.try_elsewhere(why)
            self.begin()
            return
        link.forwarded += 1
        if ending is WHOLE or ending is Ending.CLOSED:
            if exchange.status >= 300:  # it may be from a proxy, and the turn still held
                booking.withdraw(sent=True)
            self._route.close()
            exchange.end()
            return
        booking.withdraw(sent=True)
        if ending is Ending.LEFT:
            self._route.close()
            exchange.break_off()
        else:
            link.failed += 1
            log.warning("a request to %s failed at %s: %s", self._route.service, link.edge, why)
            message = f"{self._route.service}: the connection to {link.edge} failed: {why}"
            self._fail(HttpError(502, "peer_failed", message))
