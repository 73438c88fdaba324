"""Follows each run with the meters, and tells the scheduler when sizes change."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from functools import partial
from time import monotonic, time
from typing import NamedTuple

from edge_agent.memory.declared import declared_needs
from edge_agent.memory.gauge import HANG_SECONDS, Gauge
from edge_agent.memory.lack import SAYS_SO, Survival, kills, sign_of_lack
from edge_agent.memory.store import SizeStore, launch_of
from edge_agent.services.drivers.base import Driver
from edge_agent.services.hooks import Hook
from slotwise.config.edge import EdgeConfig
from slotwise.config.memory import Meter, by_device
from slotwise.daemon.tasks import log_failure, wait_for
from slotwise.model import EdgeSpec
from slotwise.scheduling.actions import STOP, Action
from slotwise.scheduling.phases import STARTING, WAKING
from slotwise.scheduling.services import Replica
from slotwise.sizing.device import Reading
from slotwise.sizing.fit import Key
from slotwise.sizing.footprint import Footprint
from slotwise.sizing.needs import Declared
from slotwise.sizing.sizer import Sizer
from slotwise.sizing.tenant import GONE, LEAVING, READY, Stage, Tenant

log = logging.getLogger(__name__)

_GLANCE_SECONDS, _LOOK_SECONDS = 0.05, 2.0
_SAVE_SECONDS = 2.0
_MOST_SHORTFALLS = 10  # starts in a row that keep their waiters. Each doubles the room


class _File(NamedTuple):
    """What is worked out from an edge file, in a thread."""

    spec: EdgeSpec
    declared: dict[Key, Declared]
    launches: dict[str, str]
    relaunched: set[str]
    """The services that are new, gone or launched in another way."""
    stored: dict[Key, Footprint]


class MemoryWatch(Hook):
    def __init__(self, edge: str) -> None:
        self.sizer, self._edge = Sizer(), edge
        self.gauges: dict[str, Gauge] = {}
        """Each device's gauge. With no meter in the file there is one, of RAM, only for show."""
        self.is_metered = False
        self._subscribers: list[tuple[Callable[[EdgeSpec], None], Callable[[], None]]] = []
        self._file = _File(EdgeSpec(1, ()), {}, {}, set(), {})
        self._prepared: tuple[dict[str, Gauge], _File] = {}, self._file
        self._store: SizeStore | None = None
        self._saving: asyncio.Task[None] | None = None
        self._closing = asyncio.Event()
        self._kills_before: dict[Replica, int] = {}
        self._ran_out: dict[Replica, bool] = {}  # and whether it was starting
        self._shortfalls: dict[Replica, int] = {}
        self._survivals: dict[Replica, Survival] = {}

    async def prepare(self, config: EdgeConfig) -> None:
        """Opens the meters for `configure`. Raises InputError, and then nothing has changed."""
        gauges, only_shown = {}, not config.meters
        for name, meter in (config.meters or {"": Meter("ram")}).items():
            old = self.gauges.get(name) if only_shown != self.is_metered else None
            same = old if old is not None and old.meter == meter else None
            gauges[name] = same or Gauge(meter, config.folder, only_shown=only_shown)
        file = await asyncio.to_thread(self._read, config)
        new = {name: each for name, each in gauges.items() if each is not self.gauges.get(name)}
        for name, gauge in new.items():
            gauge.open(partial(self._take, name, gauge))
        if not only_shown:
            await asyncio.gather(*(gauge.look(HANG_SECONDS + 1) for gauge in new.values()))
        for gauge in {*self._prepared[0].values()} - {*self.gauges.values()}:
            gauge.close()  # of a reload that failed
        self._prepared = gauges, file

    def _read(self, config: EdgeConfig) -> _File:
        """An unchanged service keeps its spec's object, which spares the loop all work on it."""
        old, stored = self._file, {}
        spec = config.spec().reusing(old.spec)
        launches = {name: launch_of(config, name) for name in config.services if config.meters}
        relaunched = {n for n in launches | old.launches if launches.get(n) != old.launches.get(n)}
        if config.meters:
            self._store = self._store or SizeStore(self._edge)
            stored = self._store.footprints({n: launches[n] for n in relaunched if n in launches})
        return _File(spec, declared_needs(config), launches, relaunched, stored)

    def configure(self, config: EdgeConfig) -> EdgeSpec:
        """Returns the spec for the scheduler."""
        old, (self.gauges, self._file) = self.gauges, self._prepared
        for gauge in {*old.values()} - {*self.gauges.values()}:
            gauge.close()
        self.is_metered, capacities = bool(config.meters), by_device(config.capacity)
        for name, gauge in self.gauges.items() if self.is_metered else ():
            gauge.device.declared = None if config.is_auto(name) else capacities[name]
        file, devices = self._file, {name: each.device for name, each in self.gauges.items()}
        # A run that began with another command goes on teaching a footprint that is dropped.
        self.sizer.configure(file.declared, devices, file.relaunched)
        self.sizer.footprints.update(file.stored)
        return self.sizer.fill_in(file.spec, monotonic()) if self.is_metered else file.spec

    async def close(self) -> None:
        for gauge in {*self.gauges.values(), *self._prepared[0].values()}:
            gauge.close()
        self._closing.set()
        if self._saving is not None:
            await self._saving
        await self._save()

    def reset(self, replica: Replica) -> None:
        """Lets a replica that did not fit try again."""
        self.sizer.reset(replica)
        self._revise()

    def subscribe(
        self, on_resize: Callable[[EdgeSpec], None], on_reading: Callable[[], None]
    ) -> None:
        """`on_resize` is given each new spec, and `on_reading` is called after every reading."""
        self._subscribers.append((on_resize, on_reading))

    # The hook's steps.

    def before_start(self, action: Action, driver: Driver) -> None:
        replica = action.replica
        self.sizer.began(replica, [name for name, _ in replica.alloc] if self.is_metered else [""])
        for gauge, tenant in self._tenancies(replica):
            gauge.drivers[tenant] = driver
            gauge.wake()
        if self._tenancies(replica):
            self._kills_before[replica] = kills()

    async def after_start(self, action: Action, driver: Driver) -> None:
        replica = action.replica
        self.sizer.advance(replica, READY)
        self._shortfalls.pop(replica, None)
        if self.is_metered and self._tenancies(replica):
            self._survivals[replica] = Survival(driver)
        is_new = any(tenant.footprint.least is None for _, tenant in self._tenancies(replica))
        await self._look(replica, _LOOK_SECONDS * (is_new and self.is_metered))

    async def before_stop(self, action: Action, driver: Driver) -> None:
        replica = action.replica
        self._survivals.pop(replica, None)
        if replica not in self._ran_out:
            await self._look(replica, self._patience(replica) or _GLANCE_SECONDS)
        self.sizer.advance(replica, LEAVING)

    async def after_stop(self, action: Action, driver: Driver) -> None:
        replica = action.replica
        self.sizer.advance(replica, GONE)
        starting = self._ran_out.pop(replica, None)
        await self._look(replica, self._patience(replica) if starting is None else _LOOK_SECONDS)
        until = monotonic() + _LOOK_SECONDS * (action.verb is STOP and self.is_metered)
        while monotonic() < until and any(each.lingers for _, each in self._tenancies(replica)):
            await asyncio.sleep(_GLANCE_SECONDS)
            await self._look(replica, _LOOK_SECONDS)
        if starting is not None:
            self.sizer.ran_out(replica, _today(), monotonic(), starting=starting)
        for gauge, tenant in self._tenancies(replica):
            del gauge.drivers[tenant]
        self.sizer.ended(replica, _today())
        self._revise()

    def explain(self, replica: Replica, driver: Driver, why: str) -> tuple[str, bool]:
        starting, before = replica.phase in (STARTING, WAKING), self._kills_before.get(replica)
        output = driver.output.recent if driver.output else b""
        sign = before is not None and sign_of_lack(why, output, before, starting=starting)
        if not sign:
            return why, False
        if not self.is_metered:
            return f"{sign} (with a `meter`, room would be made for it): {why}", False
        if starting or replica.serving:  # or else it was a bystander
            self._ran_out[replica] = starting
        self._shortfalls[replica] = shortfalls = self._shortfalls.get(replica, 0) + starting
        is_measured = all(gauge.device.limits() for gauge, _ in self._tenancies(replica))
        return f"{sign}: {why}", starting and is_measured and shortfalls <= _MOST_SHORTFALLS

    def _tenancies(self, replica: Replica) -> list[tuple[Gauge, Tenant]]:
        return [(self.gauges[name], tenant) for name, tenant in self.sizer.tenancies(replica)]

    def _patience(self, replica: Replica) -> float:
        """How long to wait for a reading. What is estimated or on a GPU needs one after a stop."""
        tenants = (tenant for _, tenant in self._tenancies(replica))
        needs_one = any(each.is_estimated or each.has_used_a_gpu for each in tenants)
        return _LOOK_SECONDS * (needs_one and self.is_metered)

    async def _look(self, replica: Replica, patience: float) -> None:
        for gauge, _ in self._tenancies(replica):
            await gauge.look(patience)

    # Readings.

    def _take(
        self, name: str, gauge: Gauge, reading: Reading | None, stages: Mapping[Tenant, Stage]
    ) -> None:
        if reading is not None and self.gauges.get(name) is gauge:
            self.sizer.take(name, reading, stages, _today())
            for replica in (r for r, each in self._survivals.items() if each.has_just_run_out()):
                log.warning(
                    "%s failed a request, and %s; it gets more room", replica.label, SAYS_SO
                )
                self.sizer.ran_out(replica, _today(), monotonic(), starting=False)
        elif reading is not None:  # it is prepared, and not yet in force
            gauge.device.take(reading, stages)
        self._revise()

    def _revise(self) -> None:
        if self.is_metered:
            if (edge := self.sizer.revise(monotonic())) is not None:
                for on_resize, _ in self._subscribers:
                    on_resize(edge)
            if self.sizer.old_guesses:
                asyncio.get_running_loop().call_later(_GLANCE_SECONDS, self._revise)
            if self._saving is None and not self._closing.is_set():
                self._saving = asyncio.create_task(self._save_soon())
                self._saving.add_done_callback(log_failure)
        for _, on_reading in self._subscribers:
            on_reading()

    async def _save_soon(self) -> None:
        await wait_for(self._closing, _SAVE_SECONDS)
        await self._save()
        self._saving = None

    async def _save(self) -> None:
        if self.is_metered and (store := self._store) is not None:
            limits = {name: gauge.device.limits() for name, gauge in self.gauges.items()}
            capacities = {name: each.capacity for name, each in limits.items() if each}
            footprints, launches = dict(self.sizer.footprints), self._file.launches
            if await asyncio.to_thread(store.update, footprints, launches, capacities):
                await asyncio.to_thread(store.file.write)


def _today() -> int:
    return int(time() // 86400)
