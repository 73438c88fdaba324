"""Takes a request whose service is known to that service's queue on this edge."""

from time import monotonic

from edge_agent.front.browsers import PASSIVE, Kind
from edge_agent.front.emulation import asked_seconds
from edge_agent.front.errors import error_for
from edge_agent.front.passive import Passive
from edge_agent.front.proxy import Context, Proxy
from edge_agent.front.routing import Route, climbs_out, rename
from edge_agent.front.waiting import WaitingRoom
from edge_agent.http.exchange import Exchange
from edge_agent.http.replies import HttpError
from edge_agent.http.upstream import Upstream
from edge_agent.turns.outcomes import refusal
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from slotwise.config.service import ServiceConfig
from slotwise.scheduling.causes import Cause


class Dispatcher:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self.context = runtime, Context(runtime)
        self._waiting_room = WaitingRoom(runtime)
        self._origins: dict[str, Upstream] = {}

    def close(self) -> None:
        for origin in self._origins.values():
            origin.close()

    def dispatch(self, exchange: Exchange, route: Route) -> None:
        """Raises HttpError."""
        runtime, kind, now = self._runtime, route.kind, monotonic()
        service = runtime.scheduler.by_name[route.service]
        config = runtime.config.services[route.service]
        if kind is PASSIVE:
            rename(exchange, route, config.served_name)
            Passive(self.context, exchange, route).begin()
            return
        self._prepare(exchange, route, config)
        if kind and not self.context.tabs.lets_in(kind, service, now):
            raise error_for(refusal(route.service, Cause.LEFT_IDLE))
        if config.waiting_page and kind is Kind.OPENS_PAGE:
            ticket = self._waiting_room.enter(exchange, service.first, route.client)
        else:
            ticket = runtime.submit(service.first, now, route.client)
        if ticket is not None:
            Proxy(self.context, exchange, route, ticket).turn.begin()

    def adopt(self, exchange: Exchange, route: Route, ticket: Ticket, waited: float) -> None:
        """For one that was taken in, and has been decided. From here on it is this edge's."""
        ticket.has_waited(waited)
        try:
            if config := self._runtime.config.services.get(route.service):  # unless it was removed
                self._prepare(exchange, route, config)
        except HttpError as error:
            self._runtime.end(ticket, "rejected", error.status, str(error))
            exchange.reply(error.reply())
        else:
            Proxy(self.context, exchange, route, ticket).turn.begin()

    def _prepare(self, exchange: Exchange, route: Route, config: ServiceConfig) -> None:
        if (config.origin or config.address) and climbs_out(route.target):
            raise HttpError(400, "bad_path", "the path leads above the service's root")
        if route.by_model:
            rename(exchange, route, config.served_name)
        if config.origin is not None:
            url = config.origin.url
            self._origins[url] = self._origins.get(url) or Upstream(url, own_host=True)
            route.origin = config.origin, self._origins[url]
        if config.emulate is not None:
            asked_seconds(route.target)
