"""Learns from runs and readings, and says which sizes and capacities should change."""

import sys
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache

from slotwise.model import EdgeSpec, ServiceSpec, Shortage
from slotwise.scheduling.services import Replica
from slotwise.sizing.device import Device, Limits, Reading
from slotwise.sizing.fit import Fit, Key, fitted, keys_of, sized
from slotwise.sizing.footprint import Footprint, are_alike, with_margin
from slotwise.sizing.needs import Declared, Need, counted, is_filling, is_measured, need_of
from slotwise.sizing.tenant import GONE, LEAVING, LOADING, READY, USED, Stage, Tenant

_FIRST_SHARE = 4  # with nothing to go by, so many would fill the device
_REFUSED_SECONDS = 60.0
_GUESSES_AT_ONCE = 500  # so that a new guess for every service does not hold up requests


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
        if known := [each for each in map(Device.limits, devices.values()) if each]:
            ceiling = max(each.ceiling for each in known)
            is_ram = all(each.is_ram for each in devices.values())
            declared = {key: each.within(ceiling, is_ram=is_ram) for key, each in declared.items()}
        for key in [key for key in self.footprints if key[0] in relaunched]:
            del self.footprints[key]
        for key, old in self._declared.items():
            if key[0] in relaunched or key in self._refused or declared.get(key) != old:
                for table in (self.needs, self.fits, self._measured):
                    table.pop(key, None)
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
        for key in filter(self.footprints.__contains__, keys):  # its file may have been replaced
            before, weights = self.footprints[key].weights, self._declared[key].weights
            if before and weights and not are_alike(before, weights):
                del self.footprints[key]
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
                tenant.weights = tenant.footprint.weights = self._declared[key].weights
                device.tenants.append(tenant)
                self._offer(name, tenant)

    def _offer(self, name: str, tenant: Tenant) -> None:
        others = (each for each in self.devices[name].tenants if each is not tenant)
        taken = sum(dict(each.replica.alloc).get(name, 0) for each in others)
        tenant.offered = max(tenant.offered, self._room.get(name, 0) - taken)

    def tenancies(self, replica: Replica) -> Iterator[tuple[str, Tenant]]:
        for name, device in self.devices.items():
            yield from ((name, each) for each in device.tenants if each.replica is replica)

    def advance(self, replica: Replica, stage: Stage) -> None:
        for _, tenant in self.tenancies(replica):
            was_used = tenant.stage is USED or tenant.replica.deliveries > tenant.deliveries
            if stage is LEAVING and tenant.is_estimated and was_used:
                tenant.freed = tenant.share.use if tenant.share else 0
            tenant.stage, tenant.had = stage, tenant.use if stage is LEAVING else tenant.had

    def ended(self, replica: Replica, day: int) -> None:
        """Call it once it is GONE. What its going freed is a second reading of what it took."""
        for name, tenant in list(self.tenancies(replica)):
            self.devices[name].tenants.remove(tenant)
            self._changed.add(key := self.key(replica, name))
            for each in self.devices[name].tenants:
                self._offer(name, each)
            if tenant.freed is not None and tenant.freed > 0:
                tenant.footprint.saw(counted(tenant.freed, tenant, self._declared_for(key)), day)
                tenant.footprint.is_measured = not tenant.makes_do

    def _declared_for(self, key: Key) -> Declared:
        """A service that has been removed may still be running."""
        return self._declared.get(key, Declared())

    def ran_out(self, replica: Replica, day: int, now: float, *, starting: bool) -> None:
        """Call it before `ended`. The service gets more room, unless it had all there is."""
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
        settled = [each for each in device.tenants if each.is_settled]
        device.take(reading, stages)
        for tenant in device.tenants:
            stage, share = stages.get(tenant, LOADING), reading.shares.get(tenant)
            key, footprint = self.key(tenant.replica, name), tenant.footprint
            declared = self._declared_for(key)
            if stage >= LEAVING or (share is None and tenant.share is not None):
                continue
            has_just_settled = tenant.is_settled and tenant not in settled
            if share is not None and not tenant.is_estimated:
                footprint.saw(counted(share.peak, tenant, declared), day)
            elif has_just_settled:  # one difference counts once, however often it is read
                footprint.saw(counted(tenant.use, tenant, declared), day)
            if has_just_settled:
                is_in_ram = device.is_ram and (share is None or not tenant.is_estimated)
                tenant.makes_do = declared.adapts and tenant.room < declared.guess
                footprint.is_measured = not tenant.makes_do
                footprint.loaded = 0 if is_in_ram else tenant.use
            if stage >= READY:
                footprint.saw_ready(counted(tenant.firm, tenant, declared))
                self._refused.pop(key, None)
                if not is_filling(tenant, declared):
                    footprint.lacked_to_start = 0  # now its use says more
            if stage is USED and not tenant.replica.serving:
                footprint.saw_at_rest()

    def revise(self, now: float) -> EdgeSpec | None:
        """If anything has changed: the capacities, and only the services with new sizes."""
        self._follow_starts(now)
        room, changed = self._room, self._refit(self._new_needs([], _GUESSES_AT_ONCE, now))
        return self._edge_with(changed) if changed or room != self._room else None

    def _follow_starts(self, now: float) -> None:
        """Notes which are getting on. One that outgrows its device is called off, and refused."""
        for name, device in self.devices.items():
            limits = device.limits()
            for tenant in (each for each in device.tenants if each.stage is LOADING):
                tenant.note_progress(now)
                key, firm = self.key(tenant.replica, name), tenant.firm
                # What a GPU takes of the RAM can be neither dropped nor swapped. But a difference
                # may be another program's, so it counts only once the RAM has all but gone.
                if device.is_ram and tenant.share and device.total - device.used < device.reserve:
                    firm += tenant.gained
                if (
                    limits
                    and (firm := counted(firm, tenant, self._declared_for(key))) > limits.utmost
                ):
                    # It is still growing. With no margin, it could seem to lack only what the agent
                    # itself has gained since it booted, and would wait for that to be freed.
                    self._refused[key] = with_margin(firm), now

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
            if (footprint := self.footprints.get(key)) and is_measured(footprint, declared[key]):
                measured[key] = max(footprint.size, declared[key].weights)
        most = max((each.ceiling for each in self._limits.values() if each), default=0)
        ready = (
            t for each in tenants.values() for t in each if t.stage >= READY and not t.is_settled
        )
        guess = max(measured.values(), default=most // _FIRST_SHARE)
        if (guess := max([guess, *(with_margin(each.use) for each in ready)])) != self._guess:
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
        homes = {
            tenant.replica.spec.name: name
            for name, device in self.devices.items()
            for tenant in device.tenants
            if tenant.replica.spec.pinned
        }
        before = self._fitted_to
        self._fitted_to = self._pins, pins, homes, limits, self.knows_its_room
        needs = {**pins, **(revised if self._fitted_to == before else needs)}
        if not self.knows_its_room:  # so one service runs at a time, beside the pinned ones
            needs = dict.fromkeys(needs, Need(len(pins) + 1)) | dict.fromkeys(pins, Need(1))
            limits = dict.fromkeys(room, Limits(*[len(pins) + 1] * 4))
        self.fits |= fitted(specs, needs, limits, homes)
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
        need = need_of(declared, footprint, tenants, self._guess)
        least = need.least
        if footprint.loaded and not (declared.adapts or declared.fills):
            held = min(footprint.loaded, footprint.sure_peak, *(each.use for each in tenants))
            least = max(least, self._least_on_a_gpu(held))
        if key in self._refused and not (tenants or self._may_try_again(key, now)):
            least = max(least, self._refused[key][0])
        return need._replace(least=least, is_stalled=any(each.is_stalled(now) for each in tenants))

    def _least_on_a_gpu(self, held: int) -> int:
        """It has run in that much with no reserve, so only pins and other programs can bar it."""
        reserve = max((each.reserve for each in self.devices.values()), default=0)
        ceiling = max((each.ceiling for each in self._limits.values() if each), default=0)
        return min(held - reserve, ceiling)

    def _may_try_again(self, key: Key, now: float) -> bool:
        """A refused start is retried later if that evicts nothing, since a meter may be wrong."""
        tenants = (each for device in self.devices.values() for each in device.tenants)
        is_late = now > self._refused[key][1] + _REFUSED_SECONDS
        return is_late and all(each.replica.spec.pinned for each in tenants)
