"""The operator's routes."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any

from aiohttp import web
from google.protobuf.json_format import MessageToDict

from edge_agent.admin import operations, overrides
from edge_agent.admin.orders import GroupOrders, OrderResult
from edge_agent.admin.queries import check_keys, duration_in
from edge_agent.admin.tail import Tail
from edge_agent.admission.admission import Admission
from edge_agent.front.pages import link_to
from edge_agent.http.replies import HttpError
from edge_agent.runtime.runtime import Runtime
from edge_agent.status.edge import EdgeStatus
from edge_agent.status.service import ServiceStatus
from slotwise.config.values import Address
from slotwise.daemon.pages import HEADERS, page_routes
from slotwise.daemon.tasks import paced
from slotwise.errors import SlotwiseError, suggestion
from slotwise.scheduling.phases import RUNNING

Reload = Callable[[], Awaitable[list[str]]]
"""Rereads the edge file and returns its warnings, or raises SlotwiseError."""

_SHOWN = 200
_TEXT = {"Content-Type": "text/plain; charset=utf-8"}
_FOLLOW_SECONDS = 0.1
_as_json = partial(
    MessageToDict, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
)


class AdminRoutes:
    def __init__(
        self,
        runtime: Runtime,
        status: EdgeStatus,
        admission: Admission,
        orders: GroupOrders,
        scheme: str,
        port: int,
        own_address: Callable[[str], Address | None],
        reload: Reload | None,
    ) -> None:
        """The scheme and the port are those for requests. A service may have its `own_address`."""
        self._status, self._own_address, self._reread = status, own_address, reload
        self._runtime, self._admission, self._orders = runtime, admission, orders
        self._scheme, self._port = scheme, port
        overrides.restore_cordon(runtime)
        overrides.restore_bars(runtime)

    def routes(self) -> list[web.RouteDef]:
        return [
            *page_routes("edge_agent.admin"),
            web.get("/services", self._list),
            web.post("/services/{name:.+}/warm", self._warm),
            web.post("/services/{name:.+}/unload", self._unload),
            web.post("/unload", self._unload),
            web.post("/reload", self._reload),
            web.post("/cordon", self._set_cordon),
            web.post("/uncordon", self._set_cordon),
            web.get("/services/{name:.+}/logs", self._logs),
        ]

    def _name(self, request: web.Request, *, in_group: bool = False) -> str:
        word, directory = request.match_info["name"], self._admission.directory
        known = directory.listed if in_group else self._runtime.config.services
        if (name := directory.names.get(word, "")) in known:
            return name
        if name:
            hint = "; a peer has, which `warm` and `unload` reach with --group"
        elif directory.names.get(word.rpartition("#")[0]) in known:
            hint = "; only `logs` takes one copy"
        else:
            hint = suggestion(word, known)
        who = "the group shares" if in_group else "this edge has"
        raise HttpError(404, "model_not_found", f"{who} no service called {word[:200]!r}{hint}")

    def _url(self, name: str, host: str) -> str:
        """The service's URL, for a client that knows this edge as `host`."""
        edge, scheme = self._runtime.config, self._scheme
        config = edge.services[name]
        address = self._own_address(name)
        if address is None and config.protocol == "grpc":
            address = self._own_address("")
        if address is None:
            base = edge.url or f"{scheme}://{host}:{self._port}"
            return link_to(name, config, f"{base}/", f"{scheme}:", f":{self._port}")
        where = f"{host}:{address.port}" if address.is_wildcard else str(address)
        if config.is_http:
            return f"{scheme}://{where}/"
        return f"{scheme if config.protocol == 'grpc' else 'tcp'}://{where}"

    def _describe(self, service: ServiceStatus, host: str) -> dict[str, Any]:
        config, outcomes = self._status.config.services[service.name], service.outcomes()
        return {
            "name": service.name,
            "description": config.description,
            "phase": service.phase_in_words,
            "devices": service.devices,
            "queued": service.queued,
            "in_service": service.in_service,
            "copies": list(map(_as_json, service.copies())),
            "unloaded_for_seconds": outcomes.unloaded_for_seconds,
            "start_seconds": service.start_seconds / service.starts if service.starts else None,
            "always_there": config.always_there,
            "protocol": config.protocol,
            "url": self._url(service.name, host),
            "outcomes": _as_json(outcomes) if service.has_outcomes else None,
        }

    async def _list(self, request: web.Request) -> web.Response:
        status, word = self._status, request.query.get("match", "").lower()
        names = [name for name in status.config.services if word in name.lower()]
        if len(names) > _SHOWN:
            names.sort(key=status.notable().__contains__, reverse=True)
        host = request.url.host_subcomponent or ""
        report = {
            "edge": status.config.name,
            "capacity": status.spec.capacity,
            "used": status.used,
            "in_megabytes": status.spec.in_megabytes,
            "memory": _as_json(status.memory()),
            "count": len(names),
            "front_door": not status.config.services,
            "cordoned": status.is_cordoned,
            "overview": _as_json(status.overview.describe(monotonic(), for_operator=True)),
            "peers": list(map(_as_json, status.cluster.peers())),
            "placed": status.placed(),
            "devices": list(map(_as_json, status.devices())),
            "timeline": status.timeline(word),
            "decisions": status.decisions(),
            "services": [self._describe(status.service(name), host) for name in names[:_SHOWN]],
        }
        return web.json_response(report, headers=HEADERS)

    async def _warm(self, request: web.Request) -> web.Response:
        runtime, in_group, began = self._runtime, _is_set(request, "group"), monotonic()
        name, edge, phase = self._name(request, in_group=in_group), runtime.config.name, RUNNING
        if in_group:
            edge = await self._orders.warm(name)
        else:
            await operations.warm(runtime, runtime.scheduler.by_name[name])
            phase = self._status.service(name).phase
        report = {"service": name, "edge": edge, "phase": phase.value}
        return web.json_response(report | {"seconds": monotonic() - began}, headers=HEADERS)

    async def _unload(self, request: web.Request) -> web.Response:
        check_keys(request, "for", "group")
        seconds = duration_in(request)
        in_group = _is_set(request, "group")
        name = self._name(request, in_group=in_group) if "name" in request.match_info else None
        if in_group:
            report = _in_all(await self._orders.unload(name, seconds))
        else:
            services = operations.unloadable(self._runtime, name)
            done = await operations.unload(self._runtime, services, seconds)
            report = {"unloaded": list(done.unloaded), "starting_again": list(done.starting_again)}
        return web.json_response(report | {"for_seconds": seconds}, headers=HEADERS)

    async def _reload(self, request: web.Request) -> web.Response:
        if self._reread is None or self._runtime.scheduler.closing:
            raise HttpError(503, "not_reloaded", "the agent is stopping, or has no edge file")
        try:
            warnings = await asyncio.shield(self._reread())
        except SlotwiseError as error:
            message = f"not reloaded, so nothing changes: {error}"
            raise HttpError(400, "not_reloaded", message) from None
        config = self._runtime.config
        report = {"edge": config.name, "services": len(config.services), "warnings": warnings}
        return web.json_response(report, headers=HEADERS)

    async def _set_cordon(self, request: web.Request) -> web.Response:
        status, cordoned = self._status, request.path == "/cordon"
        overrides.set_cordon(self._runtime, cordoned=cordoned)
        own = [n async for n in paced(status.config.services) if status.cluster.is_only_here(n)]
        report = {
            "edge": status.config.name,
            "cordoned": cordoned,
            "in_service": sum(service.in_service for service in status.active()),
            "only_here": own[:_SHOWN],
        }
        return web.json_response(report, headers=HEADERS)

    async def _logs(self, request: web.Request) -> web.StreamResponse:
        tail, follows = self._tail(request), _is_set(request, "follow")
        response, wants_body = web.StreamResponse(headers=HEADERS | _TEXT), request.method != "HEAD"
        with suppress(ConnectionError):
            await response.prepare(request)
            while wants_body and request.transport and not request.transport.is_closing():
                if text := tail.read():
                    await response.write(text.encode())
                if not follows or (self._runtime.scheduler.closing and not self._runtime.running):
                    break
                await asyncio.sleep(_FOLLOW_SECONDS)
        return response

    def _tail(self, request: web.Request) -> Tail:
        """The output of a service, or of one of its replicas, as in `chat#2`."""
        word, names = request.match_info["name"], self._admission.directory.names
        by_name, scrollbacks = self._runtime.scheduler.by_name, self._runtime.supervisor.scrollbacks
        stem, _, number = word.rpartition("#")
        if word in names or names.get(stem) not in self._runtime.config.services:
            return Tail(by_name[self._name(request)].replicas, scrollbacks)
        replicas = by_name[names[stem]].replicas
        if chosen := [each for each in replicas if str(each.number) == number]:
            return Tail(chosen, scrollbacks)
        why = f"{stem} has no copy {number[:20]!r}; the highest here is {len(replicas)}"
        raise HttpError(404, "model_not_found", why)


def _is_set(request: web.Request, flag: str) -> bool:
    return request.query.get(flag, "false") not in ("false", "0")


def _in_all(results: Mapping[str, OrderResult]) -> dict[str, Any]:
    return {
        "unloaded": sorted({name for each in results.values() for name in each.unloaded}),
        "starting_again": sorted({n for each in results.values() for n in each.starting_again}),
        "edges": {edge: list(each.unloaded) for edge, each in results.items() if not each.status},
        "failed": {edge: each.message for edge, each in results.items() if each.status},
    }
