"""Sizes that are learned, and a scheduler whose sizes and capacities change under it."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from slotwise.allocations import further_allocs, possible_allocs, resized
from slotwise.model import EdgeSpec, ServiceSpec, Shortage
from slotwise.scheduling.baselines import BASELINES
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.roster import Roster
from slotwise.scheduling.scheduler import Scheduler
from slotwise.sizing.device import Device, Limits, Reading
from slotwise.sizing.fit import fitted, keys_of, sized
from slotwise.sizing.footprint import DAYS_KEPT, Footprint
from slotwise.sizing.needs import Declared, Need
from slotwise.sizing.sizer import Sizer
from slotwise.sizing.tenant import GONE, USED, Share
from tests.harness.world import SEEDS, World, in_two_parts, random_edge


class MeteredWorld(World):
    def __init__(self, rng, edge, policy):
        own = {"metered": True, "pauses": False, "slow_pause": False, "drain_timeout": 1.0}
        self.file = replace(edge, services=tuple(replace(s, **own) for s in edge.services))
        self.needs = {key: Need(20) for spec in edge.services for key in keys_of(spec)}
        self.limits = dict.fromkeys(edge.room, Limits(100, 104, 104, 104))
        super().__init__(rng, self.edge(), policy)
        self.transcript = []

    def edge(self):
        specs = {spec.name: spec for spec in self.file.services}
        fits = fitted(specs, self.needs, self.limits)
        room = {device: each.capacity for device, each in self.limits.items()}
        return replace(
            self.file,
            capacity=sum(room.values()),
            devices=tuple(room.items()) if self.file.devices else (),
            services=tuple(sized(spec, keys_of(spec)[0], fits) for spec in specs.values()),
        )

    def apply(self, actions):
        self.transcript += [(self.now, a.verb, a.replica.label, a.explain()) for a in actions]
        super().apply(actions)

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
        edge = self.edge()
        specs = {spec.name: spec for spec in edge.services}
        for service, alloc in self.homes.items():
            if self.state[service] not in (None, "stopping"):
                self.homes[service] = alloc = resized(alloc, specs[service.spec.name])
                self.allocs |= {service: alloc} if service in self.allocs else {}
        self.apply(self.tell(edge))

    def tell(self, edge):
        changed = tuple(s for s in edge.services if s != self.scheduler.by_name[s.name].spec)
        return self.scheduler.resize(replace(edge, services=changed), self.now)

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
                world.apply(
                    world.scheduler.start_again(rng.choice(starting), world.now, Cause.NO_MEMORY)
                )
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


class ThoroughRoster(Roster):
    """The naive twin: it takes every service for changed, and visits every replica."""

    def _reallocate(self, edge, changed, restart, now):
        super()._reallocate(edge, set(range(len(self.services))), restart, now)
        return list(self.replicas)


class ResizedWorld(MeteredWorld):
    def tell(self, edge):
        # As a reload does, since it refreshes the forecast early, which moves indices a little.
        self.scheduler.policy.configure(self.scheduler.edge, self.scheduler.services, self.now)
        return super().tell(edge)


class ReloadedWorld(MeteredWorld):
    def __init__(self, rng, edge, policy):
        super().__init__(rng, edge, policy)
        self.scheduler = Scheduler(self.edge(), type(policy)())
        self.scheduler._roster.__class__ = ThoroughRoster

    def tell(self, edge):
        return self.scheduler.reload(edge, (), self.now)


@pytest.mark.parametrize("policy", [IndexPolicy, *BASELINES.values()])
@pytest.mark.parametrize("box", [False, None], ids=["one device", "box"])
@in_two_parts(SEEDS)
def test_a_resize_of_what_changed_decides_as_a_reload_of_everything(policy, box, seeds):
    def transcript(kind, seed):
        rng = random.Random(seed)
        world = kind(rng, random_edge(rng, box), policy())
        for _ in range(30):
            for _ in range(rng.randint(0, 15)):
                world.step(box, reloads=False)
            world.change()
        return world.transcript

    for seed in seeds:
        assert transcript(ResizedWorld, seed) == transcript(ReloadedWorld, seed), seed


@in_two_parts(SEEDS)
def test_a_resize_keeps_every_allocation_current_and_says_whose_changed(seeds):
    for seed in seeds:
        rng = random.Random(seed)
        edge = random_edge(rng, None)
        specs = tuple(replace(each, max_copies=rng.choice([0, 3])) for each in edge.services)
        world = MeteredWorld(rng, replace(edge, services=specs), IndexPolicy())
        scheduler, before = world.scheduler, {}
        for _ in range(30):
            homes = {r.spec.name: r.alloc[0][0] for r in scheduler.ledger.runs if r.number == 1}
            possible = possible_allocs(edge := world.edge(), homes)
            further = further_allocs(edge, possible)
            now = dict(
                zip(
                    scheduler.services,
                    zip(edge.services, possible, further, strict=True),
                    strict=True,
                )
            )
            assert scheduler.edge == edge and scheduler.ledger.kinds == Counter(possible)
            for service, (_, allocs, more) in now.items():
                listed = [each for each in service.replicas if not each.spec.retired]
                allowed = list(map(scheduler.ledger.allowed, listed))
                assert allowed == [allocs, *[more.allocs] * more.most], seed
            assert scheduler.replicas == [r for s in scheduler.services for r in s.replicas]
            assert scheduler.take_reconfigured() == [s for s in now if now[s] != before.get(s)]
            before = now
            world.change()


@in_two_parts(SEEDS)
def test_the_changes_that_a_sizer_gives_add_up_to_what_a_new_one_would_say(seeds):
    for seed in seeds:
        rng = random.Random(seed)
        file, sizer = random_edge(rng, None), Sizer()
        devices, declared = {name: Device(None) for name in file.room}, {}
        replicas = Scheduler(file, IndexPolicy()).replicas
        for step in range(60):
            if step % 15 == 0:  # a reload, which changes one service
                one = rng.choice(file.services)
                other = replace(one, pinned=rng.random() < 0.3)
                file = replace(
                    file, services=tuple(other if s is one else s for s in file.services)
                )
                declared = {key: Declared() for s in file.services for key in keys_of(s)} | declared
                declared |= dict.fromkeys(keys_of(one), Declared(rng.choice([0, 0, 300])))
                sizer.configure(declared, devices, {rng.choice(file.names)})
                edge = sizer.fill_in(file, 0.0)
            replica, name = rng.choice(replicas), rng.choice(sorted(devices))
            if rng.random() < 0.4 and any(sizer.tenancies(replica)):
                sizer.advance(replica, GONE)
                sizer.ended(replica, 0)
            elif not any(sizer.tenancies(replica)):
                sizer.began(replica, [name])
                sizer.advance(replica, USED)
            shares = {t: Share(use := rng.randint(1, 900), use) for t in devices[name].tenants}
            reading = Reading(1000, rng.choice([0, 0, 0, 400]), shares)
            sizer.take(name, reading, devices[name].stages(), 0)
            if (news := sizer.revise(0.0)) is not None:
                assert not {*news.services} & {*edge.services}
                specs = {spec.name: spec for spec in (*edge.services, *news.services)}
                edge = replace(news, services=tuple(specs.values()))
            new = Sizer()
            new.footprints = sizer.footprints
            new.configure(declared, devices)
            assert (edge, sizer.fits) == (new.fill_in(file, 0.0), new.fits), (seed, step)


def test_a_new_guess_reaches_thousands_of_services_in_parts():
    file = EdgeSpec(1, tuple(ServiceSpec(f"s{n}", metered=True) for n in range(5000)))
    sizer, device = Sizer(), Device(4000)
    sizer.configure({(name, ""): Declared() for name in file.names}, {"": device})
    first = Scheduler(sizer.fill_in(file, 0.0), IndexPolicy()).replicas[0]
    sizer.began(first, [""])
    sizer.advance(first, USED)
    sizer.take("", Reading(8000, 0, {device.tenants[0]: Share(50, 50)}), device.stages(), 0)
    parts = [sizer.revise(0.0).services]
    while sizer.old_guesses:
        parts.append(sizer.revise(0.0).services)
    assert len(parts) > 1 and sum(map(len, parts)) == 5000
    assert {spec.size for part in parts for spec in part} == {sizer.footprints["s0", ""].size}
    assert sizer.revise(0.0) is None


def test_what_is_larger_than_its_device_runs_alone_waits_or_is_refused():
    edge = random_edge(random.Random(1), True)
    needs = {key: Need(10) for spec in edge.services for key in keys_of(spec)}
    key, limits = next(iter(needs)), {"": Limits(50, 54, 80, 104)}

    def judged(need):
        fit = fitted({s.name: s for s in edge.services}, needs | {key: need}, limits)[key]
        return fit.shortage or fit.size

    assert judged(Need(200, 54, has_run=True)) == 50
    assert judged(Need(200, 100, has_run=True)) is Shortage.FOR_NOW
    assert judged(Need(200, 100)) is Shortage.FOR_GOOD
    assert judged(Need(200, 105, has_run=True)) is Shortage.FOR_GOOD


def test_a_size_falls_once_its_peak_is_a_week_of_use_ago():
    footprint = Footprint()
    footprint.saw(900, 0), footprint.saw(900, 0)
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
    footprint.saw(400, 0), footprint.saw(400, 0)
    footprint.saw_at_rest()
    assert 400 < footprint.size < 422
