"""Passes a WebSocket through, message by message."""

import asyncio
from collections.abc import Callable
from typing import Any

import aiohttp
from aiohttp import WSMsgType, web
from multidict import CIMultiDict
from yarl import URL

from edge_agent.http.exchange import Exchange, end_to_end, server_timing, stream, to_client
from edge_agent.http.upstream import NoUpgradeError, Upstream

_LARGEST_FRAME = 32 * 2**20


async def forward_websocket(
    exchange: Exchange, upstream: Upstream, headers: CIMultiDict[str], waited: Callable[[], float]
) -> web.StreamResponse:
    offered = ",".join(headers.getall("Sec-WebSocket-Protocol", ()))
    for name in ("Key", "Version", "Protocol", "Extensions"):
        headers.popall(f"Sec-WebSocket-{name}", None)
    try:
        far = await upstream.websockets.ws_connect(
            URL(upstream.base + exchange.route.target, encoded=True),
            headers=headers,
            protocols=[word.strip() for word in offered.split(",") if word.strip()],
            autoping=False,
            max_msg_size=_LARGEST_FRAME,
            timeout=aiohttp.ClientWSTimeout(ws_close=1.0),
        )
    except NoUpgradeError as refusal:
        async with refusal.answer as answer:
            kept = end_to_end(answer.headers.copy())
            return await stream(
                exchange, answer.status, answer.reason, kept, answer.content.readany
            )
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
        await to_client(near.prepare(exchange.request))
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
