"""Reflection. Each question is a call of its own, to the service that it is about.

So one stream can ask about several services, and holds none while a tool keeps it open.
"""

from collections.abc import Awaitable, Callable

from grpc import StatusCode
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha import reflection_pb2 as pb

from edge_agent.grpc.call import OK, Call, Status
from edge_agent.grpc.routing import Routes, unnamed

# The two versions have the same messages.
METHODS = tuple(
    f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo"
    for version in ("v1", "v1alpha")
)


PassOn = Callable[[str], Awaitable[Status]]


async def answer(
    routes: Routes, call: Call, named: str | None, running: Callable[[], list[str]], pass_on: PassOn
) -> Status:
    """The service that knew the last answer counts as running. Raises DecodeError."""
    last: list[str] = []
    while (message := await call.read()) is not None:
        asked = pb.ServerReflectionRequest.FromString(message)
        symbol = asked.file_containing_symbol
        names = [named] if named else routes.may_know(symbol, [*last, *running()])
        is_ours = _is_about_health(asked) or (not named and asked.HasField("list_services"))
        if is_ours or not names:
            await call.write(_own_answer(routes, asked).SerializeToString())
            continue
        call.only = message
        name, status, messages = await _first_that_knows(call, names, pass_on)
        for each in messages:
            await call.write(each)
        if status.code is not StatusCode.OK:
            return status
        last = [name]
    return OK


async def _first_that_knows(
    call: Call, names: list[str], pass_on: PassOn
) -> tuple[str, Status, list[bytes]]:
    """The first service that knows, with its reply. If none does, the first says why not."""
    replies = []
    for name in names:
        call.kept = messages = list[bytes]()
        replies.append((name, await pass_on(name), messages))
        answers = map(pb.ServerReflectionResponse.FromString, messages)
        if any(not each.HasField("error_response") for each in answers):
            return replies[-1]
    return replies[0]


def _is_about_health(asked: pb.ServerReflectionRequest) -> bool:
    """Tools ask that before they make a check, which must start nothing."""
    return bool(asked.file_containing_symbol.startswith(f"{health_pb2.DESCRIPTOR.package}."))


def _own_answer(routes: Routes, asked: pb.ServerReflectionRequest) -> pb.ServerReflectionResponse:
    own = pb.ServerReflectionResponse(original_request=asked)
    if asked.HasField("list_services"):
        listed = [pb.ServiceResponse(name=word) for word in routes.grpc_services]
        own.list_services_response.CopyFrom(pb.ListServiceResponse(service=listed))
    elif _is_about_health(asked):
        files = own.file_descriptor_response.file_descriptor_proto
        files.append(health_pb2.DESCRIPTOR.serialized_pb)
    else:
        why = unnamed(asked.file_containing_symbol or asked.file_by_filename)
        own.error_response.error_code = StatusCode.NOT_FOUND.value[0]
        own.error_response.error_message = str(why)
    return own
