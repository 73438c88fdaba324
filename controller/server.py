"""Puts a controller together."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from controller.dashboard import dashboard_routes
from controller.directory import Directory
from controller.errors import ActiveErrors
from controller.fleet import Fleet
from controller.forwarder import Forwarder
from controller.metrics import scrape
from controller.rpc.access import Access
from controller.rpc.agents import AgentService
from controller.rpc.certificates import Certificates
from controller.rpc.queries import query_handlers
from controller.settings import Settings
from controller.stores import open_store
from slotwise.config.values import Address
from slotwise.daemon.admin import admin_app, serving
from slotwise.daemon.credentials import all_of, check_tls
from slotwise.daemon.logs import fields
from slotwise.daemon.ports import listen, reachable
from slotwise.daemon.tasks import background
from slotwise.errors import InputError, SlotwiseError
from slotwise.policies import check_policy
from slotwise.v1 import agent_pb2_grpc
from slotwise.wire.channels import SERVER_OPTIONS, Identity

log = logging.getLogger(__name__)

_SERVICES = [f"slotwise.v1.{name}Service" for name in ("Agent", "Operator", "Placement")]


class Running(NamedTuple):
    address: Address
    admin: Address
    fleet: Fleet
    prepare: Callable[[Settings], Callable[[], None]]
    """Checks new tokens and certificates, and returns what puts them all in force."""


@asynccontextmanager
async def run_controller(settings: Settings) -> AsyncIterator[Running]:
    """Serves until the block ends, and then checkpoints every edge."""
    errors = ActiveErrors()
    access = Access(settings, errors)
    _check(settings, access)
    check_tls(settings.tls_cert, settings.tls_key, settings.tls_ca)
    tls = Certificates(settings) if settings.tls_cert else None
    async with AsyncExitStack() as stack:
        admin_socket, admin = listen(settings.admin)
        stack.callback(admin_socket.close)
        # An interceptor costs every call, so there is none where it has nothing to refuse.
        server = grpc.aio.server(options=SERVER_OPTIONS, interceptors=[access] * access.guarded)
        address = _bind(server, settings.listen, tls)

        store = await asyncio.to_thread(open_store, settings.store, settings.etcd_identity)
        stack.push_async_callback(asyncio.to_thread, store.close)
        fleet = Fleet(store, settings, str(settings.advertise or reachable(address)), errors)
        await fleet.open()
        stack.push_async_callback(fleet.close)
        forwarder = Forwarder(_peer_identity(settings), errors)
        stack.push_async_callback(forwarder.close)
        directory, agents = Directory(fleet, forwarder), AgentService(fleet, access)
        healthy = health.aio.HealthServicer()

        server.add_generic_rpc_handlers(query_handlers(directory))
        agent_pb2_grpc.add_AgentServiceServicer_to_server(agents, server)  # type: ignore[arg-type]
        health_pb2_grpc.add_HealthServicer_to_server(healthy, server)
        listed = [*_SERVICES, health.SERVICE_NAME, reflection.SERVICE_NAME]
        reflection.enable_server_reflection(listed, server)

        async def report_health() -> None:
            status, last = health_pb2.HealthCheckResponse, None
            while True:
                if problem := store.problem():
                    errors.note("store", "", f"no agent can join: {problem}", lasting=True)
                else:
                    errors.clear("store", "", "agents can join again")
                if (now := status.NOT_SERVING if problem else status.SERVING) != last:
                    for name in ("", *_SERVICES):
                        await healthy.set(name, last := now)
                await asyncio.sleep(1)

        def prepare(new: Settings) -> Callable[[], None]:
            steps = [access.prepare(new), store.prepare(new.etcd_identity)]
            steps += [forwarder.prepare(_peer_identity(new)), *(tls.prepare(new) if tls else ())]
            return all_of(steps)

        chores = (fleet.keep_checkpoints(), fleet.keep_scanning(), report_health())
        await stack.enter_async_context(background(*chores))
        await server.start()
        stack.push_async_callback(agents.close)
        stack.push_async_callback(server.stop, 0.2)

        app = admin_app(store.problem, access.may_read, lambda: scrape(fleet))
        app.add_routes(dashboard_routes(directory))
        await stack.enter_async_context(
            serving(app, admin_socket, tls.admin.context if tls else None)
        )
        log.info(
            "controller ready: gRPC on %s, dashboard on %s://%s, policy %s, store %s",
            *(address, "https" if settings.tls_cert else "http", admin),
            *(settings.policy, settings.store),
            extra=fields(event="controller_ready", listen=address.port, admin=admin.port),
        )
        yield Running(address, admin, fleet, prepare)


def _check(settings: Settings, access: Access) -> None:
    if (check_policy(settings.policy) == "whittle") != bool(settings.truths):
        raise InputError("--policy whittle and --true-rates go together")
    if settings.mutual_tls and not (settings.tls_cert and settings.tls_ca):
        raise InputError("--mutual-tls needs --tls-cert, --tls-key and --tls-ca")
    if settings.insecure:
        return
    for address, guarded, remedy in (
        (settings.listen, access.guarded, "tokens or mutual TLS"),
        (settings.admin, access.has_tokens, "a reader token"),
    ):
        if not address.is_loopback and not guarded:
            raise InputError(f"{address} is open to the network: set {remedy}, or give --insecure")


def _bind(server: grpc.aio.Server, address: Address, tls: Certificates | None) -> Address:
    # gRPC would not say why a port cannot be had.
    listen(address)[0].close()
    try:
        if tls is None:
            return address._replace(port=server.add_insecure_port(str(address)))
        return address._replace(port=server.add_secure_port(str(address), tls.credentials))
    except RuntimeError:
        raise SlotwiseError(f"cannot listen on {address}") from None


def _peer_identity(settings: Settings) -> Identity:
    """How this controller appears to the others when it passes a query on."""
    token = next(iter((*settings.reader_tokens, *settings.operator_tokens)), None)
    if not settings.tls_cert:
        return Identity(token)
    return Identity(token, settings.tls_ca, settings.tls_cert, settings.tls_key)
