"""How much a client has yet to read, as far as the kernel can tell."""

import fcntl
import socket
import struct
import termios
from contextlib import suppress

_NETLINK_SOCK_DIAG, _BY_FAMILY, _REQUEST = 4, 20, 1
_ANY = 0xFFFFFFFF
_UNREAD_AT = 16 + 56  # idiag_rqueue, behind the message's header; see sock_diag(7)


def unsent(own: socket.socket) -> int:
    with suppress(OSError, ValueError):
        return int(struct.unpack("i", fcntl.ioctl(own, termios.TIOCOUTQ, b"\0" * 4))[0])
    return 0


def unread(own: socket.socket) -> int | None:
    """What waits in the other end's socket. None unless that is on this machine."""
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
            return int(struct.unpack_from("I", answer, _UNREAD_AT)[0])
    return None
