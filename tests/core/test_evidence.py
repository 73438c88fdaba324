"""What the sizer believes, of readings that are noisy, dropped, false or another program's."""

import random

import pytest

from slotwise.model import EdgeSpec, ServiceSpec, Shortage
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.scheduler import Scheduler
from slotwise.sizing.device import Device, Reading
from slotwise.sizing.footprint import READINGS_KEPT, Footprint
from slotwise.sizing.needs import Declared
from slotwise.sizing.sizer import Sizer
from slotwise.sizing.tenant import GONE, LEAVING, READY, USED, Share

TOTAL = 10_000


class Box:
    """A sizer, and the truth about its device. `sees` is the share of a use that is told apart."""

    def __init__(self, declared, sees=1.0, capacity=None, pins=(), is_ram=False):
        specs = (ServiceSpec(name, metered=True, pinned=name in pins) for name in declared)
        self.file, self.sees, self.is_ram = EdgeSpec(1, tuple(specs)), sees, is_ram
        self.replicas = {r.spec.name: r for r in Scheduler(self.file, IndexPolicy()).replicas}
        self.uses, self.others, self.now = {}, 0, 0.0
        self.sizer, self.device = Sizer(), Device(capacity)
        self.device.take(Reading(TOTAL, 0, {}, is_ram), {})
        self.sizer.configure({(n, ""): each for n, each in declared.items()}, {"": self.device})
        self.sizer.fill_in(self.file, 0.0)

    def read(self, times=1, skew=lambda amount: amount):
        for _ in range(times):
            seen = {
                t: skew(round(self.sees * self.uses[t.replica.spec.name]))
                for t in self.device.tenants
            }
            shares = {
                t: Share(n, n, n * self.is_ram, on_gpu=True) for t, n in seen.items() if self.sees
            }
            rest = skew(self.others + round((1 - self.sees) * sum(self.uses.values())))
            self.now += 1
            self.sizer.take("", Reading(TOTAL, rest, shares, self.is_ram), self.device.stages(), 0)
            self.sizer.revise(self.now)

    def start(self, name, use, read=None):
        replica, read = self.replicas[name], read or self.read
        replica.size = self.fit(name).size
        replica.alloc = (("", replica.size),)
        self.sizer.began(replica, [""])
        for stage, share in ((None, 0.5), (READY, 1), (USED, 1), (None, 1)):
            self.uses[name] = round(share * use)
            if stage:
                self.sizer.advance(replica, stage)
            read()

    def stop(self, name, read=None):
        self.sizer.advance(self.replicas[name], LEAVING)
        self.uses[name] = 0
        self.sizer.advance(self.replicas[name], GONE)
        (read or self.read)()
        self.sizer.ended(self.replicas[name], 0)
        self.sizer.revise(self.now)

    def fit(self, name):
        return self.sizer.fits[name, ""]


@pytest.mark.parametrize("sees", [1.0, 0.0, 0.01], ids=["by process", "by difference", "unified"])
def test_sizes_stay_above_the_weights_and_are_soon_right_again(sees):
    """Each bad run has one thing wrong: a reading that is false, or another program's coming."""
    misled = 0
    for seed in range(300):
        rng = random.Random(seed)
        truth = rng.randint(500, 3000)
        weights = round(truth * rng.uniform(0.5, 0.95))
        box = Box({"a": Declared(weights=weights, guess=round(weights * 1.2))}, sees)
        box.others = rng.randint(0, 1000)
        box.read(READINGS_KEPT)

        def run(is_bad, rng=rng, box=box, truth=truth, weights=weights):
            fates = ["good"] * 8
            fates[rng.randrange(8)] = (
                rng.choice(["zero", "false", "dropped", "other"]) if is_bad else "good"
            )

            def read():
                fate = fates.pop()
                if fate == "other":
                    box.others = rng.randint(0, 3000)
                wrong = {"zero": 0, "false": rng.uniform(0, 3)}.get(fate, 1)
                box.read(fate != "dropped", lambda n: round(n * wrong * rng.uniform(0.999, 1.001)))
                assert box.sizer.needs["a", ""].size >= weights
                return box.fit("a").size

            box.start("a", truth, read)
            largest = max(read() for _ in range(3))
            box.stop("a", read)
            box.read(READINGS_KEPT)
            return max(largest, box.fit("a").size)

        run(is_bad=True)
        misled += not truth <= box.fit("a").size <= 1.08 * truth
        run(is_bad=False), run(is_bad=False)
        assert truth <= box.fit("a").size <= 1.08 * truth, seed
        run(is_bad=True)
        assert box.fit("a").size >= truth, seed
        assert abs(box.device.others - box.others) < 150, seed
    assert misled or sees == 1, "no fault had an effect"


def test_what_another_program_takes_during_a_stop_lowers_no_size():
    box = Box({"a": Declared()}, sees=0)
    box.start("a", 600)
    box.others = 400
    box.stop("a")
    assert 600 < box.fit("a").size < 640


def test_a_reading_of_nothing_leaves_no_service_counted_twice():
    box = Box({"a": Declared()}, sees=0)
    box.start("a", 6000)
    box.read(10, lambda _: 0)
    box.read(READINGS_KEPT)
    assert (box.device.others, box.device.tenants[0].use) == (0, 6000)


def test_weights_that_no_meter_sees_still_count():
    box = Box({"a": Declared(weights=200, guess=368)}, sees=0)
    box.start("a", 47)
    assert box.fit("a").size == 368 and box.sizer.needs["a", ""].is_guess


def test_a_spike_is_kept_once_it_comes_again():
    footprint = Footprint()
    for kept in (300, 900):
        for amount in (300, 300, 900, 300, 300, 300):
            footprint.saw(amount, 0)
        assert footprint.peak == kept


@pytest.mark.parametrize("adapts", [False, True])
def test_a_model_is_not_started_on_a_card_with_half_its_need_unless_it_makes_do(adapts):
    box = Box({"a": Declared(adapts=adapts)})
    box.start("a", 6000)
    box.stop("a")
    box.others = 7000
    box.read(READINGS_KEPT)
    assert box.fit("a").shortage is (Shortage.NONE if adapts else Shortage.FOR_NOW)


@pytest.mark.parametrize("sees", [1.0, 0.0])
def test_what_a_server_made_do_with_beside_another_program_is_not_its_need(sees):
    box = Box({"a": Declared(weights=2000, guess=6000, adapts=True)}, sees=sees)
    for others, takes, size in ((TOTAL - 3500, 2500, 6000), (0, 5000, 5000)):
        box.others = others
        box.read(READINGS_KEPT)
        box.start("a", takes)
        box.stop("a")
        box.others = 0
        box.read(READINGS_KEPT)
        assert size <= box.fit("a").size <= 1.06 * size


def test_a_model_that_filled_its_card_may_start_again():
    box = Box({"a": Declared()})
    box.others = 50
    box.start("a", TOTAL - 60)
    box.stop("a")
    assert not box.fit("a").shortage


def test_a_service_that_outgrows_what_a_pin_leaves_is_stopped():
    box = Box({"pin": Declared(), "b": Declared()}, capacity=300, pins=["pin"], is_ram=True)
    box.start("pin", 100)
    box.start("b", 150)
    assert not box.fit("b").shortage
    box.uses["b"] = 282
    box.read()
    assert box.fit("b").shortage


@pytest.mark.parametrize(("sees", "is_ram"), [(1.0, False), (0.0, False), (1.0, True)])
def test_a_server_that_takes_whatever_is_free_is_not_learned_as_needing_it(sees, is_ram):
    large = Declared(weights=2000, guess=0 if is_ram else 8900, fills=True, enough=2500)
    box = Box({"large": large, "small": Declared()}, sees, is_ram=is_ram)
    box.start("large", 9900)
    assert box.fit("large").has_all
    box.stop("large")
    box.start("small", 1500)
    capacity = box.device.limits().capacity
    assert box.fit("large").size < 2700 and box.fit("large").starts_alone
    box.start("large", 8400)
    assert box.fit("large").size + box.fit("small").size <= capacity


@pytest.mark.parametrize("sees", [1.0, 0.0])
def test_memory_that_a_driver_frees_late_is_not_another_programs(sees):
    box = Box({"a": Declared()}, sees)
    box.start("a", 6000)
    box.sizer.advance(box.replicas["a"], LEAVING)
    box.sizer.advance(box.replicas["a"], GONE)
    for rest in (6000, 6000, 0):
        box.sizer.take("", Reading(TOTAL, rest, {}), box.device.stages(), 0)
        assert (box.device.others, box.device.tenants[0].lingers) == (0, rest > 0)


def test_a_server_that_cannot_start_without_its_weights_is_not_tried_beside_a_pin():
    box = Box(
        {"pin": Declared(), "a": Declared(weights=6000, needs_its_weights=True)}, pins=["pin"]
    )
    assert not box.fit("pin").shortage
    box.start("pin", 6000)
    assert box.fit("a").shortage


def test_another_programs_growth_during_a_load_gets_no_service_refused():
    box = Box({"a": Declared(weights=1000)}, capacity=2000, is_ram=True)
    box.sizer.began(box.replicas["a"], [""])
    box.uses["a"], box.others = 100, 2500
    box.read(2)
    assert not box.fit("a").shortage


@pytest.mark.parametrize(("cpu", "is_stalled"), [(0.01, True), (0.5, False)])
def test_a_load_that_computes_is_not_stalled_though_it_does_not_grow(cpu, is_stalled):
    box = Box({"a": Declared()})
    box.sizer.began(box.replicas["a"], [""])
    for second in range(10):
        reading = Reading(TOTAL, 0, {}, cpu_seconds={box.device.tenants[0]: cpu * second})
        box.sizer.take("", reading, box.device.stages(), 0)
        box.sizer.revise(second)
    assert box.fit("a").is_stalled == is_stalled


def test_a_size_is_forgotten_when_the_weights_are_replaced():
    box = Box({"a": Declared(weights=5000)})
    box.start("a", 6000)
    box.stop("a")
    box.sizer.configure({("a", ""): Declared(weights=500, guess=700)}, {"": box.device})
    assert box.sizer.fill_in(box.file, box.now).services[0].size == 700
