"""What the kernel can tell of a client: how much it has yet to read, and whether it listens."""

import fcntl
import socket
import struct
import termios
from contextlib import suppress

_NETLINK_SOCK_DIAG, _BY_FAMILY, _REQUEST = 4, 20, 1
_ANY = 0xFFFFFFFF
_UNREAD_AT, _INODE_AT = 16 + 56, 16 + 68  # behind the message's header; see sock_diag(7)
_LAST_DATA_AT = 52  # tcpi_last_data_recv, and then tcpi_last_ack_recv


def unsent(own: socket.socket) -> int:
    with suppress(OSError, ValueError):
        return int(struct.unpack("i", fcntl.ioctl(own, termios.TIOCOUTQ, b"\0" * 4))[0])
    return 0


def unread(own: socket.socket) -> int | None:
    """What waits in the other end's socket. None unless that is on this machine."""
    return _of_other_end(own, _UNREAD_AT)


def is_still_held(own: socket.socket) -> bool:
    """Whether a program on this machine has the other end open, though it has closed its half."""
    return bool(_of_other_end(own, _INODE_AT))


def pause_before_end(own: socket.socket) -> float:
    """For one that has just closed its half: the seconds between its last byte and that."""
    info = own.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _LAST_DATA_AT + 8)
    since_data, since_end = struct.unpack_from("II", info, _LAST_DATA_AT)
    return float(since_data - since_end) / 1000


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
