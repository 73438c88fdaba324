"""python -m benchmarks [NAME ...]

Each benchmark runs in a process of its own, so that the peak memory shown is its own.
"""

import importlib
import os
import subprocess
import sys
from pathlib import Path

from slotwise_cli.output import print_table

USUAL = (
    "index",
    "scheduler",
    "release",
    "simulator",
    "what_if",
    "logs",
    "idle",
    "meters",
    "load",
    "proxy",
    "protocols",
    "bodies",
    "ollama",
    "clients",
    "swap",
    "scrape",
    "stalls",
    "queries",
    "fleet",
    "live",
    "peers",
    "live_peers",
    "live_copies",
)
ALL = (*USUAL, "live_sessions", "live_cold", "race", "choices", "voice", "soak", "kubernetes")


def main(names: list[str]) -> int:
    if unknown := set(names) - set(ALL):
        print(
            f"error: no benchmark called {unknown.pop()}; choose from {' '.join(ALL)}",
            file=sys.stderr,
        )
        return 2
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])  # children start in another folder
    if len(names) != 1:
        return max(subprocess.call([sys.executable, "-m", "benchmarks", n]) for n in names or USUAL)
    module = importlib.import_module(f"benchmarks.{names[0]}")
    print(f"\n{names[0]}: {(module.__doc__ or '').splitlines()[0]}", flush=True)
    figures = list(module.measure())
    print_table(
        ("figure", "measured", "target", ""),
        ((figure.name, figure.value, figure.target, figure.verdict) for figure in figures),
    )
    return int(any(figure.verdict == "MISSED" for figure in figures))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
