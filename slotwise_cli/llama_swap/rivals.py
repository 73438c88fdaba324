"""Which of llama-swap's models never run together, by its groups or its matrix."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from slotwise.errors import InputError
from slotwise.limits import MAX_DEVICES

Rivals = dict[str, set[str]]
Sets = list[frozenset[str]]
_MOST_SETS = 10_000
_TOO_INTRICATE = (
    "it forbids too many combinations to be kept; import the file without it, and then give "
    "`capacity` and each `size` in GB"
)
_TOKEN = re.compile(r"[&|()]|[^\s&|()]+")


class Group(NamedTuple):
    members: list[str]
    swap: bool = True
    exclusive: bool = True
    persistent: bool = False


class Limit(NamedTuple):
    """Of these models, at most so many run at once, though any two of them may."""

    most: int
    members: list[str]


def by_groups(
    models: Sequence[str], groups: Mapping[str, Group], say: Callable[[str], None]
) -> Rivals:
    """Two that can be loaded together in some order are taken to fit together."""
    grouped = {model for group in groups.values() for model in group.members}
    every = {**groups, "": Group([model for model in models if model not in grouped])}
    every = {name: group for name, group in every.items() if group.members}
    rivals: Rivals = {model: set() for model in models}
    walled = [group for group in every.values() if group.exclusive and not group.persistent]
    for name, group in every.items():
        others = {
            m for other in walled if group in walled and other is not group for m in other.members
        }
        for model in group.members:
            rivals[model] = (others | set(group.members) if group.swap else others) - {model}
        ousters = [n for n, g in every.items() if g.exclusive and g is not group]
        one_way = [n for n in ousters if group not in walled or every[n] not in walled]
        if one_way and not group.persistent:
            say(
                f"{_called(name)} could run beside {_called(one_way[0])}, but was unloaded when "
                "that started; now it stays, so both must fit in memory at once"
            )
    return rivals


def _called(group: str) -> str:
    return f"the group {group!r}" if group else "a model in no group"


def by_matrix(models: Sequence[str], matrix: Mapping[str, Any]) -> tuple[Rivals, list[Limit]]:
    """Models may run together only if one of the matrix's sets has them all."""
    names, texts = matrix.get("vars") or {}, matrix.get("sets") or {}
    named = {names.get(word, word) for text in texts.values() for word in _TOKEN.findall(str(text))}
    orphans = [frozenset([model]) for model in models if model not in named] or [frozenset()]

    def meaning(depth: int, word: str) -> Sets | None:
        """What a model's name stands for, or +NAME, which is another of the matrix's sets."""
        if not word.startswith("+"):
            return [frozenset([names.get(word, word)])]
        if word[1:] not in texts:
            return list(orphans) if word == "+auto:orphans" else None
        return None if depth > 10 else _read(str(texts[word[1:]]), partial(meaning, depth + 1))

    sets = [each for text in texts.values() for each in _read(str(text), partial(meaning, 0))]
    if unknown := {model for each in sets for model in each} - set(models):
        raise InputError(f"there is no model called {min(unknown)!r}")
    rivals = {model: set(models) - {model} for model in models}
    for each in sets:
        for model in each:
            rivals[model] -= each
    return rivals, _limits(models, set(sets))


def _limits(models: Sequence[str], sets: set[frozenset[str]]) -> list[Limit]:
    """Limits that every set keeps, and that forbid what no set has though each pair is in one."""
    limits: list[Limit] = []
    for members in sorted(_least_forbidden(models, sets), key=sorted):
        is_forbidden = any(len(members.intersection(x.members)) > x.most for x in limits)
        if len(members) < 3 or is_forbidden:
            continue
        most = len(members) - 1
        for model in models:  # A wider limit does the work of many, and each costs a device.
            if all(len(each & (members | {model})) <= most for each in sets):
                members |= {model}
        limits.append(Limit(most, [model for model in models if model in members]))
        if len(limits) > MAX_DEVICES:
            raise InputError(_TOO_INTRICATE)
    return limits


def _least_forbidden(models: Sequence[str], sets: set[frozenset[str]]) -> set[frozenset[str]]:
    """The combinations that are in no set, but would be with any one member less.

    This is Berge's algorithm for the minimal transversals of the sets' complements.
    """
    forbidden = {frozenset[str]()}
    for allowed in sorted(sets, key=lambda each: (-len(each), sorted(each))):
        within = {each for each in forbidden if each <= allowed}
        forbidden -= within
        for model in set(models) - allowed if within else ():
            widened = allowed | {model}
            rests = [each - {model} for each in forbidden if model in each and each <= widened]
            forbidden |= {each | {model} for each in within if not any(map(each.issuperset, rests))}
            if len(forbidden) > _MOST_SETS:
                raise InputError(_TOO_INTRICATE)
    return forbidden


def _read(text: str, meaning: Callable[[str], Sets | None]) -> Sets:
    """Reads an expression of words, with & for together, | for either, and brackets."""
    tokens = _TOKEN.findall(text)[::-1]
    unreadable = InputError(f"cannot read the set {text[:60]!r}")

    def takes(token: str) -> bool:
        return tokens[-1:] == [token] and bool(tokens.pop())

    def either() -> Sets:
        sets = together()
        while takes("|"):
            sets += together()
        return sets

    def together() -> Sets:
        sets = one()
        while takes("&"):
            if len(more := one()) * len(sets) > _MOST_SETS:
                raise InputError(f"a set has over {_MOST_SETS:,} combinations")
            sets = [left | right for left in sets for right in more]
        return sets

    def one() -> Sets:
        if takes("("):
            inner = either()
            if takes(")"):
                return inner
        elif tokens and (word := tokens.pop()) not in "&|)" and (sets := meaning(word)):
            return sets
        raise unreadable

    whole = either()
    if tokens:
        raise unreadable
    return whole
