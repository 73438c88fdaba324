"""Where checkpoints and claims are kept."""

import uuid
from pathlib import Path

from controller import checkpoint
from controller.stores.base import Owner, Store
from controller.stores.sqlite import SqliteStore
from slotwise.errors import InputError, SlotwiseError
from slotwise.wire.channels import Identity


def open_store(location: str, etcd_identity: Identity) -> Store:
    """A path is a SQLite file; etcd://HOST:PORT,HOST:PORT[/PREFIX] is an etcd cluster."""
    scheme, separator, rest = location.partition("://")
    if not separator:
        return SqliteStore(Path(location))
    if scheme not in ("etcd", "etcds"):
        raise InputError(f"a store is a file's path or begins with etcd://, not {scheme}://")
    try:
        from controller.stores.etcd import EtcdStore
        from controller.stores.etcd_gateway import Gateway
    except ImportError:
        raise SlotwiseError("an etcd store needs: pip install 'slotwise[etcd]'") from None
    endpoints, _, prefix = rest.partition("/")
    gateway = Gateway(endpoints.split(","), etcd_identity, tls=scheme == "etcds")
    return EtcdStore(gateway, location, prefix.strip("/") or "slotwise")


def copy_store(source: Store, target: Store, *, overwrite: bool) -> list[str]:
    """Returns the edges copied. Nothing is written unless every record can be read."""
    names = source.names()
    if not overwrite and (clash := sorted(set(names) & set(target.names()))):
        raise SlotwiseError(f"{target.location} already has {clash[0]!r}; give --overwrite")
    records = {name: record for name in names if (record := source.load(name)) is not None}
    for name, record in records.items():
        checkpoint.decode(record, f"edge {name!r} in {source.location}")
    copier = Owner("slotwise copy-store", uuid.uuid4().hex, 0)
    for name, record in records.items():
        claim = target.claim(name, copier)
        if target.save([(claim, record)], release=True):
            raise SlotwiseError(f"the claim on {name!r} was lost while it was being copied")
    return list(records)
