"""The agent's own answers. Errors are the JSON that OpenAI clients understand."""

import json
from typing import NamedTuple

from slotwise.refusals import Refusal

JSON = b"Content-Type: application/json; charset=utf-8\r\n"
_TIMING = b"Server-Timing: queue;dur=%.1f, slot;dur=%.1f, start;dur=%.1f, turn;dur=%.1f\r\n"
NO_WAIT = _TIMING % (0, 0, 0, 0)
_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}
_STATUSES = {
    "wrong_protocol": 400,
    "invalid_api_key": 401,
    "not_allowed": 403,
    "model_not_found": 404,
    "several_edges": 409,
    "cancelled": 410,  # which no SDK tries again
    "queue_full": 429,
    **dict.fromkeys(("start_failed", "crashed", "peer_failed"), 502),
    **dict.fromkeys(("queue_timeout", "start_timeout", "drain_timeout"), 504),
}


class Reply(NamedTuple):
    status: int
    body: bytes = b""
    lines: bytes = b""
    """Headers, each with its line end."""

    def plus(self, lines: bytes) -> "Reply":
        return self._replace(lines=self.lines + lines)


def json_reply(document: object, status: int = 200) -> Reply:
    return Reply(status, json.dumps(document).encode(), JSON)


def server_timing(waited: float, start: float, turn: float) -> bytes:
    """The whole wait, and its parts."""
    slot = max(waited - start - turn, 0.0)
    return _TIMING % (waited * 1000, slot * 1000, start * 1000, turn * 1000)


class HttpError(Refusal):
    """A refusal that only HTTP has."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(code, message)
        self.status = status


def status_of(refusal: Refusal) -> int:
    if isinstance(refusal, HttpError):
        return refusal.status
    return 502 if refusal.at_origin else _STATUSES.get(refusal.code, 503)


def error_reply(refusal: Refusal) -> Reply:
    status = status_of(refusal)
    kind = _TYPES.get(status, "server_error" if status >= 500 else "invalid_request_error")
    error = {"message": str(refusal), "type": kind, "param": None, "code": refusal.code}
    reply = json_reply({"error": error}, status)
    if status in (429, 503):
        return reply.plus(b"Retry-After: 1\r\n")
    return reply.plus(b"WWW-Authenticate: Bearer\r\n") if status == 401 else reply
