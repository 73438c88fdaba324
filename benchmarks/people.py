"""What people gain and scripts lose by the weights of clients, as a Markdown table.

    python -m benchmarks.people DIR

DIR is as for `benchmarks.sessions`, and people use the services whose names begin with `chat`. Each
figure is the geometric mean of five runs, with that of the trace as it is in brackets.
"""

from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from unittest.mock import patch

import numpy as np

from benchmarks.folders import workloads
from benchmarks.policies import folder_asked_for, head, row
from slotwise.clients import pace
from slotwise.simulation.compare import Scenario, simulate
from slotwise_cli.parallel import run_all

_WAYS = {
    "`ucb-whittle`": ("ucb-whittle", pace.PERSON_WEIGHT),
    "With no weights": ("ucb-whittle", 1.0),
    "`lru`": ("lru", 1.0),
}


def _waits(
    scenario: Scenario, policy: str, weight: float, _: Callable[[float], None]
) -> tuple[float, float]:
    with patch.object(pace, "PERSON_WEIGHT", weight):
        result = simulate(scenario, policy, 1)
    chats = [each for name, each in result.services.items() if name.startswith("chat")]
    waited = sum(each.served * each.mean_wait_seconds for each in chats)
    return waited / sum(each.served for each in chats), result.mean_wait_seconds


if __name__ == "__main__":
    if (root := folder_asked_for(__doc__)) is None:
        raise SystemExit(__doc__)
    head("Workload", *_WAYS)
    for name, runs in workloads(root, ()):
        jobs = [partial(_waits, each, *way) for way in _WAYS.values() for each in runs]
        waits = np.array(run_all(jobs)).reshape(len(_WAYS), len(runs), 2)
        for column, whose in enumerate(("people", "everyone")):
            cells = (f"{geometric_mean(each):.2f} ({each[0]:.2f})" for each in waits[:, :, column])
            row(f"{name}: {whose}", *cells)
