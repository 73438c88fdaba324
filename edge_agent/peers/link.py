"""Calls one peer for as long as it is listed, and logs how that goes."""

import asyncio
import logging
import random
import ssl
from collections.abc import Callable
from time import monotonic

from edge_agent.http.upstream import Upstream
from edge_agent.peers.client import PeerClient
from edge_agent.peers.trust import Trust
from edge_agent.runtime.runtime import Runtime
from slotwise.daemon.logs import fields
from slotwise.daemon.tasks import log_failure, wait_for
from slotwise.sharing.messages import Hello, Reply
from slotwise.sharing.peers import SILENT, Peer
from slotwise.sharing.updates import Update

log = logging.getLogger(__name__)

_ANSWER_SECONDS = 10.0
_LONGEST_RETRY = 2.0
_LONG_CALL = 5.0


class PeerLink:
    def __init__(
        self,
        runtime: Runtime,
        peer: Peer,
        trust: Callable[[], Trust],
        on_listing: Callable[[], None],
    ) -> None:
        self._runtime, self._peer, self._trust, self._on_listing = runtime, peer, trust, on_listing
        self.retry = asyncio.Event()
        """Set it to have the next call made at once."""
        self._logged, self._has_answered = "", False
        self._logged_edge = ""
        self.task = asyncio.create_task(self._keep_calling())
        self.task.add_done_callback(log_failure)

    async def _keep_calling(self) -> None:
        peer, node, delay = self._peer, self._runtime.node, 0.05
        while not peer.is_self:
            self.retry.clear()
            began, (why, is_down) = monotonic(), await self._call()
            was_long = monotonic() > began + _LONG_CALL
            node.disconnected(peer, why, monotonic(), is_down=is_down)
            self._runtime.report_soon()
            is_on_its_way = not self._has_answered and node.peers.is_booting(began, patient=True)
            was_closed = was_long and why != SILENT  # the next call will say if that was for good
            if why != self._logged and not (peer.is_self or is_on_its_way or was_closed):
                self._logged, extra = why, fields(event="peer_lost", peer=peer.url)
                log.warning("the peer %s is passed over: %s", peer.url, why, extra=extra)
            delay = 0.05 if was_long else min(2 * delay, _LONGEST_RETRY)
            await asyncio.sleep(0.05)
            await wait_for(self.retry, delay * random.uniform(0.5, 1))

    async def _call(self) -> tuple[str, bool]:
        """Returns why it ended, and whether the peer is down, and so runs nothing."""
        upstream = Upstream(self._peer.url, peer=self._trust().tls)
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                connection = await upstream.connect()
        except ssl.SSLError as error:
            self._has_answered = True
            if why := getattr(error, "verify_message", None):
                return f"its certificate is refused ({why}); see security.peer_ca", False
            return f"TLS failed ({error.reason}); if it does not speak TLS, write http://", False
        except OSError as error:
            return error.strerror or str(error) or SILENT, isinstance(error, ConnectionRefusedError)
        self._has_answered = True
        client = PeerClient(self._runtime, self._peer, connection, upstream, self._on_reply)
        try:
            client.begin(self._trust().token)
            await asyncio.wait([client.ended], timeout=_ANSWER_SECONDS)
            if not self._peer.is_up:
                client.end(SILENT)
            return await asyncio.shield(client.ended), False
        finally:
            client.end("this edge has stopped calling it")
            upstream.close()

    def _on_reply(self, reply: Reply) -> None:
        if isinstance(reply, Hello):
            url, is_new = self._peer.url, self._logged or reply.edge != self._logged_edge
            self._logged, self._logged_edge = "", reply.edge
            extra = fields(event="peer_up", peer=url, edge=reply.edge)
            level = logging.INFO if is_new else logging.DEBUG
            log.log(level, "sharing with %s at %s", reply.edge, url, extra=extra)
        elif isinstance(reply, Update):
            if reply.specs is not None:
                self._on_listing()
            self._runtime.report_soon()
