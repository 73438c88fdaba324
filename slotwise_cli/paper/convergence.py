"""How fast each learner finds one service's indices, and what its errors cost a whole edge."""

from itertools import islice, product
from typing import Any

import numpy as np

from slotwise.index.table import STATES, IndexTable
from slotwise.index.whittle import whittle_index
from slotwise.model import Floats
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.simulation.compare import arrivals
from slotwise.simulation.simulator import Simulator
from slotwise.workload.scenarios import PAPER_DELIVERY_RATE, paper_rates, paper_scenario
from slotwise_cli import plots
from slotwise_cli.paper.experiment import Experiment, Lab, Rows, columns, where
from slotwise_cli.paper.training import LEARNERS, relative_error, train, tune

_SEEDS = 20
_STATES = range(1, 6)
_TRAINING_EPISODES = 150
_LEARNED_FOR_PLACEMENT = 12  # the busiest services are placed from state 10 up


def _converge(learner: str, rate: float, episodes: int, quick: bool, seed: int) -> Rows:
    rates = np.full(_SEEDS, rate)
    tunings = tune(learner, rates, 5, episodes, quick)
    kept = {120, 180, *np.geomspace(1, episodes, 60).round().astype(int).tolist()}
    rows = []
    for episode, index in enumerate(islice(train(learner, rates, 5, seed, tunings), episodes), 1):
        if episode in kept:
            low, median, high = np.quantile(relative_error(index, rates), (0.25, 0.5, 0.75))
            row = {"learner": learner, "arrival_rate": rate, "episode": episode}
            row |= {"error": median, "error_q1": low, "error_q3": high}
            rows.append(row | {f"w{s}": np.median(index[:, s]) for s in _STATES})
    return rows


def _convergence(lab: Lab) -> Rows:
    size = (lab.size(1800, 180), lab.quick)
    jobs = [(learner, rate, *size, lab.seed) for learner in LEARNERS[::-1] for rate in (10.0, 30.0)]
    return [row for rows in lab.run(_converge, jobs)[::-1] for row in rows]


def _draw_convergence(rows: Rows, indices: Any, *errors: Any) -> None:
    for learner in LEARNERS:
        style = plots.style(learner)
        for state in _STATES:
            chosen = where(rows, learner=learner, arrival_rate=10)
            indices.plot(*columns(chosen, "episode", f"w{state}"), linewidth=1.2, **style)
        for axes, rate in zip(errors, (10, 30), strict=True):
            chosen = where(rows, learner=learner, arrival_rate=rate)
            axes.loglog(*columns(chosen, "episode", "error"), **style)
            band = columns(chosen, "episode", "error_q1", "error_q3")
            axes.fill_between(band[0], band[1], band[2], color=style["color"], alpha=0.15)
            axes.set(xlabel="episodes of 100 events", title=f"Mean relative error, λ = {rate}")
    for true in whittle_index(10, PAPER_DELIVERY_RATE, 5)[1:]:
        indices.axhline(true, color="black", linestyle=":", linewidth=1)
    title = "W(1) to W(5), λ = 10; dotted is true"
    indices.set(xscale="log", xlabel="episodes of 100 events", title=title, ylim=(0, 2.3))
    errors[0].legend()


def _placeable(index: Floats) -> Floats:
    """Learned rows, made to rise, and extended by the same rule for every learner."""
    rising, top = np.maximum.accumulate(index, axis=1), index.shape[1] - 1
    return np.hstack([rising, rising[:, -1:] * (np.arange(top + 1, STATES) / top) ** 2])


def _train_all(learner: str, rates: Floats, quick: bool, seed: int) -> Floats:
    tunings = tune(learner, rates, _LEARNED_FOR_PLACEMENT, _TRAINING_EPISODES, quick)
    training = train(learner, rates, _LEARNED_FOR_PLACEMENT, seed, tunings)
    return _placeable(next(islice(training, _TRAINING_EPISODES - 1, None)))


def _cost_of(index: Floats, seconds: float, seed: int) -> float:
    scenario = paper_scenario(len(index), seconds)
    simulator = Simulator(scenario.edge, scenario.start_times, IndexPolicy())
    simulator.install(IndexTable(np.arange(len(index)), index))
    for chunk in scenario.requests(seed):
        simulator.feed(arrivals(chunk))
    return simulator.finish().cost / len(index)


def _cost_error(lab: Lab) -> Rows:
    sizes, seeds = lab.size((10, 20, 40, 60, 80, 100), (10, 40, 100)), lab.seeds(4, 2)
    edges = list(product(sizes, seeds))
    rates = np.concatenate([list(paper_rates(n).values()) for n, _ in edges])
    jobs = [(learner, rates, lab.quick, lab.seed) for learner in LEARNERS]
    tables = dict(zip(LEARNERS, lab.run(_train_all, jobs), strict=True))
    tables["whittle"] = whittle_index(rates, PAPER_DELIVERY_RATE, STATES - 1)
    costs = {}
    for name, table in tables.items():
        parts = np.split(table, np.cumsum([n for n, _ in edges])[:-1])
        runs = [
            (part, lab.size(30.0, 5.0), seed) for part, (_, seed) in zip(parts, edges, strict=True)
        ]
        costs[name] = np.reshape(lab.run(_cost_of, runs), (len(sizes), -1))
    return [
        {
            "learner": learner,
            "services": n,
            "mse": np.mean((own - true) ** 2),
            "excess_percent": 100 * (own.mean() / true.mean() - 1),
        }
        for learner in LEARNERS
        for n, own, true in zip(sizes, costs[learner], costs["whittle"], strict=True)
    ]


def _draw_cost_error(rows: Rows, axes: Any) -> None:
    for learner in LEARNERS:
        points = columns(where(rows, learner=learner), "services", "mse")
        axes.semilogy(*points, marker="o", **plots.style(learner))
    axes.set(xlabel="services (N), in N/2 slots", ylabel="mean squared error of cost / N")
    axes.legend(loc="center right", bbox_to_anchor=(1, 0.35))


CONVERGENCE = Experiment(
    "convergence",
    "Indices of states 1 to 5, as medians of 20 seeds",
    _convergence,
    _draw_convergence,
    lambda row: row["episode"] in (120, 180, 1800),
    panels=3,
)
COST_ERROR = Experiment(
    "cost-error",
    "Cost after 150 episodes for each service, against the true index's",
    _cost_error,
    _draw_cost_error,
    lambda row: row["services"] in (10, 40, 100),
)
