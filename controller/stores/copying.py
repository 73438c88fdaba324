"""Copies what was learned from one store to another."""

import uuid

from controller import checkpoint
from controller.stores.base import Owner, Store
from slotwise.errors import SlotwiseError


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
