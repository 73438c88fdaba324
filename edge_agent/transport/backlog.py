"""What the kernel can tell of a client: how much it has yet to read, and whether it listens."""

import asyncio
import fcntl
import socket
import struct
from contextlib import suppress
from typing import NamedTuple

_NETLINK_SOCK_DIAG, _BY_FAMILY, _REQUEST = 4, 20, 1
_ANY = 0xFFFFFFFF
_UNREAD_AT, _INODE_AT = 16 + 56, 16 + 68  # behind the message's header; see sock_diag(7)
_SIOCOUTQNSD = 0x894B  # the bytes in a socket that have not been sent even once


class Backlog(NamedTuple):
    """The bytes that a client has yet to read."""

    unsent: int = 0
    """They wait on our side, since the client has no room for them."""
    unread: int = 0
    """They wait in the client's socket, which can be seen only if that is on this machine."""


def backlog_of(transport: asyncio.WriteTransport) -> Backlog:
    own, unsent = transport.get_extra_info("socket"), transport.get_write_buffer_size()
    with suppress(OSError, ValueError, TypeError):  # it may have been closed
        unsent += struct.unpack("i", fcntl.ioctl(own, _SIOCOUTQNSD, b"\0" * 4))[0]
        return Backlog(unsent, _of_other_end(own, _UNREAD_AT) or 0)
    return Backlog(unsent)


def is_still_held(own: socket.socket) -> bool:
    """Whether a program on this machine has the other end open, though it has closed its half."""
    return bool(_of_other_end(own, _INODE_AT))


def _of_other_end(own: socket.socket, at: int) -> int | None:
    with suppress(OSError, ValueError, struct.error):
        ends, family = (own.getpeername(), own.getsockname()), own.family
        hosts = [socket.inet_pton(family, end[0]) for end in ends]
        asked = struct.pack("BBxxI", family, socket.IPPROTO_TCP, _ANY)
        asked += struct.pack("!HH16s16s4xII", ends[0][1], ends[1][1], *hosts, _ANY, _ANY)
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        with socket.socket(socket.AF_NETLINK, kind, _NETLINK_SOCK_DIAG) as kernel:
            kernel.send(struct.pack("IHH8x", 16 + len(asked), _BY_FAMILY, _REQUEST) + asked)
            answer = kernel.recv(4096)
        # For an address that is not ours, it may answer with some listener on that port.
        if struct.unpack_from("H", answer, 4)[0] == _BY_FAMILY and answer[20:24] == asked[8:12]:
            return int(struct.unpack_from("I", answer, at)[0])
    return None
