"""The one way to connect to a server, by any name and at any distance.

Servers' backlogs are short, and the kernel would try a dropped connection again only after seconds,
or after minutes if it was dropped half made. So to a server that is near we connect one at a time,
and try again ourselves. One that is far would be starved by that, and is left to the kernel.
"""

import asyncio
import errno
import os
import socket
import ssl
import struct
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any
from weakref import WeakSet

from edge_agent.transport.shortage import is_shortage
from edge_agent.transport.sockets import OUT, keep_alive, ready, shake_hands
from slotwise.config.values import Address

_CONNECT_SECONDS = 10.0  # on loopback there is no limit, since silence is only a full backlog
_NAME_SECONDS = 5.0
_NEAR_SECONDS = 0.002
_ACK_SECONDS = 3.0
_KIND = int(socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
_MADE = (0, errno.EISCONN)
_LAST_ACK_MS, _ROUND_TRIP_US = 56, 68  # where tcpi_last_ack_recv and tcpi_rtt stand in tcp_info


@dataclass
class _Place:
    family: int
    address: Any
    is_loopback: bool
    is_near: bool | None
    """None until a connection has shown it."""


class Dialer:
    def __init__(self, address: Address, tls: ssl.SSLContext | None = None) -> None:
        self._address, self._tls = address, tls
        self._places: list[_Place] = []  # the one that last answered is first
        self._known_until = 0.0
        self._door, self._looking = asyncio.Lock(), asyncio.Lock()
        self._far: WeakSet[socket.socket] = WeakSet()  # the connections to other machines
        self._askers = 0

    def try_now(self) -> socket.socket | None:
        """On loopback a connection is made within the call, unless the backlog is full."""
        if self._tls or self._door.locked() or monotonic() > self._known_until:
            return None
        if (place := self._places[0]).is_loopback:
            with suppress(OSError):  # `dial` will meet it too
                own = _begin(place)
                if own.connect_ex(place.address) in _MADE:
                    return own
                own.close()
        return None

    async def dial(self, *, plain: bool = False) -> socket.socket:
        """A socket that does not block. Raises OSError."""
        errors = []
        for place in await self._look_up():
            try:
                async with asyncio.timeout(None if place.is_loopback else _CONNECT_SECONDS):
                    own = await self._reach(place)
            except OSError as error:
                if is_shortage(error):
                    raise
                errors.append(error)
            else:
                self._places = sorted(self._places, key=lambda each: each is not place)
                if self._tls is not None and not plain:
                    own = await self._secure(own, self._tls)
                if not place.is_loopback:
                    self._far.add(own)
                return own
        raise min(errors, key=lambda error: not isinstance(error, ConnectionRefusedError))

    async def is_acknowledged(self) -> bool:
        """Whether the server's machine still answers on some connection that is open.

        A server with a full backlog takes no new connection, just as a suspended machine does. But
        its kernel still answers a keepalive, so one is sent on each connection.
        """
        if not (connections := [own for own in self._far if own.fileno() >= 0]):
            return False
        self._askers += 1
        for own in connections:
            keep_alive(own, 1, 1)
        try:
            await asyncio.sleep(_ACK_SECONDS)
        finally:
            self._askers -= 1
            if not self._askers:
                for own in self._far:
                    keep_alive(own, 1, 1, on=False)
        if any(own.fileno() < 0 for own in connections):  # it may have brought its answer meanwhile
            return True
        return any(_tcp_info(own, _LAST_ACK_MS) / 1e3 < _ACK_SECONDS for own in connections)

    async def _look_up(self) -> list[_Place]:
        async with self._looking:
            if monotonic() > self._known_until:
                try:
                    self._learn(await _resolve(self._address))
                except OSError:
                    if not self._places:  # otherwise the last answer stays in force
                        raise
                self._known_until = monotonic() + _NAME_SECONDS
        return self._places

    def _learn(self, found: dict[Any, int]) -> None:
        self._places = [place for place in self._places if found.pop(place.address, None)]
        for address, family in found.items():
            here = Address(address[0], 0).is_loopback or Address(address[0], 0).is_wildcard
            self._places.append(_Place(family, address, here, here or None))

    async def _reach(self, place: _Place) -> socket.socket:
        own, pause = None, 0.001
        async with nullcontext() if place.is_near is False else self._door:
            while own is None and place.is_near is not False:
                own = await _knock(place, pause if place.is_near else _CONNECT_SECONDS)
                pause = min(2 * pause, 0.05 if place.is_loopback else 0.25)
        while own is None:
            own = await _knock(place, _CONNECT_SECONDS)
        return own

    async def _secure(self, plain: socket.socket, tls: ssl.SSLContext) -> ssl.SSLSocket:
        with plain:  # which has no descriptor left, once it is wrapped
            own = tls.wrap_socket(plain, False, False, server_hostname=self._address.host)
        return await shake_hands(own, _CONNECT_SECONDS)


async def _resolve(address: Address) -> dict[Any, int]:
    """Each address with its family."""
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except (socket.gaierror, UnicodeError):
        socket.socket().close()  # with no descriptor, a resolver would deny the name
        found = await asyncio.get_running_loop().getaddrinfo(*address, type=socket.SOCK_STREAM)
    return {where: int(family) for family, _, _, _, where in found}


def _begin(place: _Place) -> socket.socket:
    own = socket.socket(place.family, _KIND, 0)
    if (code := own.connect_ex(place.address)) not in (0, errno.EINPROGRESS):
        own.close()
        # On loopback, that is how it says that our own ports are used up.
        spent = code == errno.EADDRNOTAVAIL and place.family == socket.AF_INET
        raise OSError(errno.ENOBUFS if spent else code, os.strerror(code))
    return own


async def _knock(place: _Place, seconds: float) -> socket.socket | None:
    """None if nothing has answered in that time."""
    own = _begin(place)
    try:
        if (code := _outcome(own, place)) == errno.EALREADY:
            await ready(own, OUT, seconds)
            code = _outcome(own, place)
    except BaseException:
        own.close()
        raise
    if code in _MADE:
        if not place.is_loopback:
            place.is_near = _tcp_info(own, _ROUND_TRIP_US) / 1e6 < _NEAR_SECONDS
        return own
    own.close()
    if code != errno.EALREADY:
        raise OSError(code, os.strerror(code))
    return None


def _outcome(own: socket.socket, place: _Place) -> int:
    """How a connection that has been begun stands, as an errno.

    An ICMP error that comes at once, as from a firewall's reject, leaves the socket connecting, and
    shows only in SO_ERROR.
    """
    code = own.connect_ex(place.address)
    if code == errno.EALREADY:
        return own.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) or code
    return code


def _tcp_info(own: socket.socket, at: int) -> int:
    """One of the kernel's own figures for a connection, to which a busy loop adds nothing."""
    info = own.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 72)
    return int(struct.unpack_from("I", info, at)[0])
