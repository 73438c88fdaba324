"""Workloads and traces as scenarios for the simulator, and the paper's own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from slotwise.errors import InputError, suggestion
from slotwise.model import EdgeSpec, Ints, Objective, ServiceSpec
from slotwise.policies import Truth
from slotwise.simulation.compare import Chunk, Scenario
from slotwise.workload.poisson import Workload, steady
from slotwise.workload.sessions import drawn, recorded
from slotwise.workload.trace import Trace

PAPER_ARRIVAL_RATES = (10.0, 15.0, 20.0, 25.0, 30.0)
PAPER_DELIVERY_RATE = 5.0
_CHUNK = 4096
_TINY = 1e-9


def _positions(edge: EdgeSpec, names: Sequence[str]) -> Ints:
    known = {name: position for position, name in enumerate(edge.names)}
    for name in names:
        if name not in known:
            raise InputError(f"the edge has no service called {name!r}{suggestion(name, known)}")
    return np.array([known[name] for name in names], dtype=np.int64)


def _truths(edge: EdgeSpec, *columns: Sequence[float]) -> dict[str, Truth]:
    return {
        name: Truth(max(rate, _TINY), 1 / max(delivery_time, _TINY), start_time)
        for name, rate, delivery_time, start_time in zip(edge.names, *columns, strict=True)
    }


def poisson_scenario(
    edge: EdgeSpec,
    workload: Workload,
    seconds: float,
    delivery_times: Sequence[float],
    start_times: Sequence[float],
) -> Scenario:
    positions = _positions(edge, workload.names).tolist()
    given = {"positions": positions, "means": [delivery_times[at] for at in positions]}
    rates = np.bincount(positions, workload.mean_rates(seconds), len(delivery_times)).tolist()
    truths = _truths(edge, rates, delivery_times, start_times)
    requests = partial(workload.requests, seconds, **given)
    sessions = partial(drawn, workload, seconds, **given) if workload.sessions else None
    return Scenario(edge, start_times, requests, truths, seconds, sessions=sessions)


def trace_scenario(
    edge: EdgeSpec, trace: Trace, delivery_times: Sequence[float], start_times: Sequence[float]
) -> Scenario:
    """`delivery_times` stand in where the trace has no duration."""
    services = _positions(edge, trace.names)[trace.services]
    durations = np.where(
        np.isnan(trace.durations), np.array(delivery_times)[services], trace.durations
    )

    def requests(_: int) -> Iterator[Chunk]:
        for at in range(0, len(services), _CHUNK):
            part = slice(at, at + _CHUNK)
            yield trace.times[part], services[part], durations[part]

    seconds, counts = float(trace.times[-1]), np.bincount(services, minlength=len(edge.services))
    means = np.bincount(services, durations, len(counts)) / np.maximum(counts, 1)
    truths = _truths(edge, (counts / (seconds or 1.0)).tolist(), means.tolist(), start_times)
    scenario = Scenario(edge, start_times, requests, truths, seconds, entries=trace.entries)
    if trace.sessions is None and trace.colds is None and trace.keys is None:
        return scenario
    return replace(scenario, sessions=lambda _: recorded(trace, services, durations))


def paper_rates(services: int) -> dict[str, float]:
    """Equal numbers of services with each of the paper's five arrival rates."""
    return {f"s{i:02}": PAPER_ARRIVAL_RATES[i * 5 // services] for i in range(services)}


def paper_model(workload: Workload, capacity: int, seconds: float) -> Scenario:
    """Any rates under the paper's other assumptions: free swaps, its objective and its μ."""
    specs = tuple(ServiceSpec(name, pauses=True) for name in workload.names)
    edge = EdgeSpec(capacity, specs, Objective.PER_SERVICE)
    delivery_times = [1 / PAPER_DELIVERY_RATE] * len(specs)
    return poisson_scenario(edge, workload, seconds, delivery_times, [0.0] * len(specs))


def paper_scenario(services: int, seconds: float) -> Scenario:
    return paper_model(steady(paper_rates(services)), services // 2, seconds)
