"""Each switch of `benchmarks.rules` really turns something off."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import rules, session_traffic, traffic
from benchmarks.folders import scenario_of, trace_of

SHOWN_BY = {
    traffic.rough_timers: [
        *("lru-check", "lateness", "least-rate", "drain-price", "soon-idle"),
        *("burst-counts", "periods", "guesses", "least-saving"),
    ],
    traffic.two_gpus: ["backlog"],
    session_traffic.tool_calls: [
        "stop-cost",
        "lone-client",
        "streaks",
        "shortest-first",
        "covariates",
    ],
    session_traffic.batch_and_questions: ["break-in"],
    session_traffic.scripts_and_people: ["rate-of-returns", "after-a-streak"],
    session_traffic.retrieval: ["followers", "alternatives"],
}


def opening_of(kind, folder, requests=1200):
    traffic.write(kind(np.random.default_rng(1)), folder)
    trace = trace_of(folder).only(slice(requests))
    if kind is session_traffic.tool_calls:
        trace = replace(trace, colds=np.full(len(trace.times), 30.0))
    return scenario_of(folder, trace=trace)


def test_every_switch_is_listed():
    assert sorted(rule for shown in SHOWN_BY.values() for rule in shown) == sorted(rules.RULES)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SHOWN_BY)
def test_each_switch_changes_a_run_and_is_back_afterwards(tmp_path, kind):
    scenario = opening_of(kind, tmp_path)
    whole = rules.figures(scenario, None)
    assert [rule for rule in SHOWN_BY[kind] if rules.figures(scenario, rule) == whole] == []
    assert rules.figures(scenario, None) == whole
