"""The controller's errors: those that refuse a call, and those that stay active for a while."""

import logging
import math
from time import monotonic
from typing import Any, Final, Literal, NoReturn, get_args

import grpc

from controller.checkpoint import UnreadableError
from slotwise.daemon.logs import fields
from slotwise.errors import InputError, SlotwiseError

log = logging.getLogger(__name__)

Context = grpc.aio.ServicerContext[Any, Any]
Kind = Literal["store", "checkpoints", "record", "peer", "refusal"]
KINDS: Final[tuple[Kind, ...]] = get_args(Kind)
_RECENT_SECONDS = 60.0


class RefusedError(SlotwiseError):
    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


def unknown_edge(name: str) -> RefusedError:
    return RefusedError(grpc.StatusCode.NOT_FOUND, f"there is no edge called {name[:200]!r}")


def code_of(error: SlotwiseError) -> grpc.StatusCode:
    if isinstance(error, RefusedError):
        return error.code
    if isinstance(error, InputError):
        return grpc.StatusCode.INVALID_ARGUMENT
    if isinstance(error, UnreadableError):
        return grpc.StatusCode.DATA_LOSS
    return grpc.StatusCode.UNAVAILABLE


async def refuse(context: Context, error: SlotwiseError) -> NoReturn:
    await context.abort(code_of(error), str(error))


class ActiveErrors:
    def __init__(self) -> None:
        self._until: dict[Kind, dict[str, float]] = {kind: {} for kind in KINDS}

    def note(self, kind: Kind, subject: str, message: str, *, lasting: bool = False) -> None:
        """Notes an error, and logs it if it is new. Unless `lasting`, it lapses in a minute."""
        now, until = monotonic(), self._until[kind]
        if until.get(subject, 0.0) < now:
            log.error("%s", message, extra=fields(event="trouble", kind=kind))
        until[subject] = math.inf if lasting else now + _RECENT_SECONDS

    def clear(self, kind: Kind, subject: str, message: str = "") -> None:
        if self._until[kind].pop(subject, 0.0) > monotonic() and message:
            log.info("%s", message)

    def count(self, kind: Kind) -> int:
        now = monotonic()
        self._until[kind] = {s: until for s, until in self._until[kind].items() if until > now}
        return len(self._until[kind])
