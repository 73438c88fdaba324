"""A controller's lease in etcd, under which all its claims are made."""

import time
from collections import deque
from contextlib import suppress
from typing import Final

from controller.stores.base import StoreError
from controller.stores.etcd_gateway import Gateway

LEASE_SECONDS: Final = 6
HISTORY_SECONDS = 120.0
"""Older revisions are compacted away, or checkpoints would fill etcd's quota."""


class Lease:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self.id, self._good_until = 0, 0.0
        self._revisions: deque[tuple[float, str]] = deque()

    @property
    def good(self) -> bool:
        return time.monotonic() < self._good_until

    def renew(self) -> None:
        asked = time.monotonic()
        if asked < self._good_until:
            answer = self._gateway.call("/lease/keepalive", {"ID": self.id})["result"]
            if int(answer.get("TTL", 0)) <= 0:
                self._good_until = 0.0
                return
        else:
            # Once in doubt, a lease is given up, and every claim that was made under it.
            self.revoke()
            answer = self._gateway.call("/lease/grant", {"TTL": LEASE_SECONDS})
            self.id = int(answer["ID"])
        self._good_until = asked + LEASE_SECONDS
        self._revisions.append((asked, answer["header"]["revision"]))

    def revoke(self) -> None:
        if self.id:
            with suppress(StoreError):  # it has run out already, or soon will
                self._gateway.call("/lease/revoke", {"ID": self.id})

    def compact(self) -> None:
        now = time.monotonic()
        if self._revisions and self._revisions[0][0] < now - HISTORY_SECONDS:
            while self._revisions and self._revisions[0][0] < now - HISTORY_SECONDS / 2:
                revision = self._revisions.popleft()[1]
            with suppress(StoreError):  # as when another controller got there first
                self._gateway.call("/kv/compaction", {"revision": revision})
