"""The hello that opens an agent's stream."""

import math
from collections.abc import Sequence
from typing import Final

from slotwise.errors import InputError
from slotwise.limits import check_name
from slotwise.model import NO_ROOM, EdgeSpec, Objective, ServiceSpec
from slotwise.v1 import agent_pb2, types_pb2

OBJECTIVES: Final = {
    Objective.PER_REQUEST: types_pb2.OBJECTIVE_PER_REQUEST,
    Objective.PER_SERVICE: types_pb2.OBJECTIVE_PER_SERVICE,
}
_LONGEST_URL = 2000
_HIGHEST_VERSION = 2**62


def encode_hello(edge: EdgeSpec, added: Sequence[float]) -> agent_pb2.Hello:
    """An edge's spec as a hello; the caller adds who is speaking."""
    hello = agent_pb2.Hello(
        capacity=min(edge.capacity, 2**32 - 1),
        objective=OBJECTIVES[edge.objective],
        in_megabytes=edge.in_megabytes,
    )
    for service, added_seconds in zip(edge.services, added, strict=True):
        hello.services.add(
            name=service.name,
            size=min(service.size, 2**32 - 1),
            weight=service.weight,
            pauses=service.pauses,
            max_concurrency=service.max_concurrency,
            added_seconds=added_seconds,
            retired=service.retired,
            sleeps=service.sleeps,
            always_there=service.always_there,
        )
    if edge.sleep_capacity < math.inf:
        hello.sleep_capacity = int(edge.sleep_capacity)
    return hello


def decode_hello(hello: agent_pb2.Hello) -> EdgeSpec:
    check_name(hello.edge)
    if not hello.boot_id:
        raise InputError("the hello has no boot_id")
    check_name(hello.boot_id)
    objective = next((o for o, number in OBJECTIVES.items() if number == hello.objective), None)
    if objective is None or not hello.capacity:
        raise InputError("the hello needs an objective and a capacity")
    if max(len(hello.url), len(hello.admin_url)) > _LONGEST_URL:
        raise InputError(f"the url is over {_LONGEST_URL} characters long")
    if max(hello.held.epoch, hello.held.sequence) > _HIGHEST_VERSION:
        raise InputError("the version held is impossibly high")
    if len({given.name for given in hello.services}) != len(hello.services):
        raise InputError("two services have one name")
    return EdgeSpec(hello.capacity, tuple(map(_service, hello.services)), objective)


def _service(given: agent_pb2.ServiceTerms) -> ServiceSpec:
    check_name(given.name)
    if not (given.size and 1e-6 <= given.weight <= 1e6 and 0 <= given.added_seconds < math.inf):
        raise InputError(f"service {given.name!r} has a bad size, weight or added_seconds")
    return ServiceSpec(
        given.name,
        given.size,
        given.weight,
        given.pauses,
        max_concurrency=given.max_concurrency or None,
        retired=given.retired,
        sleeps=given.sleeps and not given.pauses,
        allocs=NO_ROOM * given.always_there,
    )
