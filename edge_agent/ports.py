"""The ports that the edge file gives to services: each one's `listen`, and `grpc_listen`."""

import logging
import socket
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from edge_agent.transport.listener import Listener
from slotwise.config.edge import EdgeConfig
from slotwise.config.values import Address
from slotwise.daemon.logs import fields
from slotwise.daemon.ports import listen
from slotwise.errors import SlotwiseError

log = logging.getLogger(__name__)

Serve = Callable[[Callable[[], str], socket.socket], Coroutine[Any, Any, None]]
"""A protocol's front. It is told how to find the port's service, which a reload may change."""


class _Use(NamedTuple):
    protocol: str
    service: str
    """None is named on `grpc_listen`."""


_Key = tuple[Address, str]
"""The address as it is written, and with port 0, whose it is."""


@dataclass(slots=True)
class _Port:
    socket: socket.socket
    address: Address
    use: _Use
    listener: Listener | None = None
    logged: _Use | None = None

    def close(self) -> None:
        (self.listener or self.socket).close()


class Ports:
    def __init__(self) -> None:
        self._fronts: Mapping[str, Serve] = {}
        self._open: dict[_Key, _Port] = {}
        self._by_service: dict[str, Address] = {}

    def address_of(self, service: str) -> Address | None:
        """Its own, or for no service that of `grpc_listen`."""
        return self._by_service.get(service)

    def configure(self, config: EdgeConfig) -> None:
        """Opens and closes ports. Or it raises SlotwiseError, and they are as they were."""
        before = {key: port.use for key, port in self._open.items()}
        try:
            self._become(_wanted(config))
        except SlotwiseError:
            self._become(before)
            raise
        finally:
            self._accept()

    def serve(self, fronts: Mapping[str, Serve]) -> None:
        """By protocol. Until now, clients have waited in the backlog."""
        self._fronts = fronts
        self._accept()

    def close(self) -> None:
        """Connections that have become requests stay open."""
        self._become({})

    def _become(self, wanted: Mapping[_Key, _Use]) -> None:
        leaving = [key for key in self._open if key not in wanted]
        for key in [key for key in wanted if key not in self._open]:
            for old in leaving:  # the same port on another host would be in the way
                if old in self._open and old[0].port == key[0].port != 0:
                    self._open.pop(old).close()
            self._open[key] = _Port(*listen(key[0]), wanted[key])
        for key in filter(self._open.__contains__, leaving):
            self._open.pop(key).close()
        for key, port in self._open.items():
            port.use = wanted[key]
        self._by_service = {port.use.service: port.address for port in self._open.values()}

    def _accept(self) -> None:
        for port in self._open.values() if self._fronts else ():
            if port.listener is None:
                port.listener = Listener(port.socket, partial(self._serve, port))
            if port.logged != port.use:
                port.logged = port.use
                whose = port.use.service or "the gRPC services"
                extra = fields(event="listening", service=port.use.service, port=port.address.port)
                log.info("%s: %s on %s", whose, port.use.protocol, port.address, extra=extra)

    def _serve(self, port: _Port, client: socket.socket) -> Coroutine[Any, Any, None]:
        return self._fronts[port.use.protocol](lambda: port.use.service, client)


def _wanted(config: EdgeConfig) -> dict[_Key, _Use]:
    uses = [(s.listen, _Use(s.protocol, name)) for name, s in config.services.items() if s.listen]
    return {
        (address, "" if address.port else use.service): use
        for address, use in [(config.grpc_listen, _Use("grpc", "")), *uses]
        if address is not None
    }
