"""The agent's own answers. Errors are the JSON that OpenAI clients understand."""

import json
from typing import NamedTuple

JSON = b"Content-Type: application/json; charset=utf-8\r\n"
_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}


class Reply(NamedTuple):
    status: int
    body: bytes = b""
    lines: bytes = b""
    """Headers, each with its line end."""

    def plus(self, lines: bytes) -> "Reply":
        return self._replace(lines=self.lines + lines)


def json_reply(document: object, status: int = 200) -> Reply:
    return Reply(status, json.dumps(document).encode(), JSON)


def server_timing(waited: float) -> bytes:
    return b"Server-Timing: queue;dur=%.1f\r\n" % (waited * 1000)


class HttpError(Exception):
    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status, self.code = status, code

    def reply(self) -> Reply:
        status = self.status
        kind = _TYPES.get(status, "server_error" if status >= 500 else "invalid_request_error")
        error = {"message": str(self), "type": kind, "param": None, "code": self.code}
        reply = json_reply({"error": error}, status)
        if status in (429, 503):
            return reply.plus(b"Retry-After: 1\r\n")
        return reply.plus(b"WWW-Authenticate: Bearer\r\n") if status == 401 else reply


def ignore(*_: object) -> None:
    """A callback for when nobody listens."""
