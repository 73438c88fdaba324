"""Random edges, and random events for a scheduler."""

import math
import os
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from slotwise.allocations import possible_allocs
from slotwise.index.table import IndexTable
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.scheduling.actions import Verb
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Request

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
            cuts_work=True,
        )
        if not paper:
            spec = replace(
                spec,
                size=rng.randint(1, max(capacity - 1, 1)),
                slow_pause=pauses and rng.random() < 0.5,
                idle_timeout=rng.choice([2.0, math.inf]),
                forwards_misses=rng.random() < 0.15,
                by_connection=rng.random() < 0.3,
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
            allocs, size = rng.choice(
                [
                    ((), size),
                    (tuple(((n, size),) for n in some), size),
                    ((span,), sum(dict(span).values())),
                ]
            )
            sleeps, pinned = not spec.pauses and rng.random() < 0.6, rng.random() < 0.1
            own = {"sleeps": sleeps, "pinned": pinned, "preload": rng.random() < 0.2}
            specs.append(replace(spec, size=size, allocs=allocs, **own))
        asleep = rng.choice([0, 2, 4, math.inf])
        box = EdgeSpec(sum(room.values()), tuple(specs), edge.objective, (*room.items(),), asleep)
        pins = sum(spec.size for spec in specs if spec.pinned)
        if all(possible_allocs(box)) and (
            len(room) > 1 or pins + max(s.size for s in specs) <= box.capacity
        ):
            return box


class World:
    """Carries out actions as a driver would, keeping its own account of what exists."""

    def __init__(self, rng, edge, policy):
        self.rng, self.now = rng, 0.0
        self.scheduler = Scheduler(edge, policy)
        self.state, self.allocs, self.homes, self.answers = {}, {}, {}, {}
        self.open, self.serving, self.ends, self.extras = [], set(), Counter(), 0

    def apply(self, actions):
        for action in actions:
            service, verb, state = action.replica, action.verb, self.state.get(action.replica)
            assert action.explain()
            if verb in (Verb.START, Verb.RESUME, Verb.WAKE):
                assert state == {Verb.START: None, Verb.RESUME: "frozen", Verb.WAKE: "asleep"}[verb]
                self.take_room(service, verb)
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
                assert state == "up" and not any(r.replica is service for r in self.serving)
                self.answers[service], self.state[service] = "slept", "dozing"
            elif verb is Verb.STOP:
                assert state not in (None, "stopping")
                assert not any(request.replica is service for request in self.serving)
                self.answers[service], self.state[service] = "stopped", "stopping"
            elif verb is Verb.ADMIT:
                assert state == "up" and action.request in self.open
                assert action.request not in self.serving
                self.serving.add(action.request)
                admitted = sum(r.replica is service and not r.extra for r in self.serving)
                assert admitted <= (service.spec.max_concurrency or math.inf)
            elif verb is Verb.REJECT:
                self.end(action.request)
        asleep = sum(each.size for each, state in self.state.items() if state == "asleep")
        assert asleep <= self.scheduler.edge.sleep_capacity

    def take_room(self, service, verb):
        edge, spec, alloc = self.scheduler.edge, service.spec, service.alloc
        assert verb is not Verb.WAKE or alloc == self.homes[service]
        assert spec.retired or alloc in (
            spec.allocs or [((name, spec.size),) for name in edge.room]
        )
        self.allocs[service] = self.homes[service] = alloc
        for device, _ in alloc:
            assert (
                sum(dict(held).get(device, 0) for held in self.allocs.values()) <= edge.room[device]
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
            self.allocs.pop(service, None)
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
        return [r for r in self.open if r in self.serving and self.state[r.replica] == "up"]

    def step(self, paper, reloads=True):
        rng, scheduler, roll = self.rng, self.scheduler, self.rng.random()
        self.pass_time(rng.expovariate(5))
        if roll < 0.35:
            self.open.append(Request(rng.choice(scheduler.services).first, self.now, None))
            self.apply(scheduler.arrive(self.open[-1]))
        elif roll < 0.65 and (ready := self.deliverable()):
            self.finish(rng.choice(ready), True)
        elif 0.89 < roll < 0.905:
            self.apply(scheduler.warm(rng.choice(scheduler.services).first, self.now, roll > 0.893))
        elif 0.905 < roll < 0.92:
            some = rng.sample(scheduler.services, rng.randint(1, 2))
            self.apply(scheduler.unload(some, self.now + rng.choice([0, 1]), self.now))
        elif roll < 0.92 and self.answers:
            self.answer(rng.choice(list(self.answers)))
        elif 0.92 < roll < 0.93:
            self.open.append(extra := Request(rng.choice(scheduler.services).first, self.now, None))
            self.extras += 1
            self.serving.add(extra)
            self.apply(scheduler.occupy(extra))
        elif 0.93 < roll < 0.96 and self.open:
            self.finish(rng.choice(self.open), False)
        elif 0.96 < roll < 0.975:
            self.apply(scheduler.failed(rng.choice(scheduler.services).first, self.now))
        elif 0.975 < roll < 0.99:
            count = len(scheduler.services)
            rows = np.cumsum([[rng.random() for _ in range(4)] for _ in range(count)], axis=1)
            table = IndexTable(np.arange(count), rows, None, True, {0: rng.randint(1, 3)})
            self.apply(scheduler.install(table, self.now))
        elif roll > 0.995 and reloads:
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
