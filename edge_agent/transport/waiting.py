"""Waiting on a socket that has no transport."""

import asyncio
import socket
import ssl

from edge_agent.transport.sockets import IN, NOT_YET, OUT, Watch


async def ready(own: socket.socket, events: int, seconds: float | None = None) -> bool:
    """Whether it has one of these events, or is BROKEN, within this time."""
    loop = asyncio.get_running_loop()
    news: asyncio.Future[bool] = loop.create_future()

    def tell(found: int) -> None:
        if not news.done():
            news.set_result(bool(found))

    watch = Watch(own, events, tell)
    timer = None if seconds is None else loop.call_later(seconds, tell, 0)
    try:
        return await news
    finally:
        watch.abort()
        if timer is not None:
            timer.cancel()


async def receive(own: socket.socket, most: int, flags: int = 0) -> bytes:
    """Nothing at the end. Raises OSError."""
    while True:
        try:
            return own.recv(most, flags)
        except NOT_YET:
            await ready(own, IN)


async def send_all(own: socket.socket, data: bytes) -> None:
    """Raises OSError."""
    left = memoryview(data)
    while left:
        try:
            left = left[own.send(left) :]
        except NOT_YET:
            await ready(own, OUT)


async def shake_hands(own: ssl.SSLSocket, seconds: float) -> ssl.SSLSocket:
    """Raises OSError, and then it is closed."""
    try:
        async with asyncio.timeout(seconds):
            while True:
                try:
                    own.do_handshake()
                    return own
                except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as wish:
                    await ready(own, IN if wish.errno == ssl.SSL_ERROR_WANT_READ else OUT)
    except BaseException:
        own.close()
        raise
