"""The operator's routes."""

import asyncio
import codecs
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from time import monotonic
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler
from google.protobuf.json_format import MessageToDict

from edge_agent.front.front import Front
from edge_agent.front.pages import link_to
from edge_agent.http.replies import HttpError
from edge_agent.operating import hands
from edge_agent.services.drivers.output import Place
from edge_agent.turns.runtime import Runtime
from slotwise.config.values import parse_duration
from slotwise.daemon.pages import HEADERS, page_routes
from slotwise.errors import InputError, suggestion
from slotwise.scheduling.services import Service

_SHOWN = 200
_ASKS = {"WWW-Authenticate": 'Basic realm="Slotwise"'}
_FOLLOW_SECONDS = 0.1
_as_json = partial(
    MessageToDict, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
)


class Operating:
    def __init__(self, runtime: Runtime, front: Front, scheme: str, port: int) -> None:
        """The scheme and the port are those for requests."""
        self._runtime, self._front, self._scheme, self._port = runtime, front, scheme, port

    def routes(self, guard: Callable[[web.Request], None]) -> list[web.RouteDef]:
        def guarded(handler: Handler) -> Handler:
            @wraps(handler)
            async def handle(request: web.Request) -> web.StreamResponse:
                try:
                    guard(request)
                    return await handler(request)
                except HttpError as refusal:
                    asks = _ASKS if refusal.status == 401 else {}
                    error = {"error": {"message": str(refusal), "code": refusal.code}}
                    return web.json_response(error, status=refusal.status, headers=HEADERS | asks)

            return handle

        plain = [
            *page_routes("edge_agent.operating"),
            web.get("/services", self._list),
            web.post("/services/{name:.+}/warm", self._warm),
            web.post("/services/{name:.+}/unload", self._unload),
            web.post("/unload", self._unload),
            web.get("/services/{name:.+}/logs", self._logs),
        ]
        return [web.route(each.method, each.path, guarded(each.handler)) for each in plain]

    def _service(self, request: web.Request) -> Service:
        word, services = request.match_info["name"], self._runtime.config.services
        if (name := self._front.directory.names.get(word, "")) in services:
            return self._runtime.scheduler.by_name[name]
        message = f"this edge has no service called {word[:200]!r}{suggestion(word, services)}"
        raise HttpError(404, "model_not_found", message)

    def _describe(self, service: Service, host: str) -> dict[str, Any]:
        runtime, name = self._runtime, service.spec.name
        config, counts = runtime.config.services[name], runtime.counts
        base = runtime.config.url or f"{self._scheme}://{host}:{self._port}"
        link = link_to(name, config, f"{base}/", f"{self._scheme}:", f":{self._port}")
        barred_until = runtime.scheduler.orders.barred_until(service)
        return {
            "name": name,
            "description": config.description,
            "phase": service.phase.value,
            "devices": runtime.supervisor.devices_of(service),
            "queued": len(service.queue),
            "in_service": len(service.serving),
            "unloaded_for_seconds": max(barred_until - monotonic(), 0.0),
            "always_there": config.always_there,
            "url": link,
            "outcomes": _as_json(counts.describe(service)) if counts.knows(service) else None,
        }

    async def _list(self, request: web.Request) -> web.Response:
        runtime, word = self._runtime, request.query.get("match", "").lower()
        services = [
            runtime.scheduler.by_name[n] for n in runtime.config.services if word in n.lower()
        ]
        count, ledger = len(services), runtime.scheduler.ledger
        if count > _SHOWN:
            services.sort(key=lambda each: not (each.failures or each.placed or each.present))
        host = request.url.host_subcomponent or ""
        report = {
            "edge": runtime.config.name,
            "capacity": runtime.config.total_capacity,
            "used": runtime.config.total_capacity - sum(ledger.free.values()),
            "count": count,
            "services": [self._describe(each, host) for each in services[:_SHOWN]],
        }
        return web.json_response(report, headers=HEADERS)

    async def _warm(self, request: web.Request) -> web.Response:
        service, began = self._service(request), monotonic()
        await hands.warm(self._runtime, service)
        report = {"service": service.spec.name, "phase": service.phase.value}
        return web.json_response(report | {"seconds": monotonic() - began}, headers=HEADERS)

    async def _unload(self, request: web.Request) -> web.Response:
        runtime, configs = self._runtime, self._runtime.config.services
        if unknown := set(request.query) - {"for"}:
            raise HttpError(
                400, "bad_request", f"{min(unknown)[:40]!r} is not known; there is `for`"
            )
        try:
            seconds = parse_duration(request.query.get("for", 0))
        except InputError as error:
            raise HttpError(400, "bad_request", f"for: {error}") from None
        services = [runtime.scheduler.by_name[n] for n, c in configs.items() if not c.always_there]
        if "name" in request.match_info:
            if (service := self._service(request)) not in services:
                message = f"{service.spec.name} is always there, so the agent cannot stop it"
                raise HttpError(409, "always_there", message)
            services = [service]
        stopped = [each.spec.name for each in services if each in runtime.running]
        await hands.unload(runtime, services, seconds)
        again = [s.spec.name for s in services if s.placed or s in runtime.scheduler.line.standings]
        report = {"unloaded": stopped, "for_seconds": seconds, "starting_again": again}
        return web.json_response(report, headers=HEADERS)

    async def _logs(self, request: web.Request) -> web.StreamResponse:
        scrollback = self._runtime.supervisor.scrollbacks[self._service(request)]
        follows = request.query.get("follow", "false") not in ("false", "0")
        response = web.StreamResponse(
            headers=HEADERS | {"Content-Type": "text/plain; charset=utf-8"}
        )
        place, decode = Place(), codecs.getincrementaldecoder("utf-8")("replace").decode
        with suppress(ConnectionError):
            await response.prepare(request)
            while (
                request.method != "HEAD"
                and request.transport
                and not request.transport.is_closing()
            ):
                data, place = scrollback.since(place)
                if data:
                    await response.write(decode(data).encode())
                if not follows or self._has_ended():
                    break
                await asyncio.sleep(_FOLLOW_SECONDS)
        return response

    def _has_ended(self) -> bool:
        return self._runtime.scheduler.closing and not self._runtime.running
