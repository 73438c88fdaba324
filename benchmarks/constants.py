"""What each constant of `slotwise/sharing` earns, by turning it off, as a Markdown table.

    python -m benchmarks.constants DIR [--only NAME,...] [--runs N]

DIR is as `benchmarks.workloads` writes it. The first requests of its workloads run among equal,
unequal and distant peers, and with copies on peers and on one box; chats run on two copies, and on
a choice of two services. A figure is how much longer people wait, as in `benchmarks.rules`.
"""

import argparse
import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks import copies, groups
from benchmarks.folders import nudged, root_of_folders, scenario_of, trace_of
from benchmarks.policies import row
from slotwise.model import EdgeSpec, Floats, ServiceSpec
from slotwise.sessions import Session
from slotwise.simulation.compare import Scenario, make_simulator, run_group
from slotwise.simulation.group import Group
from slotwise_cli.parallel import run_all
from slotwise_cli.what_if import WhatIf

OFF: dict[str, float] = {
    "balancer.NEAR": 0.0,
    "balancer._SECOND_START": 0.0,
    "balancer._HORIZON": 0.0,
    "balancer._OWN_WAIT": 1.0,
    "balancer._LOYALTY": 0.0,
    "choices._EQUAL": 0.0,
    "choices._LOYALTY": 0.0,
    "costs._DELIVERY_PRIOR": 1e12,
    "costs._UNTRIED": 1.0,
    "costs._WAITERS_FOLLOWED": 0,
    "costs._KNOCK_ON": 1.0,
    "rebalancer._GAIN": 0.0,
    "rebalancer._REVIEW_GAP": 0.0,
    "rebalancer._STUCK": 0.0,
    "scaling._MEMORY": 300.0,
    "scaling._LITTLE": 0.0,
    "scaling._LOOK_GAP": 12.5,
    "scaling._TENANCY": 1.0,
    "scaling._OVER": math.inf,
    "scorer.SPARE": 0.0,
}
"""The value that turns each off, or takes it far away."""
_IMPORTED = {"balancer.NEAR": "router.NEAR", "scorer.SPARE": "balancer.SPARE"}
_ACTS_ON = {
    "scaling.": ("copies at peers", "copies on a box", "chats"),
    "choices.": ("choice",),
    "balancer._OWN_WAIT": ("chats",),
    "balancer._LOYALTY": ("chats",),
}
"""The settings in which these can matter. The others are tried in all."""
_REQUESTS, _NOISE = 1500, "(noise)"
Setting = tuple[list[Scenario], float | None, tuple[float, ...]]
"""The edges, the hop between them, and how slowly each delivers."""


def _settings(root: Path) -> dict[str, Setting]:
    def first(name: str, capacity: int) -> Scenario:
        trace = trace_of(root / name).only(slice(_REQUESTS))
        return scenario_of(root / name, WhatIf(capacity=str(capacity)), trace)

    hot, images, chats = first("several/hot-model", 2), first("diffusion-4", 2), copies.chats(4, 1)
    counted = tuple(replace(each, max_copies=4) for each in hot.edge.services)
    twins = EdgeSpec(2, tuple(ServiceSpec(name, max_concurrency=4) for name in "ab"))

    def to_choice(seed: int) -> Iterator[Session]:
        assert chats.sessions is not None
        return ([step._replace(service=2) for step in each] for each in chats.sessions(seed))

    choice = replace(
        chats,
        edge=twins,
        start_times=[15.0] * 2,
        sessions=to_choice,
        choices={"any": {"a": 1.0, "b": 1.0}},
    )
    return {
        "hot model": ([hot] * 4, 0.01, ()),
        "one GPU each": ([first("one-gpu", 1)] * 2, 0.01, ()),
        "web": ([first("web", 2)] * 3, 0.01, ()),
        "distant": ([first("web", 2)] * 3, 0.3, ()),
        "unequal": (
            groups.unequal_edges(replace(images, edge=replace(images.edge, capacity=4))),
            0.01,
            groups.SLOWNESS,
        ),
        "copies at peers": ([replace(hot, edge=replace(hot.edge, services=counted))] * 4, 0.01, ()),
        "copies on a box": ([copies.as_one_box(hot, 4)], None, ()),
        "chats": ([chats], None, ()),
        "choice": ([choice], None, ()),
    }


def _figures(setting: Setting, constant: str | None, run: int, _: object) -> list[float]:
    edges, hop, slowness = setting
    with ExitStack() as changes:
        for name in filter(None, (constant, _IMPORTED.get(constant or ""))):
            changes.enter_context(patch(f"slotwise.sharing.{name}", OFF[constant or ""]))
        boxes = [make_simulator(nudged(each, run), "ucb-whittle", 1) for each in edges]
        result = run_group(Group(boxes, hop, slowness), edges[0], run + 1)
    return [
        result.mean_wait_seconds,
        result.p99_wait_seconds,
        result.starts,
        result.switched + 0.01,
    ]


def _logs(settings: list[Setting], constant: str | None, runs: range) -> Floats:
    """For each setting, the mean logarithm of each figure."""
    results = run_all([partial(_figures, each, constant, run) for each in settings for run in runs])
    logs = np.log(np.maximum(results, 1e-9))
    return np.asarray(logs.reshape(len(settings), len(runs), -1).mean(axis=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=root_of_folders)
    parser.add_argument("--only", type=lambda text: text.split(","), default=list(OFF))
    parser.add_argument("--runs", type=int, default=3)
    given = parser.parse_args()
    settings = _settings(given.folder)
    at_most = (f"{figure}, at most" for figure in ("Mean", "p99", "Starts", "Changes of copy"))
    row("Constant", "Mean, on all", *at_most, "Mean, at least")
    row("---", "--:", *["---"] * 5)
    runs, others = range(given.runs), range(given.runs, 2 * given.runs)
    whole = dict(zip(settings, _logs([*settings.values()], None, runs), strict=True))
    for name in (_NOISE, *given.only):
        names = next((on for start, on in _ACTS_ON.items() if name.startswith(start)), [*settings])
        off = (None, others) if name == _NOISE else (name, runs)
        changes = _logs([settings[each] for each in names], *off) - [whole[each] for each in names]
        places = [*enumerate(changes.argmax(axis=0).tolist()), (0, int(changes[:, 0].argmin()))]
        cells = (f"{math.expm1(changes[at, n]):+.1%} {names[at]}" for n, at in places)
        row(name, f"{math.expm1(changes[:, 0].mean()):+.1%}", *cells)


if __name__ == "__main__":
    main()
