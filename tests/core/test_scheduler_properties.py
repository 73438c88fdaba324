"""Random events against the scheduler's promises."""

import math
import os
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from slotwise.index.table import IndexTable
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.scheduling.actions import Verb
from slotwise.scheduling.baselines import BASELINES
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.meter import Meter
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Request
from slotwise.seating import seating
from slotwise.simulation.simulator import Simulator
from slotwise.totals import Totals

SEEDS = int(os.environ.get("SLOTWISE_TEST_CASES", "50"))


def in_two_parts(count):
    """A third of the seeds are enough for `make test`."""
    rest = pytest.param(range(count // 3, count), marks=pytest.mark.slow, id="rest")
    return pytest.mark.parametrize("seeds", [pytest.param(range(count // 3), id="first"), rest])


def random_edge(rng, paper):
    capacity = rng.randint(1, 4)
    specs = []
    for name in rng.sample("abcdefg", rng.randint(2, 6)):
        pauses = paper or rng.random() < 0.4
        spec = ServiceSpec(
            name,
            pauses=pauses,
            max_concurrency=rng.choice([None, 1, 3]),
            max_queue=rng.choice([2, 1000]),
            max_wait=rng.choice([2.0, 60.0]),
            queue_timeout=rng.choice([5.0, math.inf]),
            start_timeout=rng.choice([3.0, 100.0]),
            drain_timeout=rng.choice([1.0, 100.0]),
        )
        if not paper:
            spec = replace(
                spec,
                size=rng.randint(1, max(capacity - 1, 1)),
                slow_pause=pauses and rng.random() < 0.5,
                idle_timeout=rng.choice([2.0, math.inf]),
                forwards_misses=rng.random() < 0.15,
            )
        specs.append(spec)
    if not paper and capacity > 1 and rng.random() < 0.3:
        specs[0] = replace(specs[0], size=1, pinned=True)
    edge = EdgeSpec(capacity, tuple(specs))
    return as_a_box(rng, edge) if paper is None else edge


def as_a_box(rng, edge):
    """With devices, spans, pins and sleep, such that `check` would pass it."""
    while True:
        room = {name: rng.randint(1, 4) for name in rng.sample("xyz", rng.randint(1, 3))}
        specs = []
        for spec in edge.services:
            some = rng.sample(sorted(room), rng.randint(1, len(room)))
            span, size = (
                tuple((name, rng.randint(1, room[name])) for name in some),
                rng.randint(1, 2),
            )
            seats, size = rng.choice(
                [
                    ((), size),
                    (tuple(((n, size),) for n in some), size),
                    ((span,), sum(dict(span).values())),
                ]
            )
            sleeps, pinned = not spec.pauses and rng.random() < 0.6, rng.random() < 0.1
            own = {"sleeps": sleeps, "pinned": pinned, "preload": rng.random() < 0.2}
            specs.append(replace(spec, size=size, seats=seats, **own))
        asleep = rng.choice([0, 2, 4, math.inf])
        box = EdgeSpec(sum(room.values()), tuple(specs), edge.objective, (*room.items(),), asleep)
        pins = sum(spec.size for spec in specs if spec.pinned)
        if all(seating(box)) and (
            len(room) > 1 or pins + max(s.size for s in specs) <= box.capacity
        ):
            return box


class World:
    """Carries out actions as a driver would, keeping its own account of what exists."""

    def __init__(self, rng, edge, policy):
        self.rng, self.now = rng, 0.0
        self.scheduler = Scheduler(edge, policy)
        self.state, self.seats, self.homes, self.answers = {}, {}, {}, {}
        self.open, self.serving, self.ends, self.extras = [], set(), Counter(), 0

    def apply(self, actions):
        for action in actions:
            service, verb, state = action.service, action.verb, self.state.get(action.service)
            assert action.explain()
            if verb in (Verb.START, Verb.RESUME, Verb.WAKE):
                assert state == {Verb.START: None, Verb.RESUME: "frozen", Verb.WAKE: "asleep"}[verb]
                self.take_a_seat(service, verb)
                slow = verb is not Verb.RESUME or service.spec.slow_pause
                self.state[service] = "starting" if slow else "up"
                if slow:
                    self.answers[service] = "started"
            elif verb is Verb.PAUSE:
                assert state == "up"
                self.answers[service], self.state[service] = "paused", "freezing"
                if not service.spec.slow_pause:
                    self.settle(service)
            elif verb is Verb.SLEEP:
                assert state == "up" and not any(r.service is service for r in self.serving)
                self.answers[service], self.state[service] = "slept", "dozing"
            elif verb is Verb.STOP:
                assert state not in (None, "stopping")
                assert not any(request.service is service for request in self.serving)
                self.answers[service], self.state[service] = "stopped", "stopping"
            elif verb is Verb.ADMIT:
                assert state == "up" and action.request in self.open
                assert action.request not in self.serving
                self.serving.add(action.request)
                admitted = sum(r.service is service and not r.extra for r in self.serving)
                assert admitted <= (service.spec.max_concurrency or math.inf)
            elif verb is Verb.REJECT:
                self.end(action.request)
        asleep = sum(each.size for each, state in self.state.items() if state == "asleep")
        assert asleep <= self.scheduler.edge.sleep_capacity

    def take_a_seat(self, service, verb):
        edge, spec, seat = self.scheduler.edge, service.spec, self.scheduler.ledger.home(service)
        assert verb is not Verb.WAKE or seat == self.homes[service]
        assert spec.retired or seat in (spec.seats or [((name, spec.size),) for name in edge.room])
        self.seats[service] = self.homes[service] = seat
        for device, _ in seat:
            assert (
                sum(dict(held).get(device, 0) for held in self.seats.values()) <= edge.room[device]
            )

    def settle(self, service):
        answer = self.answers.pop(service)
        self.state[service] = {
            "started": "up",
            "paused": "frozen",
            "slept": "asleep",
            "stopped": None,
        }[answer]
        if answer != "started":
            self.seats.pop(service, None)
        return answer

    def answer(self, service):
        self.apply(getattr(self.scheduler, self.settle(service))(service, self.now))

    def end(self, request):
        self.ends[request] += 1
        self.open.remove(request)
        self.serving.discard(request)

    def finish(self, request, delivered):
        self.end(request)
        self.apply(self.scheduler.finish(request, self.now, delivered=delivered))
        assert self.scheduler.finish(request, self.now) == []

    def pass_time(self, seconds):
        end = self.now + seconds
        while self.scheduler.wake_at <= end:
            self.now = max(self.now, self.scheduler.wake_at)
            self.apply(self.scheduler.wake(self.now))
            assert self.scheduler.wake_at > self.now
        self.now = end

    def deliverable(self):
        return [r for r in self.open if r in self.serving and self.state[r.service] == "up"]

    def step(self, paper):
        rng, scheduler, roll = self.rng, self.scheduler, self.rng.random()
        self.pass_time(rng.expovariate(5))
        if roll < 0.35:
            self.open.append(Request(rng.choice(scheduler.services), self.now, None))
            self.apply(scheduler.arrive(self.open[-1]))
        elif roll < 0.65 and (ready := self.deliverable()):
            self.finish(rng.choice(ready), True)
        elif 0.89 < roll < 0.905:
            self.apply(scheduler.warm(rng.choice(scheduler.services), self.now, roll > 0.893))
        elif 0.905 < roll < 0.92:
            some = rng.sample(scheduler.services, rng.randint(1, 2))
            self.apply(scheduler.unload(some, self.now + rng.choice([0, 1]), self.now))
        elif roll < 0.92 and self.answers:
            self.answer(rng.choice(list(self.answers)))
        elif 0.92 < roll < 0.93:
            self.open.append(extra := Request(rng.choice(scheduler.services), self.now, None))
            self.extras += 1
            self.serving.add(extra)
            self.apply(scheduler.occupy(extra))
        elif 0.93 < roll < 0.96 and self.open:
            self.finish(rng.choice(self.open), False)
        elif 0.96 < roll < 0.975:
            self.apply(scheduler.failed(rng.choice(scheduler.services), self.now))
        elif 0.975 < roll < 0.99:
            count = len(scheduler.services)
            rows = np.cumsum([[rng.random() for _ in range(4)] for _ in range(count)], axis=1)
            table = IndexTable(np.arange(count), rows, None, True, {0: rng.randint(1, 3)})
            self.apply(scheduler.install(table, self.now))
        elif roll > 0.995:
            self.apply(
                scheduler.reload(random_edge(rng, paper), rng.sample("abcdefg", 2), self.now)
            )

    def run_out(self):
        """With no more arrivals or failures, every request must come to an end."""
        for _ in range(5000):
            if self.answers:
                self.answer(next(iter(self.answers)))
            elif ready := self.deliverable():
                self.finish(ready[0], True)
            elif self.open:
                self.pass_time(0.5)
            else:
                return
        raise AssertionError(f"{len(self.open)} requests never ended")


@pytest.mark.parametrize("policy", [IndexPolicy, *BASELINES.values()])
@pytest.mark.parametrize("paper", [False, True, None], ids=["mixed", "paper", "box"])
@in_two_parts(SEEDS)
def test_capacity_holds_and_each_request_ends_once(policy, paper, seeds):
    for seed in seeds:
        rng = random.Random(seed)
        world = World(rng, random_edge(rng, paper), policy())
        meter, last = Meter(world.scheduler), Totals.zeros(0).columns
        for step in range(400):
            world.step(paper)
            if step % 50 == 0:
                totals = meter.read(world.now)[0].columns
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
            world.open.append(Request(scheduler.by_name[name], world.now, None))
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
                world.open.append(Request(rng.choice(scheduler.services), world.now, None))
                world.apply(scheduler.arrive(world.open[-1]))
            yield sorted(service.id for service in scheduler.ledger.placed), len(world.serving)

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
        specs.append(ServiceSpec("span", size, 1e-6, max_wait=5, seats=(room,), **rng.choice(ways)))
        times = np.cumsum(np.random.default_rng(seed).exponential(0.05, 2000)).tolist()
        requests = [(time, rng.randrange(8), rng.uniform(0.5, 1)) for time in times]
        simulator = Simulator(EdgeSpec(size, tuple(specs), devices=room), [0.5] * 9, policy())
        simulator.feed(sorted([*requests, (20.0, 8, 0.1)]))
        span = simulator.scheduler.by_name["span"]
        assert span.deliveries == 1 and span.latency < 20, seed
