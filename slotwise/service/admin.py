"""The admin port that both programs have: /metrics, /healthz and /readyz."""

import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.registry import Collector

from slotwise.service.credentials import Secrets, presented_secret

_OPEN_PATHS = ("/healthz", "/readyz")  # for orchestrators' probes; they say nothing else
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def admin_app(
    collector: Collector, unready: Callable[[], str | None], readers: Secrets | None
) -> web.Application:
    """`unready` gives the reason, if there is one. `readers` guards all but the probes."""
    registry = CollectorRegistry()
    registry.register(collector)
    ProcessCollector(registry=registry)

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if readers is not None and request.path not in _OPEN_PATHS:
            secret = presented_secret(request.headers.get("Authorization", ""))
            if not readers.accept(secret):
                raise web.HTTPUnauthorized(
                    text="give the reader token, as a bearer token or as the password\n",
                    headers={"WWW-Authenticate": 'Basic realm="Slotwise"'},
                )
        return await handler(request)

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=generate_latest(registry), headers={"Content-Type": _METRICS_TYPE})

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        reason = unready()
        return web.Response(status=503 if reason else 200, text=f"{reason or 'ok'}\n")

    app = web.Application(middlewares=[guard])
    app.add_routes([web.get(f"/{route.__name__}", route) for route in (metrics, healthz, readyz)])
    return app


@asynccontextmanager
async def serving(
    app: web.Application, listener: socket.socket, tls: ssl.SSLContext | None
) -> AsyncIterator[None]:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener, ssl_context=tls).start()
        yield
    finally:
        await runner.cleanup()
