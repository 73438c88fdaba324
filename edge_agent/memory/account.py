"""What people are told of memory: in reports, pages, metrics, the log and refusals."""

import logging
from collections.abc import Iterator
from itertools import islice

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from edge_agent.memory.watch import MemoryWatch
from slotwise.config.values import MEGABYTE, in_units
from slotwise.daemon.logs import fields
from slotwise.limits import MAX_MEMORY_ROWS
from slotwise.model import Shortage
from slotwise.sizing.fit import Key
from slotwise.v1 import types_pb2 as pb

log = logging.getLogger(__name__)

_NEWS = 1.05  # a smaller change in a figure waits for the next report


class Account:
    def __init__(self, watch: MemoryWatch) -> None:
        self._watch, self._sizer = watch, watch.sizer
        self._figures: dict[object, int] = {}
        self._short: dict[str, Shortage] = {}

    def shortage(self, service: str) -> str:
        """Why it cannot be placed, if it cannot."""
        sizer = self._sizer
        keys = [(service, device) for device in ("", *sizer.devices)]
        return next(filter(None, (self._shortage(key) for key in keys if key in sizer.fits)), "")

    def _shortage(self, key: Key) -> str:
        if not (fit := self._sizer.fits[key]).shortage:
            return ""
        devices = [d for name, d in self._sizer.devices.items() if key[1] in ("", name) and d.total]
        room = f"{in_units(max(fit.utmost, 0))} can be had"
        if len(devices) == 1 and (device := devices[0]).declared != fit.utmost:
            room += (
                f" of {in_units(device.total)}, where other programs use {in_units(device.others)}"
            )
        if self._sizer.is_refused(key):
            room += "; its last start ran out of room, so it may need much more"
        return f"it needs at least {in_units(fit.least)}, and {room}"

    def tell_shortages(self) -> None:
        """After new terms."""
        before = self._short
        self._short = {
            key[0]: fit.shortage for key, fit in self._sizer.fits.items() if fit.shortage
        }
        for name, shortage in self._short.items() - before.items():
            what = "waits for memory" if shortage is Shortage.FOR_NOW else "does not fit"
            extra = fields(event="short_of_memory", service=name)
            log.warning("%s %s: %s", name, what, self.shortage(name), extra=extra)

    def has_news(self) -> bool:
        """Since the last call that said so."""
        figures: dict[object, int] = {}
        for name, gauge in self._watch.gauges.items():
            figures[name, gauge.last_error] = gauge.device.used * self._watch.is_metered
            figures |= {tenant: tenant.use for tenant in gauge.device.tenants}
            figures |= {(tenant,): tenant.footprint.peak for tenant in gauge.device.tenants}
        before = self._figures
        if figures.keys() == before.keys() and all(
            max(now, before[key]) <= _NEWS * min(now, before[key]) for key, now in figures.items()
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
        memory.services.extend(islice(self._services().values(), MAX_MEMORY_ROWS))
        return memory if memory.services or memory.is_metered else pb.Memory()

    def _services(self) -> dict[str, pb.ServiceMemory]:
        """Those that run come first."""
        sizer, is_metered, rows = self._sizer, self._watch.is_metered, dict[str, pb.ServiceMemory]()

        def row(name: str) -> pb.ServiceMemory:
            return rows.get(name) or rows.setdefault(name, pb.ServiceMemory(name=name))

        for tenant in (each for device in sizer.devices.values() for each in device.tenants):
            if is_metered or not tenant.is_estimated:
                row(tenant.replica.spec.name).used_bytes += tenant.use * MEGABYTE
        for key, footprint in sizer.footprints.items():
            if footprint.peak and sizer.lists(key):
                row(key[0]).peak_bytes += footprint.peak * MEGABYTE
        for key, fit in sizer.fits.items():
            own, need = row(key[0]), sizer.needs[key]
            own.size_bytes += (fit.size if sizer.knows_its_room else need.size) * MEGABYTE
            own.is_unmeasured |= need.is_guess
            own.shortage = own.shortage or self._shortage(key)
        return rows

    def metrics(self) -> Iterator[Metric]:
        memory = self.describe()
        for name, text in (
            ("used", "What a service's runs have now."),
            ("peak", "The most that one run of a service has had."),
            ("size", "The room that a run of a service is given."),
        ):
            family = GaugeMetricFamily(f"slotwise_memory_{name}_bytes", text, labels=["service"])
            for service in memory.services if memory.is_metered or name != "size" else ():
                family.add_metric([service.name], getattr(service, f"{name}_bytes"))
            yield family
        labels = ["device", "meter"]
        for name, text in (
            ("used", "What all programs use of a device."),
            ("total", "What a device has."),
            ("capacity", "What the services' sizes may add up to."),
        ):
            family = GaugeMetricFamily(f"slotwise_device_memory_{name}_bytes", text, labels=labels)
            for device in memory.devices if memory.is_metered or name != "capacity" else ():
                family.add_metric([device.name, device.meter], getattr(device, f"{name}_bytes"))
            yield family
        family = GaugeMetricFamily("slotwise_meter_up", "1 while it can be read.", labels=labels)
        for device in memory.devices:
            family.add_metric([device.name, device.meter], not device.trouble)
        yield family
