"""Finds out who made each call and which service it is for, and takes it there."""

from collections.abc import Awaitable
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from grpc_health.v1.health_pb2 import HealthCheckRequest

from edge_agent.admission.admission import Admission
from edge_agent.admission.carrier import Intent
from edge_agent.admission.directory import unknown_service
from edge_agent.admission.keys import wrong_key
from edge_agent.grpc import health, reflection
from edge_agent.grpc.call import Call, Context, Status, refusing
from edge_agent.grpc.proxy import Proxy
from edge_agent.grpc.routing import Routes, unnamed
from slotwise.clients.keys import UNNAMED
from slotwise.refusals import Refusal


class GrpcFront(grpc.GenericRpcHandler):
    def __init__(self, admission: Admission) -> None:
        self._admission = admission
        self.configure()

    def configure(self) -> None:
        """From the edge file that admission now has."""
        self._known: dict[frozenset[str] | None, Routes] = {}

    def _routes(self, call: Call) -> Routes:
        """To a key, the services that it may not use do not exist."""
        if (key := call.key).services not in self._known:
            services = self._admission.config.services.items()
            self._known[key.services] = Routes({n: s for n, s in services if key.may_use(n)})
        return self._known[key.services]

    def service(self, handler_call_details: grpc.HandlerCallDetails) -> Any:
        handle = partial(self._handle, handler_call_details.method)
        return grpc.stream_stream_rpc_method_handler(handle)

    async def _handle(self, method: str, _: object, context: Context) -> None:
        call = Call(method, context)
        call.id = self._admission.id_for(call.id)
        try:
            call.end(await self._answer(call))
        except Refusal as error:
            call.end(refusing(error))
        except DecodeError:
            call.end(refusing(Refusal("bad_request", f"its message is not one for {method}")))

    async def _answer(self, call: Call) -> Status:
        call.check_metadata()
        if not self._admission.proxies.trusts(call.stamp.address.encode()):
            call.drop_forwarding_headers()
        self._read_key(call)
        try:
            name = self._routes(call).named(call)
        except Refusal:
            self._check_key(call)  # a stranger is not told which names there are
            raise
        if call.method.startswith(health.METHODS) and not self._is_woken_by_checks(name):
            return await self._check_health(call, name)
        self._check_key(call)
        if call.method in reflection.METHODS:
            running, pass_on = partial(self._running, call), partial(self._pass_on, call)
            return await reflection.answer(self._routes(call), call, name, running, pass_on)
        if name is None:
            grpc_service = call.method.removeprefix("/").partition("/")[0]
            if (name := self._routes(call).grpc_services.get(grpc_service)) is None:
                raise unnamed(grpc_service)
        return await self._pass_on(call, name)

    def _running(self, call: Call) -> list[str]:
        return [
            n for n in self._routes(call).directory.listed if self._admission.presence(n).is_running
        ]

    def _pass_on(self, call: Call, name: str, intent: Intent = Intent.NORMAL) -> Awaitable[Status]:
        admission, directory = self._admission, self._routes(call).directory
        if name not in directory.listed:
            raise unknown_service(name)
        if directory.passive and directory.is_passive(name, call.method.encode()):
            intent = Intent.PASSIVE
        lease = admission.acquire(name, call.client, intent, call.key, call.id)
        lease.method, lease.target = b"gRPC", call.method.encode(errors="replace")
        return Proxy(lease, call).run()

    def _read_key(self, call: Call) -> None:
        if self._admission.has_keys:
            offered = (call.headers.get(name, "") for name in ("authorization", "x-api-key"))
            key, held = self._admission.keys.find(*offered)
            call.key, call.lacks_key = key or UNNAMED, key is None
            call.withheld.update(held)

    def _check_key(self, call: Call) -> None:
        if call.lacks_key:
            raise wrong_key()

    def _is_woken_by_checks(self, name: str | None) -> bool:
        """By `passive_paths: []`."""
        config = self._admission.config.services.get(name or "")
        return bool(
            config and "passive_paths" in config.model_fields_set and not config.passive_paths
        )

    async def _check_health(self, call: Call, name: str | None) -> Status:
        """That of the edge itself needs no key, as on the request port."""
        if call.method not in (health.CHECK, health.WATCH):
            return await self._list_health(call, name)
        subject = HealthCheckRequest.FromString(await call.read() or b"").service
        if name or subject:
            self._check_key(call)
        if name is None and subject:
            if name := self._routes(call).directory.names.get(subject):
                subject = ""
            elif (name := self._routes(call).grpc_services.get(subject)) is None:
                raise unknown_service(subject)
        return await health.answer(self._admission, call, name, subject)

    async def _list_health(self, call: Call, name: str | None) -> Status:
        """Only a service that runs can list its parts. A server may lack that method anyway."""
        self._check_key(call)
        if name is None or not self._admission.presence(name).is_running:
            raise Refusal("not_found", f"{call.method[:200]} starts no service; use Check")
        return await self._pass_on(call, name, Intent.PASSIVE)
