"""A metered edge as `simulate` takes it: with the sizes that its agent has learned."""

from collections.abc import Container
from dataclasses import replace

from edge_agent.memory.declared import declared_needs
from edge_agent.memory.store import SizeStore, launch_of
from slotwise.config.edge import EdgeConfig
from slotwise.config.values import in_units
from slotwise.errors import InputError
from slotwise.model import EdgeSpec
from slotwise.sizing.device import Device
from slotwise.sizing.sizer import Sizer
from slotwise_cli.output import note


def with_learned_sizes(
    config: EdgeConfig, edges: list[EdgeSpec], asked_for: Container[str], *, as_written: bool
) -> list[EdgeSpec]:
    """If their capacity is `as_written` in the file, `auto` is what it last was."""
    store, sizer, declared = SizeStore(config.name), Sizer(), declared_needs(config)
    sizer.footprints.update(store.footprints({n: launch_of(config, n) for n in config.services}))
    sized = []
    for edge in edges:
        auto = [name for name in edge.room if as_written and config.is_auto(name)]
        if not store.capacities.keys() >= {*auto}:
            advice = "run its agent first" + ", or give --capacity" * (not edge.devices)
            raise InputError(f"the `auto` capacity of {config.name} is not known here; {advice}")
        room = edge.room | {name: store.capacities[name] for name in auto}
        sizer.configure(declared, {name: Device(capacity) for name, capacity in room.items()})
        sized.append(_checked(sizer.fill_in(edge, 0.0), asked_for))
    if guessed := sorted({key[0] for key, need in sizer.needs.items() if need.is_guess}):
        names = ", ".join(guessed[:5]) + ", and more" * (len(guessed) > 5)
        note(f"not yet measured by the agent of {config.name}, so as written or guessed: {names}")
    return sized


def _checked(edge: EdgeSpec, asked_for: Container[str]) -> EdgeSpec:
    for service in edge.services:
        if service.shortage and service.name in asked_for:
            raise InputError(
                f"{service.name} does not fit in {in_units(edge.capacity)}, since it is known to "
                f"need {in_units(service.size)}; raise the capacity, or leave out its requests"
            )
    return replace(edge, services=tuple(replace(s, starts_alone=False) for s in edge.services))
