"""The edge to simulate: an edge file, flags, or a file with flags on top."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slotwise.clients.keys import KeySpec
from slotwise.config.values import MEGABYTE, has_unit, parse_duration, parse_size
from slotwise.errors import InputError
from slotwise.model import UNKNOWN_WAKE_SHARE, EdgeSpec, Objective, ServiceSpec
from slotwise.simulation.compare import Peers, Scenario
from slotwise.workload.durations import usual_durations, without_swaps
from slotwise.workload.poisson import Workload
from slotwise.workload.scenarios import poisson_scenario, trace_scenario
from slotwise.workload.trace import Trace
from slotwise_cli.flag_groups import WhatIf
from slotwise_cli.output import note
from slotwise_cli.sources import cut, demand

if TYPE_CHECKING:
    from slotwise.config.edge import EdgeConfig

__all__ = ["WhatIf", "peers", "scenarios"]

_DEFAULT_SECONDS = 600.0
_DEFAULT_DELIVERY = 1.0
_DEFAULT_HOP = 0.01
_MOST_CAPACITIES = 200


def scenarios(file: Path | None, source: Workload | Trace, flags: WhatIf) -> list[Scenario]:
    """One for each capacity."""
    start_time = None if flags.start_time is None else parse_duration(flags.start_time)
    delivery = None if flags.delivery_time is None else parse_duration(flags.delivery_time)
    config, choices = None, dict[str, list[str]]()
    if file is None:
        if isinstance(source, Trace):
            source = demand(source, {}, flags.connections)
        edge = _bare_edge(source.names, flags, start_time or 0.0)
        emulated = [None] * len(edge.services)
    else:
        from slotwise_cli.edge_source import EdgeSource  # slow, and no other core can help with it

        config = EdgeSource(file).load().config
        if config.kubernetes:
            ways = "leave the file out, and give --capacity, --start-time and --stop-time"
            raise InputError(f"{file}: its services and its room are in the cluster; {ways}")
        edge, emulated = config.spec(), [s.emulate for s in config.services.values()]  # type: ignore[misc]
        if isinstance(source, Trace):
            own = _own_names(config)
            passive_paths = {name: each.passive_paths for name, each in config.services.items()}
            source = source.renamed([own.get(name, name) for name in source.names])
            source = demand(source, passive_paths, flags.connections)
        choices = _choices(source.names, config)
    starts = [(e.start_time if e else 0.0) if start_time is None else start_time for e in emulated]
    usual = _DEFAULT_DELIVERY if delivery is None else delivery
    deliveries = [e.delivery_time if e and delivery is None else usual for e in emulated]
    starts = [0.0 if s.always_there else t for s, t in zip(edge.services, starts, strict=True)]
    edge = _with_flags(edge, flags)
    edges = [edge] if flags.capacity is None else _resized(edge, flags.capacity)
    real = {name for name, e in zip(edge.names, emulated, strict=True) if e is None}
    if start_time is None:
        _check_start_times(edge, real & {*source.names, *chain(*choices.values())})
    wakes = _wake_times(edge, [e and e.wake_time for e in emulated], starts, flags.wake_time)
    _check_timeouts("start", zip(edge.services, starts, strict=True))

    # A request to a choice is drawn as if it were for a service like the choice's first.
    times = dict(zip(edge.names, deliveries, strict=True))
    asked = replace(edge, services=(*edge.services, *map(ServiceSpec, choices)))
    deliveries += [times[first] for first, *_ in choices.values()]
    asked_starts = starts + [0.0] * len(choices)
    if isinstance(source, Trace):
        source = without_swaps(source, dict(zip(edge.names, starts, strict=True)), note)
        logged, source = usual_durations(source), cut(source, flags.seconds)
        if delivery is None:
            unstated = real | {name for name, (first, *_) in choices.items() if first in real}
            _check_durations(source, unstated - logged.keys())
            deliveries = list(map(logged.get, asked.names, deliveries))
        if blank := int(np.isnan(source.durations).sum()):
            assumed = "their service's mean" if delivery is None else f"{delivery:g} s"
            note(f"{blank:,} requests have no duration, so they take {assumed} (--delivery-time)")
        scenario = trace_scenario(asked, source, deliveries, asked_starts)
    else:
        if delivery is None and real:
            note(f"assuming that a request takes {usual:g} s on average (--delivery-time)")
        seconds = flags.seconds or (
            source.seconds if source.seconds < math.inf else _DEFAULT_SECONDS
        )
        scenario = poisson_scenario(asked, source, seconds, deliveries, asked_starts)
    is_drawn = isinstance(source, Workload)
    paces = {
        name: {s: times[s] / times[each[0]] if is_drawn and times[each[0]] else 1.0 for s in each}
        for name, each in choices.items()
    }
    scenario = replace(scenario, start_times=starts, choices=paces, keys=_keys(source, config))
    if config is not None and config.meters:
        from slotwise_cli.learned_sizes import with_learned_sizes

        edges = with_learned_sizes(config, edges, source.names, as_written=flags.capacity is None)
    stop = parse_duration(flags.stop_time)
    return [replace(scenario, edge=each, wake_times=wakes, stop_time=stop) for each in edges]


def _keys(source: Workload | Trace, config: "EdgeConfig | None") -> dict[str, KeySpec]:
    """Those of the file's `clients` that send some of the requests."""
    if config is None or not config.clients:
        return {}
    if isinstance(source, Trace):
        named = set() if source.keys is None else set(source.keys)
    else:
        named = {each.client for each in source.sessions}
    if unused := [name for name in config.clients if name not in named]:
        where = "a trace's `client_name` or a session's `client`"
        note(f"no request is from {', '.join(unused[:5])}, which {where} would say")
    return {name: spec for name, spec in config.key_specs().items() if name in named}


def _check_start_times(edge: EdgeSpec, unstated: set[str]) -> None:
    """A service that takes no room is never started, so it needs no start time."""
    for service in edge.services:
        if service.name in unstated and not service.always_there:
            raise InputError(
                f"the answer depends on how long {service.name} takes to start; "
                "give --start-time, such as 20s, or 0 if starts take no time"
            )


def _check_timeouts(verb: str, times: Iterable[tuple[ServiceSpec, float]]) -> None:
    for each, t in times:
        if t >= each.start_timeout:
            raise InputError(f"{each.name} would never {verb}: {t:g} s is over its start_timeout")


def _check_durations(trace: Trace, unstated: set[str]) -> None:
    for service in np.unique(trace.services[np.isnan(trace.durations)]).tolist():
        if trace.names[service] in unstated:
            raise InputError(
                f"the log does not say how long a request to {trace.names[service]} takes; "
                "give --delivery-time, such as 2s, or name a --duration-column"
            )


def _own_names(config: "EdgeConfig") -> dict[str, str]:
    """A log has what the client sent, which may be an alias, a preset or a host."""
    services = config.services.items()
    own = {word: name for name, s in services for word in (*s.hosts, *s.aliases, *s.presets)}
    return own | {name: name for name in (*config.services, *config.choices)}


def _choices(asked_for: list[str], config: "EdgeConfig") -> dict[str, list[str]]:
    own = _own_names(config)
    choices = {name: words for name, words in config.choices.items() if name in asked_for}
    for name, words in choices.items():
        if missing := [word for word in words if word not in own]:
            raise InputError(f"the choice {name} lists {missing[0]}, which only a peer can have")
    return {name: [own[word] for word in words] for name, words in choices.items()}


def peers(edges: int | None, hop: str | None, alone: bool, scenario: Scenario) -> Peers | None:
    if edges is None:
        if hop is not None or alone:
            raise InputError(f"--{'alone' if alone else 'hop'} needs --edges")
        return None
    if scenario.entries is None:
        who = "request" if scenario.sessions is None else "session"
        note(f"each {who} enters at a random edge; a trace's `edge` column can say which")
    elif (named := int(scenario.entries.max()) + 1) > edges:
        raise InputError(f"the trace's `edge` column names {named:,} edges, but --edges is {edges}")
    elif blank := int((scenario.entries < 0).sum()):
        note(f"{blank:,} requests have no `edge`, so they enter at a random one")
    try:
        seconds = _DEFAULT_HOP if hop is None else parse_duration(hop)
    except InputError as error:
        raise InputError(f"--hop: {error}") from None
    if hop is not None and alone:
        note("--hop has no effect on edges that are --alone")
    if hop is None and not alone:
        note(f"assuming that forwarding adds {seconds * 1000:g} ms to a request (--hop)")
    return Peers(edges, None if alone else seconds)


def _wake_times(
    edge: EdgeSpec, given: list[float | None], starts: list[float], flag: str | None
) -> list[float]:
    if flag is None:
        if any(s.sleeps and own is None for s, own in zip(edge.services, given, strict=True)):
            note(f"assuming that a wake takes {UNKNOWN_WAKE_SHARE:.0%} of a start (--wake-time)")
        pairs = zip(given, starts, strict=True)
        wakes = [UNKNOWN_WAKE_SHARE * start if own is None else own for own, start in pairs]
    elif found := re.fullmatch(r"\s*(\d+\.?\d*)\s*%\s*", flag):
        wakes = [float(found[1]) / 100 * start for start in starts]
    else:
        wakes = [parse_duration(flag)] * len(starts)
    _check_timeouts("wake", ((s, t) for s, t in zip(edge.services, wakes, strict=True) if s.sleeps))
    return wakes


def _bare_edge(names: list[str], flags: WhatIf, start_time: float) -> EdgeSpec:
    """With no file, nothing is refused or timed out, so every policy answers for every request."""
    if flags.capacity is None:
        raise InputError("give an edge file, or --capacity")
    max_wait = max(60.0, 15 * start_time)
    if flags.max_wait is None:
        note(f"assuming max_wait {max_wait:g} s (--max-wait), and no queue limits or timeouts")
    limits = dict.fromkeys(("queue_timeout", "start_timeout", "drain_timeout"), math.inf)
    usual = ServiceSpec("", max_wait=max_wait, max_wait_grows=True, max_queue=2**62)
    template = replace(usual, **limits)  # type: ignore[arg-type]
    return EdgeSpec(1, tuple(replace(template, name=name) for name in names))


def _with_flags(edge: EdgeSpec, flags: WhatIf) -> EdgeSpec:
    changes: dict[str, Any] = {}
    asks_for_sleep = flags.wake_time is not None or flags.sleep_capacity is not None
    if asks_for_sleep and flags.evict not in (None, "sleep"):
        raise InputError(f"--wake-time and --sleep-capacity do not go with --evict {flags.evict}")
    if evict := "sleep" if asks_for_sleep else flags.evict:
        changes |= {"pauses": evict == "pause", "sleeps": evict == "sleep"}
    if flags.sleep_capacity is not None:
        edge = replace(edge, sleep_capacity=flags.sleep_capacity)
    if flags.max_concurrency is not None:
        changes["max_concurrency"] = flags.max_concurrency
    if flags.max_wait is not None:
        changes |= {"max_wait": parse_duration(flags.max_wait), "max_wait_grows": False}
        if not changes["max_wait"]:
            raise InputError("--max-wait must be above 0")
    services = tuple(replace(service, **changes) for service in edge.services)
    return replace(edge, services=services, objective=Objective(flags.objective or edge.objective))


def _capacities(text: str) -> list[int]:
    capacities: set[int] = set()
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,9})(?:\s*(?:-|\.\.|:)\s*(\d{1,9}))?\s*", part)
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not span or 0 in span or len(capacities) + len(span) > _MOST_CAPACITIES:
            forms = f"write 4, 2-8 or 2,4,8: from 1 up, and {_MOST_CAPACITIES} at most"
            raise InputError(f"--capacity {text}: {forms}")
        capacities.update(span)
    return sorted(capacities)


def _megabytes(text: str) -> list[int]:
    parts = text.split(",")
    if len(parts) > _MOST_CAPACITIES or not all(map(has_unit, parts)):
        raise InputError(f"--capacity {text}: the file has units, so write 6GB or 4GB,8GB")
    return sorted({parse_size(part) // MEGABYTE for part in parts})


def _resized(edge: EdgeSpec, text: str) -> list[EdgeSpec]:
    if edge.devices:
        raise InputError("--capacity cannot be divided among named devices; change the file's")
    capacities = _megabytes(text) if edge.in_megabytes else _capacities(text)
    sized = [s for s in edge.services if not s.always_there]
    pinned = sum(service.size for service in sized if service.pinned)
    needed = pinned + max((service.size for service in sized if not service.pinned), default=0)
    if capacities[0] < needed:
        unit = "MB" * edge.in_megabytes
        raise InputError(
            f"--capacity {capacities[0]}{unit}: the services' sizes and pins need {needed}{unit}"
        )
    return [replace(edge, capacity=capacity) for capacity in capacities]
