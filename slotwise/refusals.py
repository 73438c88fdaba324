"""Why a request is not served, in words that any protocol can pass on."""

from typing import Final

OUTCOMES: Final = ("served", "origin", "rejected", "timeout", "failed", "cancelled")
"""The ways in which a request can end, as the metrics and the access log count them."""
_UNLESS_REJECTED = {
    **dict.fromkeys(("queue_timeout", "drain_timeout"), "timeout"),
    **dict.fromkeys(("start_failed", "start_timeout", "crashed", "peer_failed"), "failed"),
    "cancelled": "cancelled",
}


class Refusal(Exception):
    """A code from docs/guides/troubleshooting.md and a message. Each protocol adds a status."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.at_origin = False
        """The request then went to its service's origin, which failed too."""

    @property
    def outcome(self) -> str:
        return "failed" if self.at_origin else _UNLESS_REJECTED.get(self.code, "rejected")
