"""A service's copies on this edge, as reports, metrics and pages show them."""

from edge_agent.runtime.runtime import Runtime
from slotwise.scheduling.phases import STOPPED
from slotwise.scheduling.services import Replica, Service
from slotwise.sharing.updates import EJECTED
from slotwise.v1 import types_pb2
from slotwise.wire.reports import PHASE_NUMBERS


def is_ejected(runtime: Runtime, copy: Replica) -> bool:
    return runtime.router.outliers.record(copy).health is EJECTED


def devices_of(runtime: Runtime, service: Service) -> str:
    """Of all its copies, with commas."""
    return ",".join(filter(None, map(runtime.supervisor.devices_of, service.replicas)))


def describe_copies(runtime: Runtime, service: Service) -> list[types_pb2.Copy]:
    """None if it has only one, and there is no more to say of that. Nor any that is unused."""
    if len(service.replicas) == 1 and not is_ejected(runtime, service.first):
        return []
    return [
        types_pb2.Copy(
            number=copy.number,
            phase=PHASE_NUMBERS[copy.phase],
            devices=[device for device, _ in copy.alloc if device],
            queued=len(copy.queue),
            in_service=len(copy.serving),
            shunned=is_ejected(runtime, copy),
        )
        for copy in service.replicas
        if copy.phase is not STOPPED or copy.present or is_ejected(runtime, copy)
    ]
