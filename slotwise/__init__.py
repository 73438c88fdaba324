"""Slotwise places K of N services on an edge machine so that people wait least.

The names below, and the messages in `slotwise.v1`, are the public API.
"""

import importlib
import os
from typing import TYPE_CHECKING

# gRPC's fork handlers kill some of the children that an agent spawns. This must be set before grpc
# is first imported.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

if TYPE_CHECKING:
    from slotwise.client import Client as Client
    from slotwise.errors import InputError as InputError
    from slotwise.errors import SlotwiseError as SlotwiseError
    from slotwise.index.birth_death import birth_death_index as birth_death_index
    from slotwise.index.birth_death import threshold_distribution as threshold_distribution
    from slotwise.index.bound import relaxed_bound as relaxed_bound
    from slotwise.index.exact import solve_exactly as solve_exactly
    from slotwise.index.whittle import whittle_index as whittle_index
    from slotwise.model import Objective as Objective

# Loaded on first use, so that a command pays only for the libraries that it needs.
_HOMES = {
    "Client": "client",
    "InputError": "errors",
    "Objective": "model",
    "SlotwiseError": "errors",
    "birth_death_index": "index.birth_death",
    "relaxed_bound": "index.bound",
    "solve_exactly": "index.exact",
    "threshold_distribution": "index.birth_death",
    "whittle_index": "index.whittle",
}
if not TYPE_CHECKING:  # a type checker takes the public names from the imports above
    __all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'slotwise' has no attribute {name!r}")
    return getattr(importlib.import_module(f"slotwise.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(_HOMES)
