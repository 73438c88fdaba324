"""This agent among its peers: whom it calls, and whose calls it takes."""

import asyncio
import logging
from collections.abc import Callable
from time import monotonic

from edge_agent.http.exchange import Exchange
from edge_agent.http.replies import HttpError
from edge_agent.peers.frames import FAMILY, PROTOCOL
from edge_agent.peers.link import PeerLink
from edge_agent.peers.server import Obey, PeerServer
from edge_agent.peers.trust import Trust
from edge_agent.runtime.runtime import Runtime
from slotwise.config.values import Address
from slotwise.daemon.credentials import presented_secret
from slotwise.daemon.logs import fields
from slotwise.limits import MAX_PEERS
from slotwise.sharing.peers import Peer

log = logging.getLogger(__name__)

_PROXIED = (b"origin", b"forwarded", b"x-forwarded-for", b"x-real-ip", b"via")


class Group:
    def __init__(
        self, runtime: Runtime, trust: Trust, obey: Obey, on_listing: Callable[[], None]
    ) -> None:
        """`on_listing` is called when a peer has listed its services anew."""
        self._runtime, self._node, self.trust = runtime, runtime.node, trust
        self._obey, self._on_listing = obey, on_listing
        self._links: dict[Peer, PeerLink] = {}
        self._warnings: dict[Peer, str] = {}

    @property
    def _servers(self) -> list[PeerServer]:
        return [caller.connection for caller in self._node.callers.open]

    def configure(self, trust: Trust) -> None:
        """Calls the peers that the node now has."""
        self.trust, listed = trust, self._node.peers.by_url.values()
        for peer in self._links.keys() - listed:
            log.info("the peer %s is no longer listed", peer.url)
            self._links.pop(peer).task.cancel()
        for peer in listed:
            if peer not in self._links:
                self._links[peer] = PeerLink(self._runtime, peer, lambda: self.trust, self._listed)
            self._links[peer].retry.set()
        for server in self._servers:
            if not (listed and trust.accepts(server.secret, on_loopback=True)):
                server.end()
        self._warn_of_keys()

    def _listed(self) -> None:
        self._warn_of_keys()
        self._on_listing()

    def _warn_of_keys(self) -> None:
        for peer in self._node.peers.others:
            warning = self._node.peers.warning_of(peer)
            if warning and warning != self._warnings.get(peer):
                log.warning("%s", warning, extra=fields(event="peer_keys", peer=peer.url))
            self._warnings[peer] = warning

    def takes_call(self, exchange: Exchange) -> bool:
        """Whether an upgrade asks for the peers' stream. Raises HttpError if it may not have it."""
        head = exchange.head
        if not head.upgrade.lower().startswith(FAMILY):
            return False
        secret = presented_secret(head.text(b"authorization"))
        direct = not any(name in head.fields for name in _PROXIED)
        local = direct and Address(exchange.client.address.decode(), 0).is_loopback
        if not self._links:
            raise HttpError(403, "peer_unwanted", "that edge lists no peers")
        if not self.trust.accepts(secret, on_loopback=local):
            raise HttpError(401, "peer_token", "the peer token is missing or wrong")
        if head.upgrade != PROTOCOL:
            raise HttpError(400, "peer_version", f"that edge speaks only {PROTOCOL.decode()}")
        if self._runtime.scheduler.closing:
            raise HttpError(503, "peer_closing", "that edge is shutting down")
        if len(self._servers) >= 2 * MAX_PEERS:  # a dead stream may linger beside a new one
            raise HttpError(503, "peer_limit", f"at most {MAX_PEERS} edges can share")
        PeerServer(self._runtime, exchange, secret, self._obey)
        for link in self._links.values():  # it may be one that was lost
            link.retry.set()
        return True

    async def await_granted(self) -> None:
        """Until every request that a peer has a lease for has come, or its lease has lapsed."""
        while self._node.callers.granted:
            await asyncio.sleep(0.02)

    def stop_hosting(self) -> None:
        self._node.publish(monotonic())  # or peers would go on counting what has just stopped
        for server in self._servers:
            server.end()

    async def close(self) -> None:
        tasks = [link.task for link in self._links.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
