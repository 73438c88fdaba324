"""Sizes that are learned, and a scheduler whose sizes and capacities change under it."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from slotwise.allocations import resized
from slotwise.model import Shortage
from slotwise.scheduling.baselines import BASELINES
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.sizing.device import Limits
from slotwise.sizing.fit import Need, fitted, keys_of
from slotwise.sizing.footprint import DAYS_KEPT, Footprint
from tests.harness.world import SEEDS, World, in_two_parts, random_edge


class MeteredWorld(World):
    def __init__(self, rng, edge, policy):
        own = {"metered": True, "pauses": False, "slow_pause": False, "drain_timeout": 1.0}
        self.file = replace(edge, services=tuple(replace(s, **own) for s in edge.services))
        self.needs = {key: Need(20) for spec in edge.services for key in keys_of(spec)}
        self.limits = dict.fromkeys(edge.room, Limits(100, 104, 104, 104))
        super().__init__(rng, self.terms(), policy)

    def terms(self):
        return fitted(self.file, self.needs, self.limits)[0]

    def change(self):
        """A service grows or shrinks, or another program takes or gives back some of a device."""
        rng = self.rng
        if rng.random() < 0.6:
            size = rng.randint(1, 130)
            need = Need(size, rng.choice([1, size]), rng.random() < 0.8, rng.random() < 0.2)
            self.needs[rng.choice(sorted(self.needs))] = need
        else:
            room = rng.randint(1, 100)
            self.limits[rng.choice(sorted(self.limits))] = Limits(room, room + 4, 104, 104)
        self.resize()

    def resize(self):
        edge = self.terms()
        specs = {spec.name: spec for spec in edge.services}
        for service, alloc in self.homes.items():
            if self.state[service] not in (None, "stopping"):
                self.homes[service] = alloc = resized(alloc, specs[service.spec.name])
                self.allocs |= {service: alloc} if service in self.allocs else {}
        self.apply(self.scheduler.resize(edge, self.now))

    def fits(self, but=()):
        taken = Counter()
        for service, alloc in self.allocs.items():
            taken.update({} if service in but else dict(alloc))
        return all(amount <= self.scheduler.edge.room[d] for d, amount in taken.items())

    def answer_all(self):
        while self.answers:
            self.answer(next(iter(self.answers)))


@pytest.mark.parametrize("policy", [IndexPolicy, *BASELINES.values()])
@pytest.mark.parametrize("box", [False, None], ids=["one device", "box"])
@in_two_parts(SEEDS)
def test_what_is_placed_fits_again_soon_after_any_change_of_size(policy, box, seeds):
    """Soon is a drain_timeout and the stops. Meanwhile `World` checks that no start overfills."""
    overfull = 0
    for seed in seeds:
        rng = random.Random(seed)
        world = MeteredWorld(rng, random_edge(rng, box), policy())
        for _ in range(20):
            for _ in range(rng.randint(0, 25)):
                world.step(box, reloads=False)
            starting = [each for each, state in world.state.items() if state == "starting"]
            if starting and rng.random() < 0.3:
                world.apply(world.scheduler.ran_short(rng.choice(starting), world.now))
            for _ in range(rng.randint(1, 2)):
                world.change()
            overfull += not world.fits()
            busy = {request.replica for request in world.serving}
            leaving = {each for each, state in world.state.items() if state != "up"}
            assert world.fits(but=busy | leaving), f"an idle service stayed, with seed {seed}"
            world.answer_all()
            world.pass_time(1.01)
            world.answer_all()
            assert world.fits(), seed
        world.needs = dict.fromkeys(world.needs, Need(10))
        world.limits = dict.fromkeys(world.limits, Limits(100, 104, 104, 104))
        world.resize()
        world.run_out()
        assert set(world.ends.values()) == {1}
    assert overfull > len(seeds)


def test_what_is_larger_than_its_device_runs_alone_waits_or_is_refused():
    edge = random_edge(random.Random(1), True)
    needs = {key: Need(10) for spec in edge.services for key in keys_of(spec)}
    key, limits = next(iter(needs)), {"": Limits(50, 54, 80, 104)}

    def judged(need):
        fit = fitted(edge, needs | {key: need}, limits)[1][key]
        return fit.shortage or fit.size

    assert judged(Need(200, 54, has_run=True)) == 50
    assert judged(Need(200, 100, has_run=True)) is Shortage.FOR_NOW
    assert judged(Need(200, 100)) is Shortage.FOR_GOOD
    assert judged(Need(200, 105, has_run=True)) is Shortage.FOR_GOOD


def test_a_size_falls_once_its_peak_is_a_week_of_use_ago():
    footprint = Footprint()
    footprint.saw(900, 0)
    for day in range(1, DAYS_KEPT):
        footprint.saw(300, 100 * day)  # days on which it did not run do not count
        assert 900 < footprint.size < 950
    footprint.saw(300, 1000)
    assert 300 < footprint.size < 317


def test_a_lack_doubles_the_room_until_the_true_peak_is_seen():
    footprint = Footprint()
    footprint.saw(200, 0)
    footprint.ran_out(300, 0, starting=False)
    footprint.saw_at_rest()
    assert footprint.size == 600
    footprint.saw(400, 0)
    footprint.saw_at_rest()
    assert 400 < footprint.size < 422
