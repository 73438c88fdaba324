"""Checks that an edge file's capacity, meters and sizes go together."""

from slotwise.allocations import possible_allocs
from slotwise.config.document import Problems
from slotwise.config.edge_keys import EdgeConfig
from slotwise.config.memory import Megabytes, by_device, in_words
from slotwise.config.service import ServiceConfig
from slotwise.errors import suggestion


def room_problems(config: EdgeConfig) -> Problems:
    if config.kubernetes:  # its room is known only as it runs
        return
    yield from _capacity_problems(config)
    for name, service in config.services.items():
        yield from (("services", name, *problem) for problem in _size_problems(service, config))
    yield from _fit_problems(config)


def _capacity_problems(config: EdgeConfig) -> Problems:
    capacities, meters = by_device(config.capacity), config.meters
    for device, meter in meters.items():
        where = ("meter", device) if isinstance(config.meter, dict) else ("meter",)
        if device not in capacities:
            yield *where, _no_device(device, config)
        if list(meters.values()).count(meter) > 1:
            yield *where, "each device needs its own, as in {gpu0: 'nvidia:0', gpu1: 'nvidia:1'}"
    for device, capacity in capacities.items():
        where = ("capacity", device) if device else ("capacity",)
        if config.is_auto(device) and device not in meters:
            yield *where, "auto needs a `meter`, such as ram or nvidia:0"
        if not isinstance(capacity, Megabytes) and (meters or config.in_megabytes):
            cause = "a meter reads bytes" if meters else "the others have one"
            yield *where, f"needs a unit, since {cause}; write {capacity}GB or auto"
    if (asleep := config.sleep_capacity) and (problem := _wrong_unit(asleep, config)):
        yield "sleep_capacity", problem


def _no_device(device: str, config: EdgeConfig) -> str:
    hint = (
        suggestion(device, config.named_devices) or "; name them there, as in {gpu0: 24, gpu1: 24}"
    )
    return f"`capacity` has no device called {device!r}{hint}"


def _wrong_unit(amount: int, config: EdgeConfig) -> str | None:
    if isinstance(amount, Megabytes) == config.in_megabytes:
        return None
    if config.in_megabytes:
        cause = "a meter reads bytes" if config.meters else "`capacity` has one"
        return f"needs a unit, since {cause}; write {amount}GB or {amount}MB"
    return "has a unit, so `capacity` needs one too, as in 6GB; or write `meter: ram` in its place"


def _size_problems(service: ServiceConfig, config: EdgeConfig) -> Problems:
    for key in ("size", "devices"):
        for device in () if isinstance(named := getattr(service, key), int) else named:
            if device not in config.named_devices:
                yield key, _no_device(device, config)
    gpus = service.container and service.container.gpus
    if gpus == ("${DEVICE}",) and not config.named_devices and "DEVICE" not in service.env:
        yield "container", "gpus", "${DEVICE} needs named devices in `capacity`"
    devices, meters = config.devices_for(service), config.meters
    for amount in by_device(service.size).values() if service.has_size and devices else ():
        if problem := _wrong_unit(amount, config):
            yield "size", problem
    unmetered = [device for device in devices if device not in meters]
    if config.in_megabytes and unmetered and not service.has_size:
        which = f" for {unmetered[0]!r}" * bool(unmetered[0])
        yield (f"needs a `size`, or else the edge needs a `meter`{which} to learn it",)
    if service.evict == "pause" and config.in_megabytes and devices:
        why = "what is paused keeps its memory, which `capacity` limits"
        yield "evict", f"{why}; use stop or sleep"


def _fit_problems(config: EdgeConfig) -> Problems:
    edge = config.spec()
    pinned = sum(s.size for s in edge.services if s.pinned and not s.always_there)
    for spec, allocs in zip(edge.services, possible_allocs(edge), strict=True):
        if not allocs and not spec.retired:
            others = pinned - spec.size * spec.pinned
            taken = in_words(Megabytes(others) if config.in_megabytes else others)
            beside = f", of which pinned services take {taken}" * bool(others)
            size, capacity = in_words(config.services[spec.name].size), in_words(config.capacity)
            message = f"size {size} can never fit in capacity {capacity}{beside}"
            yield "services", spec.name, "size", message
