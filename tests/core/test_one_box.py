"""Which device a service takes, what comes back by itself, and what a warm protects."""

import pytest

from slotwise.foresight.predictors import PERIOD_FIELDS
from slotwise.scheduling.actions import Verb
from tests.harness.story import EVERY_POLICY, Story

TWO = {"gpu0": 24, "gpu1": 24}


def on(*devices, size):
    return {"size": size, "allocs": tuple(((device, size),) for device in devices)}


def homes(story):
    return {s.spec.name: alloc[0][0] for s, alloc in story.scheduler.ledger.placed.items()}


def test_preloads_that_fit_together_all_load():
    own = {"A": {"size": 12}, "B": {"size": 12}, "C": on("gpu0", size=20)}
    story = Story(TWO, "ABC", "lru", own=own, preload=True)
    story.play((5, "A", 1))
    assert homes(story) == {"A": "gpu1", "B": "gpu1", "C": "gpu0"}


@pytest.mark.parametrize(
    ("busy_for", "large", "apart"), [(99, 20, True), (1, 5, True), (1, 20, False)]
)
def test_services_spread_unless_an_idle_neighbour_spares_a_needed_gap(busy_for, large, apart):
    story = Story(TWO, "ABC", "lru", own={"C": {"size": large}}, size=10)
    story.play((0, "A", busy_for), (10, "B", 1))
    assert (homes(story)["A"] != homes(story)["B"]) == apart


def test_devices_are_tried_in_the_order_given():
    story = Story({"slow": 10, "fast": 24}, "A", "lru", own={"A": on("fast", "slow", size=8)})
    story.play((0, "A", 1))
    assert homes(story) == {"A": "fast"}


@EVERY_POLICY
def test_a_preload_returns_to_the_room_that_it_lost(policy):
    story = Story(1, "AB", policy, own={"A": {"preload": True}, "B": {"idle_timeout": 5}})
    story.play((10, "B", 1), (100, "A", 1))
    first, second = story.times(Verb.START, "A")
    assert first == 0 and 10 < second < 20


def test_a_preload_that_fell_idle_stays_stopped():
    story = Story(1, "AB", "lru", own={"A": {"preload": True}}, idle_timeout=5)
    story.play((50, "B", 1), (100, "B", 1))
    assert story.times(Verb.START, "A") == [0]


@EVERY_POLICY
def test_a_second_warm_spares_the_first(policy):
    story = Story(2, "AXY", policy)
    story.play(*((at, "A", 0.1) for at in range(30)))
    for name in "XY":
        story.carry_out(story.scheduler.warm(story.scheduler.by_name[name].first, story.now))
        until = story.now + 3
        while story.next_at <= until:
            story.step()
    assert set(homes(story)) == {"X", "Y"}


@pytest.mark.parametrize(("silence", "awaited"), [(50, True), (1000, False)])
def test_a_timer_that_was_given_up_is_not_kept_for_the_next_boot(silence, awaited):
    story = Story(1, "AB")
    policy = story.scheduler.policy
    story.play(*((100 * n, "A", 0.1) for n in range(12)))
    kept = policy.periods(story.now, everything=True)
    kept |= policy.periods(1100 + silence, everything=False)
    assert (kept[0][PERIOD_FIELDS.index("period")] > 0) == awaited


@pytest.mark.parametrize("has_a_tab", [False, True])
def test_a_guess_cuts_no_silent_connection(has_a_tab):
    story = Story(2, "ABC")
    story.trust_every_forecast()
    if has_a_tab:
        for name in "BC":
            story.scheduler.prewarms.silent[story.scheduler.by_name[name].first].add("a tab")
    often = [(7.3 * n + n * n % 5, "A", 0.1) for n in range(60)]
    story.play(*often, (445, "B", 50), (446, "C", 50), (700, "C", 0.1))
    assert any(at > 446 for at in story.times(Verb.START, "A")) != has_a_tab
