"""The admin port that both programs have: /metrics, /healthz and /readyz."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager, closing, suppress

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from slotwise.config.values import Address
from slotwise.daemon.credentials import presented_secret
from slotwise.daemon.hosts import OwnHosts

_OPEN_PATHS = ("/healthz", "/readyz")  # for orchestrators' probes; they say nothing else
_OWN_HOSTS = web.AppKey[Callable[[], OwnHosts]]("own_hosts")
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def admin_app(
    unready: Callable[[], str | None],
    may_read: Callable[[str], bool],
    more_metrics: Callable[[], Iterable[str]] = tuple,
    own_guard: Sequence[web.RouteDef] = (),
) -> web.Application:
    """The admin routes. `unready` says why the program is not ready, if it is not. `may_read`
    guards every route but the probes and those in `own_guard`."""
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)

    guarded = {route.handler for route in own_guard}

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        secret = presented_secret(request.headers.get("Authorization", ""))
        exempt = request.path in _OPEN_PATHS or request.match_info.handler in guarded
        if not exempt and not may_read(secret):
            raise web.HTTPUnauthorized(
                text="give the reader token, as a bearer token or as the password\n",
                headers={"WWW-Authenticate": 'Basic realm="Slotwise"'},
            )
        host, own_hosts = request.headers.get("Host"), request.app.get(_OWN_HOSTS)
        if not exempt and host and own_hosts and may_read("") and host not in own_hosts():
            ways = "use its address or `localhost`, or set a reader token"
            raise web.HTTPForbidden(text=f"{host[:100]!r} is not a name of this port; {ways}\n")
        return await handler(request)

    async def metrics(request: web.Request) -> web.StreamResponse:
        """Requests share this loop, so it never has it for long."""
        response = web.StreamResponse(headers={"Content-Type": _METRICS_TYPE})
        text = generate_latest(registry)
        with suppress(ConnectionError):
            await response.prepare(request)
            if request.method != "HEAD":
                await response.write(text)
                for piece in more_metrics():
                    await response.write(piece.encode())
                    await asyncio.sleep(0)
        return response

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        reason = unready()
        return web.Response(status=503 if reason else 200, text=f"{reason or 'ok'}\n")

    app = web.Application(middlewares=[guard])
    app.add_routes([web.get(f"/{route.__name__}", route) for route in (metrics, healthz, readyz)])
    app.add_routes(own_guard)
    return app


@asynccontextmanager
async def running(
    app: web.Application,
    listener: socket.socket,
    own_hosts: Callable[[], OwnHosts] = OwnHosts,
) -> AsyncIterator[web.Server]:
    """Yields what makes the protocol for each of the listener's connections.

    On loopback and with no token, the port answers only under its `own_hosts`.
    """
    if Address(*listener.getsockname()[:2]).is_loopback:
        app[_OWN_HOSTS] = own_hosts
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        assert runner.server is not None
        yield runner.server
    finally:
        await runner.cleanup()


@asynccontextmanager
async def serving(
    app: web.Application, listener: socket.socket, tls: ssl.SSLContext | None
) -> AsyncIterator[None]:
    async with running(app, listener) as protocol:
        loop = asyncio.get_running_loop()
        with closing(await loop.create_server(protocol, sock=listener, ssl=tls)):
            yield
