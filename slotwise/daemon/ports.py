"""Listening sockets, and the descriptors that a busy program needs."""

import contextlib
import os
import resource
import socket

from slotwise.config.values import Address
from slotwise.errors import SlotwiseError

BACKLOG = 4096


def listen(address: Address) -> tuple[socket.socket, Address]:
    """A listening socket, and its address with the port filled in."""
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        listener = socket.create_server(tuple(address), family=family, backlog=BACKLOG)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise SlotwiseError(f"cannot listen on {address}: {reason}") from None
    except TypeError:  # how the library refuses a name that it cannot encode
        raise SlotwiseError(f"cannot listen on {address}: no such host") from None
    return listener, address._replace(port=listener.getsockname()[1])


def reachable(address: Address) -> Address:
    """How other machines would name an address that is being listened on."""
    return address._replace(host=socket.gethostname()) if address.is_wildcard else address


def raise_file_limit() -> int:
    """Every held request is a descriptor, and the usual soft limit is only 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 2**20 if hard == resource.RLIM_INFINITY else min(hard, 2**20)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]
