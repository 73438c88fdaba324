"""The devices that an edge file leaves for its models, and how much a model may take of each."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from edge_agent.memory.gauge import source_of
from edge_agent.memory.meters.base import MeterError
from slotwise.config.memory import AUTO, Megabytes, Meter, by_device
from slotwise.config.values import MEGABYTE
from slotwise.sizing.device import Device
from slotwise_cli.models.machine import Machine

_FILLS = 0.9  # of a capacity. The rest is for errors, and for other programs to grow
_FIT_MARGIN = 2**30  # which llama.cpp leaves free on a GPU, if need be by keeping layers in RAM


class Devices(NamedTuple):
    meter: str | dict[str, str] | None
    """What to add to the edge file."""
    budgets: dict[str, int]
    """In bytes."""
    on_card: bool
    chosen: str
    """The name, or the variable, that holds a server to its device."""


def devices_of(
    machine: Machine,
    meter: Meter | dict[str, Meter] | None,
    capacity: int | dict[str, int] | None,
    folder: Path,
) -> Devices:
    """The `meter` and the `capacity` are the file's own, if it has them."""
    capacities = {} if capacity is None else by_device(capacity)
    counts = [each for each in capacities.values() if not isinstance(each, Megabytes)]
    meters, added = meter if isinstance(meter, dict) else {"": meter} if meter else {}, None
    if not meters:
        meters = (
            machine.meters if len(machine.meters) > 1 else {"": next(iter(machine.meters.values()))}
        )
        written = {name: str(each) for name, each in meters.items()}
        added = None if counts else written.get("", written)
    if len(meters) == 1:
        chosen = next(
            (name for name, each in machine.meters.items() if each in meters.values()), ""
        )
    else:
        chosen = "${DEVICE}" * (meters.items() <= machine.meters.items() and not counts)
    budgets, on_card = {}, False
    for name, each in meters.items():
        declared = AUTO if counts else capacities.get(name, AUTO)
        room, reserve, is_ram = _room_of(each, folder)
        room = min(room, declared * MEGABYTE)
        free = min(
            _FILLS * room, room + reserve - _FIT_MARGIN * (machine.has_gpu and declared is AUTO)
        )
        budgets[name], on_card = int(max(free, 0) / max(counts, default=1)), on_card or not is_ram
    if counts:  # no meter places it, so llama.cpp spreads it over them all
        budgets = {"": sum(budgets.values())}
    return Devices(added, budgets, on_card, chosen)


@cache
def _room_of(meter: Meter, folder: Path) -> tuple[int, int, bool]:
    """Its capacity and its reserve in bytes, and whether it is RAM.

    It is read once, so that no context changes while the agent runs. Other programs count for at
    most half of it, since they may soon end.
    """
    device = Device(None)
    with suppress(MeterError, OSError):
        reading = source_of(meter, folder).read({})
        device.take(reading._replace(rest=min(reading.rest, reading.total // 2)), {})
    limits = device.limits()
    return (limits.capacity if limits else 0) * MEGABYTE, device.reserve * MEGABYTE, device.is_ram
