"""Forecasts are acted on only while they beat LRU, and a lost cache is part of a swap's price."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import hostile_traffic, session_traffic, traffic
from benchmarks.folders import scenario_of, trace_of
from slotwise.index.table import NO_ROWS
from slotwise.scheduling.actions import Verb
from slotwise.scheduling.indexing.balances import Balances, Kind
from slotwise.sessions import Step
from slotwise.simulation.compare import play, simulate
from slotwise.wire.agent_state import decode_states, encode_states
from tests.harness.story import Story


def over_lru(kind, folder, seed=1, requests=None):
    traffic.write(kind(np.random.default_rng(seed)), folder)
    scenario = scenario_of(folder, trace=trace_of(folder).only(slice(requests)))
    ours, lru = (simulate(scenario, name, 1) for name in ("ucb-whittle", "lru"))
    return ours.mean_wait_seconds / lru.mean_wait_seconds, ours.starts - lru.starts


@pytest.mark.parametrize(
    "kind", [hostile_traffic.drifting_favourites, hostile_traffic.changing_chains]
)
def test_it_does_as_lru_where_forecasts_lose(tmp_path, kind):
    _, further_starts = over_lru(kind, tmp_path, requests=800)
    assert further_starts <= 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*hostile_traffic.KINDS, session_traffic.two_model_agents])
def test_no_hostile_workload_makes_it_lose_to_lru(tmp_path, kind):
    assert np.mean([over_lru(kind, tmp_path, seed)[0] for seed in (6, 7)]) <= 1.02


def chains(count, begin=0.0, *, is_fooling=False):
    """B follows A on one slot. When fooling, A is asked for again instead."""
    for at in np.cumsum(np.random.default_rng(1).uniform(100, 300, count)) + begin:
        yield from [(at, "A", 1.0), (at + 12, "A" if is_fooling else "B", 1.0)]


def starts_ahead(story, since=0.0):
    starts = [action for at, action in story.told if action.verb is Verb.START and at > since]
    return sum("usually follows" in action.explain() for action in starts)


def test_a_forecast_is_dropped_when_it_turns_bad_and_wins_its_place_back_on_paper():
    story = Story(1, "AB", start_time=5)
    story.play(*chains(40))
    assert starts_ahead(story) > 20
    story.play(*chains(40, turned := story.now, is_fooling=True))
    assert 0 < starts_ahead(story, turned) <= 10  # what it had won, and no more
    story.play(*chains(40, mended := story.now))
    assert starts_ahead(story, mended) > 10


def test_what_was_learned_of_forecasts_and_stops_outlives_a_restart():
    def ahead_after(agent_states):
        story = Story(1, "AB", start_time=5)
        story.install(replace(NO_ROWS, agent_states=decode_states(encode_states(agent_states), 2)))
        cold = story.scheduler.services[0].stop_cost.stop_time
        story.play(*chains(15))
        return starts_ahead(story), cold

    fooled = Story(1, "AB", start_time=5)
    fooled.play(*chains(40))
    fooled.play(*chains(40, fooled.now, is_fooling=True))
    for _ in range(50):
        fooled.scheduler.services[0].stop_cost.stopped(3.0)
    starts, stop_time = ahead_after(fooled.scheduler.policy.agent_states(fooled.scheduler.services))
    assert starts < ahead_after({})[0]
    assert stop_time == pytest.approx(3, rel=0.01)


def test_a_victim_that_is_lrus_against_the_forecast_says_so():
    story = Story(2, "ABC", start_time=5)
    story.play(
        *((at, "A", 1.0) for at in np.linspace(0, 22.1, 60) ** 2), (495, "B", 1.0), (503, "C", 1.0)
    )
    assert story.told[-2][1].explain() == (
        "C replaces A: it was used least recently, and forecasts have not beaten that rule here"
    )


@pytest.mark.parametrize("kind", Kind)
@pytest.mark.parametrize("is_alone", [False, True])
def test_no_past_success_pays_for_more_than_a_bounded_loss(kind, is_alone):
    balances, losses = Balances(), 0
    for each in [*Kind] * 100:
        balances.book(each, 1.0, is_alone=False)
        balances.book(each, 1.0, is_alone=True)
    balances.client.is_alone = is_alone
    while balances.allows(kind) and losses < 100:
        balances.book(kind, -1.0, is_alone=is_alone)
        losses += 1
    assert 0 < losses <= (38 if kind >= Kind.DELAY_AFTER else 18)


def test_a_client_that_moves_to_another_service_is_soon_not_held_for_itself(tmp_path):
    traffic.write(session_traffic.two_model_agents(np.random.default_rng(1)), tmp_path)
    agents = scenario_of(tmp_path, trace=trace_of(tmp_path).only(slice(1000)))
    story = Story(2, "ABCD", start_time=10, max_wait=600)
    play(story, story.send, agents.sessions(1))
    reasons = [action.explain() for _, action in story.told if action.verb is Verb.START]
    assert sum("has not paid here lately" in each for each in reasons) > 5


def test_a_new_command_is_priced_anew():
    scheduler = Story(1, "AB").scheduler
    for service in scheduler.services:
        service.stop_cost.counted(9.0)
    scheduler.reload(scheduler.edge, ["A"], 1.0)
    assert [service.stop_cost.cold for service in scheduler.services] == [0, 9]


def agents(cold):
    """Two sessions on one slot, whose pauses are longer than a start."""
    rng, story = np.random.default_rng(1), Story(1, "AB", start_time=2, max_wait=600)
    sessions = [
        [Step(service, 3.0, delay, cold=cold if n else np.nan) for n, delay in enumerate(delays)]
        for service, delays in enumerate([[0, *rng.uniform(5, 9, 40)], [1, *rng.uniform(5, 9, 40)]])
    ]
    return play(story, story.send, sessions)


def test_sessions_that_would_lose_their_caches_keep_their_slot_through_longer_pauses():
    assert agents(cold=40.0).starts * 4 < agents(cold=0.0).starts


@pytest.mark.parametrize(("dear", "evicted"), ["AB", "BA"])
def test_of_two_that_are_asked_for_alike_the_one_with_less_to_lose_goes(dear, evicted):
    story = Story(2, "ABC", start_time=2)
    overlapping = [(20.0 * n + gap, name, 5.0) for n in range(30) for gap, name in enumerate("AB")]
    story.play(*overlapping)
    for _ in range(9):
        story.scheduler.by_name[dear].stop_cost.counted(60.0)
    story.play((story.now + 5, "C", 1.0))
    assert story.lines()[-2].endswith(f"stop {evicted}")
