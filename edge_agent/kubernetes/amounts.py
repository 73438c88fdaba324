"""How much of a resource a node has, or a pod asks for, as a whole number."""

import math
import re
from collections.abc import Mapping
from fractions import Fraction

from edge_agent.kubernetes.api import Json
from slotwise.config.values import MEGABYTE

_UNITS = {"cpu": Fraction(1, 1000), "memory": Fraction(MEGABYTE)}
_SUFFIXES = {
    **{letter.strip(): Fraction(1000) ** power for power, letter in enumerate("num kMGTPE", -3)},
    **{f"{letter}i": Fraction(1024) ** power for power, letter in enumerate("KMGTPE", 1)},
}
_QUANTITY = re.compile(r"(.*?)([numkMGTPE]|[KMGTPE]i)?")


def _amount(quantities: Mapping[str, str] | None, resource: str) -> Fraction:
    found = _QUANTITY.fullmatch((quantities or {}).get(resource, "0"))
    assert found is not None
    return Fraction(found[1]) * _SUFFIXES[found[2] or ""] / _UNITS.get(resource, 1)


def allocatable(node: Json, resource: str) -> int:
    return math.floor(_amount(node.get("status", {}).get("allocatable"), resource))


def requested(spec: Json, resource: str) -> int:
    """As Kubernetes' scheduler counts it, for a pod or a template."""

    def of(owner: Json) -> Fraction:
        given = owner.get("resources", {})
        return _amount(given.get("limits", {}) | given.get("requests", {}), resource)

    sidecars = peak = Fraction(0)
    for each in spec.get("initContainers", ()):
        peak = max(peak, sidecars + of(each))
        if each.get("restartPolicy") == "Always":
            sidecars += of(each)
    containers = max(peak, sidecars + sum(map(of, spec["containers"])))
    return math.ceil(max(of(spec), containers) + _amount(spec.get("overhead"), resource))
