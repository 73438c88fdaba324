"""Which service a call is for: by its port, its header, its authority, or its method."""

from collections.abc import Mapping, Sequence
from urllib.parse import unquote

from edge_agent.admission.directory import Directory, unknown_service, wrong_protocol
from edge_agent.grpc.call import Call
from edge_agent.transport import mismatch
from slotwise.config.service import ServiceConfig
from slotwise.refusals import Refusal

HEADER = "slotwise-service"


class Routes:
    def __init__(self, services: Mapping[str, ServiceConfig]) -> None:
        self._services = services
        own = {name: each for name, each in services.items() if each.protocol == "grpc"}
        self.directory = Directory(own)
        self.grpc_services = {word: name for name, s in own.items() for word in s.grpc_services}

    def named(self, call: Call) -> str | None:
        """Whatever its method. Raises Refusal."""
        call.withheld.add(HEADER)
        if not (word := call.stamp.service or call.headers.get(HEADER)):
            return self.directory.by_host(call.stamp.authority.encode())
        if name := self.directory.names.get(word) or self.directory.names.get(unquote(word)):
            return name
        if word not in self._services:
            raise unknown_service(word)
        raise wrong_protocol(word, self._services[word], mismatch.GRPC)

    def may_know(self, symbol: str, running: Sequence[str]) -> list[str]:
        """Whom to ask about it, in order: those of its package, and then any that is `running`."""
        found = self.grpc_services
        if name := found.get(symbol) or found.get(symbol.rpartition(".")[0]):
            return [name]
        near = [n for word, n in found.items() if symbol.startswith(f"{word.rpartition('.')[0]}.")]
        return list(dict.fromkeys([*(name for name in running if name in near), *near, *running]))


def unnamed(what: str) -> Refusal:
    ways = f"list it in a service's `grpc_services`, or send the header `{HEADER}: NAME`"
    message = f"{what[:200]!r} leads to no service; {ways}"
    mismatch.tell_once("no route", f"a gRPC call was refused: {message}")
    return Refusal("not_found", message)
