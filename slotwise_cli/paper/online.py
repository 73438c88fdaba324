"""Learning while placing: regret against the horizon, and recovery after rates change."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from slotwise.learning.learner import Learner
from slotwise.learning.printed_ucb import PrintedUcb
from slotwise.model import Floats
from slotwise.scheduling.services import Replica
from slotwise.simulation.compare import Scenario, arrivals, half_width, make_simulator
from slotwise.simulation.simulator import Simulator
from slotwise.workload.poisson import Workload
from slotwise.workload.scenarios import (
    PAPER_DELIVERY_RATE,
    paper_model,
    paper_rates,
    paper_scenario,
)
from slotwise_cli import plots
from slotwise_cli.paper.experiment import Experiment, Lab, Rows, columns, where

_LEARNERS = ("ucb-whittle", "q-whittle", "printed-ucb")
_RATES = np.array(list(paper_rates(10).values()))
_CHANGE_AT, _WATCHED = 100.0, 50.0


def _stops(scenario: Scenario, simulator: Simulator, seed: int, times: Floats) -> Iterator[None]:
    """Runs a scenario, and pauses at each of these times."""
    whole = [np.concatenate(column) for column in zip(*scenario.requests(seed), strict=True)]
    begin = 0
    for end in np.searchsorted(whole[0], times).tolist():
        simulator.feed(arrivals((whole[0][begin:end], whole[1][begin:end], whole[2][begin:end])))
        begin = end
        yield


def _printed(scenario: Scenario, seed: int) -> Learner:
    """Its candidates are the truth, and 49 others that draw each rate from a few values."""
    rng = np.random.default_rng([seed, 4])
    truth = np.array([_RATES, np.full(10, PAPER_DELIVERY_RATE)])
    others = [np.array([rng.choice(_RATES, 10), rng.choice([2.5, 5, 10], 10)]) for _ in range(49)]
    return PrintedUcb(
        scenario.edge, [truth, *others], int(2 * _RATES.sum() * scenario.seconds), rng
    )


def _cumulative_cost(policy: str, seed: int, times: Floats) -> list[float]:
    scenario = paper_scenario(10, times[-1])
    chosen = _printed(scenario, seed) if policy == "printed-ucb" else policy
    simulator = make_simulator(scenario, chosen, seed)

    def cost(replica: Replica, rate: float) -> float:
        unanswered = sum(simulator.now - r.arrived for r in (*replica.queue, *replica.serving))
        return (replica.latency + unanswered) / rate

    replicas, rates = simulator.scheduler.replicas, _RATES.tolist()
    return [sum(map(cost, replicas, rates)) for _ in _stops(scenario, simulator, seed, times)]


def _regret(lab: Lab) -> Rows:
    seeds, times = lab.seeds(6, 2), 2.0 ** (np.arange(lab.size(21, 13)) / 2)
    jobs = [(policy, seed, times) for policy, seed in product(("whittle", *_LEARNERS), seeds)]
    true, *costs = np.reshape(lab.run(_cumulative_cost, jobs), (-1, len(seeds), len(times)))
    return [
        {
            "learner": learner,
            "seconds": time,
            "regret": regrets.mean(),
            "ci95": half_width(regrets),
            "regret_per_second": regrets.mean() / time,
        }
        for learner, cost in zip(_LEARNERS, costs, strict=True)
        for time, regrets in zip(times.tolist(), (cost - true).T, strict=True)
    ]


def _draw_regret(rows: Rows, total: Any, rate: Any) -> None:
    for learner in _LEARNERS:
        style = plots.style(learner)
        time, regret, width = np.array(
            columns(where(rows, learner=learner), "seconds", "regret", "ci95")
        )
        for axes, scale in ((total, 1.0), (rate, time)):
            axes.plot(time, regret / scale, **style)
            band = (regret - width) / scale, (regret + width) / scale
            axes.fill_between(time, *band, color=style["color"], alpha=0.15)
    total.set(xlabel="horizon, s (400 events a second)", ylabel="cumulative regret", xscale="log")
    total.set_yscale("symlog", linthresh=1)
    total.set_ylim(bottom=0)
    rate.set(xlabel="horizon, s", ylabel="regret / horizon", xscale="log")
    total.legend()


def _estimates(seed: int, times: Floats) -> list[Floats]:
    phases = ((_CHANGE_AT, {"a": 5.0, "b": 30.0}), (_WATCHED, {"a": 30.0, "b": 5.0}))
    scenario = paper_model(Workload(phases), 1, _CHANGE_AT + _WATCHED)
    simulator = make_simulator(scenario, "ucb-whittle", seed)
    assert simulator.learner is not None
    estimates = simulator.learner.estimates
    return [estimates.intervals()[0].value for _ in _stops(scenario, simulator, seed, times)]


def _recovery(lab: Lab) -> Rows:
    since = np.union1d(np.arange(-10, _WATCHED, 0.5), [200 / 30])
    jobs = [(seed, _CHANGE_AT + since) for seed in lab.seeds(40, 6)]
    runs = np.array(lab.run(_estimates, jobs))
    rows = []
    for service, (before, after) in enumerate(((5, 30), (30, 5))):
        for time, values in zip(since.tolist(), runs[:, :, service].T, strict=True):
            low, median, high = np.quantile(values, (0.05, 0.5, 0.95))
            true = before if time < 0 else after
            row = {
                "change": f"{before} to {after}",
                "seconds": time,
                "arrivals": round(time * true, 1),
            }
            row |= {"true": true, "estimate": median, "p5": low, "p95": high}
            rows.append(row | {"worst_error": np.abs(values / true - 1).max()})
    return rows


def _draw_recovery(rows: Rows, axes: Any) -> None:
    for change, colour in (("5 to 30", "#0072b2"), ("30 to 5", "#d55e00")):
        chosen = where(rows, change=change)
        time, true, median, low, high = columns(chosen, "seconds", "true", "estimate", "p5", "p95")
        axes.step(time, true, where="post", color="black", linestyle=":", linewidth=1)
        axes.plot(time, median, color=colour, label=f"{change} a second")
        axes.fill_between(time, low, high, color=colour, alpha=0.2)
    axes.set(xlabel="seconds since the rates swapped", ylabel="estimated arrivals a second")
    axes.legend(loc="center right")


REGRET = Experiment(
    "regret",
    "Cumulative cost above the true index's, on the same requests",
    _regret,
    _draw_regret,
    lambda row: row["seconds"] in (4, 16, 64, 256, 1024),
    panels=2,
)
RECOVERY = Experiment(
    "recovery",
    "UCB-Whittle's estimates, 200 arrivals after two services swap rates",
    _recovery,
    _draw_recovery,
    lambda row: row["arrivals"] == 200,
)
