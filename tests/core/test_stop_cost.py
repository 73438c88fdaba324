"""What a stop is found to cost, and the default max_wait that grows with it."""

import math
import random

import pytest

from slotwise.config.edge import load_edge
from slotwise.scheduling.actions import Verb
from slotwise.scheduling.max_wait import max_wait_of
from slotwise.scheduling.stop_cost import NOT_COUNTED, STOP_COST_WIDTH, StopCost
from tests.harness.story import Story

DURATIONS = {
    "exponential": lambda rng: rng.expovariate(1),
    "lognormal": lambda rng: rng.lognormvariate(-1, 1.5),
    "pareto": lambda rng: rng.paretovariate(1.5) / 3,
    "one in ten is long": lambda rng: rng.uniform(0.8, 1.2) * (10 if rng.random() < 0.1 else 0.1),
}


def run(cost, first, *later, **terms):
    cost.answered(first, is_first=True, **terms)
    for seconds in later:
        cost.answered(seconds, is_first=False, kind=terms.get("kind", 0))
    return cost


def costs_after_each_run(draw, loading, seed):
    rng, cost = random.Random(seed), StopCost()
    return [run(cost, loading + draw(rng), *(draw(rng) for _ in range(4))).cold for _ in range(20)]


@pytest.mark.parametrize("draw", DURATIONS.values(), ids=DURATIONS)
def test_chance_makes_no_cost_and_hides_none(draw):
    phantoms = [cold for seed in range(25) for cold in costs_after_each_run(draw, 0, seed) if cold]
    assert len(phantoms) < 0.02 * 25 * 20
    assert costs_after_each_run(draw, 10, 1)[-1] == pytest.approx(10, rel=0.25)


def test_one_slow_first_answer_is_believed_only_until_a_quick_one():
    cost = run(StopCost(), 3.1, *[0.1] * 5)
    assert cost.cold == pytest.approx(3)
    assert run(cost, 0.1).cold == 0


def test_a_long_job_is_not_compared_with_the_polls_that_follow_it():
    cost = StopCost()
    for _ in range(5):
        run(run(cost, 5.0, kind=1), *[0.01] * 9, kind=2)
    assert cost.cold == 0


@pytest.mark.parametrize("loading", [0, 4])
def test_requests_that_waited_together_and_slow_each_other_are_not_cold(loading):
    cost = run(StopCost(), 1, *[1] * 9)
    for _ in range(30):
        run(cost, loading + 6, 1, 1, among=6)
    assert cost.cold == pytest.approx(loading, abs=0.3)


def test_a_slow_kind_outlasts_a_scanners_paths_but_not_its_own_disuse():
    cost = run(StopCost(), 3.1, *[0.1] * 5, kind=1)
    for kind in range(2, 99):
        run(cost, 0.1, kind=kind)
    assert cost.cold == pytest.approx(3)
    for _ in range(9):
        cost.stopped(1.0)
    assert cost.cold == 0


def test_counts_that_cannot_be_are_passed_over():
    cost = StopCost()
    for cold in (8.0, NOT_COUNTED, math.inf, -1.0):
        cost.counted(cold)
    assert cost.cold == 8


def test_a_restored_cost_goes_on_as_the_first_would():
    cost, restored = run(run(StopCost(), 0.1, kind=1), 3.1, *[0.1] * 5, kind=7), StopCost()
    assert restored.row() == []
    cost.stopped(0.5)
    cost.counted(1.0)
    assert len(cost.row()) == STOP_COST_WIDTH
    restored.restore(cost.row())
    assert (restored.cold, restored.stop_time) == (pytest.approx(3), 0.5)
    assert run(restored, 4.1, kind=7).cold == run(cost, 4.1, kind=7).cold == pytest.approx(3.5)


@pytest.mark.parametrize(
    ("grows", "cold", "drained_at"), [(True, 0, 62), (True, 30, 162), (False, 30, 62)]
)
def test_a_busy_service_gives_way_later_if_its_cache_is_dear(grows, cold, drained_at):
    story = Story(1, "ab", "lru", max_wait_grows=grows)
    story.scheduler.by_name["a"].stop_cost.counted(cold)
    story.scheduler.policy.start_time = lambda service: 1.0
    story.play((0, "a", 200), (2, "b", 1))
    assert story.times(Verb.CLOSE, "a") == [drained_at]


@pytest.mark.parametrize(
    ("defaults", "own", "expected"),
    [
        ("", "", 200),
        ("", "queue_timeout: 150", 75),
        ("", "max_wait: 60", 60),
        ("max_wait: 1m", "", 60),
    ],
)
def test_only_a_max_wait_that_the_file_leaves_out_grows(tmp_path, defaults, own, expected):
    services = f"services: {{a: {{emulate: {{}}, {own}}}}}"
    (file := tmp_path / "edge.yaml").write_text(
        f"capacity: 1\ndefaults: {{{defaults}}}\n{services}"
    )
    waiter, placed = Story(1, "ab").scheduler.replicas
    (waiter.spec,) = load_edge(file).spec().services
    placed.service.stop_cost.counted(19)
    placed.service.stop_cost.stopped(1)
    assert max_wait_of(waiter, [placed], lambda service: 10) == expected
