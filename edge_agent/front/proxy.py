"""HTTP's side of a turn: it holds the body, starts the relay, and tells the client how it ended."""

import re
from collections.abc import Callable
from typing import cast

from edge_agent.front.bodies import Holding
from edge_agent.front.browsers import Tabs, is_browser, is_event_feed
from edge_agent.front.emulation import Emulation
from edge_agent.front.errors import error_for
from edge_agent.front.routing import Route, rename
from edge_agent.front.spools import Spools
from edge_agent.http.activity import Activity
from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import AnswerHead, RequestHead
from edge_agent.http.relay import Relay, Tap
from edge_agent.http.replies import server_timing
from edge_agent.services.drivers.base import Driver
from edge_agent.services.drivers.emulated import EmulatedDriver
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.transport.backlog import Backlog, backlog_of
from edge_agent.transport.conversation import Conversation
from edge_agent.transport.ending import Ending
from edge_agent.turns.first_answers import kind_of
from edge_agent.turns.outcomes import Failure
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from edge_agent.turns.turn import SILENT_SHARE, Turn
from slotwise.scheduling.causes import Cause

_EVICTED = (Cause.INDEX, Cause.IDLE, Cause.DRAIN_TIMEOUT)
_API_PATH = re.compile(rb"(?:/v1)?(?:/[a-z_]{1,20}){1,2}")
_NOT_ITS_FAULT = (501, 505)  # the request asks for what no copy has


def is_good(head: AnswerHead) -> bool:
    return head.status < 500 or head.status in _NOT_ITS_FAULT


def is_lasting(asked: RequestHead, head: AnswerHead) -> bool:
    """Whether the answer has no end in sight, and so is watched for silence."""
    return not head.framed and (head.status == 101 or is_event_feed(asked))


def watched(
    exchange: Exchange,
    head: AnswerHead,
    conversation: Conversation,
    max_wait: float,
    on_silence: Callable[[bool], None],
) -> Activity:
    """Begins to watch an answer that `is_lasting`."""
    client, protocol = exchange.client, head.fields.get(b"upgrade", b"").strip().lower()

    def backlog() -> Backlog:
        """Only back-pressure counts, since heartbeats pile up for a laptop that is shut."""
        return backlog_of(client.transport) if client.blocked else Backlog()

    conversation.watch(backlog, SILENT_SHARE * max_wait, on_silence)
    return Activity(conversation, websocket=head.status == 101 and protocol == b"websocket")


class Context:
    """What all the requests of an edge share."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime, self.tabs = runtime, Tabs(runtime.scheduler)
        self.spools = Spools(runtime.config.max_body)
        self.signature = b""
        """The header that names this edge, if it has peers."""
        self.tap_for: Callable[[Ticket, Exchange, bytes], Tap | None] = lambda *_: None
        """Asked as a POST is sent to its service."""


class Proxy:
    protocols = ("http",)

    def __init__(self, context: Context, exchange: Exchange, route: Route, ticket: Ticket) -> None:
        self._context, self._exchange, self._route = context, exchange, route
        self.turn = Turn(context.runtime, ticket, self)
        self._relay: Relay | Emulation | None = None
        self._activity: Activity | None = None

    def wait(self) -> None:
        exchange, spools = self._exchange, self._context.spools
        exchange.flush()
        exchange.hand_to(Holding(exchange, spools, self._route.service, self.turn.on_gone))

    def serve(self, driver: Driver) -> None:
        if type(driver) is EmulatedDriver:
            self._start(Emulation(self._exchange, driver, self))
        else:
            upstream = cast(ServedDriver, driver).upstream
            relay = Relay(self._exchange, upstream, self, driver.config.headers)
            if self._exchange.head.method == b"POST":
                ticket, target = self.turn.ticket, self._route.target
                relay.tap = self._context.tap_for(ticket, self._exchange, target)
            self._start(relay)

    def _start(self, relay: Relay | Emulation) -> None:
        self._relay = relay
        if not self.turn.ticket.is_counted:
            if isinstance(relay, Relay):
                relay.on_connected = self.turn.on_reached
            else:
                self.turn.on_reached()
        self._relay.start(self._route.target, self._route.prefix)

    def go_to_origin(self) -> bool:
        if self._route.origin is None:
            return False
        origin, upstream = self._route.origin
        if origin.served_name is not None and self._route.by_model:
            rename(self._exchange, self._route, origin.served_name)
        self._start(Relay(self._exchange, upstream, self, origin.headers))
        return True

    def is_work(self) -> bool:
        return self._relay is None or self._relay.is_work()

    def describe(self) -> str:
        """Other clients may be told this, so it has no path but those of the model API."""
        head, path = self._exchange.head, self._route.by_model.partition(b"?")[0]
        if head.upgrade:
            return "a request over a WebSocket or tunnel"
        where = f" to {path.decode()}" if _API_PATH.fullmatch(path) else ""
        return f"a {head.method.decode()}{where}"

    def hand_back(self, why: str) -> None:
        assert self._route.hand_back is not None
        del self.turn
        self._route.hand_back(why)

    def on_head(self, head: AnswerHead) -> bytes:
        turn, exchange, service = self.turn, self._exchange, self.turn.ticket.request.replica
        turn.on_answer(well=(well := is_good(head)))
        if not head.framed and is_lasting(exchange.head, head):
            kind = kind_of(exchange.head.method, self._route.target)
            self._activity = cast(Relay, self._relay).activity = watched(
                exchange, head, turn.conversation(kind), service.spec.max_wait, turn.on_silence
            )
            if is_browser(exchange.head):
                self._context.tabs.connected(service.service, +1)
        elif head.status < 400 and self._context.runtime.first_answers.wants_more(service):
            turn.ticket.kind = kind_of(exchange.head.method, self._route.target)
        on_answer = self._route.on_answer
        return self._own_lines() + (on_answer(well) if on_answer else b"")

    def _own_lines(self) -> bytes:
        return server_timing(self.turn.ticket.waited()) + self._context.signature

    def on_ending(self, ending: Ending, why: str) -> None:
        self._relay = None
        self.turn.on_ending(ending, why)

    def status(self, failure: Failure | None) -> int:
        if failure is None or (self._activity is not None and self._relay is not None):
            return self._exchange.status
        return error_for(failure).status

    def close(self, failure: Failure | None, *, whole: bool) -> None:
        exchange, activity, ticket = self._exchange, self._activity, self.turn.ticket
        if activity is not None and is_browser(exchange.head):
            self._context.tabs.connected(ticket.request.replica.service, -1)
            if self._relay is not None and ticket.cause in _EVICTED:
                self._context.tabs.cut(ticket.request.replica.service)
        if self._relay is not None:  # it is cut off
            self._relay.cancel()
            if activity is not None and (goodbye := activity.goodbye()):
                exchange.write(goodbye)
                whole = True
        if whole:
            exchange.end()
        elif failure is None:
            exchange.break_off()
        else:
            exchange.reply(error_for(failure).reply().plus(self._own_lines()))
        del self.turn  # it refers back to us, and so would wait for a collection
