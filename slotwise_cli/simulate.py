"""Runs simulations, with progress, and reports them as a table and a plot."""

from collections.abc import Sequence
from functools import partial
from itertools import islice, product
from pathlib import Path
from typing import Any

from slotwise.errors import InputError, SlotwiseError
from slotwise.policies import check_policy
from slotwise.simulation.compare import Peers, Scenario, simulate, simulate_peers, summarise
from slotwise_cli import plots
from slotwise_cli.output import cell, make_new, note, print_table
from slotwise_cli.parallel import run_all

_COLUMNS = {
    "served": "served",
    "rejected": "rejected",
    "cost": "cost",
    "mean_latency_seconds": "mean latency, s",
    "mean_wait_seconds": "mean wait, s",
    "p99_wait_seconds": "p99 wait, s",
    "starts": "starts",
}


def compare(
    scenarios: Sequence[Scenario],
    names: str,
    seeds: range,
    plot: Path | None,
    peers: Peers | None = None,
) -> dict[str, Any]:
    policies = list(dict.fromkeys(check_policy(name.strip()) for name in names.split(",")))
    if plot is not None:
        if not plots.available():
            raise SlotwiseError(plots.REMEDY)
        if plot.suffix.lower() not in (".png", ".svg", ".pdf") or not plot.parent.is_dir():
            raise InputError(f"--plot {plot}: name a .png, .svg or .pdf in a folder that exists")
    draws = plot is not None or len(scenarios) > 1
    if draws and not plots.available():
        note(f"no plot: {plots.REMEDY}")
        draws = False
    jobs = [
        partial(simulate, scenario, policy, seed)
        if peers is None
        else partial(simulate_peers, scenario, peers, policy, seed)
        for scenario, policy, seed in product(scenarios, policies, seeds)
    ]
    finished = iter(run_all(jobs, plots.load) if draws else run_all(jobs))
    blocks: list[dict[str, Any]] = []
    for scenario in scenarios:
        results = {policy: summarise(list(islice(finished, len(seeds)))) for policy in policies}
        blocks.append({"capacity": scenario.edge.capacity, "policies": results})
    report = {"objective": scenarios[0].edge.objective, "seconds": scenarios[0].seconds}
    report |= {"runs": len(seeds), **blocks[0], "capacities": blocks}
    if scenarios[0].edge.in_megabytes:
        report["in_megabytes"] = True
    if peers is not None:
        report |= {"edges": peers.count, "hop_seconds": peers.hop}
    if draws:
        try:
            _draw(blocks, policies, path := plot or make_new(Path("capacity.png")))
        except OSError as error:
            problem = f"cannot write {error.filename or 'the plot'}: {error.strerror}"
            if plot is not None:
                raise InputError(problem) from None
            note(f"no plot: {problem}; --plot can name another place")
        else:
            note(f"wrote {path}")
            report["plot"] = str(path)
    return report


def _draw(blocks: list[dict[str, Any]], policies: list[str], path: Path) -> None:
    capacities = [block["capacity"] for block in blocks]
    with plots.figure(path, 2, quick=True) as panels:
        for axes, key in zip(panels, ("mean_wait_seconds", "p99_wait_seconds"), strict=True):
            for policy in policies:
                waits = [block["policies"][policy][key] for block in blocks]
                axes.plot(capacities, waits, marker="o", **plots.style(policy))
            axes.set(xlabel="capacity", ylabel=_COLUMNS[key], ylim=(0, None))
            axes.locator_params(axis="x", integer=True)
        panels[0].legend()


def _figure(result: dict[str, Any], key: str) -> object:
    if "ci95" in result and key in ("cost", "mean_wait_seconds"):
        return f"{cell(result[key])} ± {result['ci95'][key]:.2g}"
    return result[key]


def _capacity_heading(report: dict[str, Any]) -> str:
    return "capacity" + ", MB" * ("in_megabytes" in report)


def show_services(report: dict[str, Any]) -> None:
    """A service's rows are together, so that the policies can be compared."""
    keys = ("served", "mean_wait_seconds", "p99_wait_seconds", "starts")
    print()
    print_table(
        (_capacity_heading(report), "service", "policy", *(_COLUMNS[key] for key in keys)),
        (
            (block["capacity"], name, policy, *(_figure(r["services"][name], key) for key in keys))
            for block in report["capacities"]
            for name in next(iter(block["policies"].values()))["services"]
            for policy, r in block["policies"].items()
        ),
    )


def show(report: dict[str, Any]) -> None:
    results = [r for block in report["capacities"] for r in block["policies"].values()]
    columns = _COLUMNS | {
        key: key for key in ("wakes", "forwarded", "switched") if any(r[key] for r in results)
    }
    print_table(
        (_capacity_heading(report), "policy", *columns.values()),
        (
            (block["capacity"], policy, *(_figure(result, key) for key in columns))
            for block in report["capacities"]
            for policy, result in block["policies"].items()
        ),
    )
    if not any(r["served"] or r["rejected"] for r in results):
        print("No request came in that time; try more --seconds.")
    if any(r["rejected"] for r in results):
        print("Rejected requests were refused, timed out or sent to the origin; no mean has them.")
