"""The connections to one run of a service, to an origin, or to a peer.

Real servers are less tidy than the protocol, in three ways that this allows for.

- They close connections that they offered to keep. So a kept one goes only to a request that may
  be sent again, or whose body is held back: see `expectation`.
- Behind a port proxy their backlogs are hidden from the dialer. So only a few connections at a
  time are on their way through one.
- They may serve a few connections at a time, or one. So while a new connection waits for its first
  answer, kept ones are closed, one by one.
"""

import asyncio
import resource
import socket
import ssl
from itertools import islice
from time import monotonic

from yarl import URL

from edge_agent.http.connection import Connection
from edge_agent.http.expectation import Expectation
from edge_agent.transport.dialer import Dialer
from edge_agent.transport.sockets import SocketTransport, keep_alive
from slotwise.config.values import Address
from slotwise.daemon.tasks import wait_for

_KEEP_SECONDS, _KEEP_PEER_SECONDS = 1.0, 30.0
# A new connection waits this long before a kept one gives way: at once if the server has never been
# seen to serve more than it does now, and otherwise only in case that has changed.
_GIVE_WAY_SECONDS, _DOUBT_SECONDS = 0.005, 0.25
_UNSEEN = 4  # connections that may be on their way through a port proxy...
_UNSEEN_SECONDS = 0.05  # ...each until it is answered, or for this long


class Upstream:
    def __init__(
        self,
        base: str,
        *,
        relayed: bool = False,
        own_host: bool = False,
        peer: ssl.SSLContext | None = None,
    ) -> None:
        """If `relayed`, a port proxy accepts for the server, and so hides a full backlog.

        One with an `own_host`, or off loopback, is not sent the client's Host. If it is another
        agent, `peer` says whom to trust over TLS.
        """
        self.is_peer = peer is not None
        self._keep_seconds = _KEEP_PEER_SECONDS if self.is_peer else _KEEP_SECONDS
        url = URL(base)
        self.path = url.raw_path.rstrip("/").encode()
        self.host = (url.host_port_subcomponent or "").encode()
        self.patience: float | None = None
        """For a new connection, if it is to be less than the dialer's own."""
        self.answered = False
        """Set whenever an answer begins."""
        self.server_errors = 0
        """The answers with a status of 500 or more."""
        self.address = Address(url.raw_host or "", url.port or 80)
        tls = (peer or ssl.create_default_context()) if url.scheme == "https" else None
        self.dialer = Dialer(self.address, tls)
        self.own_host = own_host or self.is_peer or not self.address.is_loopback
        self._relayed, self._closed = relayed and self.address.is_loopback, False
        self._kept: dict[Connection, float] = {}  # since when; the newest is last
        self._new: dict[Connection, float] = {}  # not yet answered; the oldest is first
        self.expectation = Expectation()
        self._gave_way_at = 0.0
        self._most_served = 0
        self._sweeper: asyncio.TimerHandle | None = None
        self._queue, self._changed = asyncio.Lock(), asyncio.Event()
        # Only so that a released backlog cannot use up the descriptors.
        self._most = max(resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4, 64)
        self._connections: set[Connection] = set()

    @property
    def awaited(self) -> bool:
        """Whether some request is waiting for its answer to begin."""
        return any(each.listener is not None and not each.heard for each in self._connections)

    def kept(self) -> Connection | None:
        """Give a connection from here, or from `connect`, back to `keep`, or else close it."""
        return self._kept.popitem()[0] if self._kept else None

    def keep(self, connection: Connection) -> None:
        connection.listener, now = None, monotonic()
        if self._closed or connection.blocked or (self._new and self._gives_way(now)):
            connection.close(flush=True)
            return
        self._kept[connection] = now
        if self._sweeper is None:
            self._sweep()

    def connect_now(self) -> Connection | None:
        """As `connect`, if that would not have to wait."""
        if self._queue.locked() or self._pause() > 0 or (own := self.dialer.try_now()) is None:
            return None
        self._adopt(own, connection := self._register())
        return connection

    async def connect(self, *, queues: bool = True) -> Connection:
        """Raises OSError. A probe skips our own queue, in which it could time out."""
        if queues:
            async with self._queue:
                while (pause := self._pause()) > 0:
                    self._changed.clear()
                    await wait_for(self._changed, pause)
        connection = self._register()
        try:
            async with asyncio.timeout(self.patience):
                own = await self.dialer.dial()
            self._adopt(own, connection)
        except BaseException:
            self._forget(connection)
            raise
        return connection

    def close(self) -> None:
        self._closed = True
        self._sweep()

    def _adopt(self, own: socket.socket, connection: Connection) -> None:
        if self.is_peer:
            keep_alive(own)
        SocketTransport(own, connection)

    def _register(self) -> Connection:
        connection = Connection(self._heard, self._forget)
        self._connections.add(connection)
        self._new[connection] = monotonic()
        if self._kept:
            self._sweep()
        return connection

    def _pause(self) -> float:
        """How long a new connection must wait, unless another is answered or closed first."""
        if len(self._connections) >= self._most:
            return 1.0
        if not self._relayed or len(self._new) < _UNSEEN:
            return 0.0
        since = next(islice(reversed(self._new.values()), _UNSEEN - 1, None))
        return since + _UNSEEN_SECONDS - monotonic()

    def _heard(self, connection: Connection) -> None:
        self.answered = True
        if connection in self._new:
            del self._new[connection]
            self._changed.set()
            self._most_served = max(self._most_served, len(self._connections) - len(self._new))

    def _forget(self, connection: Connection) -> None:
        if connection in self._connections:
            self._connections.remove(connection)
            self._kept.pop(connection, None)
            self._new.pop(connection, None)
            self._changed.set()

    def _gives_way(self, now: float) -> bool:
        if self.is_peer:
            return False
        waiting_since = next(iter(self._new.values()), now)
        full = len(self._connections) - len(self._new) >= self._most_served
        patience = _GIVE_WAY_SECONDS if full else _DOUBT_SECONDS
        if now - max(waiting_since, self._gave_way_at) < patience:
            return False
        self._gave_way_at = now
        return True

    def _sweep(self) -> None:
        if self._sweeper is not None:
            self._sweeper.cancel()
        now, self._sweeper = monotonic(), None
        for connection, since in list(self._kept.items()):
            if not (self._closed or now > since + self._keep_seconds or self._gives_way(now)):
                may_give_way = self._new and not self.is_peer
                pause = _GIVE_WAY_SECONDS if may_give_way else self._keep_seconds / 4
                self._sweeper = asyncio.get_running_loop().call_later(pause, self._sweep)
                break
            del self._kept[connection]
            connection.close(flush=True)  # a hasty answer may have overtaken the body
