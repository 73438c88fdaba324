"""Running totals and placements on the wire."""

from collections.abc import Sequence
from typing import Final

import numpy as np

from slotwise.errors import InputError
from slotwise.limits import MAX_DECISIONS, MAX_DEVICES, MAX_HOLDINGS, MAX_NAME_LENGTH, MAX_PEERS
from slotwise.model import Floats, Ints
from slotwise.scheduling import phases
from slotwise.scheduling.phases import Phase
from slotwise.totals import COLUMNS, OBSERVED, TALLY_SHAPE, WAKES, Totals
from slotwise.v1 import agent_pb2, types_pb2

PHASE_NUMBERS: Final = {phase: types_pb2.Phase.Value(f"PHASE_{phase.name}") for phase in Phase}
UNPLACED: Final = (
    types_pb2.PHASE_UNSPECIFIED,
    *(PHASE_NUMBERS[phase] for phase in phases.UNPLACED),
)
LARGEST_TOTAL: Final = 2.0**48

_SENT = COLUMNS[:OBSERVED]  # the time observed follows from the uptime
_ROWS = np.delete(np.arange(len(COLUMNS)), OBSERVED)[:, None]
_LARGEST_OVERVIEW = 4096
_KNOWN_PHASES = frozenset(PHASE_NUMBERS.values())


def encode_totals(totals: Totals, services: Sequence[int]) -> agent_pb2.RunningTotals:
    message = agent_pb2.RunningTotals(services=services)
    for name, column in zip(_SENT, totals.columns[:OBSERVED, services].tolist(), strict=True):
        getattr(message, name).extend(column)
    if (wakes := totals.columns[WAKES:, services]).any():
        message.wakes.extend(wakes[0].tolist())
        message.wake_seconds.extend(wakes[1].tolist())
    if totals.tallies is not None:
        message.tallies.extend(totals.tallies[services].ravel().tolist())
    return message


def apply_totals(message: agent_pb2.RunningTotals, observed: Floats, last: Totals) -> Totals:
    """The totals after a report. Raises InputError, with the reason, if it cannot be true."""
    services = _positions(message.services, len(observed))
    names = _SENT + COLUMNS[WAKES:] * bool(message.wakes or message.wake_seconds)
    for name in names:
        if (length := len(getattr(message, name))) != len(services):
            raise InputError(f"{name} has {length} entries for {len(services)} services")
    values = np.array([getattr(message, name)[:] for name in names], dtype=np.float64)
    cells = (_ROWS[: len(names)], services)
    _check_growth(names, values, last.columns[cells])
    columns = last.columns.copy()
    columns[cells] = values
    columns[OBSERVED] = np.maximum(observed, columns[OBSERVED])
    if not message.tallies:
        return Totals(columns, last.tallies)
    tallies = (
        np.zeros((len(observed), *TALLY_SHAPE)) if last.tallies is None else last.tallies.copy()
    )
    sent, before = np.array([message.tallies[:]]), tallies[services].reshape(1, -1)
    if sent.shape != before.shape:
        raise InputError(f"tallies has {sent.size} entries where {before.size} are due")
    _check_growth(("tallies",), sent, before)
    tallies[services] = sent.reshape(-1, *TALLY_SHAPE)
    return Totals(columns, tallies)


def check_placement(message: agent_pb2.PlacementReport, service_count: int) -> None:
    count = len(_positions(message.services, service_count))
    if not count == len(message.phases) == len(message.queued) == len(message.in_service):
        raise InputError("the placement's columns differ in length")
    if not _KNOWN_PHASES.issuperset(message.phases):
        raise InputError("the placement has an unknown phase")
    if len(message.homes) not in (0, count) or len(message.devices) > MAX_DEVICES:
        raise InputError(
            "the placement's homes are of the wrong length, or it has too many devices"
        )
    for each in message.copies.values():
        if len(each.copies) > MAX_DEVICES or each.ByteSize() > 2**17:
            raise InputError("what is told of a service's copies is too long")
    if len(message.copies) > count:
        raise InputError("the placement has copies of services that it does not list")
    if len(message.sizes) not in (0, count) or message.memory.ByteSize() > 2**20:
        raise InputError("the placement's sizes are of the wrong length, or its memory is too long")
    if len(message.peers) > MAX_PEERS:
        raise InputError(f"an edge may have {MAX_PEERS} peers at most")
    for peer in message.peers:
        if len(peer.holdings) > MAX_HOLDINGS or peer.ByteSize() > 2**17:
            raise InputError("what is told of a peer is too long")
        if not 0 <= peer.hop_seconds < 1e10 or peer.forwarded > LARGEST_TOTAL:
            raise InputError("a peer's hop or count is negative, too large or NaN")
    if len(message.decisions) > MAX_DECISIONS:
        raise InputError(f"a report may hold {MAX_DECISIONS} decisions at most")
    for decision in message.decisions:
        if decision.ByteSize() > 16 * MAX_NAME_LENGTH or not 0 <= decision.age_seconds < 1e10:
            raise InputError("a decision is too long, or its age is negative or NaN")


def check_overview(told: types_pb2.Overview) -> None:
    numbers = told.refused_age_seconds, told.span_seconds, told.waited_seconds, told.requests
    if told.ByteSize() > _LARGEST_OVERVIEW or not all(0 <= n <= LARGEST_TOTAL for n in numbers):
        raise InputError("the overview is too long, or holds a number that is negative or NaN")


def _positions(services: Sequence[int], count: int) -> Ints:
    listed = services[:]
    if len(set(listed)) != len(listed) or max(listed, default=-1) >= count:
        raise InputError("a service is listed twice, or is not in the hello")
    return np.array(listed, dtype=np.int64)


def _check_growth(names: Sequence[str], values: Floats, before: Floats) -> None:
    if ((values >= before) & (values <= LARGEST_TOTAL)).all():
        return
    for name, row, earlier in zip(names, values, before, strict=True):
        if not ((row >= 0) & (row <= LARGEST_TOTAL)).all():
            raise InputError(f"{name} holds a value that is negative, too large or NaN")
        if (row < earlier).any():
            raise InputError(f"{name} runs backwards")
