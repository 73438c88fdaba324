"""Passes one request and its answer through unchanged, streaming both ways with back-pressure."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import aiohttp
from aiohttp import WSMsgType, web
from multidict import CIMultiDict, CIMultiDictProxy
from yarl import URL

from edge_agent.http.routing import Route, send_continue
from edge_agent.http.upstream import NoUpgradeError, Upstream

_HOP_BY_HOP = frozenset(
    {
        "connection",
        "expect",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authorization",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    }
)
_LARGEST_FRAME = 32 * 2**20

UPSTREAM_ERRORS = (aiohttp.ClientError, OSError)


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


def _end_to_end(headers: CIMultiDictProxy[str]) -> CIMultiDict[str]:
    kept = CIMultiDict(headers)
    for listed in headers.getall("Connection", ()):
        for name in listed.split(","):
            kept.popall(name.strip(), None)
    for name in _HOP_BY_HOP:
        if name in kept:
            del kept[name]
    return kept


def _request_headers(exchange: Exchange, *, keep_host: bool) -> CIMultiDict[str]:
    request = exchange.request
    headers = _end_to_end(request.headers)
    for name in exchange.secret_headers:
        headers.popall(name, None)
    hops = headers.getall("X-Forwarded-For", ())
    headers["X-Forwarded-For"] = ", ".join((*hops, request.remote or "unknown"))
    # A proxy in front of us knows better what the client asked for.
    headers.setdefault("X-Forwarded-Proto", request.scheme)
    if host := request.headers.get("Host"):
        headers.setdefault("X-Forwarded-Host", host)
    if exchange.route.prefix:
        headers["X-Forwarded-Prefix"] = (
            headers.get("X-Forwarded-Prefix", "") + exchange.route.prefix
        )
    if not keep_host:
        headers.popall("Host", None)
    return headers


async def forward(
    exchange: Exchange, upstream: Upstream, waited: Callable[[], float], *, keep_host: bool = True
) -> web.StreamResponse:
    """Raises one of UPSTREAM_ERRORS or ClientGoneError. The answer may not have been sent yet."""
    request = exchange.request
    url = URL(upstream.base + exchange.route.target, encoded=True)
    headers = _request_headers(exchange, keep_host=keep_host)
    if request.headers.get("Upgrade", "").lower() == "websocket":
        return await _forward_websocket(exchange, upstream, url, headers, waited)
    body: Any = exchange.route.body
    if body is None and request.body_exists:
        await send_continue(request)
        body = request.content
    answer = await upstream.session.request(
        request.method, url, headers=headers, data=body, allow_redirects=False
    )
    return await _relay(exchange, answer, waited)


async def _relay(
    exchange: Exchange, answer: aiohttp.ClientResponse, waited: Callable[[], float]
) -> web.StreamResponse:
    try:
        headers = _end_to_end(answer.headers)
        headers.add("Server-Timing", server_timing(waited()))
        if answer.content.is_eof() and answer.content_length:
            whole = answer.content.read_nowait()
            if whole:  # it is all here, so it can go out in one write
                return web.Response(
                    status=answer.status, reason=answer.reason, headers=headers, body=whole
                )
        if answer.content_length is None:
            headers.setdefault("X-Accel-Buffering", "no")
        response = web.StreamResponse(status=answer.status, reason=answer.reason, headers=headers)
        exchange.begun = response
        await _to_client(response.prepare(exchange.request))
        while chunk := await answer.content.readany():
            await _to_client(response.write(chunk))
        return response
    finally:
        answer.release()  # closes the connection, unless the answer was read to its end


async def _to_client(write: Any) -> None:
    try:
        await write
    except ConnectionError:
        raise ClientGoneError from None


async def _forward_websocket(
    exchange: Exchange,
    upstream: Upstream,
    url: URL,
    headers: CIMultiDict[str],
    waited: Callable[[], float],
) -> web.StreamResponse:
    offered = ",".join(headers.getall("Sec-WebSocket-Protocol", ()))
    for name in ("Key", "Version", "Protocol", "Extensions"):
        headers.popall(f"Sec-WebSocket-{name}", None)
    try:
        far = await upstream.websockets.ws_connect(
            url,
            headers=headers,
            protocols=[word.strip() for word in offered.split(",") if word.strip()],
            autoping=False,
            max_msg_size=_LARGEST_FRAME,
            timeout=aiohttp.ClientWSTimeout(ws_close=1.0),
        )
    except NoUpgradeError as refusal:
        return await _relay(exchange, refusal.answer, waited)
    near = web.WebSocketResponse(
        protocols=[far.protocol] if far.protocol else (),
        autoping=False,
        compress=False,
        max_msg_size=_LARGEST_FRAME,
        timeout=1.0,
    )
    near.headers["Server-Timing"] = server_timing(waited())
    pumps: list[asyncio.Task[tuple[int, bytes]]] = []
    farewell = (int(aiohttp.WSCloseCode.GOING_AWAY), b"")
    try:
        await _to_client(near.prepare(exchange.request))
        exchange.begun = near
        pumps = [asyncio.create_task(_pump(*ends)) for ends in ((near, far), (far, near))]
        done, _ = await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
        farewell = done.pop().result()
    finally:
        ends = (near, far) if pumps else (far,)
        closing = (end.close(code=farewell[0], message=farewell[1]) for end in ends)
        await asyncio.gather(*closing, return_exceptions=True)
        for pump in pumps:
            pump.cancel()
    return near


async def _pump(source: Any, sink: Any) -> tuple[int, bytes]:
    """Copies messages until one end closes, and returns the code and reason to pass on."""
    senders = {
        WSMsgType.TEXT: sink.send_str,
        WSMsgType.BINARY: sink.send_bytes,
        WSMsgType.PING: sink.ping,
        WSMsgType.PONG: sink.pong,
    }
    try:
        while (message := await source.receive()).type in senders:
            await senders[message.type](message.data)
        if message.type is WSMsgType.CLOSE:
            return message.data or aiohttp.WSCloseCode.OK, (message.extra or "").encode()
    except ConnectionError:
        pass
    return aiohttp.WSCloseCode.GOING_AWAY, b""
