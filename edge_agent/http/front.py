"""Takes each request as far as its service's queue: who sent it, and what it is for."""

from functools import partial
from time import monotonic

from edge_agent.http.bodies import Inflow, Spool, Spools
from edge_agent.http.browsers import Tabs, is_from_its_own_page, opens_a_page
from edge_agent.http.catalogue import describe, no_service_named
from edge_agent.http.cors import Cors, is_preflight, preflight_reply
from edge_agent.http.emulation import asked_seconds
from edge_agent.http.exchange import Exchange
from edge_agent.http.headers import without
from edge_agent.http.messages import SAFE_METHODS, RequestHead
from edge_agent.http.model_field import ModelFinder, finder_for
from edge_agent.http.passive import PassiveVisit
from edge_agent.http.replies import HttpError, Reply, ignore, json_reply
from edge_agent.http.routing import Route, Router, climbs_out, model_in_query, origin_form
from edge_agent.http.upstream import Upstream
from edge_agent.http.visit import Surroundings, Visit
from edge_agent.http.waiting import WaitingRoom
from edge_agent.metrics import RequestCounts
from edge_agent.runtime import Runtime
from slotwise.daemon.credentials import Secrets, presented_secret
from slotwise.scheduling.phases import RUNNING
from slotwise.scheduling.services import Service


class Front:
    def __init__(self, runtime: Runtime, counts: RequestCounts, api_keys: Secrets) -> None:
        self._runtime = runtime
        self.spools = Spools(runtime.config.max_body)
        self._tabs = Tabs(runtime.scheduler)
        self._around = Surroundings(runtime, counts, self.spools, self._tabs)
        self._waiting_room = WaitingRoom(runtime, counts)
        self._origins: dict[str, Upstream] = {}
        self.configure(api_keys)

    def configure(self, api_keys: Secrets) -> None:
        """From the edge file that the runtime now has."""
        config = self._runtime.config
        self._api_keys = api_keys or None
        self._router, self._cors = Router(config), Cors(config.cors)
        self.spools.each = config.max_body

    def close(self) -> None:
        for origin in self._origins.values():
            origin.close()

    def handle(self, exchange: Exchange) -> None:
        try:
            self._route(exchange)
        except HttpError as error:
            exchange.reply(error.reply())

    def _route(self, exchange: Exchange) -> None:
        head = exchange.head
        if not head.target.startswith(b"/"):
            head.target = origin_form(head.target)
        try:
            route = self._router.by_address(head.target, head.fields.get(b"host", b""))
        except HttpError:
            self._check_key(head)  # a stranger is not told which names there are
            raise
        # A service that is reached by its address has its own say, unless our key is in the way.
        if b"origin" in head.fields and (route is None or (self._api_keys and is_preflight(head))):
            exchange.cors = self._cors.headers(head)
            if is_preflight(head):
                exchange.reply(preflight_reply(head))
                return
        if route is None:
            self._route_by_model(exchange)
            return
        self._check_key(head)
        if route.lacks_slash and opens_a_page(head):  # its relative links need one
            place = b"./%b%b" % (route.prefix.rpartition(b"/")[2], route.target)
            exchange.reply(Reply(307, b"", b"Location: %b\r\n" % place))
        else:
            self._enter(exchange, route, by_address=True)

    def _check_key(self, head: RequestHead) -> None:
        """The headers that held the agent's key are dropped, since no service may see it."""
        if self._api_keys is None:
            return
        offered = {
            b"authorization": presented_secret(head.text(b"authorization")),
            b"x-api-key": head.text(b"x-api-key").strip(),
        }
        if not (accepted := [name for name, key in offered.items() if self._api_keys.accept(key)]):
            raise HttpError(401, "invalid_api_key", "the API key is missing or wrong")
        head.lines = without(head.lines, accepted)

    def _route_by_model(self, exchange: Exchange) -> None:
        head, body = exchange.head, exchange.body
        model = model_in_query(head.target)
        reads = head.method in (b"GET", b"HEAD")
        if model is None and reads and head.target.partition(b"?")[0] == b"/health":
            exchange.reply(json_reply({"status": "ok"}))
            return
        self._check_key(head)
        if body is not None and head.method not in SAFE_METHODS and self._needs_body(head, model):
            self.spools.check_room(head.length or 0, head.length or 0)
            spool, finder = Spool(self.spools), finder_for(head.text(b"content-type"))
            exchange.on_gone = spool.close
            body.on_more = partial(self._read_body, exchange, body, spool, finder)
            exchange.ask_for_body()
            body.on_more()
        elif model is None and reads:
            exchange.reply(describe(head, self._runtime, self._router.names))
        else:
            self._enter_by_model(exchange, model, None, None)

    def _needs_body(self, head: RequestHead, in_query: str | None) -> bool:
        """Under /v1/ the body's model comes first. Elsewhere it is read only to be replaced."""
        if head.upgrade or (service := self._router.names.get(in_query or "")) is None:
            return not head.upgrade
        if self._runtime.config.services[service].served_name is not None:
            return True
        return head.target.startswith(b"/v1/") and (head.length or 0) <= self.spools.each

    def _read_body(
        self, exchange: Exchange, body: Inflow, spool: Spool, finder: ModelFinder
    ) -> None:
        try:
            finder.feed(spool.fill_from(body))
            if body.complete:
                body.on_more = ignore
                target = exchange.head.target
                model, in_query = finder.model(), model_in_query(target)
                if not model or (in_query in self._router.names and not target.startswith(b"/v1/")):
                    model = in_query
                self._enter_by_model(exchange, model, spool, finder)
        except HttpError as error:
            spool.close()
            exchange.reply(error.reply())

    def _enter_by_model(
        self, exchange: Exchange, model: str | None, body: Spool | None, finder: ModelFinder | None
    ) -> None:
        target = exchange.head.target
        if model is None and target.startswith(b"/v1/"):
            raise HttpError(
                400, "model_missing", "the body must be JSON or a multipart form with a `model`"
            )
        if model is None:
            raise no_service_named()
        route = self._router.by_model(target, model)
        route.spool, route.read_whole = body, body is not None
        if (name := self._runtime.config.services[route.service].served_name) is not None:
            route.rename(name, finder)
        self._enter(exchange, route, by_address=False)

    def _enter(self, exchange: Exchange, route: Route, *, by_address: bool) -> None:
        runtime, head, now = self._runtime, exchange.head, monotonic()
        service, config = (
            runtime.scheduler.by_name[route.service],
            runtime.config.services[route.service],
        )
        if (config.origin or config.address) and climbs_out(route.target):
            raise HttpError(400, "bad_path", "the path leads above the service's root")
        if config.origin is not None:
            route.origin = self._origin(config.origin)
        if config.passive_paths and self._router.is_passive(route):
            PassiveVisit(exchange, route, service, runtime.running.get(service)).begin()
            return
        seconds = None if config.emulate is None else asked_seconds(route.target)
        opened = by_address and b"accept" in head.fields and opens_a_page(head)
        if opened:
            self._tabs.opened(service, now)
        elif (
            service.phase is not RUNNING
            and by_address
            and self._is_left_behind(head, route, service)
        ):
            message = f"{route.service} has made way for others; reload its page to bring it back"
            raise HttpError(503, "left_idle", message)
        if opened and config.waiting_page:
            ticket = self._waiting_room.enter(exchange, service)
        else:
            ticket = runtime.submit(service, now)
        if ticket is not None:
            Visit(self._around, exchange, route, ticket, seconds).begin()

    def _is_left_behind(self, head: RequestHead, route: Route, service: Service) -> bool:
        return is_from_its_own_page(head, route.prefix) and not self._tabs.may_wake(
            service, monotonic()
        )

    def _origin(self, url: str) -> Upstream:
        if url not in self._origins:
            self._origins[url] = Upstream(url)
        return self._origins[url]
