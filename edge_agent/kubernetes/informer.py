"""A copy of one collection, which a list makes and a watch keeps up to date."""

import asyncio
import json
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

from edge_agent.kubernetes.api import Api, ApiError, Json, Query

log = logging.getLogger(__name__)

_Item = TypeVar("_Item")
_PAGE, _PAGE_SECONDS = 200, 30.0
_SILENCE = 90.0  # a server that is there sends a bookmark each minute
_FIRST_RETRY, _LONGEST_RETRY = 0.1, 2.0
_EXPIRED = 410


class Informer(Generic[_Item]):
    def __init__(
        self,
        api: Api,
        path: str,
        query: Query,
        read: Callable[[Json], _Item | None],
        on_change: Callable[[], None],
    ) -> None:
        """`read` keeps what matters of an object, or nothing. Only a change in that is told."""
        self._api, self._path, self._query = api, path, query
        self._read, self._on_change = read, on_change
        self.items: dict[str, _Item] = {}
        """By their uids."""
        self._version = ""
        self._watching: asyncio.Timeout | None = None

    async def load(self) -> None:
        """Raises ApiError."""
        items, query = {}, {**self._query, "limit": _PAGE}
        while True:
            page = await self._api.call("GET", self._path, query=query, seconds=_PAGE_SECONDS)
            for each in page["items"]:
                if (item := self._read(each)) is not None:
                    items[each["metadata"]["uid"]] = item
            if not (token := page["metadata"].get("continue")):
                break
            query["continue"] = token
        self.items, self._version = items, page["metadata"]["resourceVersion"]
        self._on_change()

    async def follow(self) -> None:
        """After `load`, until it is cancelled."""
        delay = _FIRST_RETRY
        while True:
            try:
                if not self._version:
                    await self.load()
                await self._watch_until_renewed()
                delay = _FIRST_RETRY
            except ApiError as error:
                if error.status == _EXPIRED:
                    log.info("the watch of %s has expired, so it is listed again", self._path)
                    self._version = ""
                elif not error.may_pass and delay < _LONGEST_RETRY <= 2 * delay:
                    log.error("cannot watch %s: %s", self._path, error)
                delay = min(2 * delay, _LONGEST_RETRY)
            except Exception as error:  # such as an object too large for a line, which a list gives
                log.warning(
                    "the watch of %s has failed, so it is listed again: %.200r", self._path, error
                )
                self._version, delay = "", _LONGEST_RETRY
            await asyncio.sleep(delay)

    def renew(self) -> None:
        """Watches on a new connection. After an outage, the old one may be dead and not know it."""
        if self._watching is not None and not self._watching.expired():
            self._watching.reschedule(0)

    async def _watch_until_renewed(self) -> None:
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(None) as self._watching:
                    await self._watch()
        finally:
            self._watching = None

    async def _watch(self) -> None:
        query = {"watch": True, "allowWatchBookmarks": True, "resourceVersion": self._version}
        async with self._api.stream(self._path, {**self._query, **query}, _SILENCE) as lines:
            async for line in lines:
                if line.endswith(b"\n"):  # or else the connection ended within it
                    self._take(json.loads(line))

    def _take(self, event: Json) -> None:
        kind, found = event["type"], event["object"]
        if kind == "ERROR":
            raise ApiError(_EXPIRED, found["message"])  # after any, only a new list is safe
        self._version = found["metadata"]["resourceVersion"]
        if kind == "BOOKMARK":
            return
        uid, item = found["metadata"]["uid"], None if kind == "DELETED" else self._read(found)
        before = self.items.pop(uid, None)
        if item is not None:
            self.items[uid] = item
        if item != before:
            self._on_change()
