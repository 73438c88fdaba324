"""Finds out who made each call and which service it is for, and takes it there."""

from collections.abc import Awaitable
from functools import partial
from time import monotonic
from typing import Any, cast

import grpc
from google.protobuf.message import DecodeError
from grpc_health.v1.health_pb2 import HealthCheckRequest

from edge_agent.front.client_hash import MARKS, hash_of
from edge_agent.front.keys import key_headers
from edge_agent.front.proxies import TrustedProxies
from edge_agent.front.routing import Route, unknown_service
from edge_agent.grpc import health, reflection
from edge_agent.grpc.call import Call, Context
from edge_agent.grpc.proxy import Proxy
from edge_agent.grpc.routing import Routes, unnamed
from edge_agent.grpc.statuses import Status, refusing
from edge_agent.http.replies import HttpError
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.transport.conversation import Conversation
from edge_agent.turns.runtime import Runtime
from slotwise.daemon.credentials import Secrets
from slotwise.scheduling.phases import RUNNING


class GrpcFront(grpc.GenericRpcHandler):
    def __init__(self, runtime: Runtime, api_keys: Secrets) -> None:
        self._runtime = runtime
        self.configure(api_keys)

    def configure(self, api_keys: Secrets) -> None:
        """From the edge file that the runtime now has."""
        self._api_keys, self._routes = api_keys, Routes(self._runtime.config.services)
        self._proxies = TrustedProxies(self._runtime.config.trusted_proxies)

    def service(self, handler_call_details: grpc.HandlerCallDetails) -> Any:
        handle = partial(self._handle, handler_call_details.method)
        return grpc.stream_stream_rpc_method_handler(handle)

    async def _handle(self, method: str, _: object, context: Context) -> None:
        call = Call(method, context)
        try:
            call.end(await self._answer(call))
        except HttpError as error:
            call.end(refusing(error.code, str(error)))
        except DecodeError:
            call.end(refusing("bad_request", f"its message is not one for {method}"))

    async def _answer(self, call: Call) -> Status:
        call.check_metadata()
        if not self._proxies.trusts(call.stamp.address.encode()):
            call.drop_claims()
        try:
            name = self._routes.named(call)
        except HttpError:
            self._check_key(call)  # a stranger is not told which names there are
            raise
        if call.method.startswith(health.METHODS) and not self._is_woken_by_checks(name):
            return await self._check_health(call, name)
        self._check_key(call)
        if call.method in reflection.METHODS:
            pass_on = partial(self._pass_on, call)
            return await reflection.answer(self._routes, call, name, self._running, pass_on)
        if name is None:
            grpc_service = call.method.removeprefix("/").partition("/")[0]
            if (name := self._routes.grpc_services.get(grpc_service)) is None:
                raise unnamed(grpc_service)
        return await self._pass_on(call, name)

    def _running(self) -> list[str]:
        services = self._runtime.scheduler.by_name
        return [
            name for name in self._routes.directory.listed if services[name].first.phase is RUNNING
        ]

    def _pass_on(self, call: Call, name: str) -> Awaitable[Status]:
        if name not in (directory := self._routes.directory).listed:
            raise unknown_service(name)
        if directory.passive and directory.is_passive(Route(name, call.method.encode())):
            return self._pass_by(call, name)
        return self._take_turn(call, name)

    def _check_key(self, call: Call) -> None:
        if self._api_keys:
            offered = (call.headers.get(name, "") for name in ("authorization", "x-api-key"))
            call.withheld.update(key_headers(self._api_keys, *offered))

    def _is_woken_by_checks(self, name: str | None) -> bool:
        """By `passive_paths: []`."""
        config = self._runtime.config.services.get(name or "")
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
            if name := self._routes.directory.names.get(subject):
                subject = ""
            elif (name := self._routes.grpc_services.get(subject)) is None:
                raise unknown_service(subject)
        return await health.answer(self._runtime, call, name, subject)

    async def _list_health(self, call: Call, name: str | None) -> Status:
        """Only a service that runs can list its parts. A server may lack that method anyway."""
        self._check_key(call)
        if name is None or self._runtime.scheduler.by_name[name].first.phase is not RUNNING:
            return refusing("not_found", f"{call.method[:200]} starts no service; use Check")
        return await self._pass_by(call, name)

    async def _pass_by(self, call: Call, name: str) -> Status:
        """A passive method, which neither wakes its service nor counts."""
        service = self._runtime.scheduler.by_name[name].first
        if service.phase is not RUNNING:
            why = f"it is {service.phase.value}, and a passive method does not start it"
            return refusing("passive", f"{name}: {why}")
        try:
            driver = cast(ServedDriver, self._runtime.running[service])
            return await call.relay(driver, Conversation(lull=0.0))
        except ConnectionError as error:
            return refusing("crashed", f"{name}: {error}")

    def _take_turn(self, call: Call, name: str) -> Awaitable[Status]:
        runtime, client = self._runtime, ""
        if runtime.config.access_log:
            marks = (call.headers.get(mark.decode(), "") for mark in MARKS)
            client = hash_of(map(str.encode, (call.stamp.address, *marks)))
        ticket = runtime.submit(runtime.scheduler.by_name[name].first, monotonic(), client)
        return Proxy(runtime, ticket, call).run()
