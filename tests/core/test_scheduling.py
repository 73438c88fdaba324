"""Scenarios in virtual time, as transcripts of what the scheduler did."""

import numpy as np
import pytest

from slotwise.index.table import NO_ROWS, IndexTable
from slotwise.scheduling.actions import Swap, Verb
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.reasons import Reasons
from tests.harness.story import EVERY_POLICY, Story


@EVERY_POLICY
def test_requests_that_arrive_together_are_batched(policy):
    story = Story(1, "ABC", policy)
    assert story.play(*((i / 1000, name, 0.1) for i, name in enumerate("ABAACABC"))).starts == 3


@EVERY_POLICY
def test_slots_swap_in_parallel(policy):
    story = Story(3, "ABCDEFGH", policy)
    story.play(*((0, name, 0.5) for name in "ABCDEFGH" * 3))
    assert story.times(Verb.START) == [0, 0, 0, 1.5, 1.5, 1.5, 3, 3]


@pytest.mark.parametrize("think", [0.001, 0.5, 30])
@pytest.mark.parametrize("capacity", [1, 2])
def test_a_lone_client_waits_one_start_and_no_more(think, capacity):
    story, now = Story(capacity, "ABC", start_time=20), 0.0
    for name in "A" * 200 + "C" * 200 + "B" * 30:
        cold = not story.scheduler.by_name[name].first.placed
        story.play((now, name, 0.05))
        assert story.now - now == pytest.approx(0.05 + 20 * cold)
        now = story.now + think
    assert len(story.times(Verb.START, "B")) == 1


def test_a_crowd_that_has_left_does_not_hold_its_slot():
    story = Story(1, "AB", start_time=2)
    story.play(*((i / 50, "A", 0.1) for i in range(1000)), (21, "B", 0.1))
    assert story.times(Verb.START, "B")[0] < 21.5


def test_a_busy_service_is_not_evicted_for_one_request_while_it_is_idle_for_a_moment():
    times = np.cumsum(np.random.default_rng(0).exponential(0.2, 1500))
    busy = [(time, "A", 0.3) for time in times.tolist()] + [
        (time + 0.1, "B", 0.1) for time in range(50, 250, 4)
    ]
    ours, lru = (Story(1, "AB", p, start_time=2).play(*busy) for p in ("ucb-whittle", "lru"))
    assert ours.starts < lru.starts
    assert ours.mean_wait_seconds < 0.8 * lru.mean_wait_seconds


@EVERY_POLICY
@pytest.mark.parametrize("pauses", [False, True])
def test_a_service_that_is_never_idle_cannot_starve_another(policy, pauses):
    story = Story(1, "AB", policy, max_wait=5, pauses=pauses, own={"B": {"weight": 1e-6}})
    story.play(*((i / 10, "A", 2) for i in range(600)), (10, "B", 0.1))
    assert story.times(Verb.ADMIT, "B")[0] <= 10 + 5 + 2 + 1


def test_overdue_services_that_pause_each_get_their_turn():
    story = Story(1, "ABCD", max_wait=5, pauses=True, start_time=0, own={"A": {"weight": 1e6}})
    story.play(*((i / 10, "A", 1) for i in range(600)), *((10, name, 2) for name in "BCD"))
    assert max(story.times(Verb.PAUSE)) <= 10 + 5 + 3 * 2 + 0.01


@EVERY_POLICY
def test_a_new_service_serves_its_backlog_before_it_goes(policy):
    story = Story(1, "AB", policy, max_concurrency=1, max_wait=0.5)
    story.play(*[(0, "A", 1)] * 3, *[(0.1, "B", 1)] * 50)
    assert story.times(Verb.ADMIT, "A") == [1, 2, 3]


def test_a_long_drain_is_called_off_when_another_slot_frees():
    story = Story(2, "ABC", "lru", max_wait=1)
    story.play((0, "A", 100), (0, "B", 5), (0, "B", 5), (2, "C", 1))
    assert story.lines() == [
        "0 start A",
        "0 start B",
        "3 close A",
        "6 stop B",
        "6 reopen A",
        "6 start C",
    ]


def test_drain_timeout_ends_what_will_not_end():
    story = Story(1, "AB", "lru", max_wait=2, drain_timeout=3, cuts_work=True)
    assert story.play((0, "A", 1000), (5, "B", 1)).rejected == 1
    assert story.lines() == ["0 start A", "7 close A", "10 reject A", "10 stop A", "10 start B"]


@EVERY_POLICY
def test_a_large_service_displaces_as_many_as_it_needs(policy):
    story = Story(4, "ABCDL", policy, own={"L": {"size": 3}, "A": {"pinned": True}})
    story.play(*((0, name, 1) for name in "BCD"), (50, "L", 1))
    assert sorted(story.lines()[4:7]) == ["50 stop B", "50 stop C", "50 stop D"]
    assert story.lines()[7:] == ["50 start L"]


def test_weight_decides_between_equal_queues():
    story = Story(1, "ABC", own={"C": {"weight": 10}})
    story.play((0, "A", 1), (0.1, "B", 1), (0.2, "C", 1))
    assert story.times(Verb.START, "C") < story.times(Verb.START, "B")


def test_a_swap_says_who_replaced_whom_and_keeps_the_indices_apart():
    story = Story(1, "AB")
    story.play((0, "A", 1), (60, "B", 1))
    (_, stop), (_, start) = [(t, a) for t, a in story.told if a.request is None][1:]
    assert start.explain() == stop.explain()
    assert start.indices["B"] > start.indices["A"]
    assert start.explain().startswith("B replaces A: ") and "index" not in start.explain()


def test_an_evicted_favourite_returns_ahead_of_its_demand():
    rng, story = np.random.default_rng(1), Story(2, "ABC")
    story.trust_every_forecast()
    story.play(
        *((t, "AB"[n % 2], 0.1) for n, t in enumerate(rng.uniform(0, 300, 120))), (301, "C", 0.1)
    )
    gone, kept = sorted("AB", key=lambda name: story.scheduler.by_name[name].first.placed)
    story.play((303, kept, 0.1), (400, kept, 0.1))
    ahead = [a.explain() for _, a in story.told if a.verb is Verb.START and "likel" in a.explain()]
    assert ahead == [f"{gone} (it is likelier to be asked for) replaces C"]


def test_an_imposed_threshold_lapses_if_the_controller_goes_quiet():
    story = Story(1, "AB", pauses=True, start_time=0)
    story.learner = None
    story.install(IndexTable(NO_ROWS.services, NO_ROWS.index, thresholds={0: 1}))
    story.play((0, "A", 0.1), (1, "A", 50), *[(2, "B", 1)] * 5)
    assert story.times(Verb.START, "B") == [6]


@pytest.mark.parametrize(("queue_timeout", "cut_off"), [(300, 0), (305, 0), (320, 1)])
def test_a_long_job_is_cut_off_only_for_a_waiter_that_will_be_served(queue_timeout, cut_off):
    story = Story(
        1, "AB", start_time=10, max_wait=1e-9, queue_timeout=queue_timeout, cuts_work=True
    )
    story.play((0, "B", 1), (20, "A", 420), (36, "B", 1))
    assert len(story.times(Verb.REJECT, "A")) == cut_off
    assert len(story.times(Verb.REJECT, "B")) == 1 - cut_off


@EVERY_POLICY
def test_with_no_drain_timeout_in_the_file_a_long_job_runs_to_its_end(policy):
    story = Story(1, "AB", policy)
    story.play((0, "A", 1000), (10, "B", 1), (700, "B", 1))
    assert (story.times(Verb.REJECT, "A"), story.times(Verb.REJECT, "B")) == ([], [610])
    assert story.times(Verb.STOP, "A") == [1001]


@EVERY_POLICY
def test_a_newcomer_takes_the_device_where_room_costs_least(policy):
    story = Story({"x": 1, "y": 1}, "ABC", policy)
    story.play(*((time, "A", 0.1) for time in range(100)), (0.5, "B", 1), (99.5, "C", 1))
    assert story.lines()[2:] == ["99.5 stop B", "99.5 start C"]


@EVERY_POLICY
def test_an_overdue_waiter_holds_up_only_its_own_devices(policy):
    on = {name: {"allocs": (((device, 1),),)} for name, device in zip("ABC", "xxy", strict=True)}
    story = Story({"x": 1, "y": 1}, "ABC", policy, start_time=50, own=on, max_wait=1)
    story.play((0, "A", 1), (1, "B", 1), (10, "C", 1))
    assert story.times(Verb.START, "C") == [10]


def test_pins_are_seated_so_that_a_large_service_still_fits():
    own = {"A": {"pinned": True}, "B": {"pinned": True}, "L": {"size": 3}}
    story = Story({"x": 3, "y": 2}, "ABL", own=own)
    assert story.play((5, "L", 1)).mean_wait_seconds == 1


@EVERY_POLICY
def test_two_services_change_places_in_one_bed(policy):
    story = Story(1, "AB", policy, start_time=10, sleeps=True, asleep=1)
    result = story.play(*((100 * n, "AB"[n % 2], 1) for n in range(6)))
    assert (result.starts, result.wakes) == (2, 4)


@EVERY_POLICY
def test_the_sleeper_worth_least_is_stopped(policy):
    story = Story(1, "ABC", policy, start_time=2, sleeps=True, asleep=1)
    often = np.random.default_rng(1).uniform(100, 200, 20).tolist()
    story.play((0, "A", 1), *((time, "B", 0.1) for time in often), (300, "C", 1))
    assert story.lines()[-3:] == ["300 stop A", "300 sleep B", "300 start C"]


def test_what_can_sleep_is_evicted_before_an_equal_that_must_stop():
    for sleeper in "AB":
        story = Story(2, "ABC", start_time=10, own={sleeper: {"sleeps": True}})
        usual = [(time, name, 0.1) for time in range(0, 1000, 20) for name in "AB"]
        story.play(*usual, (990, "C", 1))
        assert story.lines()[2] == f"990 sleep {sleeper}"


def test_preloads_take_only_free_room_and_are_evicted_like_any_other():
    story = Story(2, "ABCD", "lru", own={name: {"preload": True} for name in "ABC"})
    story.play((50, "D", 1))
    assert story.lines() == ["0 start A", "0 start B", "50 stop A", "50 start D"]


def test_a_start_cites_no_swap_that_an_earlier_start_has_answered():
    story = Story(2, "ABC")
    a, b, large = story.scheduler.replicas
    reasons = Reasons()
    for loser in (a, b):
        reasons.note(Swap(Cause.INDEX, large, 2.0, loser, 1.0))
    assert reasons.for_start(large, Cause.INDEX).loser is a
    assert reasons.for_start(large, Cause.WARMED) is Cause.WARMED


@EVERY_POLICY
def test_a_drain_that_a_lasting_connection_holds_up_takes_newcomers_meanwhile(policy):
    def play(lasting, **terms):
        story = Story(1, "ab", policy, max_wait=10, drain_timeout=100, cuts_work=True, **terms)
        story.play((0, "a", lasting), (2, "b", 1), *((t, "a", 0.7) for t in range(20, 200, 10)))
        closed, left = story.times(Verb.CLOSE, "a")[-1], story.times(Verb.STOP, "a")[0]
        cut = story.times(Verb.REJECT, "a")
        return [t for t in story.times(Verb.ADMIT, "a") if closed < t < left], left, cut

    assert play(49.3)[0] == []
    assert play(49.3, by_connection=True) == ([20, 30, 40, 50], pytest.approx(50.7), [])
    admitted, left, cut = play(500, by_connection=True)
    assert cut == [left] and 10 <= left - admitted[-1] <= 20
