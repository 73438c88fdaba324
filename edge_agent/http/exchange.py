"""One request on its way through, and the writing of its answer."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from aiohttp import web
from multidict import CIMultiDict, istr

from edge_agent.http.routing import Route

_HOP_BY_HOP = [
    istr(name)
    for name in (
        "Connection",
        "Expect",
        "Keep-Alive",
        "Proxy-Authenticate",
        "Proxy-Authorization",
        "Proxy-Connection",
        "TE",
        "Trailer",
        "Transfer-Encoding",
        "Upgrade",
    )
]


class ClientGoneError(Exception):
    """The client left while it was being answered."""


@dataclass(slots=True)
class Exchange:
    """One request on its way through."""

    request: web.BaseRequest
    route: Route
    secret_headers: tuple[str, ...]
    """They held the agent's own API key, which no service may see."""
    begun: web.StreamResponse | None = None
    """Set once the answer's head is on its way, after which no other answer can be given."""


def server_timing(waited: float) -> str:
    return f"queue;dur={waited * 1000:.1f}"


def end_to_end(headers: CIMultiDict[str]) -> CIMultiDict[str]:
    """Removes the headers that were meant for one hop only."""
    for listed in headers.getall("Connection", ()):
        for name in listed.split(","):
            headers.popall(name.strip(), None)
    for name in filter(headers.__contains__, _HOP_BY_HOP):
        del headers[name]
    return headers


async def stream(
    exchange: Exchange,
    status: int,
    reason: str | None,
    headers: CIMultiDict[str],
    read: Callable[[], Awaitable[bytes]],
) -> web.StreamResponse:
    """Sends an answer as it comes, and no faster than the client takes it."""
    if "Content-Length" not in headers:
        headers.setdefault("X-Accel-Buffering", "no")
    response = exchange.begun = web.StreamResponse(status=status, reason=reason, headers=headers)
    await to_client(response.prepare(exchange.request))
    while chunk := await read():
        await to_client(response.write(chunk))
    return response


async def to_client(write: Awaitable[object]) -> None:
    try:
        await write
    except ConnectionError:
        raise ClientGoneError from None
