"""Learns from runs and readings, and says which sizes and capacities should change."""

import sys
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from slotwise.model import EdgeSpec, ServiceSpec, Shortage
from slotwise.scheduling.services import Replica
from slotwise.sizing.device import (
    GONE,
    LEAVING,
    LOADING,
    READY,
    USED,
    Device,
    Limits,
    Reading,
    Stage,
    Tenant,
)
from slotwise.sizing.fit import Fit, Key, Need, fitted, keys_of, sized
from slotwise.sizing.footprint import Footprint, with_margin

_BESIDE_WEIGHTS, _RUNTIME = 1.2, 128  # a first guess, from the files that its command names
_FIRST_SHARE = 4  # with nothing to go by, so many would fill the device
_LOOK_AHEAD = 2  # readings, for which one that is outgrowing its peak is taken to go on
_REFUSED_SECONDS = 60.0
_GUESSES_AT_ONCE = 500  # so that a new guess for every service does not hold up requests
_MISJUDGED = 0.8  # an estimate was wrong if its stop frees less than this of it


class Declared(NamedTuple):
    """What the edge file says of a need."""

    size: int = 0
    weights: int = 0
    is_watched: bool = True


class Sizer:
    def __init__(self) -> None:
        self.footprints: defaultdict[Key, Footprint] = defaultdict(Footprint)
        self.devices: dict[str, Device] = {}
        """Those that have a meter."""
        self.fits: dict[Key, Fit] = {}
        self.needs: dict[Key, Need] = {}
        self._declared: Mapping[Key, Declared] = {}
        self._edge = EdgeSpec(1, ())  # as the file has it
        self._specs: dict[str, ServiceSpec] = {}  # with their sizes
        self._pins: list[ServiceSpec] = []
        self._fitted_to: tuple[object, ...] = ()  # what every service's fit depends on
        self._room: dict[str, int] = {}
        self._measured: dict[Key, int] = {}
        self._limits: dict[str, Limits | None] = {}
        self._refused: dict[Key, tuple[int, float]] = {}  # more than it could have, and since when
        self._changed: set[Key] = set()
        self._guess = 0
        self.old_guesses: list[Key] = []
        """Services that the latest guess has yet to reach. Each `revise` takes some."""

    def configure(
        self,
        declared: Mapping[Key, Declared],
        devices: Mapping[str, Device],
        relaunched: Container[str] = (),
    ) -> None:
        """`declared` has each service that takes capacity. The `relaunched` are measured anew."""
        for key in [key for key in self.footprints if key[0] in relaunched]:
            del self.footprints[key]
        for key, old in self._declared.items():
            if key[0] in relaunched or key in self._refused or declared.get(key) != old:
                for known in (self.needs, self.fits, self._measured):
                    known.pop(key, None)
        self._declared, self.devices, self._limits, self._refused = declared, dict(devices), {}, {}

    def fill_in(self, edge: EdgeSpec, now: float) -> EdgeSpec:
        """The file's spec with its sizes and capacities, which `revise` then keeps current.

        A service whose spec is the same object as last time costs almost nothing.
        """
        kept = dict(zip(map(id, self._edge.services), self._specs.values(), strict=True))
        self._edge, self._specs = edge, {s.name: kept.get(id(s), s) for s in edge.services}
        self._pins = [spec for spec in edge.services if spec.pinned]
        for key in (key for spec in edge.services if id(spec) not in kept for key in keys_of(spec)):
            self.needs.pop(key, None)
        keys = [key for key in self._declared if key not in self.needs]
        self._refit(self._new_needs(keys, sys.maxsize, now))
        return self._edge_with(self._specs.values())

    @property
    def knows_its_room(self) -> bool:
        return None not in self._limits.values()

    def lists(self, key: Key) -> bool:
        return key in self._declared

    def key(self, replica: Replica, device: str) -> Key:
        name = replica.spec.name
        return (name, device) if (name, device) in self._declared else (name, "")

    # Runs.

    def began(self, replica: Replica, devices: Iterable[str]) -> None:
        for name in devices:
            key, device = self.key(replica, name), self.devices.get(name)
            if device is not None and key in self._declared and self._declared[key].is_watched:
                has_all = key in self.fits and self.fits[key].has_all
                tenant = Tenant(replica, self.footprints[key], replica.deliveries, has_all)
                tenant.room = device.total - device.used
                device.tenants.append(tenant)

    def tenancies(self, replica: Replica) -> Iterator[tuple[str, Tenant]]:
        for name, device in self.devices.items():
            yield from ((name, each) for each in device.tenants if each.replica is replica)

    def advance(self, replica: Replica, stage: Stage) -> None:
        for _, tenant in self.tenancies(replica):
            tenant.stage = stage
            if stage is LEAVING and tenant.is_estimated and tenant.is_settled:
                tenant.freed = 0

    def ended(self, replica: Replica, day: int) -> None:
        """Call it once it is GONE. What its going freed is surer than what its coming took."""
        for name, tenant in list(self.tenancies(replica)):
            self.devices[name].tenants.remove(tenant)
            self._changed.add(self.key(replica, name))
            if tenant.freed is not None and tenant.freed > 0:
                if tenant.freed < _MISJUDGED * tenant.footprint.peak:
                    tenant.footprint.peaks.clear()
                tenant.footprint.saw(tenant.freed, day)

    def ran_out(self, replica: Replica, day: int, now: float, *, starting: bool) -> None:
        """Call it before `ended`. The next run gets more room, unless this one had all there is."""
        for name, tenant in self.tenancies(replica):
            key, limits = self.key(replica, name), self.devices[name].limits()
            if starting and tenant.has_all and limits is not None:
                # Another program may have had some for a moment. Twice, the readings are at fault.
                is_doubted = key in self._refused or not tenant.room
                room = max(tenant.room, limits.utmost * is_doubted)
                self._refused[key] = with_margin(room), now
            else:
                room = max(tenant.room, replica.size if starting else 0)
                tenant.footprint.ran_out(room, day, starting=starting)

    def reset(self, replica: Replica) -> None:
        """It may try to start again."""
        for key in keys_of(replica.spec):
            self._refused.pop(key, None)
            self._changed.add(key)
            if replica.spec.shortage is Shortage.FOR_GOOD and key in self.footprints:
                self.footprints[key].least = None

    def is_refused(self, key: Key) -> bool:
        """Its last start wanted more than there was."""
        return key in self._refused

    # Readings.

    def take(self, name: str, reading: Reading, stages: Mapping[Tenant, Stage], day: int) -> None:
        """`stages` are the device's, from when the reading began."""
        device = self.devices[name]
        device.take(reading, stages)
        for tenant in device.tenants:
            stage, share = stages.get(tenant, LOADING), reading.shares.get(tenant)
            footprint = tenant.footprint
            if stage >= LEAVING or (share is None and not tenant.is_estimated):
                continue
            if share is not None or (stage is USED and not tenant.is_settled):
                footprint.saw(tenant.use if share is None else share.peak, day)
            if stage >= READY:
                footprint.saw_ready(tenant.firm)
                footprint.lacked_to_start = 0
                self._refused.pop(self.key(tenant.replica, name), None)
            if stage is USED:
                footprint.is_measured = tenant.is_settled = True
                if not tenant.replica.serving:
                    footprint.saw_at_rest()

    def revise(self, now: float) -> EdgeSpec | None:
        """If anything has changed: the capacities, and only the services with new sizes."""
        self._refuse_overgrown(now)
        room, changed = self._room, self._refit(self._new_needs([], _GUESSES_AT_ONCE, now))
        return self._edge_with(changed) if changed or room != self._room else None

    def _refuse_overgrown(self, now: float) -> None:
        """A start that outgrows its device is called off, and would do so again."""
        for name, device in self.devices.items():
            for tenant in device.tenants:
                limits = device.limits() if tenant.stage is LOADING else None
                if limits is not None and tenant.firm > limits.utmost:
                    # It is still growing. With no margin, it could seem to lack only what the agent
                    # itself has gained since it booted, and would wait for that to be freed.
                    self._refused[self.key(tenant.replica, name)] = with_margin(tenant.firm), now

    def _tenants(self) -> dict[Key, list[Tenant]]:
        found: dict[Key, list[Tenant]] = {}
        for name, device in self.devices.items():
            for tenant in device.tenants:
                if tenant.stage is not GONE:
                    found.setdefault(self.key(tenant.replica, name), []).append(tenant)
        return found

    def _new_needs(self, keys: list[Key], guesses: int, now: float) -> dict[Key, Need]:
        """Updates these needs and any that may have changed, and returns those that have."""
        tenants, declared, measured = self._tenants(), self._declared, self._measured
        keys += sorted(filter(self.lists, {*self._changed, *self._refused, *tenants}))
        self._changed, self._limits = set(), {name: d.limits() for name, d in self.devices.items()}
        for key in keys:
            if (footprint := self.footprints.get(key)) and footprint.is_measured:
                measured[key] = footprint.size
        most = max((each.ceiling for each in self._limits.values() if each), default=0)
        if (guess := max(measured.values(), default=most // _FIRST_SHARE)) != self._guess:
            self._guess, self.old_guesses = guess, [key for key in declared if key not in measured]
        keys += filter(self.lists, self.old_guesses[:guesses])
        del self.old_guesses[:guesses]
        revised, never_run = {}, cache(lambda each: self._need(("", ""), each, [], now))
        for key in keys:
            if key in self.footprints or key in tenants or key in self._refused:
                need = self._need(key, declared[key], tenants.get(key, []), now)
            else:
                need = never_run(declared[key])
            if need != self.needs.get(key):
                revised[key] = self.needs[key] = need
        return revised

    def _refit(self, revised: Mapping[Key, Need]) -> list[ServiceSpec]:
        """Fits these needs to the devices, or all if they must be. Returns the changed specs."""
        needs, room, specs, changed = self.needs, self._edge.room, self._specs, []
        pins = {key: needs[key] for spec in self._pins for key in keys_of(spec) if key in needs}
        limits = {d: self._limits.get(d) or Limits(*[room[d]] * 4) for d in room}
        before, self._fitted_to = self._fitted_to, (self._pins, pins, limits, self.knows_its_room)
        needs = {**pins, **(revised if self._fitted_to == before else needs)}
        if not self.knows_its_room:  # so one service runs at a time, beside the pinned ones
            needs = dict.fromkeys(needs, Need(len(pins) + 1)) | dict.fromkeys(pins, Need(1))
            limits = dict.fromkeys(room, Limits(*[len(pins) + 1] * 4))
        self.fits |= fitted(specs, needs, limits)
        self._room = {device: each.capacity for device, each in limits.items()}
        for key in needs:
            if (spec := sized(old := specs[key[0]], key, self.fits)) is not old:
                specs[key[0]] = spec
                changed.append(spec)
        return changed

    def _edge_with(self, specs: Iterable[ServiceSpec]) -> EdgeSpec:
        room = self._room
        devices = tuple(room.items()) if self._edge.devices else ()
        return replace(self._edge, capacity=sum(room.values()), devices=devices, services=(*specs,))

    def _need(self, key: Key, declared: Declared, tenants: list[Tenant], now: float) -> Need:
        footprint = self.footprints.get(key) or Footprint()
        size, least = max(declared.size, footprint.size), footprint.least or 0
        if not footprint.is_measured:
            by_weights = declared.weights and round(_BESIDE_WEIGHTS * declared.weights) + _RUNTIME
            size = max(size, declared.size or by_weights or self._guess)
            least = max(least, declared.size)
        for tenant in tenants:
            is_outgrowing = tenant.replica.serving and tenant.use >= footprint.peak
            ahead = _LOOK_AHEAD * tenant.growth if is_outgrowing and tenant.growth > 0 else 0
            size = max(size, with_margin(tenant.use + min(ahead, tenant.use // 2)))
            if any(each and tenant.firm > each.capacity for each in self._limits.values()):
                least = max(least, tenant.firm)
        if key in self._refused and not (tenants or self._may_try_again(key, now)):
            least = max(least, self._refused[key][0])
        is_guess = declared.is_watched and not footprint.is_measured
        return Need(max(size, 1), max(least, 1), footprint.is_measured, is_guess)

    def _may_try_again(self, key: Key, now: float) -> bool:
        """A refused start is retried later if that evicts nothing, since a meter may be wrong."""
        tenants = (each for device in self.devices.values() for each in device.tenants)
        is_late = now > self._refused[key][1] + _REFUSED_SECONDS
        return is_late and all(each.replica.spec.pinned for each in tenants)
