"""Finds the service of a reflection call that names none, by what it asks about."""

from grpc import StatusCode
from grpc_reflection.v1alpha import reflection_pb2 as pb

from edge_agent.grpc.call import Call
from edge_agent.grpc.routing import Routes, unnamed

# The two versions have the same messages.
METHODS = tuple(
    f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo"
    for version in ("v1", "v1alpha")
)
SILENT_SECONDS = 0.1  # tools keep it open while they make their call, which it must not hold up


async def find_service(routes: Routes, call: Call) -> str | None:
    """Until then the edge answers for itself. None if the call ends first. Raises DecodeError."""
    while (message := await call.read()) is not None:
        asked = pb.ServerReflectionRequest.FromString(message)
        if name := routes.by_symbol(asked.file_containing_symbol):
            call.read_ahead = message
            return name
        answer = pb.ServerReflectionResponse(original_request=asked)
        if asked.HasField("list_services"):
            listed = [pb.ServiceResponse(name=word) for word in routes.grpc_services]
            answer.list_services_response.CopyFrom(pb.ListServiceResponse(service=listed))
        else:
            why = unnamed(asked.file_containing_symbol or asked.file_by_filename)
            answer.error_response.error_code = StatusCode.NOT_FOUND.value[0]
            answer.error_response.error_message = str(why)
        await call.write(answer.SerializeToString())
    return None
