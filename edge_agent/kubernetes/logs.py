"""A container's log, fed to its service's output."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from edge_agent.kubernetes.api import Api, ApiError, path_of
from edge_agent.kubernetes.pods import Pod

_EARLIER_LINES = 200
_FORBIDDEN = 403
_RETRY_SECONDS = 2.0
_LAST_WORDS_SECONDS = 1.0


async def follow_log(api: Api, pod: Pod, container: str, feed: Callable[[bytes], None]) -> None:
    """Until it is cancelled. After a break, up to a second of it may be shown twice."""
    since = {"tailLines": _EARLIER_LINES}
    broke_at = math.inf
    while True:
        if broke_at < math.inf:
            since = {"sinceSeconds": math.ceil(monotonic() - broke_at)}
        try:
            async with api.stream(
                _path(pod), {"container": container, "follow": True, **since}
            ) as log:
                try:
                    async for data in log.iter_any():
                        feed(data)
                        await asyncio.sleep(0)
                finally:
                    broke_at = monotonic()
        except ApiError as error:
            if error.status == _FORBIDDEN:
                feed(f"(its log cannot be read: {error})\n".encode())
                return
        await asyncio.sleep(_RETRY_SECONDS)


async def read_log(api: Api, pod: Pod, container: str) -> bytes:
    """Its last lines, if they come at once."""
    with suppress(ApiError, TimeoutError):
        query = {"container": container, "tailLines": _EARLIER_LINES, "limitBytes": 2**17}
        async with asyncio.timeout(_LAST_WORDS_SECONDS), api.stream(_path(pod), query) as log:
            return await log.read()
    return b""


def _path(pod: Pod) -> str:
    return path_of("Pod", pod.namespace, pod.name, "log")
