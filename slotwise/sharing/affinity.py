"""Which copy each client last used. Every edge keeps this, so a client may enter at any."""

from collections.abc import Mapping

from slotwise.limits import MAX_CLIENTS
from slotwise.sharing.updates import Binding


class Affinity:
    def __init__(self) -> None:
        self.bindings: dict[str, Binding] = {}
        """By a hash of the client and the service. The one least lately used is first."""
        self._unpublished: set[str] = set()

    def tag_of(self, client: str) -> str:
        binding = self.bindings.get(client)
        return "" if binding is None else binding.tag

    def bind(self, client: str, tag: str, now: float) -> bool:
        """Returns whether that is news."""
        if is_news := self.tag_of(client) != tag:
            self._unpublished.add(client)
        if is_news or tag:
            self._put(client, Binding(tag, now))
        return is_news

    def hear(self, bindings: Mapping[str, Binding]) -> None:
        for client, binding in bindings.items():
            if (known := self.bindings.get(client)) is None or known.at < binding.at:
                self._put(client, binding)

    def update(self) -> dict[str, Binding]:
        unpublished, self._unpublished = self._unpublished, set()
        return {client: self.bindings[client] for client in sorted(unpublished)}

    def _put(self, client: str, binding: Binding) -> None:
        self.bindings.pop(client, None)
        self.bindings[client] = binding
        if len(self.bindings) > MAX_CLIENTS:
            del self.bindings[oldest := next(iter(self.bindings))]
            self._unpublished.discard(oldest)
