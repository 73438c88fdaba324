"""An edge's services and their replicas, as new specs and sizes change them. It stops nothing."""

from bisect import insort
from collections.abc import Collection
from dataclasses import replace

from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.scheduling.lifecycle import Lifecycle
from slotwise.scheduling.services import Replica, Service


class Roster:
    """`adopt` and `resize` return the replicas that run or may want to."""

    def __init__(self, lifecycle: Lifecycle, edge: EdgeSpec) -> None:
        self._lifecycle, self._ledger, self.edge = lifecycle, lifecycle.ledger, edge
        self.services: list[Service] = []
        self.by_name: dict[str, Service] = {}
        self.replicas: list[Replica] = []
        self._specs: list[ServiceSpec] = []
        self._reconfigured: set[int] = set()

    def take_reconfigured(self) -> list[Service]:
        positions, self._reconfigured = self._reconfigured, set()
        return [self.services[at] for at in sorted(positions)]

    def adopt(self, edge: EdgeSpec, restart: Collection[str], now: float) -> list[Replica]:
        specs, restart, changed = {spec.name: spec for spec in edge.services}, {*restart}, set()
        for service, old in zip(self.services, self._specs, strict=True):
            spec = specs.pop(old.name, None) or (old if old.retired else replace(old, retired=True))
            if spec is not old or old.name in restart:
                service.first.adopt(spec, now, restart=old.name in restart)
                self._specs[service.id] = spec
                changed.add(service.id)
                if spec.pinned:
                    self._ledger.prewarms.unused.discard(service.first)
        for spec in specs.values():
            service = self.by_name[spec.name] = Service(len(self.services), spec, now)
            self.services.append(service)
            self.replicas.append(service.first)
            self._specs.append(spec)
            changed.add(service.id)
        return self._reallocate(edge, changed, restart, now)

    def resize(self, edge: EdgeSpec, now: float) -> list[Replica]:
        for spec in edge.services:
            service = self.by_name[spec.name]
            service.first.spec, service.first.size = spec, spec.size
            self._specs[service.id] = spec
        return self._reallocate(edge, {self.by_name[name].id for name in edge.names}, (), now)

    def _reallocate(
        self, edge: EdgeSpec, changed: set[int], restart: Collection[str], now: float
    ) -> list[Replica]:
        lifecycle, line, short = (
            self._lifecycle,
            self._lifecycle.line,
            self._lifecycle.short_of_memory,
        )
        self.edge = replace(edge, services=tuple(self._specs))
        changed.update(self._ledger.configure(self.edge, changed))
        self._reconfigured |= changed
        concerned = {*self._ledger.runs, *line.standings, *line.without_permit}
        for service in map(self.services.__getitem__, changed):
            if len(service.replicas) > 1 or self._ledger.further[service.id].most:
                self._adopt_further(service, service.name in restart, now)
                concerned.update(each for each in service.replicas if each.present or each.misses)
            first = service.first
            (short.add if first.spec.shortage else short.discard)(first)
            if first.present or first.misses or first.spec.pinned:
                concerned.add(first)
        return sorted(concerned | lifecycle.overrides.warming)

    def _adopt_further(self, service: Service, restart: bool, now: float) -> None:
        replicas, most = service.replicas, 1 + self._ledger.further[service.id].most
        for number in range(2, max(most, len(replicas)) + 1):
            spec = replace(service.spec, pinned=False, preload=False, retired=number > most)
            if number > len(replicas):
                replicas.append(Replica(service, number, spec, now))
                insort(self.replicas, replicas[-1])
            replicas[number - 1].adopt(spec, now, restart=restart)
