"""Gets a lease for a request whose service is known, and gives it its carrier."""

from urllib.parse import quote, unquote_to_bytes

from edge_agent.admission.admission import Admission
from edge_agent.admission.carrier import Client, Intent
from edge_agent.admission.identity import SESSION_HEADERS, known_client, session_in
from edge_agent.front.emulation import asked_seconds
from edge_agent.front.proxy import Context, Proxy, TapFor
from edge_agent.front.routing import Route, climbs_out
from edge_agent.front.spools import Spools
from edge_agent.front.waiting import WaitingRoom
from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import without
from edge_agent.http.replies import HttpError, error_reply
from edge_agent.http.upstream import Upstream
from slotwise.refusals import Refusal

LEASE_HEADER = b"slotwise-lease"
"""A peer sends its request to /, with `TOKEN WAITED_SECONDS TARGET HOST` in this header. If the
lease has lapsed, or its replica cannot be reached, the answer has `Slotwise-Lapsed: TOKEN`."""


_names_no_session = frozenset(SESSION_HEADERS).isdisjoint


def client_of(exchange: Exchange) -> Client:
    get = (fields := exchange.head.fields).get
    return known_client(
        exchange.client.address,
        get(b"x-forwarded-for", b""),
        get(b"authorization", b""),
        get(b"x-api-key", b""),
        get(b"user-agent", b""),
        b"" if _names_no_session(fields) else session_in(get),
        get(b"cookie", b""),
    )


class Dispatcher:
    def __init__(self, admission: Admission, tap_for: TapFor) -> None:
        self._admission, self._waiting_room = admission, WaitingRoom()
        self.context = Context(
            admission, Spools(admission.config.max_body), tap_for, admission.captures
        )
        self._origins: dict[str, Upstream] = {}

    def configure(self) -> None:
        config, context = self._admission.config, self.context
        signature = b"X-Served-By: %b\r\n" % quote(config.name, " !$&'()*+/:=@").encode()
        context.signature, context.spools.each = signature if config.peers else b"", config.max_body

    def close(self) -> None:
        for origin in self._origins.values():
            origin.close()

    def dispatch(self, exchange: Exchange, route: Route) -> None:
        """Raises Refusal."""
        admission, name, intent = self._admission, route.service, route.intent
        client, key, id = client_of(exchange), exchange.key, exchange.id
        self._prepare(route)
        is_a_page = intent and intent is Intent.INTERACTIVE
        if is_a_page and admission.directory.listed[name].waiting_page:
            route.shows_pages = True
            place = name, key, client if admission.is_sticky(name) else None
            lease = self._waiting_room.take(place) or admission.acquire(
                name, client, intent, key, id
            )
            lease.carry(Proxy(self.context, exchange, route, lease))
            self._waiting_room.show(place, exchange, lease, admission.directory.listed[name])
        else:
            lease = admission.acquire(
                name, client, intent, key, id, any_edge=bool(route.by_model), counts=route.counts
            )
            lease.carry(Proxy(self.context, exchange, route, lease))

    def redeem(self, exchange: Exchange) -> None:
        """For a peer's request. That peer has checked its key and origin, and found its service."""
        head = exchange.head
        words = head.fields[LEASE_HEADER].split(b" ", 3)
        token, seconds, target, host, *_ = *words, b"", b"", b""
        waited = min(float(seconds), 1e9) if seconds.replace(b".", b"", 1).isdigit() else 0.0
        if (lease := self._admission.redeem(token.decode("latin-1"), waited)) is None:
            lapsed = Refusal("lease_lapsed", "the lease has lapsed, or was never granted")
            exchange.reply(error_reply(lapsed).plus(b"Slotwise-Lapsed: %b\r\n" % token))
            return
        head.lines, head.fields[b"host"] = without(head.lines, [LEASE_HEADER]), host
        route = Route(lease.service, target)
        route.token, route.intent = token, lease.intent
        try:
            self._prepare(route)
        except HttpError as error:
            lease.refuse(error, Proxy(self.context, exchange, route, lease))
        else:
            lease.carry(Proxy(self.context, exchange, route, lease))

    def _prepare(self, route: Route) -> None:
        """Raises HttpError."""
        if (config := self._admission.config.services.get(route.service)) is None:
            return
        if (config.origin or config.address) and climbs_out(route.target):
            raise HttpError(400, "bad_path", "the path leads above the service's root")
        if config.keeps_prompts and _may_name_a_slot(route.target):
            message = "with `keep_prompts`, only the agent saves, restores and erases slots"
            raise HttpError(403, "prompts_are_kept", message)
        if config.origin is not None:
            url = config.origin.url
            self._origins[url] = self._origins.get(url) or Upstream(url, own_host=True)
            route.origin = config.origin, self._origins[url]
        if config.emulate is not None:
            asked_seconds(route.target)


def _may_name_a_slot(target: bytes) -> bool:
    """llama-server also reads `%u0073` as `s`."""
    path = target.partition(b"?")[0]
    return b"%u" in path or b"/slots/" in unquote_to_bytes(path)
