"""The agent's own lack of descriptors, ports or memory, which says nothing of any service."""

import asyncio
import errno
import logging
import math
import resource
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import TypeVar

log = logging.getLogger(__name__)

_CODES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
_LOG_GAP, _RETRY_SECONDS = 10.0, 0.1
_Result = TypeVar("_Result")
_logged_at = -math.inf


def is_shortage(error: BaseException) -> bool:
    """If it is, the log says so, now and then."""
    global _logged_at
    if not (isinstance(error, OSError) and error.errno in _CODES):
        return False
    if monotonic() > _logged_at + _LOG_GAP:
        _logged_at, limit = monotonic(), resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        log.error("the agent is short of resources: %s (ulimit -n is %d)", error.strerror, limit)
    return True


async def outlast(attempt: Callable[[], Awaitable[_Result]]) -> _Result:
    """Tries it again for as long as a shortage is what stops it."""
    while True:
        try:
            return await attempt()
        except OSError as error:
            if not is_shortage(error):
                raise
        await asyncio.sleep(_RETRY_SECONDS)
