"""Clients that wait for their answers, in virtual time."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import session_traffic, traffic
from benchmarks.folders import scenario_of
from benchmarks.sessions import lingering
from slotwise.foresight.closed_loop import ClosedLoop
from slotwise.foresight.gaps import Gaps
from slotwise.index.table import NO_ROWS
from slotwise.scheduling.actions import Verb
from slotwise.sessions import Call, Clients, Step, unheeded
from slotwise.simulation.compare import Peers, play, simulate, simulate_peers
from slotwise.wire.agent_state import decode_states, encode_states
from tests.harness.story import EVERY_POLICY, Story

START = 2.0


def script(service, count, begin=0.0, took=0.3, think=0.05):
    return [Step(service, took, think if n else begin) for n in range(count)]


def told(story, *sessions):
    return play(story, story.send, sorted(sessions, key=lambda steps: steps[0].delay))


def reasons(story, verb):
    return [action.explain() for _, action in story.told if action.verb is verb]


def waits(story, name):
    admitted = [a.request for _, a in story.told if a.verb is Verb.ADMIT]
    return [r.admitted - r.arrived for r in admitted if r.replica.spec.name == name]


def test_two_scripts_take_turns_by_the_run_and_not_by_the_request():
    ours, lru = (Story(1, "AB", policy, START) for policy in ("ucb-whittle", "lru"))
    assert told(lru, script(0, 25), script(1, 25, 0.1)).starts == 50
    assert told(ours, script(0, 25), script(1, 25, 0.1)).starts <= 4
    kept = "its clients come back soon after each answer, so B waits"
    assert reasons(ours, Verb.KEEP) == [kept]
    assert (
        reasons(ours, Verb.STOP)[-1] == "B replaces A: no client is likely to come back soon enough"
    )


@pytest.mark.parametrize(
    ("capacity", "terms"),
    [
        ({"gpu0": 1, "gpu1": 1}, {}),
        (2, {"sleeps": True}),
        (3, {"own": {"A": {"size": 2}, "B": {"size": 2}}}),
    ],
    ids=["devices", "sleep", "sizes"],
)
def test_streaks_are_kept_on_any_box(capacity, terms):
    story = Story(capacity, "ABC", start_time=START, **terms)
    result = told(story, *(script(n, 40, n / 10, think=0.01) for n in range(3)))
    assert result.served == 120 and result.starts + result.wakes <= 10


def test_a_service_that_pauses_waits_for_a_run_too():
    story = Story(1, "AB", start_time=START, own={"B": {"pauses": True}})
    result = told(story, script(0, 25), script(1, 25, 0.1))
    assert result.served == 50 and len(story.times(Verb.START, "A")) <= 3


def test_an_unknown_clients_question_breaks_into_a_run_once_that_has_shown_itself_long():
    story = Story(1, "AB", start_time=START, max_wait=600, queue_timeout=600)
    told(story, script(0, 1700), *([Step(1, 1, at, is_lone=True)] for at in (5, 100, 300, 500)))
    early, *later = waits(story, "B")
    assert 3 * START < early < 60 and max(later) <= START + 0.3
    why = [each for each in reasons(story, Verb.STOP) if each.startswith("B replaces A")]
    assert why[0] == "B replaces A: a short stay costs less than waiting for a long run to end"
    assert len(why) == 4 and "come back" not in " ".join(why)
    assert max(waits(story, "A")) < 2 * START + 1.5


def test_another_long_script_does_not_break_in():
    story = Story(1, "AB", start_time=START, max_wait=600, queue_timeout=600)
    assert told(story, script(0, 1000), script(1, 1000, 100)).starts <= 5


@EVERY_POLICY
def test_max_wait_binds_through_a_run(policy):
    story = Story(1, "AB", policy, START, max_wait=5)
    told(story, script(0, 100), script(1, 100, 0.1))
    assert max(waits(story, "A") + waits(story, "B")) <= 5 + START + 0.3 + 1e-6


def test_a_waiter_gets_the_slot_soon_after_a_run_ends():
    story = Story(1, "AB", start_time=START)
    told(story, script(0, 30), script(1, 1, 6.2))
    assert story.times(Verb.START, "B")[0] - story.times(Verb.ADMIT, "A")[-1] < 0.3 + START / 2


def test_one_client_alone_waits_one_start_when_it_moves_on():
    story = Story(1, "AB", start_time=START)
    told(story, script(0, 60) + script(1, 60, 0.05))
    assert max(waits(story, "B")) == pytest.approx(START)


def test_what_was_learned_spares_the_next_boot_its_first_swaps():
    first, second = (Story(1, "AB", start_time=START) for _ in range(2))
    assert told(first, script(0, 25), script(1, 25, 0.1)).starts > 2
    agent_states = first.scheduler.policy.agent_states(first.scheduler.services)
    second.install(replace(NO_ROWS, agent_states=decode_states(encode_states(agent_states), 2)))
    assert told(second, script(0, 25), script(1, 25, 0.1)).starts == 2


class Impatient:
    """Asks B beside a busy A. It gives up after `timeout`, and tries again after `pause`."""

    def __init__(self, timeout, pause, gap=0.2, start_time=3.0, **terms):
        self.story = Story(1, "AB", start_time=start_time, **terms)
        self.timeout, self.pause = timeout, pause
        times = np.cumsum(np.random.default_rng(1).exponential(gap, 20_000)).tolist()
        self.busy = [(at, 0, 0.1) for at in times]

    def run_to(self, now):
        due = sum(at < now for at, *_ in self.busy[:5000])
        self.story.feed(self.busy[:due])
        del self.busy[:due]
        while self.story.next_at <= now:
            self.story.step()
        self.story.now = now

    def tries(self, at, most=8):
        """How many it took to be served."""
        for count in range(1, most + 1):
            self.run_to(at)
            request = self.story.send(Call(at, Step(1, 0.1, 0.0), 0, unheeded))
            self.run_to(at := at + self.timeout)
            if request.admitted < math.inf:
                return count
            self.story.carry_out(self.story.scheduler.finish(request, at, delivered=False))
            at += self.pause
        return math.inf


@pytest.mark.parametrize("pause", [0.5, 2, 4])
def test_a_client_that_times_out_during_a_start_is_served_when_it_tries_again(pause):
    client = Impatient(timeout=2, pause=pause, gap=1.5)
    assert client.tries(60) <= 5
    assert len(client.story.times(Verb.START, "B")) == 1


def test_a_client_that_has_timed_out_once_does_not_wait_for_a_run():
    client = Impatient(timeout=2, pause=0.5, start_time=2.4)
    client.busy[:] = [(0, 0, 0.5), *((3 + 0.55 * n, 0, 0.5) for n in range(100))]
    assert client.tries(8.1) == 3  # as many as the openai SDK makes
    assert "B replaces A: a client has given up waiting once already" in reasons(
        client.story, Verb.STOP
    )


def test_tries_add_up_to_max_wait():
    client = Impatient(timeout=4, pause=0.5, gap=0.02, max_wait=20, own={"B": {"weight": 1e-6}})
    assert client.tries(10) <= 7


def test_clients_that_never_try_again_are_soon_not_waited_for():
    client = Impatient(timeout=2, pause=0, gap=1.0, own={"B": {"weight": 10}})
    for at in range(60, 3000, 100):
        client.tries(at, most=1)
    story = client.story
    idle = np.subtract(story.times(Verb.STOP, "B"), story.times(Verb.START, "B")[:-1]) - 3
    assert "likely to try again" in reasons(story, Verb.KEEP)[0]
    assert idle[:3].mean() > 2 * idle[-10:].mean()


@pytest.mark.parametrize("load", [0.1, 1, 5])
def test_strangers_are_seldom_taken_for_clients_that_wait(load):
    rng, loop, present, closed = np.random.default_rng(1), ClosedLoop(), 0, []
    arrivals = np.cumsum(rng.exponential(1 / load, 3000))
    ends = arrivals + rng.exponential(1, 3000)
    for at, change in sorted([*((t, 1) for t in arrivals), *((t, -1) for t in ends)]):
        (loop.arrived if change > 0 else loop.answered)(at, present, START)
        present += change
        closed.append(loop.sureness)
    assert np.mean(closed) < 0.03


def test_the_wait_for_a_client_ends_with_its_usual_gaps():
    gaps = Gaps(0.15, 1.0)
    for gap in np.random.default_rng(1).uniform(2, 3, 100).tolist():
        gaps.add(gap)
    assert 3 <= gaps.worth_waiting(0, gain=6, cost=1) < 6
    assert gaps.worth_waiting(0, gain=2, cost=1) < 1
    assert 3 <= gaps.worth_waiting(1.8, gain=2, cost=1) < 6  # by now it is near


def test_each_request_of_a_session_follows_the_last_answer_or_the_last_sending():
    clients = Clients([[Step(0, 1, 5), Step(0, 1, 2), Step(0, 1, 0.5, overlaps=True)]])
    first = clients.send()
    assert (first.at, clients.next_at, clients.done) == (5, math.inf, False)
    first.answered(30)
    assert [clients.send().at, clients.send().at, clients.done] == [32, 32.5, True]


def scenario(kind, folder, seed=2):
    traffic.write(kind(np.random.default_rng(seed)), folder)
    return scenario_of(folder)


@pytest.mark.slow
def test_scripts_wait_about_as_under_the_best_delay_alone_and_less_among_peers(tmp_path):
    scripts = scenario(session_traffic.scripts, tmp_path)
    ours, lru = (simulate(scripts, name, 1).mean_wait_seconds for name in ("ucb-whittle", "lru"))
    assert ours < 1.2 * lingering(scripts, 0.5).mean_wait_seconds < 0.2 * lru
    shared, alone = (simulate_peers(scripts, Peers(2, h), "ucb-whittle", 1) for h in (0.01, None))
    assert shared.served == alone.served
    assert shared.mean_wait_seconds < alone.mean_wait_seconds < ours


def test_no_start_is_made_ahead_for_one_of_two_followers_that_comes_at_once(tmp_path):
    retrieval = scenario(session_traffic.retrieval, tmp_path)
    ours, lru = (simulate(retrieval, name, 1) for name in ("ucb-whittle", "lru"))
    assert ours.starts < 1.15 * lru.starts
    assert ours.mean_wait_seconds < 1.03 * lru.mean_wait_seconds
