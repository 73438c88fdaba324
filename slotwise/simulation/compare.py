"""Several policies on the same requests, over several seeds."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from slotwise.clients.keys import UNNAMED, KeySpec
from slotwise.learning.learner import Learner
from slotwise.model import EdgeSpec, Floats, Ints
from slotwise.policies import Truth, make_learner
from slotwise.scheduling.baselines import BASELINES
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.policy import Policy
from slotwise.sessions import Call, Clients, Session, unheeded
from slotwise.simulation.group import ChoiceTable, Group
from slotwise.simulation.simulator import Arrival, Result, Simulator
from slotwise.simulation.waits import ServiceResult

_ENTRIES_DRAWN = 1 << 16  # a session keeps to one edge, drawn at random
_PROGRESS_EVERY = 1024

Chunk = tuple[Floats, Ints, Floats]
"""Some requests' times, services and delivery times."""
Progress = Callable[[float], None]
"""It is told now and then what share of a run is done."""


@dataclass(frozen=True, slots=True)
class Scenario:
    edge: EdgeSpec
    start_times: Sequence[float]
    requests: Callable[[int], Iterator[Chunk]]
    """The same seed gives the same requests."""
    truths: Mapping[str, Truth]
    """Only the `whittle` policy sees these."""
    seconds: float
    wake_times: Sequence[float] = ()
    stop_time: float = field(default=0.0, kw_only=True)
    entries: Ints | None = None
    """For several edges: the one at which each request enters, or -1 for any."""
    sessions: Callable[[int], Iterator[Session]] | None = None
    """If clients wait for their answers, this takes the place of `requests`."""
    choices: ChoiceTable = field(default_factory=dict)
    """Requests name them by the positions after the services'."""
    keys: Mapping[str, KeySpec] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Peers:
    """Several edges, each like a scenario's."""

    count: int
    hop: float | None
    """None if they do not share."""


def arrivals(chunk: Chunk) -> Iterator[Arrival]:
    return zip(chunk[0].tolist(), chunk[1].tolist(), chunk[2].tolist(), strict=True)


def make_simulator(scenario: Scenario, policy: str | Learner, seed: int) -> Simulator:
    def driven_by(chooser: Policy, learner: Learner | None = None) -> Simulator:
        starts, wakes, stop = scenario.start_times, scenario.wake_times, scenario.stop_time
        return Simulator(scenario.edge, starts, chooser, learner, wakes, stop_time=stop)

    if isinstance(policy, Learner):
        return driven_by(IndexPolicy(), policy)
    if policy in BASELINES:
        return driven_by(BASELINES[policy]())
    learner = make_learner(policy, scenario.edge, seed, scenario.truths)
    if policy != "whittle":
        return driven_by(IndexPolicy(), learner)
    simulator = driven_by(IndexPolicy())
    simulator.install(learner.table())
    return simulator


def simulate(
    scenario: Scenario, policy: str | Learner, seed: int, progress: Progress = unheeded
) -> Result:
    """One run of a scenario on one edge."""
    simulator = make_simulator(scenario, policy, seed)
    if any(spec.max_copies for spec in scenario.edge.services) or scenario.choices or scenario.keys:
        return run_group(Group([simulator], None), replace(scenario, entries=None), seed, progress)
    if scenario.sessions is not None:
        return play(simulator, simulator.send, scenario.sessions(seed), scenario.seconds, progress)
    for chunk in scenario.requests(seed):
        simulator.feed(arrivals(chunk))
        progress(simulator.now / scenario.seconds if scenario.seconds else 1.0)
    return simulator.finish()


def simulate_peers(
    scenario: Scenario, peers: Peers, policy: str, seed: int, progress: Progress = unheeded
) -> Result:
    simulators = [make_simulator(scenario, policy, seed + n) for n in range(peers.count)]
    return run_group(Group(simulators, peers.hop), scenario, seed, progress)


def run_group(group: Group, scenario: Scenario, seed: int, progress: Progress = unheeded) -> Result:
    """The scenario gives only the requests, so the edges may differ."""
    rng, done, group.choices = np.random.default_rng([seed, 3]), 0, scenario.choices
    names = [*scenario.edge.names, *scenario.choices]
    if scenario.sessions is not None:
        usual = rng.integers(len(group), size=_ENTRIES_DRAWN).tolist()

        def send(call: Call) -> None:
            step = call.step
            is_given = step.entry >= 0 and len(group) > 1
            entry = step.entry if is_given else usual[call.session % len(usual)]
            request = call.at, names[step.service], step.duration, entry
            key = scenario.keys.get(step.key, UNNAMED)
            group.send(request, call.answered, call.client, cache=call.cache, key=key)

        return play(group, send, scenario.sessions(seed), scenario.seconds, progress)
    for times, services, durations in scenario.requests(seed):
        entries = rng.integers(len(group), size=len(times))
        if scenario.entries is not None:
            given = scenario.entries[done : (done := done + len(times))]
            entries = np.where(given < 0, entries, given)
        asked = [names[position] for position in services.tolist()]
        group.feed(zip(times.tolist(), asked, durations.tolist(), entries.tolist(), strict=True))
        progress(group.now / scenario.seconds if scenario.seconds else 1.0)
    return group.finish()


def play(
    world: Simulator | Group,
    send: Callable[[Call], object],
    sessions: Iterable[Session],
    seconds: float = 0.0,
    progress: Progress = unheeded,
) -> Result:
    """Runs sessions to their ends. They last about `seconds`."""
    clients, sent = Clients(sessions), 0
    while not clients.done:
        if world.next_at <= clients.next_at:
            world.step()
            continue
        send(clients.send())
        if not (sent := sent + 1) % _PROGRESS_EVERY:
            progress(world.now / seconds if seconds else 1.0)
    return world.finish()


def half_width(values: Sequence[float] | Floats) -> float:
    """Of the 95% confidence interval of the mean of two or more independent values."""
    from scipy.special import stdtrit  # a tenth of a short run's time

    return float(stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(len(values)))


def summarise(results: Sequence[Result]) -> dict[str, Any]:
    """Each figure's mean over the seeds and, if there are several, its interval."""
    services = {
        name: _summary([result.services[name] for result in results])
        for name in results[0].services
    }
    return _summary(results) | {"services": services}


def _summary(results: Sequence[Result] | Sequence[ServiceResult]) -> dict[str, Any]:
    names = [each.name for each in fields(results[0]) if each.name != "services"]
    if len(results) == 1:
        return {name: getattr(results[0], name) for name in names}
    figures = {name: [getattr(result, name) for result in results] for name in names}
    means = {name: float(np.mean(values)) for name, values in figures.items()}
    return means | {"ci95": {name: half_width(values) for name, values in figures.items()}}
