"""The standard health check, which neither wakes a service nor counts."""

import asyncio

import grpc
from grpc_health.v1.health_pb2 import HealthCheckResponse

from edge_agent.admission.admission import Admission
from edge_agent.endpoints.channel import CHECK as CHECK
from edge_agent.grpc.call import OK, Call, Status

WATCH = "/grpc.health.v1.Health/Watch"
METHODS = "/grpc.health.v1.Health/"
"""How the names of all its methods begin."""

_ASK_SECONDS, _WATCH_SECONDS = 5.0, 1.0
_SERVING, _NOT_SERVING = HealthCheckResponse.SERVING, HealthCheckResponse.NOT_SERVING


async def answer(admission: Admission, call: Call, name: str | None, subject: str) -> Status:
    """For a service, or else for the edge. A watch outlasts the service's runs."""
    told = None
    while True:
        try:
            status = await _status(admission, call, name, subject)
        except grpc.aio.AioRpcError as error:
            if call.method == CHECK:
                return Status(error.code(), error.details() or "", tuple(error.trailing_metadata()))
            is_unknown = error.code() is grpc.StatusCode.NOT_FOUND
            status = HealthCheckResponse.SERVICE_UNKNOWN if is_unknown else _NOT_SERVING
        if status != told:
            await call.write(HealthCheckResponse(status=(told := status)).SerializeToString())
        if call.method == CHECK:
            return OK
        await asyncio.sleep(_WATCH_SECONDS)


async def _status(admission: Admission, call: Call, name: str | None, subject: str) -> int:
    """A service that is stopped or asleep is not down, unless its last run failed."""
    config = admission.config.services.get(name or "")
    if admission.is_closing or (name and config is None):
        return _NOT_SERVING
    if name is None or config is None:
        return _SERVING
    if (presence := admission.presence(name)).is_running and presence.endpoint is not None:
        try:
            metadata = call.metadata_for(config)
            return await presence.endpoint.channel.ask_health(subject, metadata, _ASK_SECONDS)
        except grpc.aio.AioRpcError as error:
            if error.code() is grpc.StatusCode.UNIMPLEMENTED:
                return _SERVING
            if (presence := admission.presence(name)).is_running:
                raise
    return _NOT_SERVING if presence.has_failed else _SERVING
