"""Runs every experiment, and writes a CSV and a plot for each."""

import csv
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

from slotwise.errors import InputError
from slotwise_cli import plots
from slotwise_cli.output import make_new, note, print_table, progress
from slotwise_cli.paper import convergence, online, optimality
from slotwise_cli.paper.experiment import Lab

EXPERIMENTS = (
    optimality.GAPS,
    optimality.CURVES,
    optimality.COSTS,
    convergence.CONVERGENCE,
    convergence.COST_ERROR,
    online.REGRET,
    online.RECOVERY,
)


def run_all(out: Path | None, *, quick: bool, seed: int) -> dict[str, Any]:
    try:
        out = out or make_new(Path("results"))
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {error.filename}: {error.strerror}") from None
    if not plots.available():
        note(f"writing CSVs only; {plots.REMEDY}")
    pool = ProcessPoolExecutor(
        min(os.cpu_count() or 1, 8),
        multiprocessing.get_context("spawn"),
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_DFL),
    )
    # The experiments queue their jobs side by side, so that no core idles at the end of one.
    with ThreadPoolExecutor(len(EXPERIMENTS)) as threads, progress() as update:
        lab = Lab(pool, seed, quick)
        running = {threads.submit(experiment.run, lab): experiment for experiment in EXPERIMENTS}
        try:
            while pending := wait(running, timeout=0.5).not_done:
                names = ", ".join(e.name for future, e in running.items() if future in pending)
                update(1 - len(pending) / len(running), f"running {names}")
        finally:
            pool.shutdown(cancel_futures=True)

    headlines = {}
    for future, experiment in running.items():
        rows = future.result()
        with (out / f"{experiment.name}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, rows[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
        if experiment.draw is not None and plots.available():
            with plots.figure(out / f"{experiment.name}.png", experiment.panels) as axes:
                experiment.draw(rows, *axes)
        headlines[experiment.name] = list(filter(experiment.headline, rows))
    return {"out": str(out), "quick": quick, "experiments": headlines}


def show(report: dict[str, Any]) -> None:
    for experiment in EXPERIMENTS:
        rows = report["experiments"][experiment.name]
        print(f"{experiment.title} ({experiment.name}.csv)")
        print_table(
            [key.replace("_", " ") for key in rows[0]], [list(row.values()) for row in rows]
        )
        print()
    print(f"Plots and CSVs are in {report['out']}")
