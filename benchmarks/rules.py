"""What each rule of the default policy earns, by turning it off, as a Markdown table.

    python -m benchmarks.rules [DIR ...] [--only RULE,...] [--on WORKLOAD,...] [--runs N]

The workloads are the synthetic ones, hostile ones too, and those in each DIR. A figure is
how much longer people wait without the rule. One early swap alters every later one, so the first
row turns nothing off, and only makes starts a thousandth longer: that is the noise. With N runs,
each has starts a thousandth longer than the last, and the figures are their means.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks import hostile_traffic, session_traffic, traffic
from benchmarks.folders import folders_in, made, nudged, root_of_folders, scenario_of
from benchmarks.policies import row
from slotwise.model import Floats
from slotwise.simulation.compare import Scenario, simulate
from slotwise_cli.parallel import run_all

_INDEXING, _FORESIGHT = "slotwise.scheduling.indexing.", "slotwise.foresight."


def _always(value: object) -> Callable[..., object]:
    return lambda *_, **__: value


RULES: dict[str, dict[str, object]] = {
    "lru-check": {_INDEXING + "balances.Balances.allows": _always(True)},
    "stop-cost": {"slotwise.scheduling.services.Replica.note_answer": _always(None)},
    "lateness": {_INDEXING + "indices._PATIENCE": math.inf},
    "backlog": {_INDEXING + "indices._BACKLOG_WAIT": 0.0},
    "least-rate": {_INDEXING + "indices._LEAST_RATE": 0.0},
    "drain-price": {_INDEXING + "victims.Victims._impatience": _always(0.0)},
    "soon-idle": {_INDEXING + "victims._is_soon_idle": _always(False)},
    "lone-client": {
        _INDEXING + "lone_client.LoneClient.arrived": lambda self, _: setattr(
            self, "is_alone", False
        )
    },
    "streaks": {_INDEXING + "streaks.Streaks.is_in_one": _always(False)},
    "break-in": {_INDEXING + "streaks._LEFT": 0.0},
    "shortest-first": {_INDEXING + "streaks.Streaks.brevity": _always(1.0)},
    "covariates": {_FORESIGHT + "covariates._MOST": 0.0},
    "rate-of-returns": {_INDEXING + "streaks.Streaks.rate": lambda _, service, plain, *rest: plain},
    "after-a-streak": {_INDEXING + "prewarming._OVER": 1e12},
    "burst-counts": {_FORESIGHT + "burst_counts._STEP": 0.0},
    "periods": {_FORESIGHT + "predictors._TRUSTED": math.inf},
    "followers": {_FORESIGHT + "forecast._MOST_FOLLOWERS": 0},
    "alternatives": {_FORESIGHT + "forecast._EITHER": 0.0},
    "guesses": {_INDEXING + "prewarming._REMEMBERED": 0},
    "least-saving": {_INDEXING + "prewarming._LEAST_SAVING": 0.0},
}
"""What is replaced to turn each off. docs/explanation/algorithms.md says what they are."""
_NOISE = "(noise)"


def figures(scenario: Scenario, rule: str | None, nudge: int = 0) -> tuple[float, float, float]:
    """The mean wait, the p99 and the starts, without a rule."""
    with ExitStack() as changes:
        for name, value in RULES[rule].items() if rule else ():
            changes.enter_context(patch(name, value))
        result = simulate(nudged(scenario, nudge), "ucb-whittle", 1)
    return result.mean_wait_seconds, result.p99_wait_seconds, result.starts


def _logs(workloads: Sequence[Scenario], rule: str | None, nudges: range) -> Floats:
    """For each workload, the mean logarithm of each figure."""

    def job(scenario: Scenario, nudge: int, _: object) -> tuple[float, float, float]:
        return figures(scenario, rule, nudge)

    results = run_all([partial(job, each, nudge) for each in workloads for nudge in nudges])
    logs = np.log(np.maximum(results, 1e-9))
    return np.asarray(logs.reshape(len(workloads), len(nudges), -1).mean(axis=1))


def compare(workloads: dict[str, Scenario], rules: Sequence[str], runs: int) -> None:
    row(
        "Rule", "Mean, on all", "Mean, at most", "p99, at most", "Starts, at most", "Mean, at least"
    )
    row("---", "--:", *["---"] * 4)
    names, scenarios = list(workloads), list(workloads.values())
    whole = _logs(scenarios, None, range(runs))
    for rule in (_NOISE, *rules):
        off = (None, range(runs, 2 * runs)) if rule == _NOISE else (rule, range(runs))
        changes = _logs(scenarios, *off) - whole
        places = [*enumerate(changes.argmax(axis=0).tolist()), (0, int(changes[:, 0].argmin()))]
        cells = (f"{math.expm1(changes[at, n]):+.1%} {names[at]}" for n, at in places)
        row(rule, f"{math.expm1(changes[:, 0].mean()):+.1%}", *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=root_of_folders, nargs="*")
    parser.add_argument("--only", type=lambda text: text.split(","), default=list(RULES))
    parser.add_argument("--on", type=lambda text: text.split(","))
    parser.add_argument("--runs", type=int, default=1, choices=range(1, 101), metavar="N")
    given = parser.parse_args()
    with ExitStack() as stack:
        kinds = traffic.KINDS, session_traffic.KINDS, hostile_traffic.KINDS
        roots = [*(stack.enter_context(made(each)) for each in kinds), *given.folders]
        found = {folder.name: folder for root in roots for folder in folders_in(root)}
        for asked, known in ((given.only, RULES), (given.on or (), found)):
            if unknown := set(asked) - set(known):
                parser.error(f"there is no {unknown.pop()}; choose from {', '.join(known)}")
        workloads = {name: scenario_of(found[name]) for name in given.on or found}
    compare(workloads, given.only, given.runs)


if __name__ == "__main__":
    main()
