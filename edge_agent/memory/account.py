"""Memory as people are shown it: in the status, the log and refusals."""

import logging

from edge_agent.memory.watch import MemoryWatch
from slotwise.config.values import MEGABYTE, in_units
from slotwise.daemon.logs import fields
from slotwise.limits import MAX_MEMORY_ROWS
from slotwise.model import Shortage
from slotwise.sizing.device import Device
from slotwise.sizing.fit import Key
from slotwise.sizing.tenant import Tenant, is_too_little
from slotwise.v1 import types_pb2 as pb

log = logging.getLogger(__name__)

_NOTABLE = 1.05  # a smaller change in a figure waits for the next report


class Account:
    def __init__(self, watch: MemoryWatch) -> None:
        self._watch, self._sizer = watch, watch.sizer
        self._figures: dict[object, int] = {}
        self._short: dict[str, Shortage] = {}
        self._doubted: set[Tenant] = set()
        watch.subscribe(lambda _: None, self._tell_doubts)

    def shortage(self, service: str) -> str:
        """Why the service lacks the memory to be placed. Empty if it does not."""
        sizer = self._sizer
        keys = [(service, device) for device in ("", *sizer.devices)]
        return next(filter(None, (self._shortage(key) for key in keys if key in sizer.fits)), "")

    def _shortage(self, key: Key) -> str:
        if not (fit := self._sizer.fits[key]).shortage:
            return ""
        devices = [d for name, d in self._sizer.devices.items() if key[1] in ("", name) and d.total]
        room = f"{in_units(max(fit.utmost, 0))} can be had"
        if len(devices) == 1:
            room += _who_has_the_rest(devices[0], key[0])
        if self._sizer.is_refused(key):
            room += "; its last start ran out of room, so it may need much more"
        return f"it needs at least {in_units(fit.least)}, and {room}"

    def tell_shortages(self) -> None:
        """Logs each service that has newly run short. Call it after sizes have changed."""
        before = self._short
        self._short = {
            key[0]: fit.shortage for key, fit in self._sizer.fits.items() if fit.shortage
        }
        for name, shortage in self._short.items() - before.items():
            what = "waits for memory" if shortage is Shortage.FOR_NOW else "does not fit"
            extra = fields(event="short_of_memory", service=name)
            log.warning("%s %s: %s", name, what, self.shortage(name), extra=extra)

    def _tell_doubts(self) -> None:
        """Logs, once for each run, that a service is seen with far less than its weights."""
        tenants = [each for device in self._sizer.devices.values() for each in device.tenants]
        before = self._doubted
        self._doubted = {
            t for t in tenants if t.is_settled and is_too_little(t.footprint.peak, t.weights)
        }
        for each in self._doubted - before:
            log.warning(
                "%s is seen to take %s, but its command names %s of weights, so it keeps room for "
                "those; if it takes less, give it a `size`",
                *(each.replica.spec.name, in_units(each.footprint.peak), in_units(each.weights)),
            )

    def has_changed(self) -> bool:
        """Whether a figure has changed notably since this last returned True."""
        figures: dict[object, int] = {}
        for name, gauge in self._watch.gauges.items():
            figures[name, gauge.last_error] = gauge.device.used * self._watch.is_metered
            figures |= {tenant: tenant.use for tenant in gauge.device.tenants}
            figures |= {(tenant,): tenant.footprint.peak for tenant in gauge.device.tenants}
        before = self._figures
        if figures.keys() == before.keys() and all(
            max(now, before[key]) <= _NOTABLE * min(now, before[key])
            for key, now in figures.items()
        ):
            return False
        self._figures = figures
        return True

    def describe(self) -> pb.Memory:
        watch, memory = self._watch, pb.Memory(is_metered=self._watch.is_metered)
        for name, gauge in watch.gauges.items():
            device, limits = gauge.device, gauge.device.limits()
            memory.devices.add(
                name=name,
                meter=str(gauge.meter),
                used_bytes=device.used * MEGABYTE,
                total_bytes=device.total * MEGABYTE,
                capacity_bytes=limits.capacity * MEGABYTE if limits and watch.is_metered else 0,
                trouble=gauge.last_error[:200],
            )
        memory.services.extend(self._services().values())
        return memory if memory.services or memory.is_metered else pb.Memory()

    def _services(self) -> dict[str, pb.ServiceMemory]:
        """As many as a report may hold. Those that run come first, and then those that have run."""
        sizer, is_metered, rows = self._sizer, self._watch.is_metered, dict[str, pb.ServiceMemory]()

        def row(name: str) -> pb.ServiceMemory | None:
            if name not in rows and len(rows) < MAX_MEMORY_ROWS:
                rows[name] = pb.ServiceMemory(name=name)
            return rows.get(name)

        for tenant in (each for device in sizer.devices.values() for each in device.tenants):
            if (is_metered or not tenant.is_estimated) and (own := row(tenant.replica.spec.name)):
                own.used_bytes += tenant.use * MEGABYTE
        for key, footprint in sizer.footprints.items():
            if sizer.lists(key) and footprint.peak and (own := row(key[0])):
                own.peak_bytes += footprint.peak * MEGABYTE
        for key, fit in sizer.fits.items():
            if own := row(key[0]):
                need = sizer.needs[key]
                own.size_bytes += (fit.size if sizer.knows_its_room else need.size) * MEGABYTE
                own.is_unmeasured |= need.is_guess
                own.shortage = own.shortage or self._shortage(key)
        return rows


def _who_has_the_rest(device: Device, service: str) -> str:
    """Other programs are named only if they, and not the file's `capacity`, set the limit."""
    pins = {t.replica.spec.name: t.use for t in device.tenants if t.replica.spec.pinned}
    pins.pop(service, None)
    users = [f"pinned services use {in_units(sum(pins.values()))}"] if pins else []
    limits = device.limits()
    if limits is not None and limits.utmost == device.declared:
        return f" of {in_units(limits.utmost)}, where {users[0]}" if users else ""
    users.append(f"other programs use {in_units(device.others)}")
    return f" of {in_units(device.total)}, where {' and '.join(users)}"
