"""llama-server's routes for its slots, each of which holds the cache of one conversation."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from edge_agent.http import probe
from edge_agent.http.upstream import Upstream
from slotwise.errors import SlotwiseError

_LONGEST_ANSWER = 4 << 20


class SlotError(SlotwiseError):
    """The server refused, gave an answer that makes no sense, or is gone."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class Moved(NamedTuple):
    tokens: int
    size: int
    """In bytes."""


class Slots:
    def __init__(self, upstream: Upstream, prefix: str, headers: Mapping[str, str]) -> None:
        self._upstream, self._prefix, self._headers = upstream, prefix, headers

    async def model_path(self) -> str:
        return str(_at(await self._ask("/props"), "model_path"))

    async def has_adapters(self) -> bool:
        return bool(await self._ask("/lora-adapters"))

    async def used(self) -> list[int]:
        """Those that have served a request since the start, the latest first."""
        listed = await self._ask("/slots")
        if not isinstance(listed, list):
            raise SlotError("its /slots is not llama-server's")
        tasks = ((_at(each, "id_task"), _at(each, "id")) for each in listed)
        used = [
            (task, slot) for task, slot in tasks if type(task) is type(slot) is int and task >= 0
        ]
        return [slot for _, slot in sorted(used, reverse=True)]

    async def save(self, slot: int, name: str) -> Moved:
        answer = await self._ask(f"/slots/{slot}?action=save", {"filename": name})
        return _moved(_at(answer, "n_saved"), _at(answer, "n_written"))

    async def restore(self, slot: int, name: str) -> Moved:
        answer = await self._ask(f"/slots/{slot}?action=restore", {"filename": name})
        return _moved(_at(answer, "n_restored"), _at(answer, "n_read"))

    async def _ask(self, path: str, body: object = None) -> Any:
        sent = None if body is None else json.dumps(body).encode()
        try:
            status, data = await probe.ask(
                self._upstream, self._prefix + path, self._headers, _LONGEST_ANSWER, sent
            )
            if status != 200:
                raise SlotError(f"its {path} answered {status}", status)
            return json.loads(data)
        except (OSError, ValueError, RecursionError) as error:
            raise SlotError(f"its {path} gave no answer that could be read: {error}") from None


def _at(value: object, key: str) -> Any:
    return value.get(key) if isinstance(value, dict) else None


def _moved(tokens: object, size: object) -> Moved:
    if not (isinstance(tokens, int) and isinstance(size, int)):
        raise SlotError("its answer has no counts")
    return Moved(tokens, size)
