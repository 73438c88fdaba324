"""Reserves a port for a service, which binds it only some time after its start."""

import random
import socket

from edge_agent.transport.shortage import is_shortage

# Below the range that the kernel gives outgoing connections, one of which could otherwise take the
# port while the service is loading.
_PORTS = range(20_000, 32_000)


async def reserve_port(wanted: int | None) -> tuple[int, socket.socket] | None:
    """Reserves the wanted port, or any if none is. Returns None if it is taken.

    The reservation is an abstract socket, so that other agents see it too. Close that to end it.
    """
    for port in [wanted] if wanted else random.sample(_PORTS, 50):
        reservation = socket.socket(socket.AF_UNIX)
        try:
            reservation.bind(f"\0slotwise-port-{port}")
            socket.create_server(("127.0.0.1", port)).close()
            return port, reservation
        except OSError as error:
            reservation.close()
            if is_shortage(error):
                raise
    return None
