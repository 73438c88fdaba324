"""Takes a request whose service is known to that service's queue on this edge."""

from time import monotonic

from edge_agent.front.browsers import PASSIVE, Kind
from edge_agent.front.emulation import asked_seconds
from edge_agent.front.errors import refusal
from edge_agent.front.passive import PassiveVisit
from edge_agent.front.proxy import Surroundings, Visit
from edge_agent.front.routing import Route, climbs_out
from edge_agent.front.waiting import WaitingRoom
from edge_agent.http.exchange import Exchange
from edge_agent.http.replies import HttpError
from edge_agent.http.upstream import Upstream
from edge_agent.turns.ticket import Ticket
from slotwise.config.service import ServiceConfig
from slotwise.scheduling.actions import Cause


class Entrance:
    def __init__(self, around: Surroundings) -> None:
        self._around = around
        self._waiting_room = WaitingRoom(around.runtime, around.counts)
        self._origins: dict[str, Upstream] = {}

    def close(self) -> None:
        for origin in self._origins.values():
            origin.close()

    def enter(self, exchange: Exchange, route: Route, kind: Kind) -> None:
        """Raises HttpError."""
        if kind is PASSIVE:
            self.look_in(exchange, route)
            return
        around, runtime, now = self._around, self._around.runtime, monotonic()
        service = runtime.scheduler.by_name[route.service]
        config = runtime.config.services[route.service]
        seconds = self._prepare(route, config)
        if kind and not around.tabs.lets_in(kind, service, now):
            raise refusal(route.service, Cause.LEFT_IDLE)[0]
        if config.waiting_page and kind is Kind.OPENS_PAGE:
            ticket = self._waiting_room.enter(exchange, service, route.client)
        else:
            ticket = runtime.submit(service, now)
        if ticket is not None:
            Visit(around, exchange, route, ticket, seconds).begin()

    def look_in(self, exchange: Exchange, route: Route) -> None:
        """For a passive path."""
        runtime = self._around.runtime
        service = runtime.scheduler.by_name[route.service]
        route.rename(runtime.config.services[route.service].served_name)
        driver = runtime.running.get(service)
        PassiveVisit(exchange, route, service, driver, self._around.signature).begin()

    def go_on(self, exchange: Exchange, route: Route, ticket: Ticket, waited: float) -> None:
        """For one that was taken in, and has been decided. From here on it is this edge's."""
        around, runtime = self._around, self._around.runtime
        runtime.count(ticket, waited)
        config, seconds = runtime.config.services.get(route.service), None
        try:
            if config is not None:  # or a reload has removed it since
                seconds = self._prepare(route, config)
        except HttpError as error:
            route.close()
            around.counts.add_unserved(
                ticket.request.service, "rejected", error.status, waited, route.client, str(error)
            )
            runtime.finish(ticket, delivered=False)
            exchange.reply(error.reply())
        else:
            Visit(around, exchange, route, ticket, seconds).begin()

    def _prepare(self, route: Route, config: ServiceConfig) -> float | None:
        """Returns what an emulated service is asked to take."""
        if (config.origin or config.address) and climbs_out(route.target):
            raise HttpError(400, "bad_path", "the path leads above the service's root")
        if route.by_model:
            route.rename(config.served_name)
        if (url := config.origin) is not None:
            route.origin = self._origins.get(url) or self._origins.setdefault(url, Upstream(url))
        return None if config.emulate is None else asked_seconds(route.target)
