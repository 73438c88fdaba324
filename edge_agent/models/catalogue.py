"""The lists of models: what there is, here and at peers, and what is loaded."""

from collections.abc import AsyncIterator
from enum import IntEnum
from typing import Any

from edge_agent.admission.admission import Admission
from edge_agent.admission.directory import unknown_service
from edge_agent.front.pages import service_list
from edge_agent.http.messages import RequestHead
from edge_agent.http.replies import JSON, Reply, json_reply
from edge_agent.models.loading import Loading
from edge_agent.models.metadata import OF_ITS_FILE, OF_ITS_TEMPLATE, MetadataCache, is_count
from edge_agent.models.names import Names
from edge_agent.status.edge import EdgeStatus
from slotwise.config.json_values import merged, to_json
from slotwise.config.listings import Listed
from slotwise.daemon.tasks import paced
from slotwise.scheduling import phases
from slotwise.scheduling.phases import UNPLACED, Phase


class Status(IntEnum):
    """A model's status, in llama.cpp's words. Of its replicas' statuses, the highest counts."""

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
    """One that waits for a slot is `loading`: a client takes `unloaded` for a failed load."""
    return max(_STATUSES.get(phase, Status.UNLOADED), Status(Status.LOADING * is_awaited))


class Catalogue:
    def __init__(
        self, edge: EdgeStatus, admission: Admission, metadata: MetadataCache, loading: Loading
    ) -> None:
        self._loading = loading
        self._edge, self._admission, self._metadata_cache = edge, admission, metadata

    def status(self, name: str) -> Status:
        remote = self._edge.cluster.replicas(name)
        found = [_status(each.phase, is_awaited=each.is_awaited) for each in remote]
        found += [Status.LOADING] * self._loading.is_under_way(name)  # a peer may not show it yet
        config = self._edge.config.services.get(name)
        if config is not None and not (own := self._edge.service(name)).is_down:
            found += (_status(phase, is_awaited=own.queued > 0) for phase in own.phases)
            found += [Status.LOADED] * config.always_there
        return max(found, default=Status.UNLOADED)

    async def words(self, names: Names) -> list[str]:
        """Those that are listed."""
        shown = {name async for name, _ in self._services(names, unlisted=False)}
        words = (word for word, name in names.directory.models.items() if name in shown)
        return [*(word for word in words if word not in names.choices), *names.choices]

    def services_behind(self, names: Names, word: str) -> list[str]:
        """Those that a request could reach."""
        return [each.service for each in names.behind(word) if self._is_reachable(each.service)]

    async def statuses(self, names: Names) -> dict[str, Status]:
        return {
            word: max(map(self.status, services))
            async for word in paced(await self.words(names))
            if (services := self.services_behind(names, word))
        }

    async def models(self, names: Names) -> Reply:
        entries = [self._entry(names, word) async for word in paced(await self.words(names))]
        data = ",".join(filter(None, entries))
        return Reply(200, f'{{"object":"list","data":[{data}]}}'.encode(), JSON)

    async def model(self, names: Names, word: str) -> Reply:
        """Raises HttpError."""
        if not (entry := self._entry(names, word)):
            raise unknown_service(word)
        return Reply(200, entry.encode(), JSON)

    async def running(self, names: Names) -> Reply:
        running = [
            {"model": name, "state": state, "name": name, "description": listed.description}
            async for name, listed in self._services(names, unlisted=True)
            if (state := _RUNNING_STATES.get(self.status(name)))
        ]
        return json_reply({"running": running})

    async def page(self, names: Names, head: RequestHead) -> Reply:
        listed = {name: each async for name, each in self._services(names, unlisted=False)}
        where = {name: self._whereabouts(name) async for name in paced(listed)}
        _, colon, port = head.text(b"host").rpartition(":")
        suffix = (colon + port) * port.isdigit()
        return service_list(self._edge.config.name, listed, where.__getitem__, suffix)

    def _whereabouts(self, name: str) -> str:
        own = self._edge.service(name) if name in self._edge.config.services else None
        for each in () if own and own.placed else self._edge.cluster.replicas(name):
            if each.is_awaited or each.phase not in UNPLACED:
                return f"{each.phase.value} on {each.edge}"
        return own.phase_in_words if own else "stopped"

    def _is_reachable(self, name: str) -> bool:
        config = self._edge.config.services.get(name)
        return bool(self._edge.cluster.replicas(name)) if config is None else config.is_http

    async def _services(self, names: Names, *, unlisted: bool) -> AsyncIterator[tuple[str, Listed]]:
        async for name, listed in paced(names.directory.listed.items()):
            if (unlisted or not listed.model_keys.unlisted) and self._is_reachable(name):
                yield name, listed

    def _entry(self, names: Names, word: str) -> str:
        """The model's JSON. Empty if the word leads to no service that a request could reach."""
        if not (services := self.services_behind(names, word)):
            return ""
        status = max(map(self.status, services))
        state: dict[str, object] = {"value": status.name.lower()}
        metadata = [self.metadata(name) for name in services]
        if word in names.choices:
            metadata = [_in_common(metadata)]
        elif status is Status.UNLOADED and self._has_failed(services[0]):
            state["failed"] = True
        for key in (OF_ITS_FILE, OF_ITS_TEMPLATE):
            metadata[0].pop(key, None)
        fixed = {"id": word, "object": "model"}
        defaults = {"created": 0, "owned_by": "slotwise"}
        return to_json(fixed | defaults | metadata[0] | fixed | {"status": state})

    def _has_failed(self, name: str) -> bool:
        if name in self._edge.config.services:
            return self._edge.service(name).has_failed
        return any(each.has_failed for each in self._edge.cluster.replicas(name))

    def metadata(self, name: str) -> dict[str, Any]:
        """What the model has said of itself, overridden by what the edge file says of it."""
        listed = self._admission.directory.listed[name]
        learned = {**self._edge.cluster.metadata(name), **self._metadata_cache.of.get(name, {})}
        about = {"description": listed.description} if listed.description else {}
        given = listed.model_keys.metadata
        if "context_length" in given:  # clients read the one or the other
            given = merged({"meta": {"n_ctx": given["context_length"]}}, given)
        return {**about, **merged(dict(learned), given)}


def _in_common(metadata: list[dict[str, Any]]) -> dict[str, Any]:
    """A request to a choice can count on only the shortest context."""
    lengths = [each.get("context_length") for each in metadata]
    if not all(map(is_count, lengths)):
        return {}
    least = min(map(str, lengths), key=int)
    return {"context_length": int(least), "meta": {"n_ctx": int(least)}}
