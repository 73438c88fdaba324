"""The lists of models: what there is, here and at peers, and what is loaded."""

from collections.abc import Iterator
from enum import IntEnum
from itertools import filterfalse
from typing import Any

from edge_agent.admission.admission import Admission
from edge_agent.admission.directory import unknown_service
from edge_agent.front.pages import service_list
from edge_agent.http.messages import RequestHead
from edge_agent.http.replies import JSON, Reply, json_reply
from edge_agent.models.cards import Card, Cards, is_count
from edge_agent.models.names import Names
from edge_agent.runtime.runtime import Runtime
from edge_agent.services.addresses import is_down
from slotwise.config.json_values import merged, to_json
from slotwise.scheduling import phases
from slotwise.scheduling.phases import Phase
from slotwise.sharing.choices import is_known_down
from slotwise.wire.updates import Listing


class Status(IntEnum):
    """llama.cpp's words. Of several copies, the highest counts."""

    UNLOADED = 0
    SLEEPING = 1
    LOADING = 2
    LOADED = 3


_STATUSES = {
    **dict.fromkeys((phases.RUNNING, phases.DRAINING), Status.LOADED),
    **dict.fromkeys(phases.COMING, Status.LOADING),
    **dict.fromkeys((phases.FALLING_ASLEEP, phases.ASLEEP), Status.SLEEPING),
    **dict.fromkeys((phases.PAUSING, phases.PAUSED), Status.SLEEPING),
}
_RUNNING_STATES = {Status.LOADED: "ready", Status.LOADING: "starting"}  # llama-swap's words


def _status(phase: Phase, *, is_awaited: bool) -> Status:
    """To a client that has asked for a load, `unloaded` would mean that it had failed."""
    return max(_STATUSES.get(phase, Status.UNLOADED), Status(Status.LOADING * is_awaited))


class Catalogue:
    def __init__(self, runtime: Runtime, admission: Admission, cards: Cards) -> None:
        self._runtime, self._admission, self._cards = runtime, admission, cards

    def status(self, name: str) -> Status:
        runtime, router = self._runtime, self._runtime.router
        found = [Status.UNLOADED]
        if (config := runtime.config.services.get(name)) is not None:
            copies = runtime.scheduler.by_name[name].replicas
            up = filterfalse(is_down, copies)
            found += (_status(each.phase, is_awaited=bool(each.queue)) for each in up)
            found += [Status.LOADED] * (config.always_there and not copies[0].failures)
        if runtime.config.peers and (config is None or config.is_shared):
            others = (c for c in router.cluster.of(name) if c.view is not router.cluster.own)
            states = (copy.state for copy in others if not is_known_down(copy))
            found += (_status(each.phase, is_awaited=bool(each.wanted)) for each in states)
        return max(found)

    def models(self, names: Names) -> Reply:
        shown = set(self._services(unlisted=False))
        words = [word for word, model in names.models.items() if model.service in shown]
        words += (word for word in names.choices if self._reachable(names, word))
        entries = [self._entry(names, word) for word in words]
        return Reply(200, to_json({"object": "list", "data": entries}).encode(), JSON)

    def model(self, names: Names, word: str) -> Reply:
        """Raises HttpError."""
        if not self._reachable(names, word):
            raise unknown_service(word)
        return Reply(200, to_json(self._entry(names, word)).encode(), JSON)

    def running(self) -> Reply:
        listed = self._admission.directory.listed
        running = [
            {"model": name, "state": state, "name": name, "description": listed[name].description}
            for name in self._services(unlisted=True)
            if (state := _RUNNING_STATES.get(self.status(name)))
        ]
        return json_reply({"running": running})

    def page(self, head: RequestHead) -> Reply:
        directory, config = self._admission.directory, self._runtime.config
        listed = {name: directory.listed[name] for name in self._services(unlisted=False)}
        _, colon, port = head.text(b"host").rpartition(":")
        return service_list(config.name, listed, self._whereabouts, (colon + port) * port.isdigit())

    def _whereabouts(self, name: str) -> str:
        runtime = self._runtime
        own = runtime.scheduler.by_name[name].foremost if name in runtime.config.services else None
        if (own is None or not own.placed) and (holders := runtime.router.holders(name)):
            return f"{holders[0].state.phase.value} on {holders[0].view.name}"
        return "stopped" if own is None else "down" if is_down(own) else own.phase.value

    def _is_reachable(self, name: str) -> bool:
        runtime = self._runtime
        if (config := runtime.config.services.get(name)) is not None:
            return config.is_http
        return runtime.router.is_listed_by_a_peer(name)

    def _services(self, *, unlisted: bool) -> Iterator[str]:
        for name, each in self._admission.directory.listed.items():
            if (unlisted or not each.model_keys.unlisted) and self._is_reachable(name):
                yield name

    def _reachable(self, names: Names, word: str) -> list[str]:
        return [each.service for each in names.behind(word) if self._is_reachable(each.service)]

    def _entry(self, names: Names, word: str) -> dict[str, Any]:
        services = self._reachable(names, word)
        status = max(map(self.status, services))
        entry: dict[str, Any] = {
            "id": word,
            "object": "model",
            "status": {"value": status.name.lower()},
        }
        usual = {"id": word, "object": "model", "created": 0, "owned_by": "slotwise"}
        if word in names.choices:
            return usual | _in_common(list(map(self._about, services))) | entry
        own = self._runtime.scheduler.by_name.get(services[0])
        if (
            status is Status.UNLOADED
            and own
            and (own in self._runtime.journal.down or is_down(own.first))
        ):
            entry["status"]["failed"] = True
        return usual | self._about(services[0]) | entry

    def _about(self, name: str) -> Card:
        listed = self._admission.directory.listed[name]
        listings = (edge.get(name) for edge in self._admission.directory.edges[1:])
        card = self._cards.of.get(name) or next(
            (x.card for x in listings if isinstance(x, Listing) and x.card), {}
        )
        about = {"description": listed.description} if listed.description else {}
        given = listed.model_keys.metadata
        if "context_length" in given:  # clients read the one or the other
            given = merged({"meta": {"n_ctx": given["context_length"]}}, given)
        return {**about, **merged(dict(card), given)}


def _in_common(cards: list[Card]) -> Card:
    """A request to a choice can count on only the shortest context."""
    lengths = [each.get("context_length") for each in cards]
    if not all(map(is_count, lengths)):
        return {}
    least = min(map(str, lengths), key=int)
    return {"context_length": int(least), "meta": {"n_ctx": int(least)}}
