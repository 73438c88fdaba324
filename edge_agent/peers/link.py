"""One peer from the edge file: calls it for as long as it is listed, and keeps what it said."""

import asyncio
import logging
import math
import random
import ssl
from collections.abc import Callable
from time import monotonic
from typing import Protocol

from edge_agent.http.upstream import Upstream
from edge_agent.peers.stream import SILENT, Stream
from edge_agent.peers.trust import Trust, keys_needed
from slotwise.daemon.logs import fields
from slotwise.daemon.tasks import wait_for
from slotwise.errors import InputError
from slotwise.limits import check_name
from slotwise.sharing.cluster import ABSENCE
from slotwise.sharing.router import Router
from slotwise.v1 import peer_pb2 as pb
from slotwise.wire.updates import Listing, decode_listings, decode_update

log = logging.getLogger(__name__)

INSIDE_SECONDS = ABSENCE
"""How long a peer may be silent before the requests that are inside it are given up."""
_CONNECT_SECONDS, _CONNECT_HOPS = 1.5, 5  # for a request's connection: enough for a second try
_ANSWER_SECONDS = 10.0
_LONGEST_RETRY = 2.0
BOOT_SECONDS = 10.0
"""Peers are started together, so for so long one that has never answered may be on its way."""


class Company(Protocol):
    """The group, as a link sees it."""

    router: Router
    trust: Trust
    hello: pb.PeerHello
    by_edge: dict[str, "PeerLink"]

    @property
    def offers_any(self) -> bool: ...

    def heard(self, *, listings: bool) -> None: ...
    def warn_of_silence(self) -> None: ...


class PeerLink:
    def __init__(self, url: str, group: Company) -> None:
        self.url, self._group = url, group
        self.edge = ""
        self.is_self = False
        self.stream: Stream | None = None
        """While it is up."""
        self.trouble = "it has not answered yet"
        self._listings: dict[str, Listing] = {}
        self._guarded = False
        self.warning = ""
        """If only one of the two edges has API keys: who is not served, and the step to take."""
        self.forwarded = self.failed = self.passed_over = 0
        self.last_failure = ""
        self.hello = pb.PeerHello()
        """Its last."""
        self.has_listed = False
        """It has told which services it has, at some time since this agent started."""
        self.is_tried = False
        """It has told its news and its hop is known, or a call to it has failed."""
        self.inside: set[Callable[[str], None]] = set()
        """What gives up each request that it is serving for us."""
        self._calling: Stream | None = None
        self._retry = asyncio.Event()
        self._give_up: asyncio.TimerHandle | None = None
        self._logged = ""
        self._has_answered = False
        self._closed_at = -math.inf

    @property
    def name(self) -> str:
        """For people: its edge's, or its URL until it has answered."""
        return self.edge or self.url

    @property
    def listings(self) -> dict[str, Listing]:
        """The services that it offers to this edge's clients.

        They outlast the stream, so that its services are unavailable and not unknown.
        """
        return {} if self._guarded and not self._group.hello.guarded else self._listings

    def on_keys(self) -> None:
        """This edge has gained or lost its API keys."""
        if self._calling is not None:
            self._calling.greet()

    def check_keys(self) -> None:
        """Warns, once, if one of the two edges keeps its services from the other's clients."""
        own, warning = self._group.hello, ""
        if self._guarded and not own.guarded and self._listings:
            warning = keys_needed(self.edge, own.edge)
        elif own.guarded and not self._guarded and self.has_listed and self._group.offers_any:
            warning = keys_needed(own.edge, self.edge)
        if warning and warning != self.warning:
            log.warning("%s", warning, extra=fields(event="peer_keys", peer=self.url))
        self.warning = warning

    def may_have(self, service: str) -> bool:
        """One that has never answered may have any."""
        return service in self.listings or not self.has_listed

    def retry_now(self) -> None:
        self._retry.set()

    async def run(self) -> None:
        delay, born = 0.05, monotonic()
        while not self.is_self:
            self._retry.clear()
            began = monotonic()
            self.trouble, self.is_tried = await self._call(), True
            booting = began < born + BOOT_SECONDS and not self._has_answered
            closed = self._closed_at > began + 5  # the next call will say if that was for good
            if self.trouble != self._logged and not (self.is_self or booting or closed):
                self._logged, extra = self.trouble, fields(event="peer_lost", peer=self.url)
                log.warning("the peer %s is passed over: %s", self.url, self.trouble, extra=extra)
            self._group.heard(listings=False)
            delay = 0.05 if monotonic() > began + 5 else min(2 * delay, _LONGEST_RETRY)
            await asyncio.sleep(0.05)
            await wait_for(self._retry, delay * random.uniform(0.5, 1))

    async def _call(self) -> str:
        """Returns why it ended."""
        upstream = Upstream(self.url, peer=self._group.trust.tls)
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                connection = await upstream.connect()
        except ssl.SSLError as error:
            self._has_answered = True
            if why := getattr(error, "verify_message", None):
                return f"its certificate is refused ({why}); see security.peer_ca"
            return f"TLS failed ({error.reason}); if it does not speak TLS, write http://"
        except OSError as error:
            if isinstance(error, ConnectionRefusedError):  # its wardens have stopped its services
                self._group.router.bury(self.edge, monotonic())
            return error.strerror or str(error) or SILENT
        self._has_answered = True
        stream = self._calling = Stream(connection, upstream, self)
        try:
            stream.begin(self._group.trust.token, self._group.hello)
            await asyncio.wait([stream.ended], timeout=_ANSWER_SECONDS)
            if self.stream is None:
                stream.end(SILENT)
            return await asyncio.shield(stream.ended)
        finally:
            stream.end("this edge has stopped calling it")
            upstream.close()

    def on_word(self, answer: pb.PeerAnswer) -> None:
        group, stream, now = self._group, self._calling, monotonic()
        assert stream is not None
        if answer.HasField("hello"):
            self._on_hello(answer.hello, stream)
        elif self.stream is not None:
            update = decode_update(answer.update, now - stream.hop / 4)
            before = self.listings
            if update.specs is not None:
                self._listings = decode_listings(answer.update.listing)
                self._guarded, self.has_listed = update.guarded, True
                self.check_keys()
            group.router.hear(self.edge, stream.hop, update, now)
            group.heard(listings=update.specs is not None and self.listings != before)

    def _on_hello(self, hello: pb.PeerHello, stream: Stream) -> None:
        group, edge = self._group, check_name(hello.edge)
        self.is_self = hello.boot_id == group.hello.boot_id
        if edge == group.hello.edge:
            raise InputError(f"it is called {edge!r}, as this edge is; give each its own `name`")
        if (other := group.by_edge.get(edge)) is not None or self.stream is not None:
            raise InputError(f"it is called {edge!r}, as {(other or self).url} is")
        level = logging.INFO if self._logged or edge != self.edge else logging.DEBUG
        self.edge, self.stream, self.trouble, self._logged = edge, stream, "", ""
        group.by_edge[edge] = self
        if self._give_up is not None:
            self._give_up.cancel()
        if hello.boot_id != self.hello.boot_id:
            self._cut("it has restarted")
        self.hello = hello
        extra = fields(event="peer_up", peer=self.url, edge=edge)
        log.log(level, "sharing with %s at %s", edge, self.url, extra=extra)

    def on_hop(self) -> None:
        if self.stream is not None:
            self.is_tried |= self.stream.is_measured
            self._group.router.measure(self.edge, self.stream.hop)
            self.stream.upstream.patience = _CONNECT_SECONDS + _CONNECT_HOPS * self.stream.hop

    def on_end(self) -> None:
        if (stream := self.stream) is not None:
            self.stream, self.trouble = None, stream.ended.result()
            del self._group.by_edge[self.edge]
            self._group.router.lose(self.edge, monotonic())
            if self.trouble != SILENT:  # the requests' own connections show how they fare
                self._closed_at = monotonic()
            else:
                later = asyncio.get_running_loop().call_later
                self._give_up = later(INSIDE_SECONDS, self._cut, SILENT)
                self._group.warn_of_silence()

    def _cut(self, why: str) -> None:
        for give_up in list(self.inside):
            give_up(why)
