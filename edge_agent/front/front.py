"""Finds out who sent each request, and which service it is for."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Protocol
from urllib.parse import quote

from edge_agent.front.browsers import PASSIVE, kind_of, opens_a_page
from edge_agent.front.client_hash import client_hash
from edge_agent.front.dispatch import Dispatcher
from edge_agent.front.hosts import EdgeHosts
from edge_agent.front.keys import key_headers
from edge_agent.front.origins import Cors, is_blind, is_preflight, may_be_a_page, preflight_reply
from edge_agent.front.proxies import TrustedProxies, drop_claims
from edge_agent.front.routing import Directory, Route, is_an_icon, origin_form, wrong_protocol
from edge_agent.http.exchange import Exchange
from edge_agent.http.headers import without
from edge_agent.http.messages import RequestHead
from edge_agent.http.replies import HttpError, Reply, ignore
from edge_agent.transport import mismatch
from slotwise.daemon.credentials import Secrets
from slotwise.scheduling.phases import RUNNING
from slotwise.wire.updates import Listed


class Peers(Protocol):
    """What peers and copies add to the front. Its methods may raise HttpError."""

    def listings(self) -> list[Mapping[str, Listed]]: ...

    def all_answer(self) -> bool: ...

    def defers(self, again: Callable[[], None], *, is_unknown: bool) -> bool:
        """Whether a request must wait to hear from peers, since the agent has only just booted."""

    def intercepts(self, exchange: Exchange) -> bool:
        """Whether it was a peer's call or a peer's request."""

    def dispatches(self, exchange: Exchange, route: Route, listed: Listed) -> bool:
        """Whether it took the request, since there may be several copies to choose from."""


class Front:
    def __init__(self, dispatcher: Dispatcher, peers: Peers, api_keys: Secrets) -> None:
        self._dispatcher, self._peers = dispatcher, peers
        self.unaddressed: Callable[[Exchange], None] = ignore
        """Takes a request whose path and Host name no service. It may raise HttpError."""
        self.on_names: Callable[[], None] = ignore
        self._runtime, self.spools = dispatcher.context.runtime, dispatcher.context.spools
        self.configure(api_keys)

    def configure(self, api_keys: Secrets) -> None:
        """From the edge file that the runtime now has."""
        config = self._runtime.config
        self.api_keys, self.cors = api_keys or None, Cors(config.cors)
        self._proxies = TrustedProxies(config.trusted_proxies)
        ports = {"": config.listen} | {name: each.listen for name, each in config.services.items()}
        self._on_loopback = {name for name, at in ports.items() if at and at.is_loopback}
        """The ports that are, each by its service's name. The request port has none."""
        self.spools.each = config.max_body
        signature = b"X-Served-By: %b\r\n" % quote(config.name, " !$&'()*+/:=@").encode()
        self._dispatcher.context.signature = signature if config.peers else b""
        self._has_copies = config.has_copies
        self._not_http = {name for name, each in config.services.items() if not each.is_http}
        self.learn_names()

    def learn_names(self) -> None:
        self.directory = Directory([self._runtime.config.services, *self._peers.listings()])
        of_services = (host for each in self.directory.listed.values() for host in each.hosts)
        self.hosts = EdgeHosts(self._runtime.config, of_services)
        self.on_names()

    def handle(self, exchange: Exchange, step: Callable[[Exchange], None] | None = None) -> None:
        """From its beginning, or from a `step` that had to wait."""
        try:
            (step or self._route)(exchange)
        except HttpError as error:
            if error.code == "model_not_found" and not self._peers.all_answer():
                if self._peers.defers(partial(self._again, exchange, step), is_unknown=True):
                    return
                error.args = (f"{error}, unless at a peer that cannot be reached",)
            exchange.reply(error.reply())

    def handle_for(self, service: Callable[[], str], exchange: Exchange) -> None:
        """A request on a service's own port."""
        self.handle(exchange, partial(self._route, service=service()))

    def _again(self, exchange: Exchange, step: Callable[[Exchange], None] | None = None) -> None:
        if not exchange.over:
            self.handle(exchange, step)

    def _route(self, exchange: Exchange, service: str = "") -> None:
        head = exchange.head
        if not head.target.startswith(b"/"):
            head.target = origin_form(head.target)
        if b"origin" in head.fields:
            exchange.cors = self.cors.headers(head)
        if (self._runtime.config.peers or head.upgrade) and self._peers.intercepts(exchange):
            return
        if self._has_copies and self._peers.defers(
            partial(self._again, exchange, partial(self._route, service=service)), is_unknown=False
        ):
            return
        host = head.fields.get(b"host", b"")
        if host not in self.hosts.passed and service in self._on_loopback and not self.api_keys:
            self.hosts.check(host)
        if not self._proxies.trusts(exchange.client.address):
            drop_claims(head)
        try:
            route = self.directory.by_address(head.target, host, service)
        except HttpError:
            self.check_key(head)  # a stranger is not told which names there are
            raise
        # A service with a port or a host of its own judges origins itself, unless our key is in
        # the way. Under /upstream/ it has the edge's origin, so only `cors` can admit a page.
        if route is not None and route.prefix and (exchange.cors or may_be_a_page(head)):
            self.cors.check(head)
        if exchange.cors and (route is None or (self.api_keys and is_preflight(head))):
            exchange.overrules_cors = True
            self.cors.check(head)
            if is_preflight(head):
                exchange.reply(preflight_reply(head))
                return
        if route is None:
            self.unaddressed(exchange)
            return
        self.check_key(head)
        if route.lacks_slash and opens_a_page(head):  # its relative links need one
            place = b"./%b%b" % (route.prefix.rpartition(b"/")[2], route.target)
            exchange.reply(Reply(307, b"", b"Location: %b\r\n" % place))
        else:
            route.kind = kind_of(head, route.prefix)
            self.enter(exchange, route)

    def check_page(self, head: RequestHead, service: str) -> None:
        """For a browser's request to a port that no key can guard. Raises HttpError."""
        if service in self._on_loopback:
            self.hosts.check(head.fields.get(b"host", b""))
        self.cors.check(head)

    def check_key(self, head: RequestHead) -> None:
        """Raises HttpError."""
        if self.api_keys is not None:
            held = key_headers(self.api_keys, head.text(b"authorization"), head.text(b"x-api-key"))
            head.lines = without(head.lines, [name.encode() for name in held])

    def _would_wake(self, head: RequestHead, route: Route) -> bool:
        """Whether it would, though the service could never have refused the page that sent it."""
        own, router = self._runtime.scheduler.by_name.get(route.service), self._runtime.router
        stays = own is not None and not (own.spec.retired or own.spec.interchangeable)
        is_up = own is not None and own.foremost.phase is RUNNING
        is_up = is_up or (not stays and bool(router.holders(route.service)))
        return route.kind is not PASSIVE and is_blind(head) and not is_up

    def enter(self, exchange: Exchange, route: Route) -> None:
        """Once its key has been checked. Raises HttpError."""
        config, directory, head = self._runtime.config, self.directory, exchange.head
        self.check_protocol(route.service)
        if (directory.passive and directory.is_passive(route)) or is_an_icon(head, route):
            route.kind = PASSIVE
        if may_be_a_page(head) and (route.by_model or self._would_wake(head, route)):
            self.cors.check(head)
        if config.peers or config.access_log:
            route.client = client_hash(exchange)
        listed = directory.listed[route.service]
        if not (self._has_copies and self._peers.dispatches(exchange, route, listed)):
            self._dispatcher.dispatch(exchange, route)

    def check_protocol(self, name: str) -> None:
        if name in self._not_http:
            raise wrong_protocol(name, self._runtime.config.services[name], mismatch.HTTP)
