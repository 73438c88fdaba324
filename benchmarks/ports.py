"""Ports for the programs that benchmarks and tests start."""

import random
import socket
from contextlib import suppress

_UNUSED = range(10_000, 20_000)  # by outgoing connections, and by the agents' services


def free_port() -> int:
    """A TCP port that is given to no other caller, in any process, until this process ends.

    Its program may listen only later, or restart. So the claim is the UDP port of that number.
    """
    for port in random.SystemRandom().sample(_UNUSED, 100):
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as claim:
            claim.bind(("127.0.0.1", port))
            socket.create_server(("127.0.0.1", port)).close()
            claim.detach()
            return port
    raise OSError("no port is free")
