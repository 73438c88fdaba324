"""Finds out who sent each request, and which service it is for."""

import asyncio
from collections.abc import Callable
from contextlib import closing

from edge_agent.admission.admission import Admission
from edge_agent.admission.directory import Directory, wrong_protocol
from edge_agent.admission.guards import is_forwarding_header
from edge_agent.admission.identity import ID_HEADER, new_id
from edge_agent.admission.keys import wrong_key
from edge_agent.front.browsers import PASSIVE, intent_of, is_browser, opens_a_page
from edge_agent.front.dispatch import LEASE_HEADER, Dispatcher
from edge_agent.front.hosts import EdgeHosts
from edge_agent.front.origins import Cors, is_blind, is_preflight, may_be_a_page, preflight_reply
from edge_agent.front.routing import Route, by_address, is_an_icon, origin_form
from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import RequestHead, without
from edge_agent.http.readers import RequestReader
from edge_agent.http.replies import Reply, error_reply
from edge_agent.transport import mismatch
from slotwise.clients.keys import UNNAMED
from slotwise.refusals import Refusal

Step = Callable[[Exchange], None]
"""Takes a request further. It may raise Refusal."""

_BOOT_LOOK_SECONDS = 0.02


class Front:
    def __init__(
        self, admission: Admission, dispatcher: Dispatcher, takes_call: Callable[[Exchange], bool]
    ) -> None:
        """`takes_call` is offered each upgrade, and says whether it was a peer's call."""
        self._admission, self._dispatcher, self._takes_call = admission, dispatcher, takes_call
        self.spools = dispatcher.context.spools
        self.configure()

    def configure(self) -> None:
        """From the edge file that admission now has."""
        config = self._admission.config
        ports = {name: each.listen for name, each in config.services.items() if each.listen}
        self._on_loopback = {n for n, at in {"": config.listen, **ports}.items() if at.is_loopback}
        """The ports that are, each by its service's name. The request port has none."""
        self._not_http = {name for name, each in config.services.items() if not each.is_http}
        self.cors, self._hosts = Cors(config.cors), EdgeHosts(config, self._admission.directory)
        self._dispatcher.configure()

    @property
    def hosts(self) -> EdgeHosts:
        """They follow what peers list."""
        if self._hosts.directory is not self._admission.directory:
            self._hosts = EdgeHosts(self._admission.config, self._admission.directory)
        return self._hosts

    def handle(self, step: Step, exchange: Exchange) -> None:
        """Takes a step, and answers with any refusal."""
        try:
            step(exchange)
        except Refusal as refusal:
            if refusal.code != "model_not_found":
                exchange.reply(error_reply(refusal))
            elif self._admission.is_booting(patient=True):
                self._again_soon(step, exchange)
            else:
                exchange.reply(error_reply(self._admission.with_absent_peers(refusal)))

    def _again_soon(self, step: Step, exchange: Exchange) -> None:
        """For a request that must wait to hear from peers, since the agent has only just booted."""

        def again() -> None:
            if not exchange.over:
                self.handle(step, exchange)

        asyncio.get_running_loop().call_later(_BOOT_LOOK_SECONDS, again)

    def route(self, unaddressed: Step, of_port: Callable[[], str], exchange: Exchange) -> None:
        """The first step. A request whose port, path and Host name no service is `unaddressed`."""
        head, admission, service = exchange.head, self._admission, of_port()
        if not exchange.id:
            self._identify(exchange)
        if not head.target.startswith(b"/"):
            head.target = origin_form(head.target)
        if b"origin" in head.fields:
            exchange.cors = self.cors.headers(head)
        if admission.config.peers and LEASE_HEADER in head.fields:
            self._dispatcher.redeem(exchange)
            return
        if head.upgrade and self._takes_call(exchange):
            return
        if admission.config.peers and admission.is_booting():
            self._again_soon(lambda again: self.route(unaddressed, of_port, again), exchange)
            return
        host = head.fields.get(b"host", b"")
        is_open_on_loopback = service in self._on_loopback and not admission.has_keys
        if is_open_on_loopback and host not in self.hosts.passed:
            self.hosts.check(host)
        if not admission.proxies.trusts(exchange.client.address):
            _drop_forwarding_headers(head)
        directory = self._read_key(exchange) if admission.has_keys else admission.directory
        try:
            route = by_address(directory, head.target, host, service)
        except Refusal:
            if exchange.lacks_key:  # a stranger is not told which names there are
                raise wrong_key() from None
            raise
        # A service with a port or a host of its own judges origins itself, unless our key is in
        # the way. Under /upstream/ it has the edge's origin, so only `cors` can admit a page.
        if route is not None and route.prefix and (exchange.cors or may_be_a_page(head)):
            self.cors.check(head)
        if exchange.cors and (route is None or (admission.has_keys and is_preflight(head))):
            exchange.overrules_cors = True
            self.cors.check(head)
            if is_preflight(head):
                exchange.reply(preflight_reply(head))
                return
        if route is None:
            unaddressed(exchange)
            return
        if exchange.lacks_key:
            raise wrong_key()
        if route.lacks_slash and opens_a_page(head):  # its relative links need one
            place = b"./%b%b" % (route.prefix.rpartition(b"/")[2], route.target)
            exchange.reply(Reply(307, b"", b"Location: %b\r\n" % place))
        else:
            route.intent = intent_of(head, route.prefix)
            self.enter(exchange, route)

    def _identify(self, exchange: Exchange) -> None:
        """The service and the client are both told the request's id."""
        head = exchange.head
        if ID_HEADER in head.fields:
            exchange.id = self._admission.id_for(head.text(ID_HEADER).strip())
            head.lines = without(head.lines, [ID_HEADER])
        else:
            exchange.id = new_id()
        exchange.own_lines = line = f"X-Request-Id: {exchange.id}\r\n".encode()
        head.lines += line

    def _read_key(self, exchange: Exchange) -> Directory:
        """Returns the services that it may name. A request with no key is refused later."""
        head, admission = exchange.head, self._admission
        key, held = admission.keys.find(head.text(b"authorization"), head.text(b"x-api-key"))
        exchange.key, exchange.lacks_key = key or UNNAMED, key is None
        head.lines = without(head.lines, [name.encode() for name in held])
        return admission.directory_for(exchange.key)

    def check_protocol(self, name: str) -> None:
        """Raises Refusal."""
        if name in self._not_http:
            raise wrong_protocol(name, self._admission.config.services[name], mismatch.HTTP)

    def check_opening(self, service: str, first: bytes) -> None:
        """Raises Refusal if the first bytes on a TCP service's port are another site's page's."""
        with closing(RequestReader()) as reader:
            head = next(iter(reader.feed(first)), None)
        if isinstance(head, RequestHead) and is_browser(head):
            if service in self._on_loopback:
                self.hosts.check(head.fields.get(b"host", b""))
            self.cors.check(head)

    def enter(self, exchange: Exchange, route: Route) -> None:
        """Once its key has been checked. Raises Refusal."""
        head, directory = exchange.head, self._admission.directory
        if self._not_http:
            self.check_protocol(route.service)
        is_passive = directory.passive and directory.is_passive(route.service, route.target)
        if is_passive or is_an_icon(head, route):
            route.intent = PASSIVE
        if may_be_a_page(head) and (route.by_model or self._would_start(head, route)):
            self.cors.check(head)
        self._dispatcher.dispatch(exchange, route)

    def _would_start(self, head: RequestHead, route: Route) -> bool:
        """Whether it would, though the service could never have refused the page that sent it."""
        is_running = self._admission.is_running(route.service, any_edge=False)
        return route.intent is not PASSIVE and is_blind(head) and not is_running


def _drop_forwarding_headers(head: RequestHead) -> None:
    if names := [name for name in head.fields if is_forwarding_header(name.decode("latin-1"))]:
        head.lines = without(head.lines, names)
        for name in names:
            del head.fields[name]
