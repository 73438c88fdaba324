"""Whose turn it is, and how it ended. A Relay moves the bytes.

A request waits for its ticket to be decided. It is then relayed to its service; or, if it is turned
away, to the origin; or it gets an error. Whichever it is, `_end` is called once.
"""

import asyncio
import logging
from dataclasses import dataclass
from time import monotonic
from typing import cast

from edge_agent.front.bodies import Spools
from edge_agent.front.browsers import Tabs, is_browser
from edge_agent.front.emulation import Emulation
from edge_agent.front.errors import error_for
from edge_agent.front.routing import Route
from edge_agent.http.activity import SILENT_SHARE, Standing
from edge_agent.http.exchange import Exchange
from edge_agent.http.relay import WHOLE, Ending, Relay
from edge_agent.http.replies import HttpError, server_timing
from edge_agent.services.drivers.emulated import EmulatedDriver
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.turns.counts import RequestCounts
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from slotwise.scheduling.actions import Cause

log = logging.getLogger(__name__)

_EVICTED = (Cause.INDEX, Cause.IDLE, Cause.DRAIN_TIMEOUT)


@dataclass(slots=True)
class Surroundings:
    """What all visits share."""

    runtime: Runtime
    counts: RequestCounts
    spools: Spools
    tabs: Tabs
    signature: bytes = b""
    """The header that names this edge, if it has peers."""


class Visit:
    __slots__ = (
        "_around",
        "_arrived",
        "_came_back",
        "_carrier",
        "_exchange",
        "_inquiry",
        "_route",
        "_seconds",
        "_standing",
        "_ticket",
        "_waited",
    )

    def __init__(
        self,
        around: Surroundings,
        exchange: Exchange,
        route: Route,
        ticket: Ticket,
        seconds: float | None,
    ) -> None:
        """`seconds` is what an emulated service is asked to take."""
        self._around, self._exchange, self._route, self._ticket = around, exchange, route, ticket
        self._arrived, self._seconds = ticket.request.arrived, seconds
        self._carrier: Relay | Emulation | None = None
        self._standing: Standing | None = None
        self._inquiry: asyncio.Task[None] | None = None
        self._waited: float | None = None  # fixed once it goes to the origin
        self._came_back = False

    def waited(self) -> float:
        return self._ticket.waited() if self._waited is None else self._waited

    def own_lines(self) -> bytes:
        return server_timing(self.waited()) + self._around.signature

    def begin(self) -> None:
        ticket, exchange = self._ticket, self._exchange
        ticket.on_news = self._on_news
        if ticket.driver is not None or ticket.cause is not None:
            self._on_news()
            return
        exchange.on_gone = self._leave_queue
        if exchange.body is not None and not exchange.head.upgrade:
            exchange.body.on_more = self._hold_body
            self._hold_body()

    # While it waits.

    def _hold_body(self) -> None:
        self._route.hold(self._exchange.body, self._around.spools)

    def _leave_queue(self) -> None:
        self._end("cancelled", self._exchange.status)

    def _on_news(self) -> None:
        ticket, driver = self._ticket, self._ticket.driver
        if self._inquiry is not None or self._waited is not None:
            return
        if self._carrier is not None:
            # After a crash the connection fails by itself, unless the answer got out whole.
            if ticket.cause is not None and ticket.cause is not Cause.CRASHED:
                self._cut_off()
        elif ticket.cause is not None:
            self._turned_away("")
        elif type(driver) is EmulatedDriver:
            self._carrier = Emulation(self._exchange, driver, self._seconds, self)
            self._carrier.start()
        elif driver is not None:
            upstream = cast(ServedDriver, driver).upstream
            self._carrier = Relay(self._exchange, self._route, upstream, self)
            self._carrier.start()

    def _turned_away(self, why: str) -> None:
        """None of it has reached its service, so it can still go elsewhere."""
        around, ticket, service = self._around, self._ticket, self._ticket.request.service
        if ticket.cause is Cause.CRASHED and not self._came_back:
            self._came_back, self._carrier = True, None
            self._ticket = around.runtime.resubmit(ticket)
            self.begin()
        elif ticket.cause is not None and (origin := self._route.origin) is not None:
            around.counts.to_origin[service, ticket.cause.name.lower()] += 1
            self._waited = self.waited()
            self._carrier = Relay(self._exchange, self._route, origin, self)
            self._carrier.start()
        else:
            self._fail(*error_for(ticket, why))

    # While it is served.

    def stands(self, *, websocket: bool) -> Standing | None:
        service = self._ticket.request.service
        seconds = SILENT_SHARE * service.spec.max_wait
        self._standing = Standing(websocket=websocket, seconds=seconds, on_change=self._on_silence)
        if is_browser(self._exchange.head):
            self._around.tabs.connected(service, +1)
        return self._standing

    def _on_silence(self, silent: bool) -> None:
        (self._around.runtime.rest if silent else self._around.runtime.rouse)(self._ticket)

    def _cut_off(self) -> None:
        exchange, ticket, standing = self._exchange, self._ticket, self._standing
        assert self._carrier is not None
        self._carrier.cancel()
        if standing is None:
            self._fail(*error_for(ticket))
            return
        if ticket.cause in _EVICTED and is_browser(exchange.head):
            self._around.tabs.cut(ticket.request.service)
        self._end("served" if ticket.resting else error_for(ticket)[1], exchange.status)
        if goodbye := standing.goodbye():
            exchange.write(goodbye)
            exchange.end()
        else:
            exchange.break_off()

    # How it ended.

    def on_ending(self, ending: Ending, why: str) -> None:
        at_origin, exchange = self._waited is not None, self._exchange
        if ending is WHOLE or (ending is Ending.CLOSED and at_origin):
            self._end("origin" if at_origin else "served", exchange.status)
            exchange.end()
        elif ending is Ending.LEFT:
            self._end("cancelled", exchange.status)
            exchange.break_off()
        elif at_origin:
            log.warning("the origin of %s failed: %s", self._route.service, why)
            error = error_for(self._ticket)[0]
            self._fail(HttpError(502, error.code, f"{error}, and the origin failed too"), "failed")
        else:
            exchange.flush()
            self._inquiry = asyncio.create_task(self._inquire(ending, why))

    async def _inquire(self, ending: Ending, why: str) -> None:
        """Keeps its place until it is known whether the service is still there.

        Otherwise the next in the queue would be sent to a dead server, and not wait for a new one.
        """
        ticket, driver = self._ticket, self._ticket.driver
        assert isinstance(driver, ServedDriver)
        gone = await driver.why_gone(broken=ending is not Ending.CLOSED)
        self._inquiry = None
        if gone is not None:
            self._around.runtime.supervisor.fail(ticket.request.service, driver, gone)
        elif ending is not Ending.CLOSED:
            log.warning("a request to %s failed: %s", driver.name, why)
        if ending is Ending.CLOSED and gone is None and ticket.cause is not Cause.CRASHED:
            self.on_ending(WHOLE, "")
        elif ending is Ending.UNREACHED and self._exchange.over:
            self.on_ending(Ending.LEFT, "")
        elif ending is Ending.UNREACHED:
            self._turned_away(why)
        else:
            self._fail(*error_for(ticket, why))

    def _fail(self, error: HttpError, outcome: str) -> None:
        exchange, timing = self._exchange, self.own_lines()
        self._end(outcome, error.status, str(error))
        if exchange.status:
            exchange.break_off()
        else:
            exchange.reply(error.reply().plus(timing))

    def _end(self, outcome: str, status: int, why: str = "") -> None:
        around, ticket, now = self._around, self._ticket, monotonic()
        service = ticket.request.service
        waited = ticket.waited() if self._waited is None else self._waited
        self._carrier = None
        self._route.close()
        if self._standing is not None and is_browser(self._exchange.head):
            around.tabs.connected(service, -1)
        around.runtime.finish(ticket, delivered=outcome == "served")
        latency, client = now - self._arrived, self._route.client
        around.counts.add(service, outcome, status, self._arrived, latency, waited, client, why)
