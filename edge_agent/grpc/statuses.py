"""How a call ends, and what that is in HTTP's terms, which the counts and the access log use."""

from typing import NamedTuple

from grpc import StatusCode

from edge_agent.endpoints.channel import Metadata
from slotwise.refusals import Refusal

_IN_HTTP = {
    StatusCode.OK: 200,
    StatusCode.INVALID_ARGUMENT: 400,
    StatusCode.FAILED_PRECONDITION: 400,
    StatusCode.OUT_OF_RANGE: 400,
    StatusCode.UNAUTHENTICATED: 401,
    StatusCode.PERMISSION_DENIED: 403,
    StatusCode.NOT_FOUND: 404,
    StatusCode.UNIMPLEMENTED: 404,  # not 501, since clients try methods that they can do without
    StatusCode.ALREADY_EXISTS: 409,
    StatusCode.ABORTED: 409,
    StatusCode.RESOURCE_EXHAUSTED: 429,
    StatusCode.CANCELLED: 499,
    StatusCode.UNAVAILABLE: 503,
    StatusCode.DEADLINE_EXCEEDED: 504,
}
_OF_REFUSALS = {
    "invalid_api_key": StatusCode.UNAUTHENTICATED,
    "model_not_found": StatusCode.NOT_FOUND,
    "not_found": StatusCode.UNIMPLEMENTED,
    "wrong_protocol": StatusCode.UNIMPLEMENTED,
    "bad_request": StatusCode.INVALID_ARGUMENT,
    "queue_full": StatusCode.RESOURCE_EXHAUSTED,
    "edge_overloaded": StatusCode.RESOURCE_EXHAUSTED,
    "queue_timeout": StatusCode.DEADLINE_EXCEEDED,
    "start_timeout": StatusCode.DEADLINE_EXCEEDED,
}


class Status(NamedTuple):
    code: StatusCode
    details: str = ""
    trailers: Metadata = ()

    @property
    def in_http(self) -> int:
        return _IN_HTTP.get(self.code, 500)


OK = Status(StatusCode.OK)


def refusing(refusal: Refusal) -> Status:
    """The agent's own refusal, which a trailer tells from a service's."""
    status = _OF_REFUSALS.get(refusal.code, StatusCode.UNAVAILABLE)
    return Status(status, str(refusal), (("slotwise-error", refusal.code),))
