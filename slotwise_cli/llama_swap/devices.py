"""Devices that keep apart exactly those models that are rivals."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from slotwise_cli.llama_swap.rivals import Group, Limit, Rivals
from slotwise_cli.writing import free_name

_Device = dict[str, int]
"""How much of it each model takes."""


def divide(
    rivals: Rivals, groups: Mapping[str, Group], limits: Sequence[Limit] = ()
) -> tuple[Any, dict[str, dict[str, Any]]]:
    """The edge's `capacity`, and each service's keys."""
    devices = _merged(_cliques(rivals))
    devices += [(limit.most, dict.fromkeys(limit.members, 1)) for limit in limits]
    if free := [model for model in rivals if not any(model in takes for _, takes in devices)]:
        devices.append((len(free), dict.fromkeys(free, 1)))
    if len(devices) <= 1:
        capacity, takes = devices[0] if devices else (1, {})
        return capacity, {model: {"size": n} if n > 1 else {} for model, n in takes.items()}
    named: dict[str, tuple[int, _Device]] = {}
    for device in devices:
        named[_name(device[1], groups, list(named))] = device
    keys = {}
    for model in rivals:
        size = {name: takes[model] for name, (_, takes) in named.items() if model in takes}
        keys[model] = {"devices": list(size)} if sum(size.values()) == 1 else {"size": size}
    return {name: capacity for name, (capacity, _) in named.items()}, keys


def _cliques(rivals: Rivals) -> list[list[str]]:
    """Sets of mutual rivals, such that every pair of rivals is in one."""
    left, cliques = {model: set(others) for model, others in rivals.items()}, []
    for model in sorted(rivals, key=lambda each: len(rivals[each])):
        while left[model]:
            clique = [model]
            for other in sorted(rivals, key=lambda each: each not in left[model]):
                if rivals[other].issuperset(clique):
                    clique.append(other)
            for member in clique:
                left[member] -= set(clique)
            cliques.append(clique)
    return cliques


def _merged(cliques: list[list[str]]) -> list[tuple[int, _Device]]:
    """Those that differ only in their first member are one device, with a slot for each."""
    firsts: dict[frozenset[str], list[str]] = {}
    for first, *rest in cliques:
        firsts.setdefault(frozenset(rest), []).append(first)
    return [
        (len(small), dict.fromkeys(small, 1) | dict.fromkeys(sorted(large), len(small)))
        for large, small in firsts.items()
    ]


def _name(takes: _Device, groups: Mapping[str, Group], taken: Sequence[str]) -> str:
    first = next(iter(takes))
    stem = next((name for name, group in groups.items() if first in group.members), "main")
    stem = re.sub(r"[^A-Za-z0-9_.-]+", "-", stem)[:50].strip("-") or "group"
    return free_name(stem, "-", taken)
