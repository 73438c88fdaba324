"""HTTP's carrier: it holds the body, starts the relay, and tells the client how it ended."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from edge_agent.admission.admission import Admission
from edge_agent.admission.carrier import Carrier, Emulator, Presence, Remote
from edge_agent.admission.identity import ID_HEADER
from edge_agent.admission.lease import Lease
from edge_agent.admission.records import Captures
from edge_agent.endpoints.endpoint import Endpoint
from edge_agent.front.bodies import Holding, keep_if_whole
from edge_agent.front.browsers import PASSIVE, is_browser, is_event_feed
from edge_agent.front.capture import CaptureTap
from edge_agent.front.emulation import Emulation
from edge_agent.front.routing import Route, is_an_icon, not_loaded, rename
from edge_agent.front.spools import Spools
from edge_agent.front.waiting import error_page
from edge_agent.http.activity import Activity
from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import AnswerHead, RequestHead, without
from edge_agent.http.relay import Relay, Tap
from edge_agent.http.replies import (
    NO_WAIT,
    Reply,
    error_reply,
    json_reply,
    server_timing,
    status_of,
)
from edge_agent.transport.backlog import Backlog, backlog_of
from edge_agent.transport.ending import Ending
from slotwise.config.service import ServiceConfig
from slotwise.refusals import Refusal

TapFor = Callable[[Lease, bytes], Tap | None]
"""Asked with its target as a POST is sent to its service, or to the origin."""

_API_PATH = re.compile(rb"(?:/v1)?(?:/[a-z_]{1,20}){1,2}")
_NOT_ITS_FAULT = (501, 505)  # the request asks for what no replica has
_COOKIE = b"Set-Cookie: %b; Path=/; Max-Age=2592000; HttpOnly; SameSite=Lax\r\n"


@dataclass(slots=True)
class Context:
    """What all the requests of an edge share."""

    admission: Admission
    spools: Spools
    tap_for: TapFor
    captures: Captures
    signature: bytes = b""
    """The header that names this edge, if it has peers."""


class Proxy(Carrier):
    protocols = ("http",)

    def __init__(self, context: Context, exchange: Exchange, route: Route, lease: Lease) -> None:
        self._context, self._exchange, self._route, self._lease = context, exchange, route, lease
        self._relay: Relay | Emulation | None = None
        self.activity: Activity | None = None
        self._peer_token = b""
        """While it is forwarded. The peer then adds the headers, and counts the request."""
        self._was_turned_back = False
        lease.method, lease.target = exchange.head.method, route.target

    def wait(self) -> None:
        exchange, spools = self._exchange, self._context.spools
        exchange.flush()
        exchange.hand_to(Holding(exchange, spools, self._route.service, self._lease.cancel))

    def serve(self, endpoint: Endpoint, config: ServiceConfig) -> None:
        exchange, route, lease = self._exchange, self._route, self._lease
        if route.by_model:
            rename(exchange, route, config.served_name)
        tap = self._tap(counts=True) if exchange.body or self._context.captures.until else None
        reached = None if lease.state.is_counted else lease.reached
        self._relay = Relay(exchange, endpoint.upstream, self, config.headers, tap, reached)
        self._relay.start(route.target, route.prefix)

    def _tap(self, *, counts: bool) -> Tap | None:
        context, head, tap = self._context, self._exchange.head, None
        if self._route.intent is PASSIVE:
            return None
        if counts and head.method == b"POST":
            tap = context.tap_for(self._lease, self._route.target)
        return (
            CaptureTap(context.captures, self._lease, head, tap) if context.captures.until else tap
        )

    def emulate(self, emulator: Emulator) -> bool:
        if self._route.intent is PASSIVE:
            self._lease.finish(Refusal("passive", ""))
        else:
            self._lease.reached()
            self._relay = Emulation(self._exchange, emulator, self)
            self._relay.start(self._route.target)
        return True

    def go_to_origin(self) -> bool:
        if (route := self._route).origin is None:
            return False
        origin, upstream = route.origin
        if route.by_model:
            own = self._context.admission.config.services.get(route.service)
            rename(self._exchange, route, origin.served_name or (own.served_name if own else None))
        self._relay = Relay(self._exchange, upstream, self, origin.headers, self._tap(counts=True))
        self._relay.start(route.target, route.prefix)
        return True

    def forward(self, remote: Remote) -> bool:
        exchange, route = self._exchange, self._route
        rename(exchange, route, remote.served_name)
        if not exchange.head.upgrade:
            keep_if_whole(exchange, self._context.spools, route.service)
        # The path and the Host go in a header, so that no proxy on the way reads them.
        self._peer_token, host = remote.token.encode(), exchange.head.fields.get(b"host", b"")
        lease = b"%b %.4f %b %b" % (self._peer_token, self._lease.waited(), route.target, host)
        self._relay = Relay(exchange, remote.upstream, self, tap=self._tap(counts=False))
        self._relay.start(b"/", route.prefix, b"Slotwise-Lease: %b\r\n" % lease)
        return True

    def is_work(self) -> bool:
        return self._relay is None or self._relay.is_work()

    def is_client_behind(self) -> bool:
        return self._relay is not None and self._exchange.client.blocked

    def describe(self) -> str:
        """Other clients may be told this, so it has no path but those of the model API."""
        head, path = self._exchange.head, self._route.by_model.partition(b"?")[0]
        if head.upgrade:
            return "a request over a WebSocket or tunnel"
        where = f" to {path.decode()}" if _API_PATH.fullmatch(path) else ""
        return f"a {head.method.decode()}{where}"

    def on_head(self, head: AnswerHead) -> bytes:
        lease, asked, token = self._lease, self._exchange.head, self._peer_token
        # A peer turns it back with its token, which no service has seen.
        if token and head.fields.get(b"slotwise-lapsed") == token:
            assert isinstance(self._relay, Relay)
            self._was_turned_back = True
            self._relay.turned_back("its lease had lapsed, or its copy could not be reached")
            return b""
        if ID_HEADER in head.fields:
            _set_aside_its_id(head, self._exchange.id)
        cookie = lease.answered(well=head.status < 500 or head.status in _NOT_ITS_FAULT)
        if not head.framed and (head.status == 101 or is_event_feed(asked)):
            self._watch_for_silence(head)
        elif head.status < 400:
            lease.time_like(asked.method, self._route.target)
        lines = b"" if token else self._own_lines()
        return lines + _COOKIE % cookie if cookie else lines

    def _own_lines(self) -> bytes:
        if not (waited := self._lease.waited()):
            return NO_WAIT + self._context.signature
        state = self._lease.state
        return server_timing(waited, state.start_wait, state.turn_wait) + self._context.signature

    def _watch_for_silence(self, head: AnswerHead) -> None:
        """For an answer with no end in sight."""
        lease, asked, client = self._lease, self._exchange.head, self._exchange.client

        def backlog() -> Backlog:
            """Only back-pressure counts, since heartbeats pile up for a laptop that is shut."""
            return backlog_of(client.transport) if client.blocked else Backlog()

        conversation = lease.conversation(asked.method, self._route.target)
        conversation.watch(backlog, lease.lull, lease.on_silence)
        is_websocket = head.fields.get(b"upgrade", b"").strip().lower() == b"websocket"
        self.activity = Activity(conversation, websocket=head.status == 101 and is_websocket)
        if is_browser(asked):
            lease.subscribe()

    def on_ending(self, ending: Ending, why: str) -> None:
        was_turned_back, self._was_turned_back = self._was_turned_back, False
        self._relay, self._peer_token = None, b""
        self._lease.ended(ending, why, was_turned_back=was_turned_back)

    def status(self, refusal: Refusal | None) -> int:
        if refusal is None or (self.activity is not None and self._relay is not None):
            return self._exchange.status
        return status_of(refusal)

    def close(self, refusal: Refusal | None, *, whole: bool) -> None:
        exchange = self._exchange
        if self._relay is not None:  # it is cut off
            self._relay.cancel()
            if self.activity is not None and (goodbye := self.activity.goodbye()):
                exchange.write(goodbye)
                whole = True
        if whole:
            exchange.end()
        elif refusal is None:
            exchange.break_off()
        else:
            exchange.reply(self._reply_to(refusal).plus(self._own_lines()))

    def _reply_to(self, refusal: Refusal) -> Reply:
        route, admission = self._route, self._context.admission
        if refusal.code == "lease_lapsed":  # the peer that sent it may send it elsewhere
            return error_reply(refusal).plus(b"Slotwise-Lapsed: %b\r\n" % route.token)
        if route.intent is PASSIVE and refusal.code in ("passive", "crashed"):
            presence = admission.presence(route.service)
            return _passive_reply(self._exchange.head, route, presence, refusal)
        return error_page(route.service, refusal) if route.shows_pages else error_reply(refusal)


def _set_aside_its_id(head: AnswerHead, ours: str) -> None:
    """An answer has one id, which is in our logs. A provider's support may want its own."""
    head.lines = without(head.lines, [ID_HEADER])
    if (theirs := head.fields[ID_HEADER]) != ours.encode():
        head.lines += b"X-Upstream-Request-Id: %b\r\n" % theirs


def _passive_reply(head: RequestHead, route: Route, presence: Presence, refusal: Refusal) -> Reply:
    """The agent's own answer to a passive request that its service cannot take.

    A monitor is told the service's state. Any other request is told that it was not run.
    """
    name, is_broken = route.service, refusal.code == "crashed" and presence.is_running
    error = str(refusal).removeprefix(f"{name}: ") if is_broken else ""
    if route.needs_it_loaded and not error:
        return not_loaded(name, route.target)
    if head.method not in (b"GET", b"HEAD") or head.upgrade or is_an_icon(head, route):
        message = error or f"it is {presence.phase}, and a request for this path does not start it"
        return error_reply(Refusal("passive", f"{name}: {message}"))
    state = {"service": name, "placed": presence.is_placed, "phase": presence.phase}
    # A service that is stopped or asleep is not down, unless its last run failed.
    status = 503 if presence.has_failed or error else 200
    return json_reply(state | ({"trouble": error} if error else {}), status)
