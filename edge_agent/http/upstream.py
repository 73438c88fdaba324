"""The connections to one run of a service, to an origin, or to a peer.

Real servers are less tidy than the protocol, in three ways that this allows for.

- They close connections that they offered to keep. So a kept one goes only to a request that may
  be sent again.
- Their backlogs are short, and the kernel would try a dropped connection again only after seconds.
  So on loopback we connect one at a time, and try again ourselves.
- They may serve a few connections at a time, or one. So while a new connection waits for its first
  answer, kept ones are closed, one by one.
"""

import asyncio
import errno
import os
import resource
import socket
import ssl
from contextlib import suppress
from time import monotonic

from yarl import URL

from edge_agent.http.connection import ASKED, IDLE, Connection
from slotwise.config.values import Address

_KEEP_SECONDS, _KEEP_PEER_SECONDS = 1.0, 30.0
# A new connection waits this long before a kept one gives way: at once if the server has never been
# seen to serve more than it does now, and otherwise only in case that has changed.
_GIVE_WAY_SECONDS, _DOUBT_SECONDS = 0.005, 0.25
_CONNECT_SECONDS = 10.0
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
        self.answered = False
        """Set whenever an answer begins."""
        self.address = (url.raw_host or "", url.port or 80)
        self._tls = (peer or ssl.create_default_context()) if url.scheme == "https" else None
        self._local = self._tls is None and self.address[0] == "127.0.0.1"
        self.own_host = own_host or self.is_peer or not Address(*self.address).is_loopback
        self._relayed, self._closed = relayed, False
        self._kept: dict[Connection, float] = {}  # since when; the newest is last
        self._new: dict[Connection, float] = {}  # not yet answered; the oldest is first
        self._gave_way_at = 0.0
        self._most_served = 0
        self._sweeper: asyncio.TimerHandle | None = None
        self._door, self._news = asyncio.Lock(), asyncio.Event()
        # Only so that a released backlog cannot use up the descriptors.
        self._room = asyncio.Semaphore(max(resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4, 64))
        self._connections: set[Connection] = set()

    @property
    def awaited(self) -> bool:
        """Whether some request is waiting for its answer to begin."""
        return any(each.state is ASKED for each in self._connections)

    def kept(self) -> Connection | None:
        """Give a connection from here, or from `connect`, back to `keep`, or else close it."""
        return self._kept.popitem()[0] if self._kept else None

    def keep(self, connection: Connection) -> None:
        connection.listener, connection.state, now = None, IDLE, monotonic()
        if self._closed or connection.blocked or (self._new and self._gives_way(now)):
            connection.close()
            return
        self._kept[connection] = now
        if self._sweeper is None:
            self._sweep()

    async def connect(self) -> Connection:
        """Raises OSError."""
        own = None
        await self._room.acquire()
        try:
            if self._local:
                async with self._door:
                    own = await self._knock()
                    connection = self._register(own)
            else:
                connection = self._register(None)
        except BaseException:
            self._room.release()
            raise
        try:
            connect = asyncio.get_running_loop().create_connection
            if own is not None:
                await connect(lambda: connection, sock=own)
            else:
                async with asyncio.timeout(_CONNECT_SECONDS):
                    await connect(lambda: connection, *self.address, ssl=self._tls)
        except BaseException:
            self._forget(connection)
            raise
        return connection

    def close(self) -> None:
        self._closed = True
        self._sweep()

    def _register(self, own: socket.socket | None) -> Connection:
        connection = Connection(own, self._heard, self._forget)
        self._connections.add(connection)
        self._new[connection] = monotonic()
        if self._kept:
            self._sweep()
        return connection

    async def _knock(self) -> socket.socket:
        """On loopback, a connection is made within the call, unless the backlog is full."""
        while self._relayed and (wait := self._unseen_until() - monotonic()) > 0:
            self._news.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(wait):
                    await self._news.wait()
        pause = 0.001
        while True:
            own = socket.socket(socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
            try:
                own.connect_ex(self.address)
                code = own.connect_ex(self.address)
                if code == errno.EALREADY:
                    await asyncio.sleep(pause)
                    code = own.connect_ex(self.address)
            except BaseException:
                own.close()
                raise
            if code in (0, errno.EISCONN):
                return own
            own.close()
            if code != errno.EALREADY:
                raise OSError(code, os.strerror(code))
            pause = min(2 * pause, 0.05)

    def _unseen_until(self) -> float:
        newest = reversed(self._new.values())
        times = [at for _, at in zip(range(_UNSEEN), newest, strict=False)]
        return times[-1] + _UNSEEN_SECONDS if len(times) == _UNSEEN else 0.0

    def _heard(self, connection: Connection) -> None:
        self.answered = True
        if connection in self._new:
            del self._new[connection]
            self._news.set()
            self._most_served = max(self._most_served, len(self._connections) - len(self._new))

    def _forget(self, connection: Connection) -> None:
        if connection in self._connections:
            self._connections.remove(connection)
            self._kept.pop(connection, None)
            self._new.pop(connection, None)
            self._room.release()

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
                pause = (
                    _GIVE_WAY_SECONDS if self._new and not self.is_peer else self._keep_seconds / 4
                )
                self._sweeper = asyncio.get_running_loop().call_later(pause, self._sweep)
                break
            del self._kept[connection]
            connection.close()
