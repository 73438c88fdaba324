"""The index policy against the exact optimum, the relaxed bound, and the longest queue."""

from itertools import product
from typing import Any

import numpy as np

from slotwise.index.bound import relaxed_bound
from slotwise.index.exact import solve_exactly
from slotwise.simulation.compare import half_width, simulate
from slotwise.workload.scenarios import PAPER_DELIVERY_RATE, paper_rates, paper_scenario
from slotwise_cli.paper.experiment import Experiment, Lab, Rows, columns

_PAPER_GAPS = (4.46, 3.35, 3.11, 1.06, 1.231, 0.706, 2.55)
_CASES = [
    *(((5 * load, 5 * load), (5, 5), gap) for load, gap in enumerate(_PAPER_GAPS, 1)),
    ((20, 30), (5, 5), None),
    ((5, 35), (5, 5), None),
    ((2, 30), (1, 10), None),
]
_SHOWN_STATES = 30


def _gap(
    arrival: tuple[int, int], delivery: tuple[int, int], printed: float | None
) -> dict[str, Any]:
    solution, *cut = (solve_exactly(arrival, delivery, 1, max_queue=n) for n in (80, 20, 10))
    return {
        "arrival_rates": "{} {}".format(*arrival),
        "delivery_rates": "{} {}".format(*delivery),
        "whittle": solution.index_cost,
        "optimal": solution.optimal_cost,
        "gap_percent": round(100 * solution.gap, 6),
        "gap_cut_at_20": round(100 * cut[0].gap, 6),
        "gap_cut_at_10": round(100 * cut[1].gap, 6),
        "paper_gap_percent": printed,
    }


def _curves(_: Lab) -> Rows:
    solution = solve_exactly((20, 30), 5, 1)
    return [
        {
            "requests_1": state,
            "optimal": int(np.argmax(solution.optimal_policy[state, :, 1])),
            "whittle": int(np.argmax(solution.index_policy[state, :, 1])),
        }
        for state in range(1, _SHOWN_STATES + 1)
    ]


def _draw_curves(rows: Rows, axes: Any) -> None:
    first, optimal, whittle = columns(rows, "requests_1", "optimal", "whittle")
    axes.step(first, optimal, where="mid", linewidth=5, color="#9ecae1", label="optimal")
    axes.step(first, whittle, where="mid", color="black", label="Whittle index")
    axes.text(0.12, 0.62, "service 2 is placed", transform=axes.transAxes)
    axes.text(0.55, 0.2, "service 1 is placed", transform=axes.transAxes)
    axes.set(xlabel="requests of service 1 (λ/μ = 4)", ylabel="requests of service 2 (λ/μ = 6)")
    axes.legend()


def _cost(services: int, policy: str, seed: int, seconds: float) -> float:
    return simulate(paper_scenario(services, seconds), policy, seed).cost


def _costs(lab: Lab) -> Rows:
    learners = product([10], ("ucb-whittle", "q-whittle"))
    cases = [*learners, *product((10, 20, 100), ("whittle", "longest-queue"))]
    seeds, work = lab.seeds(5, 2), lab.size(6000, 500)
    jobs = [(n, policy, seed, work / min(n, 50)) for n, policy in cases for seed in seeds]
    costs = np.reshape(lab.run(_cost, jobs), (len(cases), -1))
    return [
        {
            "services": n,
            "policy": policy,
            "cost": values.mean(),
            "ci95": half_width(values),
            "bound": relaxed_bound(list(paper_rates(n).values()), PAPER_DELIVERY_RATE, n // 2).cost,
        }
        for (n, policy), values in zip(cases, costs, strict=True)
    ]


GAPS = Experiment(
    "optimality-gap",
    "Two services in one slot: the index policy against the exact optimum",
    lambda lab: lab.run(_gap, _CASES),
)
CURVES = Experiment(
    "switching-curves",
    "How many requests service 2 needs to take the slot",
    _curves,
    _draw_curves,
    lambda row: row["requests_1"] in (1, 2, 5, 10, 20, 30),
)
COSTS = Experiment("costs", "The paper's scenario, learning from nothing", _costs)
