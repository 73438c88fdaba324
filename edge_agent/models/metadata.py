"""What each service last said of itself in its own list of models, and what its file says.

A service is asked only while it runs, and only once the model API has shown an interest in it.
"""

import asyncio
import math
import re
from dataclasses import dataclass
from time import monotonic
from typing import Any

from edge_agent.http import probe
from edge_agent.memory.store import launch_of
from edge_agent.models.model_files import abilities_in, describe_files
from edge_agent.runtime.runtime import Runtime
from edge_agent.services.description_file import DescriptionFile
from edge_agent.services.drivers.served import ServedDriver
from slotwise.config.json_values import Bare, merged, object_in, to_json
from slotwise.config.llama_server import longest_input
from slotwise.daemon.tasks import log_failure
from slotwise.scheduling.services import Replica

Metadata = dict[str, Any]
OF_ITS_FILE, OF_ITS_TEMPLATE = "model_file", "template_can"
"""The keys of what `model_files` found. They are told to peers, and are in no list of models."""

_ASK_SECONDS, _REFRESH_SECONDS = 5.0, 1.0
_AGAIN_SECONDS = 60.0  # for one that did not answer, or whose runs we do not see
_LONGEST_ANSWER, _LONGEST_KEPT, _DEEPEST = 1 << 20, 4096, 4
_CONTEXT = ("context_length", "context_window", "max_context_length", "max_model_len")
_KEPT = (*_CONTEXT, "meta", "architecture", "capabilities", "supported_parameters")
_HARMLESS = re.compile(r"[\w+> -]{1,32}")  # so no path, and no file's name
_MODALITIES = {"vision": "image", "audio": "audio"}


@dataclass(slots=True)
class _Fetch:
    driver: ServedDriver
    task: asyncio.Task[None]
    again_at: float


class MetadataCache:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._file = DescriptionFile("models", runtime.config.name)
        self._asked: dict[Replica, _Fetch] = {}
        self._of_files: dict[str, Metadata] = {}
        self._reading: asyncio.Task[None] | None = None
        self.of: dict[str, Metadata] = {}

    def configure(self) -> None:
        """At boot and after each reload."""
        self._recall()
        if self._reading is not None:
            self._reading.cancel()
        self._reading = asyncio.create_task(self._read_files())
        self._reading.add_done_callback(log_failure)

    async def _read_files(self) -> None:
        self._of_files = await asyncio.to_thread(describe_files, self._runtime.config.services)
        self._recall()

    def _recall(self) -> None:
        """Takes up what was stored, for the services that are still launched as they were."""
        metadata = {}
        for name in filter(self._runtime.config.services.__contains__, self._file.services):
            if (found := self._file.recall(name, self._launch(name))) is not None:
                longest = longest_input(self._runtime.config.services[name])
                metadata[name] = _no_longer_than(longest, _harmless(object_in(found) or {}))
        for name in self._of_files.keys() & self._runtime.config.services.keys():
            metadata[name] = metadata.get(name, {}) | {OF_ITS_FILE: self._of_files[name]}
        if metadata != self.of:
            self.of = metadata
            self._runtime.describe_services(metadata)

    def ask(self, replica: Replica) -> asyncio.Task[None] | None:
        """Fetches a replica's metadata, once after each start. Returns the task while it runs."""
        driver, last = self._runtime.running.get(replica), self._asked.get(replica)
        if last is not None and last.driver is driver and monotonic() < last.again_at:
            return None if last.task.done() else last.task
        if not (replica.is_up and isinstance(driver, ServedDriver) and driver.config.is_http):
            return None
        task = asyncio.create_task(self._learn(replica, driver))
        task.add_done_callback(log_failure)
        self._asked[replica] = _Fetch(driver, task, monotonic() + _AGAIN_SECONDS)
        return task

    async def refresh(self, only: str | None = None) -> None:
        """Asks those that run and have yet to be asked. It waits for a second at most."""
        running = (each for each in self._runtime.running if only in (None, each.spec.name))
        if asking := set(filter(None, map(self.ask, running))):
            await asyncio.wait(asking, timeout=_REFRESH_SECONDS)

    async def files_read(self) -> None:
        while self._reading is not None and not self._reading.done():
            await asyncio.wait([self._reading])

    async def close(self) -> None:
        """Once the services have stopped."""
        if self._reading is not None:
            self._reading.cancel()
        await asyncio.gather(*(each.task for each in self._asked.values()), return_exceptions=True)

    def _launch(self, name: str) -> str:
        config = self._runtime.config
        return f"{launch_of(config, name)} {config.services[name].served_name or ''}"

    async def _learn(self, replica: Replica, driver: ServedDriver) -> None:
        name, launch = replica.spec.name, self._launch(replica.spec.name)
        try:
            async with asyncio.timeout(_ASK_SECONDS):
                found = to_json(await _fetch(name, driver))
        except OSError:
            return
        if (asking := self._asked[replica]).driver is driver and not driver.config.always_there:
            asking.again_at = math.inf
        if found != "{}" and len(found) <= _LONGEST_KEPT:
            await self._file.keep(name, launch, found)
            self._recall()


async def _fetch(name: str, driver: ServedDriver) -> Metadata:
    async def fetch(path: str) -> dict[str, Any]:
        headers = driver.config.probe_headers
        status, body = await probe.ask(driver.upstream, path, headers, _LONGEST_ANSWER)
        return (object_in(body) if status == 200 else None) or {}

    listed = (await fetch("/v1/models")).get("data")
    entries = (
        [each for each in listed if isinstance(each, dict)] if isinstance(listed, list) else []
    )
    named = [each for each in entries if each.get("id") == (driver.config.served_name or name)]
    if not (named or len(entries) == 1):
        return {}
    entry = (named or entries)[0]
    found: Metadata = _harmless({key: entry[key] for key in _KEPT if key in entry})
    if entry.get("owned_by") == "llamacpp":
        found = merged(found, _from_props(await fetch("/props")))
    lengths = (_at(found, "meta", "n_ctx"), *(found.get(key) for key in _CONTEXT))
    return found | next(({"context_length": n} for n in lengths if is_count(n)), {})


def _from_props(props: dict[str, Any]) -> Metadata:
    """llama.cpp's list may have only the context that the model was trained for."""
    found: Metadata = {}
    if is_count(length := _at(props, "default_generation_settings", "n_ctx")):
        found["meta"] = {"n_ctx": length}
    if isinstance(template := props.get("chat_template"), str) and "{" in template:
        found[OF_ITS_TEMPLATE] = abilities_in(template)
    if "modalities" in props:
        more = [word for key, word in _MODALITIES.items() if _at(props, "modalities", key) is True]
        found["architecture"] = {"input_modalities": ["text", *more]}
    return found


def _no_longer_than(longest: int | None, found: Metadata) -> Metadata:
    """The metadata with its context cut to the longest input that the server will take."""
    length = found.get("context_length")
    if longest is None or not is_count(length) or int(str(length)) <= longest:
        return found
    shorter = Bare(longest)
    return found | {
        "context_length": shorter,
        "meta": merged(found.get("meta"), {"n_ctx": shorter}),
    }


def is_count(value: object) -> bool:
    return isinstance(value, Bare) and value.isdigit() and value != "0"


def _at(value: Any, *keys: str) -> Any:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _harmless(value: Any, depth: int = 0) -> Any:
    """Its numbers and short words. None if nothing is left."""
    if isinstance(value, dict) and depth < _DEEPEST:
        pairs = ((key, _harmless(each, depth + 1)) for key, each in value.items())
        return {key: each for key, each in pairs if each is not None and _HARMLESS.fullmatch(key)}
    if isinstance(value, list) and depth < _DEEPEST:
        return [kept for each in value if (kept := _harmless(each, depth + 1)) is not None]
    is_word = isinstance(value, str) and _HARMLESS.fullmatch(value)
    return value if is_word or isinstance(value, Bare | bool) else None
