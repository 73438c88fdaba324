"""Pinned services on several devices."""

import random
from collections import Counter
from dataclasses import replace
from itertools import product

import pytest

from benchmarks.pins import planted
from slotwise.allocations import possible_allocs
from slotwise.model import EdgeSpec, ServiceSpec, Shortage
from slotwise.packing.packer import Packer
from slotwise.scheduling.actions import STOP
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.scheduler import Scheduler
from slotwise.sizing.device import Limits
from slotwise.sizing.fit import fitted
from slotwise.sizing.needs import Need


def fit(room, allocs):
    used = sum((Counter(dict(alloc)) for alloc in allocs), Counter())
    return all(used[device] <= room[device] for device in used)


def edge_of(room, *services):
    return EdgeSpec(sum(room.values()), services, devices=tuple(room.items()))


def test_six_pins_of_16_take_six_of_eight_cards_of_24():
    pins = [ServiceSpec(f"pin{n}", 16, pinned=True) for n in range(6)]
    room = {f"gpu{n}": 24 for n in range(8)}
    *found, large = possible_allocs(edge_of(room, *pins, ServiceSpec("large", 24)))
    assert all(found) and fit(room, [allocs[0] for allocs in found]) and len(large) == 2


@pytest.mark.parametrize(("unit", "spare", "tied"), [(1, 0, 0), (1000, 0.01, 0), (1000, 0.05, 0.3)])
def test_pins_that_were_cut_from_the_devices_are_packed_again(unit, spare, tied):
    for seed in range(20):
        room, pins = planted(random.Random(seed), unit, spare, tied)
        found = Packer().pack(room, pins)
        assert found and fit(room, found), seed
        assert all(alloc in choices for alloc, choices in zip(found, pins, strict=True))


def test_every_service_has_room_whenever_some_choice_of_devices_gives_it():
    """Against a naive twin, which tries them all."""
    outcomes = Counter()
    for seed in range(600):
        rng = random.Random(seed)
        room = {device: rng.randint(6, 12) for device in "abc"}

        def service(name, pinned, rng=rng):
            size, devices = rng.randint(1, 7), rng.sample("abc", rng.choice([1, 2, 3, 3]))
            return ServiceSpec(
                name, size, pinned=pinned, allocs=tuple(((d, size),) for d in devices)
            )

        pins = [service(f"pin{n}", True) for n in range(rng.randint(2, 5))]
        others = [service(f"other{n}", False) for n in range(rng.randint(0, 3))]
        is_possible = any(
            fit(room, choice)
            and all(any(fit(room, [*choice, a]) for a in s.allocs) for s in others)
            for choice in product(*(pin.allocs for pin in pins))
        )
        assert all(possible_allocs(edge_of(room, *pins, *others))) == is_possible, seed
        outcomes[is_possible] += 1
    assert min(outcomes[True], outcomes[False]) > 100


def test_a_pin_stays_where_it_runs_as_another_program_comes_and_goes_on_the_other_card():
    specs = {
        "pin": ServiceSpec("pin", 10, pinned=True, metered=True),
        "b": ServiceSpec("b", metered=True),
    }
    needs = {("pin", ""): Need(10, present=10), ("b", ""): Need(50)}

    def edge(second, homes):
        limits = {"0": Limits(24, 25, 25, 25), "1": Limits(second, second + 1, 25, 25)}
        size = fitted(specs, needs, limits, homes)["b", ""].size
        return edge_of({"0": 24, "1": second}, specs["pin"], replace(specs["b"], size=size))

    scheduler = Scheduler(edge(24, {}), IndexPolicy())
    scheduler.wake(0.0)
    scheduler.started(pin := scheduler.replicas[0], 1.0)
    for now, second in enumerate((12, 24, 11, 24, 3), 2):
        actions = scheduler.resize(edge(second, {"pin": "0"}), now)
        assert STOP not in [each.verb for each in actions] and pin.alloc == (("0", 10),)
        assert scheduler.ledger.allocs(scheduler.replicas[1])


def test_a_pins_rare_peak_keeps_no_service_from_running():
    specs = {"pin": ServiceSpec("pin", pinned=True), "b": ServiceSpec("b")}

    def fits(present, peak):
        needs = {("pin", ""): Need(peak, present=present), ("b", ""): Need(80, 76, has_run=True)}
        pin, b = fitted(specs, needs, {"": Limits(300, 300, 300, 300)}).values()
        return pin.size, b.shortage or b.size

    assert [fits(38, 100), fits(38, 268), fits(38, 400)] == [(100, 80), (268, 32), (299, 1)]
    assert fits(268, 268)[1] is Shortage.FOR_NOW
