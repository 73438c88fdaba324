"""The agent's own error answers, as the JSON that OpenAI clients understand."""

from typing import Final

from aiohttp import web

from slotwise.scheduling.actions import Cause

_TYPES = {401: "authentication_error", 429: "rate_limit_error"}

REJECTIONS: Final = {
    Cause.QUEUE_FULL: (429, "rejected"),
    Cause.QUEUE_TIMEOUT: (504, "timeout"),
    Cause.START_FAILED: (502, "failed"),
    Cause.START_TIMEOUT: (504, "failed"),
    Cause.CRASHED: (502, "failed"),
    Cause.DRAIN_TIMEOUT: (504, "timeout"),
    Cause.SHUTDOWN: (503, "rejected"),
    Cause.REMOVED: (503, "rejected"),
    Cause.MISS: (503, "rejected"),
}
"""For each way that the scheduler ends a request: the status, and the outcome that is counted."""


class HttpError(Exception):
    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status, self.code = status, code

    def response(self) -> web.Response:
        status = self.status
        kind = _TYPES.get(status, "server_error" if status >= 500 else "invalid_request_error")
        error = {"message": str(self), "type": kind, "param": None, "code": self.code}
        response = web.json_response({"error": error}, status=status)
        if status in (429, 503):
            response.headers["Retry-After"] = "1"
        elif status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        return response
