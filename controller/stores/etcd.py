"""A store in etcd, shared by several active controllers.

    PREFIX/format               the layout's version
    PREFIX/edges/NAME           the edge's checkpoint, or a pointer to its parts
    PREFIX/parts/NAME\\0ID/N     the parts of a checkpoint that is too large for one request
    PREFIX/owners/NAME          its claim, under the owning controller's lease

A claim's fence is the revision that wrote it. Every write is a transaction on that revision, so a
former owner cannot write, whatever it believes. A call that timed out may still be applied, even
after later ones, and each write here allows for that.

Parts are what layout 2 adds. A store stays at layout 1 until it first needs them.
"""

import base64
import json
import logging
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Final

from controller.checkpoint import UnreadableError, newer
from controller.stores.base import Claim, Owner, Store, StoreError, TakenError
from controller.stores.etcd_gateway import Gateway, Json, b64
from controller.stores.etcd_lease import Lease
from slotwise.wire.channels import Identity

log = logging.getLogger(__name__)

LAYOUT_VERSION: Final = 2
_RENEW_EVERY, _TIDY_EVERY = 1.0, 2.0
_BATCH_RECORDS, _BATCH_BYTES = 50, 1_000_000  # etcd's defaults are 128 operations and 1.5 MiB
_POINTER = b"SLOT\x02\x00parts "  # which a reader of layout 1 takes for a newer record, and leaves


class EtcdStore(Store):
    shared = True

    def __init__(self, gateway: Gateway, location: str, prefix: str) -> None:
        self.location = location
        self._gateway, self._lease = gateway, Lease(gateway)
        self._format, self._parts = f"{prefix}/format", f"{prefix}/parts/"
        self._edges, self._owners = f"{prefix}/edges/", f"{prefix}/owners/"
        self._held: dict[str, Claim] = {}
        self._claiming: Counter[str] = Counter()
        self._claims_lock = threading.Lock()
        self._unreachable = self._alarm = ""
        self._check_layout()
        self._lease.renew()
        self._closing = threading.Event()
        # Threads, so that neither a busy event loop nor slow tidying costs the lease.
        self._threads = [
            threading.Thread(target=work, name=f"etcd{work.__name__}", daemon=True)
            for work in (self._keep_alive, self._keep_tidy)
        ]
        for thread in self._threads:
            thread.start()

    def _check_layout(self) -> None:
        if self._get(self._format)[0] is None:
            self._transact(self._format, 0, [_put(self._format, b"1")])
        found = self._get(self._format)[0] or b""
        if not found.isdigit():
            raise UnreadableError(f"the store {self.location} is corrupt; it was left untouched")
        if int(found) > LAYOUT_VERSION:
            raise UnreadableError(newer(f"the store {self.location}", int(found), LAYOUT_VERSION))

    def _keep_alive(self) -> None:
        while not self._closing.wait(_RENEW_EVERY / 4 if self._unreachable else _RENEW_EVERY):
            try:
                self._lease.renew()
            except StoreError as error:
                if not self._unreachable:
                    log.warning("cannot renew the etcd lease: %s", error)
                self._unreachable = str(error)
            else:
                if self._unreachable:
                    log.info("etcd answers again")
                self._unreachable = ""
                self._lease.compact()

    def _keep_tidy(self) -> None:
        while not self._closing.wait(_TIDY_EVERY):
            with suppress(StoreError):  # renewing the lease meets the same, and says so
                alarms = self._gateway.call("/maintenance/alarm", {"action": "GET"})
                self._alarm = ", ".join(sorted({a["alarm"] for a in alarms.get("alarms", ())}))
                self._drop_orphans()

    def _drop_orphans(self) -> None:
        """Deletes claims under our lease that we do not know of, which would lock edges out."""
        answer = self._gateway.call("/lease/timetolive", {"ID": self._lease.id, "keys": True})
        for key in (base64.b64decode(key).decode() for key in answer.get("keys", ())):
            if not self.has_claimed(edge := key.removeprefix(self._owners)):
                _, revision, lease = self._get(key)
                if lease == self._lease.id and not self.has_claimed(edge):
                    self._transact(key, revision, [_delete(key)])
                    log.info("gave up a stray claim on edge %s", edge)

    def has_claimed(self, edge: str) -> bool:
        with self._claims_lock:
            return edge in self._held or edge in self._claiming

    def holds(self, claim: Claim) -> bool:
        return claim.lease == self._lease.id and self._lease.good and self._stands(claim)

    def _stands(self, claim: Claim) -> bool:
        return self._held.get(claim.edge) == claim

    def problem(self) -> str | None:
        if self._alarm:
            return f"etcd takes no writes until its {self._alarm} alarm is disarmed"
        if not self._lease.good:
            return ": ".join(filter(None, ("this controller has no etcd lease", self._unreachable)))
        return None

    def prepare(self, identity: Identity) -> Callable[[], None]:
        return self._gateway.prepare(identity)

    def _get(self, key: str, revision: int = 0) -> tuple[bytes | None, int, int]:
        """A key's value, the revision that wrote it, and its lease."""
        answer = self._gateway.call("/kv/range", {"key": b64(key), "revision": revision})
        for found in answer.get("kvs", ()):
            value = base64.b64decode(found.get("value", ""))
            return value, int(found["mod_revision"]), int(found.get("lease", 0))
        return None, 0, 0

    def _range(
        self, prefix: str, first: str, last: str | None, **options: object
    ) -> dict[str, str]:
        end = prefix[:-1] + "0" if last is None else f"{prefix}{last}\0"  # "0" follows "/"
        query = {"key": b64(prefix + first), "range_end": b64(end), **options}
        found = self._gateway.call("/kv/range", query).get("kvs", ())
        keys = (base64.b64decode(each["key"]).decode(errors="replace") for each in found)
        return {
            k.removeprefix(prefix): f.get("value", "") for k, f in zip(keys, found, strict=True)
        }

    def _transact(self, key: str, revision: int, operations: list[Json]) -> Json:
        return self._gateway.call("/kv/txn", _if_unchanged(key, revision, operations))

    def claim(self, edge: str, owner: Owner) -> Claim:
        if problem := self.problem():
            raise StoreError(problem)
        with self._claims_lock:
            self._claiming[edge] += 1
        try:
            self._held[edge] = claim = self._claim(edge, owner)
            return claim
        finally:
            with self._claims_lock:
                self._claiming -= Counter([edge])

    def _claim(self, edge: str, owner: Owner) -> Claim:
        key, lease, revision = self._owners + edge, self._lease.id, 0
        put = _put(key, json.dumps(asdict(owner)).encode(), lease=lease)
        for _ in range(4):
            answer = self._transact(key, revision, [put])
            if answer.get("succeeded"):
                return Claim(edge, int(answer["header"]["revision"]), lease)
            value, revision, their_lease = self._get(key)
            stray = their_lease == lease and not self._stands(Claim(edge, revision, lease))
            if (held := _owner(value or b"")) and not (stray or owner.supersedes(held)):
                raise TakenError(edge, held)
        raise StoreError(f"the claim on {edge!r} keeps changing hands")

    def release(self, claim: Claim) -> None:
        self._let_go(claim)
        if claim.lease == self._lease.id and self._lease.good:
            with suppress(StoreError):  # it is a stray now, which will be tidied away
                self._transact(key := self._owners + claim.edge, claim.fence, [_delete(key)])

    def _let_go(self, claim: Claim) -> None:
        with self._claims_lock:
            if self._stands(claim):
                del self._held[claim.edge]

    def save(self, records: Sequence[tuple[Claim, bytes]], release: bool = False) -> list[Claim]:
        lost = []
        for batch in _batches(records):
            writes = [{"request_txn": self._write(*entry, release)} for entry in batch]
            answers = self._gateway.call("/kv/txn", {"success": writes})["responses"]
            for (claim, _), answer in zip(batch, answers, strict=True):
                if not (written := answer["response_txn"].get("succeeded")):
                    lost.append(claim)
                if release or not written:
                    self._let_go(claim)
        return lost

    def _write(self, claim: Claim, record: bytes, release: bool) -> Json:
        """The transaction that stores an edge's record. Its parts, if any, are written now."""
        key, owner = self._edges + claim.edge, self._owners + claim.edge
        first, last = self._span_of_parts(claim.edge)
        # With the release in the same transaction, no earlier write can come after the last one.
        write = _if_unchanged(owner, claim.fence, [_delete(owner)] * release)
        if len(record) <= _BATCH_BYTES:
            write["success"] += [_put(key, record), _delete(first, last)]
            return write
        name, starts = uuid.uuid4().hex, range(0, len(record), _BATCH_BYTES)
        older = {"key": b64(self._format), "target": "VALUE", "result": "EQUAL", "value": b64("1")}
        upgrade = {"compare": [older], "success": [_put(self._format, b"%d" % LAYOUT_VERSION)]}
        began = int(self._gateway.call("/kv/txn", upgrade)["header"]["revision"])
        for number, at in enumerate(starts):
            part = _put(f"{first}{name}/{number}", record[at : at + _BATCH_BYTES])
            self._transact(owner, claim.fence, [part])
        # Any write of the record meanwhile has deleted these parts.
        write["compare"].append(_revision_is(key, "LESS", began + 1))
        write["success"] += [
            _put(key, _POINTER + f"{name} {len(starts)}".encode()),
            _delete(first, f"{first}{name}/"),
            _delete(f"{first}{name}0", last),
        ]
        return write

    def _span_of_parts(self, edge: str) -> tuple[str, str]:
        return f"{self._parts}{edge}\0", f"{self._parts}{edge}\1"

    def load(self, edge: str) -> bytes | None:
        answer = self._gateway.call("/kv/range", {"key": b64(self._edges + edge)})
        if not answer.get("kvs"):
            return None
        record = base64.b64decode(answer["kvs"][0].get("value", ""))
        name, _, count = record.removeprefix(_POINTER).decode("latin-1").partition(" ")
        if not (record.startswith(_POINTER) and count.isdecimal()):
            return record
        first, revision = self._span_of_parts(edge)[0], int(answer["header"]["revision"])
        return b"".join(
            self._get(f"{first}{name}/{n}", revision)[0] or b"" for n in range(int(count))
        )

    def delete(self, claim: Claim) -> bool:
        removals = [_delete(self._edges + claim.edge), _delete(*self._span_of_parts(claim.edge))]
        answer = self._transact(self._owners + claim.edge, claim.fence, removals)
        return any("deleted" in r["response_delete_range"] for r in answer.get("responses", ()))

    def names(self, after: str = "", limit: int = 0) -> list[str]:
        return list(self._range(self._edges, after + "\0", None, limit=limit, keys_only=True))

    def owners(self, first: str = "", last: str | None = None) -> dict[str, Owner]:
        found = self._range(self._owners, first, last).items()
        return {edge: owner for edge, text in found if (owner := _owner(base64.b64decode(text)))}

    def close(self) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join()
        self._lease.revoke()
        self._gateway.close()


def _owner(value: bytes) -> Owner | None:
    """Parses a claim. A value that no controller wrote is no claim, and gives None."""
    try:
        fields = json.loads(value)
        return Owner(fields["controller"], fields["boot_id"], fields["attempt"])
    except (ValueError, KeyError, TypeError):
        return None


def _put(key: str, value: bytes, **options: object) -> Json:
    return {"request_put": {"key": b64(key), "value": b64(value), **options}}


def _delete(key: str, end: str = "") -> Json:
    return {"request_delete_range": {"key": b64(key), "range_end": b64(end)}}


def _revision_is(key: str, relation: str, revision: int) -> Json:
    """Revision 0 stands for a key that does not exist."""
    return {"key": b64(key), "target": "MOD", "result": relation, "mod_revision": revision}


def _if_unchanged(key: str, revision: int, operations: list[Json]) -> Json:
    return {"compare": [_revision_is(key, "EQUAL", revision)], "success": operations}


def _batches(records: Sequence[tuple[Claim, bytes]]) -> Iterator[list[tuple[Claim, bytes]]]:
    batch: list[tuple[Claim, bytes]] = []
    # Smallest first, so that a large record that fails holds back no other.
    for entry in sorted(records, key=lambda entry: len(entry[1])):
        if len(batch) == _BATCH_RECORDS or (
            batch and len(entry[1]) * (len(batch) + 1) > _BATCH_BYTES
        ):
            yield batch
            batch = []
        batch.append(entry)
    if batch:
        yield batch
