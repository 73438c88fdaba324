"""An edge, as its readers see it. Nothing is kept: each call reads the agent's present state."""

from collections.abc import Iterator
from itertools import chain, islice
from time import monotonic
from typing import NamedTuple

from edge_agent.runtime.counts import Tally
from edge_agent.runtime.runtime import Runtime
from edge_agent.status.cluster import ClusterStatus
from edge_agent.status.overview import Overview
from edge_agent.status.service import ServiceStatus, is_in_use
from slotwise.config.edge import EdgeConfig
from slotwise.limits import MAX_MEMORY_ROWS
from slotwise.model import EdgeSpec
from slotwise.v1 import types_pb2 as pb

_TIMELINE_ROWS = 20


class ServiceTally(NamedTuple):
    name: str
    tally: Tally


class EdgeStatus:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._scheduler = runtime, runtime.scheduler
        self.cluster, self.overview = ClusterStatus(runtime.node), Overview(runtime)

    @property
    def config(self) -> EdgeConfig:
        return self._runtime.config

    @property
    def spec(self) -> EdgeSpec:
        """The sizes and capacities now in force. With a meter, they change."""
        return self._scheduler.edge

    @property
    def is_cordoned(self) -> bool:
        return self._scheduler.overrides.cordoned

    @property
    def used(self) -> int:
        return self.spec.capacity - sum(self._scheduler.ledger.free.values())

    def service(self, name: str) -> ServiceStatus:
        """The name may also be of a service that a reload has removed."""
        return ServiceStatus(self._scheduler.by_name[name], self._runtime, self.cluster)

    def services(self) -> Iterator[ServiceStatus]:
        """Made one by one, since keeping thousands would set off a full garbage collection."""
        return map(self.service, self.config.services)

    def active(self) -> Iterator[ServiceStatus]:
        """The services that have a run or a request."""
        in_use = filter(is_in_use, self._scheduler.replicas)
        return map(self.service, dict.fromkeys(replica.spec.name for replica in in_use))

    def notable(self) -> set[str]:
        """The names of the services that are placed, have requests or fail."""
        replicas = self._scheduler.replicas
        return {each.spec.name for each in replicas if each.placed or each.present or each.failures}

    def devices(self) -> list[pb.Device]:
        """Empty unless the devices are named."""
        free = self._scheduler.ledger.free
        return [
            pb.Device(name=name, capacity=capacity, used=capacity - free[name])
            for name, capacity in self.spec.devices
        ]

    def allocations(self) -> list[tuple[str, str, int]]:
        """Each named device, a service that is placed on it, and the amount that it takes."""
        placed = self._scheduler.ledger.placed if self.spec.devices else {}
        return [(device, r.spec.name, amount) for r in placed for device, amount in placed[r]]

    def placed(self) -> list[dict[str, object]]:
        """What each replica takes of each device."""
        return [
            {"service": each.label, "phase": each.phase.value, "device": device, "size": amount}
            | {"queued": len(each.queue), "in_service": len(each.serving)}
            for each, alloc in islice(self._scheduler.ledger.placed.items(), MAX_MEMORY_ROWS)
            for device, amount in alloc
        ]

    def timeline(self, word: str) -> list[dict[str, object]]:
        """What was placed at each change, the oldest first. Names that have the word go first."""
        samples, now = self._runtime.timeline.samples, monotonic()
        lately = dict.fromkeys(chain(*(each.running | each.changing for each in reversed(samples))))
        shown = frozenset(
            sorted(lately, key=lambda name: word not in name.lower())[:_TIMELINE_ROWS]
        )
        return [
            {
                "age_seconds": now - at,
                "running": [*running & shown],
                "changing": [*changing & shown],
            }
            for at, running, changing in samples
        ]

    def decisions(self) -> list[dict[str, object]]:
        """The latest, the oldest first."""
        now = monotonic()
        return [
            {"age_seconds": now - at, "action": each.verb.value, "service": each.replica.label}
            | {"reason": each.explain(), "indices": each.indices}
            for at, each in self._runtime.journal.recent
        ]

    def tallies(self) -> list[ServiceTally]:
        """Of the services that have had a request."""
        return [ServiceTally(s.name, tally) for s, tally in self._runtime.counts.of.items()]

    def sent_to_origin(self) -> list[tuple[str, str, int]]:
        """Each reason, a service, and how many of its requests went to the origin for it."""
        counts = self._runtime.counts.to_origin.items()
        return [(reason, service.name, count) for (service, reason), count in counts]

    def memory(self) -> pb.Memory:
        return self._runtime.account.describe()
