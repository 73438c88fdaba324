"""A store in etcd, shared by several active controllers.

    PREFIX/format         the layout's version
    PREFIX/edges/NAME     the edge's checkpoint
    PREFIX/owners/NAME    its claim, under the owning controller's lease

A claim's fence is the revision that wrote it. Every write is a transaction on that revision, so a
deposed owner cannot write, whatever it believes.
"""

import base64
import json
import logging
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Final

from controller.checkpoint import UnreadableError, newer
from controller.stores.base import Claim, Owner, Store, StoreError, TakenError
from controller.stores.etcd_gateway import Gateway, Json, b64

log = logging.getLogger(__name__)

LAYOUT_VERSION: Final = 1
LEASE_SECONDS: Final = 6
HISTORY_SECONDS = 120.0
"""Older revisions are compacted away, or checkpoints would fill etcd's quota."""
_RENEW_EVERY = 1.0
_BATCH_RECORDS, _BATCH_BYTES = 50, 1_000_000  # etcd's defaults are 128 operations and 1.5 MiB


class EtcdStore(Store):
    shared = True

    def __init__(self, gateway: Gateway, location: str, prefix: str) -> None:
        self.location = location
        self._gateway = gateway
        self._edges, self._owners = f"{prefix}/edges/", f"{prefix}/owners/"
        self._check_layout(f"{prefix}/format")
        self._lease, self._good_until = 0, 0.0
        self._revisions: deque[tuple[float, str]] = deque()
        self._renew()
        self._closing = threading.Event()
        # A thread, so that a busy event loop does not cost the lease.
        self._keeper = threading.Thread(target=self._keep_alive, name="etcd-lease", daemon=True)
        self._keeper.start()

    def _check_layout(self, key: str) -> None:
        self._transact(
            key, 0, [{"request_put": {"key": b64(key), "value": b64(str(LAYOUT_VERSION))}}]
        )
        found = self._get(key)[0] or b""
        if not found.isdigit():
            raise UnreadableError(f"the store {self.location} is corrupt; it was left untouched")
        if int(found) > LAYOUT_VERSION:
            raise UnreadableError(newer(f"the store {self.location}", int(found), LAYOUT_VERSION))

    def _keep_alive(self) -> None:
        failing = False
        while not self._closing.wait(_RENEW_EVERY / 4 if failing else _RENEW_EVERY):
            try:
                self._renew()
            except StoreError as error:
                if not failing:
                    log.warning("cannot renew the etcd lease: %s", error)
                failing = True
            else:
                if failing:
                    log.info("etcd answers again")
                failing = False
                self._compact()

    def _renew(self) -> None:
        asked = time.monotonic()
        if asked < self._good_until:
            answer = self._gateway.call("/lease/keepalive", {"ID": self._lease})["result"]
            if int(answer.get("TTL", 0)) <= 0:
                self._good_until = 0.0
                return
        else:
            # Once in doubt, a lease is given up, and every claim that was made under it.
            self._revoke()
            answer = self._gateway.call("/lease/grant", {"TTL": LEASE_SECONDS})
            self._lease = int(answer["ID"])
        self._good_until = asked + LEASE_SECONDS
        self._revisions.append((asked, answer["header"]["revision"]))

    def _revoke(self) -> None:
        if self._lease:
            with suppress(StoreError):  # it has run out already, or soon will
                self._gateway.call("/lease/revoke", {"ID": self._lease})

    def _compact(self) -> None:
        now = time.monotonic()
        if self._revisions and self._revisions[0][0] < now - HISTORY_SECONDS:
            while self._revisions and self._revisions[0][0] < now - HISTORY_SECONDS / 2:
                revision = self._revisions.popleft()[1]
            with suppress(StoreError):  # as when another controller got there first
                self._gateway.call("/kv/compaction", {"revision": revision})

    def holds(self, claim: Claim) -> bool:
        return claim.lease == self._lease and self.problem() is None

    def problem(self) -> str | None:
        return None if time.monotonic() < self._good_until else "this controller has no etcd lease"

    def _get(self, key: str) -> tuple[bytes | None, int]:
        for found in self._gateway.call("/kv/range", {"key": b64(key)}).get("kvs", ()):
            return base64.b64decode(found.get("value", "")), int(found["mod_revision"])
        return None, 0

    def _range(
        self, prefix: str, first: str, last: str | None, **options: object
    ) -> dict[str, str]:
        end = prefix[:-1] + "0" if last is None else f"{prefix}{last}\0"  # "0" follows "/"
        query = {"key": b64(prefix + first), "range_end": b64(end), **options}
        return {
            base64.b64decode(found["key"]).decode().removeprefix(prefix): found.get("value", "")
            for found in self._gateway.call("/kv/range", query).get("kvs", ())
        }

    def _transact(self, key: str, revision: int, operations: list[Json]) -> Json:
        return self._gateway.call("/kv/txn", _if_unchanged(key, revision, operations))

    def claim(self, edge: str, owner: Owner) -> Claim:
        if problem := self.problem():
            raise StoreError(problem)
        key, lease, revision = self._owners + edge, self._lease, 0
        put = {"key": b64(key), "value": b64(json.dumps(asdict(owner))), "lease": lease}
        for _ in range(4):
            answer = self._transact(key, revision, [{"request_put": put}])
            if answer.get("succeeded"):
                return Claim(edge, int(answer["header"]["revision"]), lease)
            value, revision = self._get(key)
            if value and not owner.supersedes(held := _owner(value)):
                raise TakenError(edge, held)
        raise StoreError(f"the claim on {edge!r} keeps changing hands")

    def release(self, claim: Claim) -> None:
        key = self._owners + claim.edge
        self._transact(key, claim.fence, [{"request_delete_range": {"key": b64(key)}}])

    def save(self, records: Sequence[tuple[Claim, bytes]]) -> list[Claim]:
        lost = []
        for batch in _batches(records):
            writes = []
            for claim, record in batch:
                put = {"request_put": {"key": b64(self._edges + claim.edge), "value": b64(record)}}
                guarded = _if_unchanged(self._owners + claim.edge, claim.fence, [put])
                writes.append({"request_txn": guarded})
            answers = self._gateway.call("/kv/txn", {"success": writes})["responses"]
            for (claim, _), answer in zip(batch, answers, strict=True):
                if not answer["response_txn"].get("succeeded"):
                    lost.append(claim)
        return lost

    def load(self, edge: str) -> bytes | None:
        return self._get(self._edges + edge)[0]

    def delete(self, claim: Claim) -> bool:
        removal = {"request_delete_range": {"key": b64(self._edges + claim.edge)}}
        answer = self._transact(self._owners + claim.edge, claim.fence, [removal])
        return any("deleted" in r["response_delete_range"] for r in answer.get("responses", ()))

    def names(self, after: str = "", limit: int = 0) -> list[str]:
        return list(self._range(self._edges, after + "\0", None, limit=limit, keys_only=True))

    def owners(self, first: str = "", last: str | None = None) -> dict[str, Owner]:
        found = self._range(self._owners, first, last)
        return {edge: _owner(base64.b64decode(value)) for edge, value in found.items()}

    def close(self) -> None:
        self._closing.set()
        self._keeper.join()
        self._revoke()
        self._gateway.close()


def _owner(value: bytes) -> Owner:
    fields = json.loads(value)
    return Owner(fields["controller"], fields["boot_id"], fields["attempt"])


def _if_unchanged(key: str, revision: int, operations: list[Json]) -> Json:
    """Revision 0 stands for a key that does not exist."""
    condition = {"key": b64(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision}
    return {"compare": [condition], "success": operations}


def _batches(records: Sequence[tuple[Claim, bytes]]) -> Iterator[list[tuple[Claim, bytes]]]:
    batch: list[tuple[Claim, bytes]] = []
    # Smallest first, so that a record too large for etcd holds back no other.
    for entry in sorted(records, key=lambda entry: len(entry[1])):
        if len(batch) == _BATCH_RECORDS or (
            batch and len(entry[1]) * (len(batch) + 1) > _BATCH_BYTES
        ):
            yield batch
            batch = []
        batch.append(entry)
    if batch:
        yield batch
