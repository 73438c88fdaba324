"""An edge, as the answers of PlacementService."""

import time
from collections.abc import Iterator
from itertools import islice

import numpy as np

from controller.edge import Edge
from slotwise.errors import InputError, suggestion
from slotwise.index.table import COUNTS, LEVELS, LOWEST_LEVEL
from slotwise.learning.gamma import CONFIDENCE
from slotwise.limits import MAX_HOLDINGS
from slotwise.totals import ARRIVALS, DELIVERIES, LATENCY, STARTS, WAKES
from slotwise.v1 import placement_pb2 as pb
from slotwise.v1 import types_pb2
from slotwise.wire.hello import OBJECTIVES
from slotwise.wire.reports import UNPLACED

_ABSENT = (types_pb2.PHASE_STOPPED, 0, 0)


def placement(edge: Edge) -> bytes:
    """A serialised GetPlacementResponse, which is also a WatchPlacementResponse.

    Protobuf merges messages that are joined, so only the age and the overview are encoded anew.
    """
    conflict = edge.conflict
    if edge.cached_answer is None:
        answer = pb.GetPlacementResponse()
        message, report = answer.placement, edge.placement
        message.edge, message.connected, message.conflict = edge.name, edge.connected, conflict
        message.trouble, message.admin_url = edge.last_error, edge.hello.admin_url
        message.capacity, message.url = report.capacity or edge.spec.capacity, edge.hello.url
        message.in_megabytes, sizes = edge.hello.in_megabytes, edge.sizes()
        if report.memory.devices:
            message.memory.CopyFrom(report.memory)
        message.table_version.CopyFrom(edge.applied)
        columns = zip(report.phases, report.queued, report.in_service, strict=True)
        states = dict(zip(report.services, columns, strict=True))
        devices = dict(zip(report.services, report.homes, strict=False))
        message.devices.extend(report.devices)
        message.peers.extend(report.peers)
        message.cordoned = report.cordoned
        if edge.hello.HasField("sleep_capacity"):
            message.sleep_capacity = edge.hello.sleep_capacity
        arrivals = np.minimum(edge.totals.lifetime[ARRIVALS], 2**62).astype(np.int64).tolist()
        for position, spec in enumerate(edge.spec.services):
            if not spec.retired or position in states:
                phase, queued, in_service = states.get(position, _ABSENT)
                message.services.add(
                    name=spec.name,
                    placed=phase not in UNPLACED,
                    phase=phase,
                    size=sizes(position),
                    queued=queued,
                    in_service=in_service,
                    arrivals=arrivals[position],
                    devices=devices[position].split(",") if devices.get(position) else (),
                    copies=report.copies[position].copies if position in report.copies else (),
                )
        asleep = (at for at, each in edge.replicas() if each.phase == types_pb2.PHASE_ASLEEP)
        message.asleep = sum(map(sizes, asleep))
        edge.cached_answer = answer.SerializeToString()
    fresh = pb.GetPlacementResponse(age_seconds=edge.age, overview=edge.overview)
    return edge.cached_answer + fresh.SerializeToString()


def summary(edge: Edge, controller: str) -> pb.EdgeSummary:
    report, services = edge.placement, edge.spec.services
    placed = (position for position, each in edge.replicas() if each.phase not in UNPLACED)
    return pb.EdgeSummary(
        name=edge.name,
        connected=edge.connected,
        age_seconds=edge.age,
        capacity=report.capacity or edge.spec.capacity,
        in_megabytes=edge.hello.in_megabytes,
        used=min(sum(map(edge.sizes(), placed)), 2**32 - 1),
        services=sum(not service.retired for service in services),
        queued=edge.queued,
        arrivals=_whole(edge.totals.lifetime[ARRIVALS].sum()),
        mean_latency_seconds=edge.history.mean_latency,
        table_version=edge.applied,
        controller=controller if edge.connected else "",
        conflict=edge.conflict,
        trouble=edge.last_error,
        outcomes=edge.outcomes.in_all(edge.spec.names),
        cordoned=report.cordoned,
        overview=edge.overview,
        peers=len(report.peers),
        peers_connected=sum(peer.connected for peer in report.peers) * edge.connected,
        forwarded=sum(peer.forwarded for peer in report.peers),
        holdings=islice(_holdings(edge), MAX_HOLDINGS if report.peers else 0),
    )


def _holdings(edge: Edge) -> Iterator[types_pb2.Holding]:
    for position, replica in edge.replicas():
        if replica.phase not in UNPLACED or replica.queued or replica.in_service:
            yield types_pb2.Holding(
                service=edge.spec.services[position].name,
                copy=replica.number,
                phase=replica.phase,
                requests=min(replica.queued + replica.in_service, 2**32 - 1),
                shunned=replica.shunned,
            )


def index_table(edge: Edge, service: str) -> pb.GetIndexTableResponse:
    edge.learn()
    names = edge.spec.names
    wanted = [
        position
        for position, spec in enumerate(edge.spec.services)
        if not spec.retired and service in ("", spec.name)
    ]
    if service and not wanted:
        raise InputError(f"the edge has no service {service[:200]!r}{suggestion(service, names)}")
    table = edge.learner.table(np.array(wanted, dtype=np.int64))
    response = pb.GetIndexTableResponse(
        policy=edge.settings.policy,
        version=edge.applied,
        demands=[2.0 ** (LOWEST_LEVEL + level) for level in range(LEVELS)],
        counts=COUNTS,
        trouble=edge.last_error,
        age_seconds=edge.age,
    )
    rows = {
        position: response.rows.add(service=names[position], index=index)
        for position, index in zip(table.services.tolist(), table.index.tolist(), strict=True)
    }
    if (swaps := table.swaps) is not None:
        for position, keep, start in zip(swaps.services, swaps.keep, swaps.start, strict=True):
            rows[position].keep.extend(keep.ravel().tolist())
            rows[position].start.extend(start.ravel().tolist())
    return response


def estimates(edge: Edge) -> pb.GetEstimatesResponse:
    edge.learn()
    response = pb.GetEstimatesResponse(
        episodes=edge.learner.episodes,
        confidence=CONFIDENCE,
        trouble=edge.last_error,
        objective=OBJECTIVES[edge.spec.objective],
        age_seconds=edge.age,
    )
    arrival, delivery, start_time = edge.learner.estimates.intervals()
    lifetime, wake_times = edge.totals.lifetime.T.tolist(), edge.learner.wakes.seconds()
    for i, (spec, totals) in enumerate(zip(edge.spec.services, lifetime, strict=True)):
        if not spec.retired:
            rates = [
                pb.Rate(value=rate.value[i], low=rate.low[i], high=rate.high[i])
                for rate in (arrival, delivery)
            ]
            response.services.add(
                name=spec.name,
                arrival_rate=rates[0],
                delivery_rate=rates[1],
                start_seconds=start_time[i],
                arrivals=_whole(totals[ARRIVALS]),
                deliveries=_whole(totals[DELIVERIES]),
                starts=_whole(totals[STARTS]),
                wakes=_whole(totals[WAKES]),
                outcomes=edge.outcomes.of(i),
                wake_seconds=wake_times.get(i, 0.0),
                mean_latency_seconds=totals[LATENCY] / max(totals[DELIVERIES], 1),
            )
    return response


def history(edge: Edge, decisions_only: bool) -> pb.GetHistoryResponse:
    response = edge.history.describe(time.monotonic(), decisions_only=decisions_only)
    response.services.extend(edge.spec.names)
    response.age_seconds, response.trouble = edge.age, edge.last_error
    return response


def _whole(count: float) -> int:
    return min(int(count), 2**63)
