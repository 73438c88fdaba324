"""Finds out who sent each request, and which service it is for."""

from functools import partial

from edge_agent.front.bodies import Inflow, Spool
from edge_agent.front.browsers import PASSIVE, PLAIN, Kind, kind_of, opens_a_page
from edge_agent.front.catalogue import describe, no_service_named
from edge_agent.front.client_hash import client_hash
from edge_agent.front.dispatch import Entrance
from edge_agent.front.model_field import ModelFinder, finder_for
from edge_agent.front.origins import Cors, is_preflight, preflight_reply
from edge_agent.front.proxy import Surroundings
from edge_agent.front.routing import Route, Router, model_in_query, origin_form
from edge_agent.http.exchange import Exchange
from edge_agent.http.headers import without
from edge_agent.http.messages import SAFE_METHODS, RequestHead
from edge_agent.http.replies import HttpError, Reply, ignore, json_reply
from edge_agent.peers.dispatch import SharedEntrance
from edge_agent.peers.group import Group
from slotwise.daemon.credentials import Secrets, presented_secret


class Front:
    def __init__(self, around: Surroundings, group: Group, api_keys: Secrets) -> None:
        self._runtime, self.spools, self._group = around.runtime, around.spools, group
        self._entrance = Entrance(around)
        self._shared = SharedEntrance(around, group, self._entrance)
        group.on_listings = self._learn_names
        self.configure(api_keys)

    def configure(self, api_keys: Secrets) -> None:
        """From the edge file that the runtime now has."""
        config = self._runtime.config
        self._api_keys, self._cors = api_keys or None, Cors(config.cors)
        self.spools.each = config.max_body
        self._learn_names()

    def _learn_names(self) -> None:
        self._router = Router([self._runtime.config.services, *self._group.listings()])

    def close(self) -> None:
        self._entrance.close()

    def handle(self, exchange: Exchange) -> None:
        try:
            self._route(exchange)
        except HttpError as error:
            self._refuse(exchange, error)

    def _refuse(self, exchange: Exchange, error: HttpError) -> None:
        if error.code == "model_not_found" and not all(link.stream for link in self._group.peers):
            error = HttpError(404, error.code, f"{error}, unless at a peer that cannot be reached")
        exchange.reply(error.reply())

    def _route(self, exchange: Exchange) -> None:
        head = exchange.head
        if not head.target.startswith(b"/"):
            head.target = origin_form(head.target)
        if (self._group.links or head.upgrade) and self._shared.takes_from_peer(exchange):
            return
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
            self._enter(exchange, route, kind_of(head, route.prefix))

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
            exchange.reply(describe(head, self._runtime, self._router, self._group.router))
        else:
            self._enter_by_model(exchange, model, None, None)

    def _needs_body(self, head: RequestHead, in_query: str | None) -> bool:
        """Under /v1/ the body's model comes first. Elsewhere it is read only to be replaced."""
        if head.upgrade or (service := self._router.names.get(in_query or "")) is None:
            return not head.upgrade
        if service in self._router.renamed:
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
            self._refuse(exchange, error)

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
        route.finder = finder
        self._enter(exchange, route, PLAIN)

    def _enter(self, exchange: Exchange, route: Route, kind: Kind) -> None:
        if self._router.passive and self._router.is_passive(route):
            kind = PASSIVE
        if self._group.links or self._runtime.config.access_log:
            route.client = client_hash(exchange)
        if self._group.links:
            self._shared.enter(exchange, route, kind, self._router.listed[route.service])
        else:
            self._entrance.enter(exchange, route, kind)
