"""Where checkpoints and claims are kept."""

from pathlib import Path

from controller.stores.base import Store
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
