"""Index tables on the wire."""

import math

import numpy as np

from slotwise.errors import InputError
from slotwise.index.table import GRID, IndexTable, SwapRows
from slotwise.model import Floats
from slotwise.v1 import agent_pb2
from slotwise.wire.agent_state import decode_periods, decode_states


def encode_table(table: IndexTable) -> agent_pb2.TablePush:
    """The rows of a push; the caller adds its version and policy."""
    push = agent_pb2.TablePush(
        services=table.services.tolist(),
        states=table.index.shape[1],
        index=_pack(table.index),
        wants_tallies=table.wants_tallies,
        thresholds=table.thresholds,
        wake_seconds=table.wake_times,
    )
    if (swaps := table.swaps) is not None:
        push.swaps.services.extend(swaps.services.tolist())
        push.swaps.start_seconds.extend(swaps.start_time.tolist())
        push.swaps.delivery_seconds.extend(swaps.delivery_time.tolist())
        push.swaps.holding_cost.extend(swaps.holding_cost.tolist())
        push.swaps.keep, push.swaps.start = _pack(swaps.keep), _pack(swaps.start)
    return push


def decode_table(push: agent_pb2.TablePush, service_count: int, epoch: float = 0.0) -> IndexTable:
    """A table that is fit to apply, or an InputError with the reason."""
    swaps = None
    if push.HasField("swaps"):
        rows = push.swaps
        swaps = SwapRows(
            np.array(rows.services[:], dtype=np.int64),
            np.array(rows.start_seconds[:]),
            np.array(rows.delivery_seconds[:]),
            np.array(rows.holding_cost[:]),
            _unpack("keep", rows.keep, len(rows.services), *GRID),
            _unpack("start", rows.start, len(rows.services), *GRID),
        )
    table = IndexTable(
        np.array(push.services[:], dtype=np.int64),
        _unpack("index", push.index, len(push.services), push.states),
        swaps,
        push.wants_tallies,
        dict(push.thresholds),
        dict(push.wake_seconds),
        decode_periods(push.rhythms, service_count, epoch),
        decode_states(push.clients, service_count),
    )
    table.validate(service_count)
    return table


def _pack(values: Floats) -> bytes:
    return values.astype("<f4").tobytes()


def _unpack(name: str, data: bytes, *shape: int) -> Floats:
    if len(data) != 4 * math.prod(shape):
        raise InputError(f"{name} has {len(data)} bytes where {4 * math.prod(shape)} are due")
    with np.errstate(invalid="ignore"):
        return np.frombuffer(data, "<f4").astype(np.float64).reshape(shape)
