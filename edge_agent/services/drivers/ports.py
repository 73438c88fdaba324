"""A port for a service. It is claimed until the service has gone, which binds it only later."""

import random
import socket

from edge_agent.transport.shortage import is_shortage

# Below the range that the kernel gives outgoing connections, one of which could otherwise take the
# port while the service is loading.
_PORTS = range(20_000, 32_000)


class PortClaim:
    """An abstract socket holds it, so that the other agents of this network see the claim too."""

    def __init__(self, port: int) -> None:
        """Raises OSError."""
        self.port, self._socket = port, socket.socket(socket.AF_UNIX)
        try:
            self._socket.bind(f"\0slotwise-port-{port}")
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            self.release()
            raise

    def release(self) -> None:
        self._socket.close()


async def claim_port(wanted: int | None) -> PortClaim | None:
    """That one, or else any. None if it is taken."""
    for port in [wanted] if wanted else random.sample(_PORTS, 50):
        try:
            return PortClaim(port)
        except OSError as error:
            if is_shortage(error):
                raise
    return None
