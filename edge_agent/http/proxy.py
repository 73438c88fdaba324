"""Passes one request and its answer through unchanged, streaming both ways with back-pressure."""

from collections.abc import AsyncIterable, AsyncIterator, Callable

import aiohttp
from aiohttp import web
from multidict import CIMultiDict

from edge_agent.http.exchange import Exchange, end_to_end, server_timing, stream
from edge_agent.http.routing import send_continue
from edge_agent.http.upstream import Upstream
from edge_agent.http.websocket import forward_websocket

UPSTREAM_ERRORS = (aiohttp.ClientError, OSError)


def _request_headers(exchange: Exchange, host: str) -> CIMultiDict[str]:
    request = exchange.request
    headers = end_to_end(request.headers.copy())
    for name in exchange.secret_headers:
        headers.popall(name, None)
    hops = headers.getall("X-Forwarded-For", ())
    headers["X-Forwarded-For"] = ", ".join((*hops, request.remote or "unknown"))
    # A proxy in front of us knows better what the client asked for.
    headers.setdefault("X-Forwarded-Proto", "https" if request.secure else "http")
    if asked := headers.get("Host"):
        headers.setdefault("X-Forwarded-Host", asked)
    if prefix := exchange.route.prefix:
        headers["X-Forwarded-Prefix"] = headers.get("X-Forwarded-Prefix", "") + prefix
    headers["Host"] = host
    return headers


async def _pieces(body: bytes) -> AsyncIterator[bytes]:
    for at in range(0, len(body), 65536):
        yield body[at : at + 65536]


async def forward(
    exchange: Exchange, upstream: Upstream, waited: Callable[[], float], *, keep_host: bool = True
) -> web.StreamResponse:
    """Raises one of UPSTREAM_ERRORS or ClientGoneError. The answer may not have been sent yet."""
    request, route = exchange.request, exchange.route
    asked = request.headers
    headers = _request_headers(exchange, (keep_host and asked.get("Host")) or upstream.host)
    if "Upgrade" in asked and asked["Upgrade"].lower() == "websocket":
        return await forward_websocket(exchange, upstream, headers, waited)

    body: AsyncIterable[bytes] | None = None
    if route.body is not None:
        body, headers["Content-Length"] = _pieces(route.body), str(len(route.body))
    elif request.body_exists:
        await send_continue(request)
        body = request.content.iter_any()
    if chunked := body is not None and "Content-Length" not in headers:
        headers["Transfer-Encoding"] = "chunked"
    # Every part has been through aiohttp's parser, so none holds a line break.
    lines = "\r\n".join(map(": ".join, headers.items()))
    head = f"{request.method} {upstream.path}{route.target} HTTP/1.1\r\n{lines}\r\n\r\n"

    answer = upstream.idle_connection() or await upstream.connect()
    try:
        answer.send(head.encode(errors="surrogateescape"), body, chunked=chunked)
        await answer.head()
        headers = end_to_end(answer.headers.copy())
        headers.add("Server-Timing", server_timing(waited()))
        if answer.complete and "Content-Length" in headers and (whole := await answer.read()):
            return web.Response(
                status=answer.status, reason=answer.reason, headers=headers, body=whole
            )
        return await stream(exchange, answer.status, answer.reason, headers, answer.read)
    finally:
        upstream.release(answer)
