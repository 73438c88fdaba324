"""What an agent has learned for itself. The controller only keeps it, for the agent's next boot.

It is kept as a learner's state is: arrays by name, with a row for each service. A row of zeros
says nothing.
"""

from collections.abc import Sequence

import numpy as np

from slotwise.model import Floats
from slotwise.v1 import agent_pb2
from slotwise.wire.memories import (
    MEMORY_WIDTHS,
    decode_memories,
    decode_rhythms,
    encode_memories,
    encode_rhythms,
)

Row = tuple[str, int, Sequence[float]]
"""An array's name, a service's position and its values."""


def rows_in(report: agent_pb2.Report, service_count: int) -> list[Row]:
    """Raises InputError if one cannot be true."""
    rhythms = decode_rhythms(report.rhythms, service_count)
    memories = decode_memories(report.clients, service_count)
    return [
        *(("rhythms", at, row) for at, row in rhythms.items()),
        *((f"clients_{n}", at, row) for at, parts in memories.items() for n, row in parts.items()),
    ]


def keep(rows: list[Row], kept: dict[str, Floats], service_count: int) -> None:
    for name, position, values in rows:
        if name not in kept:
            kept[name] = np.zeros((service_count, len(values)))
        kept[name][position] = values


def give_back(kept: dict[str, Floats], push: agent_pb2.TablePush) -> None:
    memories: dict[int, dict[str, Sequence[float]]] = {}
    for name in MEMORY_WIDTHS:
        for position, values in _known(kept, f"clients_{name}").items():
            memories.setdefault(position, {})[name] = values
    push.rhythms.extend(encode_rhythms(_known(kept, "rhythms")))
    push.clients.extend(encode_memories(memories))


def _known(kept: dict[str, Floats], name: str) -> dict[int, list[float]]:
    if (rows := kept.get(name)) is None:
        return {}
    return {at: rows[at].tolist() for at in np.flatnonzero(rows.any(axis=1)).tolist()}
