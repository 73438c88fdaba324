"""What an agent has learned of its services, on the wire: their periods, and the rest.

`epoch` is what must be added to the holder's times to make them Unix times.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Final

from slotwise.errors import InputError
from slotwise.foresight.covariates import COVARIATES_WIDTH
from slotwise.foresight.histogram import BINS
from slotwise.foresight.predictors import PERIOD_FIELDS
from slotwise.foresight.returns import AgentState
from slotwise.scheduling.indexing.balances import BALANCES_WIDTH
from slotwise.scheduling.stop_cost import STOP_COST_WIDTH
from slotwise.v1 import agent_pb2

STATE_WIDTHS: Final = {
    "loop": 4,
    "gaps": BINS,
    "runs": BINS,
    "newcomers": 2,
    "omens": COVARIATES_WIDTH,
    "retries": BINS,
    "stop_cost": STOP_COST_WIDTH,
    "trust": BALANCES_WIDTH,
}
_LARGEST = 1e12
_INSTANTS = ("opened", "beat")


def encode_states(states: Mapping[int, AgentState]) -> list[agent_pb2.ClientMemory]:
    return [agent_pb2.ClientMemory(service=at, **state) for at, state in states.items()]


def decode_states(
    messages: Iterable[agent_pb2.ClientMemory], service_count: int
) -> dict[int, AgentState]:
    """Raises InputError, with the reason, if one cannot be true."""
    states: dict[int, AgentState] = {}
    for message in messages:
        if message.service >= service_count:
            raise InputError("a memory of clients is of no service")
        parts = {name: values for name in STATE_WIDTHS if (values := getattr(message, name)[:])}
        for name, values in parts.items():
            least = -_LARGEST if name == "omens" else 0.0
            if len(values) != STATE_WIDTHS[name] or not all(least <= v < _LARGEST for v in values):
                raise InputError(f"a memory's {name} is of the wrong length, out of range or NaN")
        states[message.service] = parts
    return states


def encode_periods(
    rows: Mapping[int, Sequence[float]], epoch: float = 0.0
) -> list[agent_pb2.Rhythm]:
    messages = []
    for service, row in rows.items():
        messages.append(message := agent_pb2.Rhythm(service=service))
        for name, value in zip(PERIOD_FIELDS, row, strict=True):
            setattr(message, name, max(value + epoch * (name in _INSTANTS), 0.0))
    return messages


def decode_periods(
    messages: Iterable[agent_pb2.Rhythm], service_count: int, epoch: float = 0.0
) -> dict[int, list[float]]:
    """Raises InputError, with the reason, if one cannot be true."""
    rows = {}
    for message in messages:
        values = {name: getattr(message, name) for name in PERIOD_FIELDS}
        if message.service >= service_count or not all(0 <= v < _LARGEST for v in values.values()):
            raise InputError("a rhythm is of no service, or is negative, too large or NaN")
        rows[message.service] = [v - epoch * (name in _INSTANTS) for name, v in values.items()]
    return rows
