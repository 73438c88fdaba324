import numpy as np
import pytest

from benchmarks import traffic
from slotwise import solve_exactly
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.quantiles import GroupQuantiles, Quantiles
from slotwise.scheduling.baselines import BASELINES
from slotwise.simulation.compare import simulate, summarise
from slotwise.workload.poisson import steady
from slotwise.workload.scenarios import paper_model, paper_scenario, poisson_scenario
from slotwise.workload.trace import load_trace
from slotwise_cli.what_if import WhatIf, scenarios


def test_one_server_waits_as_queueing_theory_says():
    edge = EdgeSpec(1, (ServiceSpec("a", max_concurrency=1),))
    result = simulate(poisson_scenario(edge, steady({"a": 2}), 20_000, [0.25], [0]), "lru", 1)
    assert result.mean_wait_seconds == pytest.approx(0.25, rel=0.05)
    assert result.p99_wait_seconds == pytest.approx(np.log(50) / 2, rel=0.1)


def test_the_simulator_agrees_with_the_exact_solver():
    result = simulate(paper_model(steady({"a": 5, "b": 35}), 1, 1500), "whittle", 1)
    assert result.cost == pytest.approx(solve_exactly([5, 35], 5, 1).index_cost, rel=0.02)


@pytest.mark.parametrize("policy", ["ucb-whittle", "q-whittle", "greedy-dual"])
def test_a_seed_fixes_the_result_and_every_policy_gets_the_same_requests(policy):
    scenario = paper_scenario(10, 10)
    first, again, other = (simulate(scenario, policy, seed) for seed in (1, 1, 2))
    assert first == again != other
    assert first.served + first.rejected == sum(len(chunk[0]) for chunk in scenario.requests(1))
    summary = summarise([first, other])
    assert summary["ci95"]["cost"] == pytest.approx(
        12.706 * abs(first.cost - other.cost) / 2, rel=1e-3
    )


def test_quantiles_are_good_to_a_thousandth():
    values, quantiles = np.random.default_rng(0).lognormal(0, 3, 100_000), Quantiles()
    quantiles.add(values)
    assert quantiles.quantile(0.99) == pytest.approx(np.quantile(values, 0.99), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [traffic.timers, traffic.sessions, traffic.heavy_tails])
def test_the_default_beats_every_baseline_when_starts_take_time(kind, tmp_path):
    traffic.write(kind(np.random.default_rng(7)), tmp_path)
    (scenario,) = scenarios(tmp_path / "edge.yaml", load_trace(tmp_path / "trace.csv"), WhatIf())
    ours, q, lru, *others = (
        simulate(scenario, p, 1) for p in ("ucb-whittle", "q-whittle", *BASELINES)
    )
    assert ours.mean_wait_seconds < min(each.mean_wait_seconds for each in (lru, *others))
    assert ours.p99_wait_seconds < 1.5 * lru.p99_wait_seconds
    assert q.mean_wait_seconds < lru.mean_wait_seconds


def test_each_groups_quantile_is_as_its_own_would_be():
    rng, grouped, own = np.random.default_rng(0), GroupQuantiles(4), [Quantiles() for _ in range(4)]
    for _ in range(3):
        groups = rng.choice([0, 1, 3], 40_000, p=[0.001, 0.5, 0.499])
        values = rng.lognormal(groups, 3) * (groups != 1)
        grouped.add(groups, values)
        for group, each in enumerate(own):
            each.add(values[groups == group])
    assert grouped.quantiles(0.99) == pytest.approx([each.quantile(0.99) for each in own])
