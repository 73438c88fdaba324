"""Random events against the scheduler's promises."""

import random
from dataclasses import replace

import numpy as np
import pytest

from slotwise.index.table import IndexTable
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.scheduling.baselines import BASELINES
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Request
from slotwise.scheduling.totals_reader import TotalsReader
from slotwise.simulation.simulator import Simulator
from slotwise.totals import Totals
from tests.harness.world import SEEDS, World, in_two_parts, random_edge


@pytest.mark.parametrize("policy", [IndexPolicy, *BASELINES.values()])
@pytest.mark.parametrize("paper", [False, True, None], ids=["mixed", "paper", "box"])
@in_two_parts(SEEDS)
def test_capacity_holds_and_each_request_ends_once(policy, paper, seeds):
    for seed in seeds:
        rng = random.Random(seed)
        world = World(rng, random_edge(rng, paper), policy())
        reader, last = TotalsReader(world.scheduler), Totals.zeros(0).columns
        for step in range(400):
            world.step(paper)
            if step % 50 == 0:
                totals = reader.read(world.now)[0].columns
                assert (totals[:, : last.shape[1]] >= last).all()
                last = totals
        if seed % 2:
            world.apply(world.scheduler.shut_down(world.now))
        world.run_out()
        assert set(world.ends.values()) == {1}
        assert len(world.ends) - world.extras == sum(
            service.arrivals for service in world.scheduler.services
        )
        if seed % 2:
            assert not any(world.state.values()), "a service outlived the shutdown"


def test_a_slow_pause_is_not_undone_by_the_paused_one_being_first_in_line():
    small = ServiceSpec("small", pauses=True, slow_pause=True)
    edge = EdgeSpec(2, (small, replace(small, name="large", size=2)))
    world = World(random.Random(0), edge, IndexPolicy())
    scheduler, rows = world.scheduler, np.array([[0.0, 2, 4], [0.0, 3, 6]])
    world.apply(scheduler.install(IndexTable(np.arange(2), rows), 0.0))
    for burst in (["small"], ["small", "large"]):  # large has the higher index, but not per size
        for name in burst:
            world.open.append(Request(scheduler.by_name[name].first, world.now, None))
            world.apply(scheduler.arrive(world.open[-1]))
        world.run_out()
    assert len(world.ends) == 3 and world.now == 0


def plans_every_time(*arguments):
    scheduler = Scheduler(*arguments)
    scheduler._shortcut.settle = lambda now: None
    return scheduler


@pytest.mark.parametrize("seed", range(10))
def test_the_shortcut_for_free_swaps_decides_as_the_planner_does(seed):
    def transcript(kind):
        rng = random.Random(seed)
        specs = [
            ServiceSpec(str(i), pauses=True, max_concurrency=rng.choice([None, 2]))
            for i in range(7)
        ]
        if seed % 2:  # some become overdue, and are then held
            specs = [replace(spec, max_wait=0.3) for spec in specs]
        edge = EdgeSpec(3, tuple(specs))
        world = World(rng, edge, IndexPolicy())
        world.scheduler = scheduler = kind(edge, IndexPolicy())
        rows = np.cumsum(np.random.default_rng(seed).random((7, 8)), axis=1)
        world.apply(scheduler.install(IndexTable(np.arange(7), rows - rows[:, :1] * 0.999), 0.0))
        for _ in range(1500):
            world.pass_time(0.01)
            while world.answers:
                world.answer(next(iter(world.answers)))
            if rng.random() < 0.5 and (ready := world.deliverable()):
                world.finish(rng.choice(ready), True)
            else:
                world.open.append(Request(rng.choice(scheduler.replicas), world.now, None))
                world.apply(scheduler.arrive(world.open[-1]))
            yield sorted(each.service.id for each in scheduler.ledger.placed), len(world.serving)

    assert list(transcript(Scheduler)) == list(transcript(plans_every_time))


@pytest.mark.parametrize("policy", [IndexPolicy, *BASELINES.values()])
@in_two_parts(SEEDS // 5)
def test_a_service_that_spans_devices_is_not_starved(policy, seeds):
    """However busy the others are, it waits max_wait and then a few drains and starts."""
    for seed in seeds:
        rng = random.Random(seed)
        room = tuple((name, rng.randint(1, 3)) for name in "xyz"[: rng.randint(2, 3)])
        ways = [{}, {"sleeps": True}, {"pauses": True}]
        specs = [ServiceSpec(str(n), max_wait=5, **rng.choice(ways)) for n in range(8)]
        size = sum(dict(room).values())
        specs.append(
            ServiceSpec("span", size, 1e-6, max_wait=5, allocs=(room,), **rng.choice(ways))
        )
        times = np.cumsum(np.random.default_rng(seed).exponential(0.05, 2000)).tolist()
        requests = [(time, rng.randrange(8), rng.uniform(0.5, 1)) for time in times]
        simulator = Simulator(EdgeSpec(size, tuple(specs), devices=room), [0.5] * 9, policy())
        simulator.feed(sorted([*requests, (20.0, 8, 0.1)]))
        span = simulator.scheduler.by_name["span"].first
        assert span.deliveries == 1 and span.latency < 20, seed
