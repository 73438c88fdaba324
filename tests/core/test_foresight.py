"""Starts ahead of demand, in the simulator."""

import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import traffic, workloads
from slotwise.foresight.forecast import Forecast
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.policies import Truth, make_learner
from slotwise.scheduling.actions import ADMIT, START, STOP, WAKE
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.simulation.compare import simulate
from slotwise.simulation.group import Group
from slotwise.simulation.simulator import Simulator
from slotwise.workload.trace import load_trace
from slotwise_cli.what_if import WhatIf, scenarios

START_TIME = 4.0


class Box(Simulator):
    """It keeps each request's wait, and each decision."""

    def __init__(self, names="abcd", capacity=1, devices=(), own=None, **terms):
        self.decisions, self.waits = [], {}
        specs = tuple(ServiceSpec(name, **terms | (own or {}).get(name, {})) for name in names)
        edge = EdgeSpec(capacity, specs, devices=devices)
        super().__init__(edge, [START_TIME] * len(names), IndexPolicy())
        truths = dict.fromkeys(names, Truth(0.01, 1.0, START_TIME))
        self.install(make_learner("whittle", edge, 0, truths).table())

    def carry_out(self, actions):
        self.decisions += [
            (self.now, a.verb, a.replica.spec.name, a.explain()) for a in actions if not a.request
        ]
        for request in (action.request for action in actions if action.verb is ADMIT):
            wait = round(request.admitted - request.arrived, 3)
            self.waits.setdefault(request.replica.spec.name, []).append(wait)
        super().carry_out(actions)

    def run(self, requests):
        self.feed((at, self.scheduler.by_name[name].id, 1.0) for at, name in sorted(requests))
        self.result = self.finish()
        return self.waits


def among_others(ticks, seed=0):
    """Between any two of a's requests, another takes the slot."""
    rng = np.random.default_rng(seed)
    others = [(at + rng.uniform(10, 100), rng.choice(list("bcd"))) for at in ticks]
    return [(float(at), "a") for at in ticks] + [(at, str(name)) for at, name in others]


@pytest.mark.parametrize("keys", [{}, {"sleeps": True}, {"devices": (("x", 1),)}], ids=str)
def test_a_timer_waits_for_nothing_from_its_fifth_run(keys):
    box = Box(**keys)
    waits = box.run(among_others(range(0, 3600, 300)))["a"]
    assert all(waits[:4]) and not any(waits[4:])
    last = [why for _, verb, name, why in box.decisions if verb in (START, WAKE) and name == "a"][
        -1
    ]
    assert re.fullmatch(r"a \(due in [\d.]+ s; it comes every 5 min\) replaces \w", last)
    assert box.scheduler.prewarms.used[box.scheduler.by_name["a"]] == 8


def test_a_timer_may_jitter_skip_come_in_bursts_and_change_its_period():
    rng = np.random.default_rng(1)
    ticks = np.array([*range(0, 9000, 300), *range(9000, 12_600, 120)]) + rng.normal(0, 1, 60)
    ticks = np.delete(np.abs(ticks), [10, 20, 21, 45])
    requests = among_others(ticks.tolist()) + [(at + 1.5, "a") for at in ticks.tolist()]
    waits = Box().run(requests)["a"][::2]
    assert np.mean(waits[4:27]) < 0.1 * START_TIME and np.mean(waits[32:]) < 0.1 * START_TIME


@pytest.mark.timeout(30)
@pytest.mark.parametrize("weight", [1.2, 1.5, 1.8, 2.2])
def test_a_large_timer_and_a_small_one_that_fall_due_together_do_not_evict_each_other(weight):
    box = Box("abc", 2, own={"a": {"size": 2, "weight": weight}, "c": {"size": 2}})
    ticks = range(0, 3600, 300)
    box.run([(at + lag, name) for at in ticks for lag, name in ((1, "a"), (0, "b"), (100, "c"))])
    assert box.result.starts <= 4 * len(ticks)


def test_a_timer_that_has_ended_is_soon_given_up():
    box = Box()
    box.run(
        [*among_others(range(0, 1800, 300)), *((at, "b") for at in (1900, 2201, 2480, 2810, 9000))]
    )
    assert 1 <= box.scheduler.prewarms.wasted[box.scheduler.by_name["a"]] <= 3


def test_a_service_that_follows_another_is_started_when_that_one_is_asked_for():
    gaps = np.random.default_rng(2).uniform(100, 900, 40)
    gaps[20:23] = 500  # a period by chance
    opens = np.cumsum(gaps).tolist()
    box = Box(capacity=2, names="abcdef")
    others = [
        (at + 40 + 25 * n, name)
        for at in opens
        for n, name in enumerate("cd" if at % 2 < 1 else "ef")
    ]
    waits = box.run([(at, "a") for at in opens] + [(at + 6, "b") for at in opens] + others)["b"]
    assert waits[0] == START_TIME and not any(waits[12:])
    assert any(why.startswith("b (it usually follows a) replaces") for *_, why in box.decisions)


def test_a_start_ahead_is_called_off_for_a_request_that_would_wait_for_it():
    box = Box(names="abcde")
    waits = box.run([*among_others(range(0, 1800, 300)), (1798.0, "e")])
    assert (
        waits["e"] == [START_TIME]
        and box.scheduler.prewarms.wasted[box.scheduler.by_name["a"]] == 1
    )
    assert (1798.0, STOP, "a") in [decision[:3] for decision in box.decisions]


def test_a_service_with_an_idle_timeout_is_never_started_unasked():
    box = Box(idle_timeout=5000)
    assert all(box.run(among_others(range(0, 3600, 300)))["a"])
    assert box.result.ahead_used == box.result.ahead_wasted == 0


def test_peers_learn_a_timer_wherever_it_is_served_and_one_starts_it():
    boxes = [Box(names="abcdefgh") for _ in range(3)]
    group, rng = Group(boxes, 0.01), np.random.default_rng(3)
    requests = [(float(at), "a", 1.0, int(rng.integers(3))) for at in range(0, 6000, 300)]
    for at, *_ in list(requests):
        for n, name in enumerate(rng.permutation(list("bcdefgh"))[:5]):
            requests.append((at + 20 + 40 * n + rng.uniform(0, 30), str(name), 1.0, n % 3))
    group.feed(sorted(requests))
    group.finish()
    timers = [box.scheduler.by_name["a"] for box in boxes]
    assert sum(box.scheduler.prewarms.used[a] for box, a in zip(boxes, timers, strict=True)) >= 14
    assert sum(each.first.starts for each in timers) <= 21


def test_chance_is_seldom_taken_for_a_pattern():
    rng = np.random.default_rng(4)
    box = Box(names="abcdefgh", capacity=3)
    times = np.cumsum(rng.exponential(10, 2000)).tolist()
    box.run([(at, "abcdefgh"[rng.integers(8)]) for at in times])
    starts = [why for _, verb, _, why in box.decisions if verb is START]
    assert sum("due in" in why or "follows" in why for why in starts) < 0.02 * len(starts)


def test_what_is_kept_for_a_service_is_bounded():
    forecast, rng = Forecast(0.0), np.random.default_rng(5)
    for step in range(10_000):
        forecast.notice(0 if step % 2 else int(rng.integers(1, 50)), 1.5 * step, 1.0)
    assert max(len(h.followers) + len(h.awaited) for h in forecast._predictors.values()) <= 12
    assert len(forecast._agenda) <= 4 * 50


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "share"),
    [(traffic.timers, 0.6), (traffic.pipelines, 0.5), (traffic.rough_pipelines, 0.6)],
)
def test_foresight_pays_on_timers_and_pipelines(kind, share, tmp_path):
    traffic.write(kind(np.random.default_rng(7)), tmp_path)
    (scenario,) = scenarios(tmp_path / "edge.yaml", load_trace(tmp_path / "trace.csv"), WhatIf())
    never = [replace(spec, idle_timeout=1e9) for spec in scenario.edge.services]
    reactive = replace(scenario, edge=replace(scenario.edge, services=tuple(never)))
    ours, theirs = (
        simulate(each, "ucb-whittle", 1).mean_wait_seconds for each in (scenario, reactive)
    )
    assert ours < share * theirs


def test_the_public_sources_are_converted(tmp_path):
    alibaba = "gmt_create,predict_status,exec_time_seconds,checkpoint_model_version_id\n"
    alibaba += "2024-01-01 00:00:09,SUCCEED,3,B\n2024-01-01 00:00:01,FAILED,1,A\n"
    alibaba += "2024-01-01 00:00:02,SUCCEED,4,A\n2024-01-01 00:00:12,SUCCEED,5,B\n"
    azure = "app,func,end_timestamp,duration\nx,B,12,3\nx,A,6,4\nx,B,17,5\n"
    line = 'h - - [01/Jul/1995:00:00:{:02} -0400] "GET {} HTTP/1.0" 200 1\n'.format
    nasa = line(2, "/a.html") + "broken\n" + line(9, "/b/c") + line(12, "/b/")
    for read, text in (
        (workloads.alibaba, alibaba),
        (workloads.azure, azure),
        (workloads.nasa, nasa),
    ):
        (tmp_path / "source").write_text(text)
        rows = workloads.ranked(read(tmp_path / "source"))
        assert [row[:2] for row in rows] == [(0, "s002"), (7, "s001"), (10, "s001")]
        assert read is workloads.nasa or [row[2] for row in rows] == [4, 3, 5]
