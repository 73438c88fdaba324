"""Which of an edge's agents is active: the one that holds its Lease.

The library's own election gives up when the API server is away. This one goes on serving, and only
stops writing. A standby that could not see the Lease meanwhile lets its holder renew it first.
"""

import asyncio
import logging
import math
import secrets
import socket
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from time import monotonic
from typing import NamedTuple

from edge_agent.kubernetes.api import JSON_PATCH, Api, ApiError, Json, path_of
from edge_agent.kubernetes.informer import Informer
from slotwise.daemon.logs import fields
from slotwise.daemon.tasks import background, wait_for

log = logging.getLogger(__name__)

LEASE_SECONDS = 8
_RENEW_SECONDS = 2.0
_GRACE_SECONDS = 3.0  # for a holder that was only kept waiting by the API server
_NOT_OURS = (404, 422)


class _Lease(NamedTuple):
    holder: str
    version: str
    transitions: int


def _read(found: Json) -> _Lease:
    spec, version = found.get("spec", {}), found["metadata"]["resourceVersion"]
    return _Lease(spec.get("holderIdentity", ""), version, spec.get("leaseTransitions", 0))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")


class Election:
    def __init__(self, api: Api, namespace: str, edge: str) -> None:
        self._api, self._namespace, self._name = api, namespace, f"slotwise-{edge}"
        self._path = path_of("Lease", namespace, self._name)
        self._identity = api.pod or f"{socket.gethostname()}-{secrets.token_hex(4)}"
        self._certain_until = -math.inf
        self._is_holder = False

    @property
    def is_certain(self) -> bool:
        """Whether the API server answers, and no other agent can have taken over."""
        return monotonic() < self._certain_until

    async def win(self) -> None:
        """Stands by until this agent holds the Lease. Raises ApiError if it may not."""
        changed, only = asyncio.Event(), {"fieldSelector": f"metadata.name={self._name}"}
        leases = Informer(self._api, path_of("Lease", self._namespace), only, _read, changed.set)
        await leases.load()
        async with background(leases.follow()):
            told = ""
            while not self._is_holder:
                changed.clear()
                lease = next(iter(leases.items.values()), None)
                is_held = lease is not None and lease.holder not in ("", self._identity)
                if lease and is_held and lease.holder != told:
                    told, extra = lease.holder, fields(event="standing_by", holder=lease.holder)
                    log.info("standing by, since %s is the active agent", told, extra=extra)
                try:
                    if not is_held or await self._has_lapsed(changed):
                        await self._take(lease)
                except ApiError as error:
                    if not error.may_pass:
                        raise
                    await wait_for(changed, _RENEW_SECONDS)

    async def _has_lapsed(self, changed: asyncio.Event) -> bool:
        """By this agent's own clock, since the holder's may differ."""
        if await wait_for(changed, LEASE_SECONDS):
            return False
        await self._api.call("GET", self._path)
        return not await wait_for(changed, _GRACE_SECONDS)

    async def _take(self, lease: _Lease | None) -> None:
        """It fails if the Lease has changed since it was seen."""
        began, now = monotonic(), _now()
        spec = {
            "holderIdentity": self._identity,
            "leaseDurationSeconds": LEASE_SECONDS,
            "acquireTime": now,
            "renewTime": now,
            "leaseTransitions": lease.transitions + 1 if lease else 0,
        }
        meta = {"name": self._name} | ({"resourceVersion": lease.version} if lease else {})
        where = ("PUT", self._path) if lease else ("POST", path_of("Lease", self._namespace))
        await self._api.call(*where, {"metadata": meta, "spec": spec})
        self._is_holder, self._certain_until = True, began + LEASE_SECONDS

    async def keep(self, on_change: Callable[[], None]) -> str:
        """Renews the Lease until another has it, and returns that one's name.

        `on_change` is called at each failure, and at the first renewal after one.
        """
        while True:
            await asyncio.sleep(_RENEW_SECONDS)
            was_certain, successor = self.is_certain, ""
            try:
                successor = await self._renew()
            except ApiError as error:
                self._certain_until = -math.inf
                if was_certain:
                    message = "nothing starts or stops until the Lease is renewed: %s"
                    log.warning(message, error, extra=fields(event="cluster_away"))
            if not (self.is_certain and was_certain):
                on_change()
            if successor:
                return successor
            if self.is_certain and not was_certain:
                log.info("the Lease is renewed again", extra=fields(event="cluster_back"))

    async def _renew(self) -> str:
        """Returns the name of another holder, if there is one."""
        began = monotonic()
        try:
            await self._change("renewTime", _now())
            self._certain_until = began + LEASE_SECONDS
            return ""
        except ApiError as error:
            if error.status not in _NOT_OURS:
                raise
            self._certain_until, is_deleted = -math.inf, error.status == 404
        lease = None if is_deleted else _read(await self._api.call("GET", self._path))
        if lease is not None and lease.holder not in ("", self._identity):
            self._is_holder = False
            return lease.holder
        await self._take(lease)
        return ""

    async def resign(self) -> None:
        """So that a standby need not wait. Call it once `keep` has been cancelled."""
        was_holder, self._is_holder, self._certain_until = self._is_holder, False, -math.inf
        if was_holder:
            with suppress(ApiError):
                await self._change("holderIdentity", "")

    async def _change(self, key: str, value: str) -> None:
        patch = [
            {"op": "test", "path": "/spec/holderIdentity", "value": self._identity},
            {"op": "replace", "path": f"/spec/{key}", "value": value},
        ]
        await self._api.call("PATCH", self._path, patch, JSON_PATCH)
