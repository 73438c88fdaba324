"""Keeps what an agent has learned for itself, and returns it at the agent's next boot.

It is stored as a learner's state is: arrays by name, with a row for each service. A row of zeros
means that nothing is known.
"""

from collections.abc import Sequence

import numpy as np

from slotwise.model import Floats
from slotwise.v1 import agent_pb2
from slotwise.wire import agent_state as wire

Row = tuple[str, int, Sequence[float]]
"""An array's name, a service's position and its values."""


def rows_in(report: agent_pb2.Report, service_count: int) -> list[Row]:
    """The agent state in a report. Raises InputError if some of it cannot be true."""
    periods = wire.decode_periods(report.rhythms, service_count)
    states = wire.decode_states(report.clients, service_count)
    return [
        *(("rhythms", at, row) for at, row in periods.items()),
        *((f"clients_{n}", at, row) for at, parts in states.items() for n, row in parts.items()),
    ]


def keep(rows: list[Row], kept: dict[str, Floats], service_count: int) -> None:
    for name, position, values in rows:
        if name not in kept:
            kept[name] = np.zeros((service_count, len(values)))
        kept[name][position] = values


def add_to_push(kept: dict[str, Floats], push: agent_pb2.TablePush) -> None:
    states: dict[int, dict[str, Sequence[float]]] = {}
    for name in wire.STATE_WIDTHS:
        for position, values in _known(kept, f"clients_{name}").items():
            states.setdefault(position, {})[name] = values
    push.rhythms.extend(wire.encode_periods(_known(kept, "rhythms")))
    push.clients.extend(wire.encode_states(states))


def _known(kept: dict[str, Floats], name: str) -> dict[int, list[float]]:
    if (rows := kept.get(name)) is None:
        return {}
    return {at: rows[at].tolist() for at in np.flatnonzero(rows.any(axis=1)).tolist()}
