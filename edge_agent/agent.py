"""Puts an agent together."""

import asyncio
import logging
import math
import uuid
from collections.abc import AsyncIterator, Callable, Sequence, Set
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field
from functools import partial

from aiohttp import web

from edge_agent.admin import guard
from edge_agent.admin.orders import GroupOrders
from edge_agent.admin.requests import RequestRoutes
from edge_agent.admin.routes import AdminRoutes, Reload
from edge_agent.admission.admission import Admission
from edge_agent.admission.directory import Directory
from edge_agent.admission.keys import ApiKeys
from edge_agent.front.dispatch import Dispatcher
from edge_agent.front.front import Front
from edge_agent.grpc.front import GrpcFront
from edge_agent.grpc.gate import Gate
from edge_agent.http.exchange import Exchange
from edge_agent.http.server import Server
from edge_agent.link import Link
from edge_agent.memory.watch import MemoryWatch
from edge_agent.metrics import scrape
from edge_agent.models.api import ModelApi
from edge_agent.models.metadata import MetadataCache
from edge_agent.models.taps import Taps
from edge_agent.ollama.api import OllamaApi
from edge_agent.peers.group import Group
from edge_agent.peers.trust import Trust
from edge_agent.ports import Ports
from edge_agent.reporter import Reporter
from edge_agent.runtime.access_log import AccessLog
from edge_agent.runtime.runtime import Runtime
from edge_agent.services.drivers.factory import Drivers, Orchestrator
from edge_agent.status.edge import EdgeStatus
from edge_agent.tcp.front import TcpFront
from edge_agent.tcp.wyoming import Wyoming
from edge_agent.transport.listener import Listener
from edge_agent.transport.openings import serve_http
from edge_agent.transport.sockets import poller
from edge_agent.transport.splice import Splice, deliver
from slotwise.config.edge import EdgeConfig, Security
from slotwise.config.values import Address
from slotwise.daemon.admin import admin_app, running
from slotwise.daemon.credentials import Secrets, ServerTls, all_of, read_secrets
from slotwise.daemon.logs import fields
from slotwise.daemon.ports import listen, reachable
from slotwise.daemon.tasks import background
from slotwise.errors import InputError
from slotwise.limits import MAX_SERVICES
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.sharing.agenda import Timeouts
from slotwise.wire.channels import Identity

log = logging.getLogger(__name__)

_FIXED_KEYS = (
    "name",
    "listen",
    "admin",
    "url",
    "controllers",
    "embedded",
    "access_log",
    "prompt_store",
    "kubernetes",
)
_TIMEOUTS = Timeouts()
_DOORS = ("listen", "admin", "embedded", "kubernetes")
"""To seem to have changed one of these would leave a port open, or a workload within reach."""


class Credentials:
    """The certificate of the agent's ports, and the tokens of the admin port."""

    def __init__(self, security: Security) -> None:
        cert, key = security.tls_cert, security.tls_key
        self._tls = [ServerTls(cert, key), ServerTls(cert, key, ["h2"])] if cert else []
        self.context = self._tls[0].context if cert else None
        self.grpc_context = self._tls[1].context if cert else None
        self._readers, self._operators = _tokens(security)

    def may_read(self, secret: str) -> bool:
        return not self._readers or self._readers.accept(secret) or self._operators.accept(secret)

    def check_operator(self, config: EdgeConfig, request: web.Request) -> None:
        guard.check(request, config, self._operators, self._readers)

    def prepare(self, security: Security) -> list[Callable[[], None]]:
        """Raises InputError."""
        if bool(security.tls_cert) != bool(self._tls):
            raise InputError("TLS is turned on or off only at a restart, so restart the agent")
        tokens = _tokens(security)
        steps = [each.prepare(security.tls_cert, security.tls_key) for each in self._tls]

        def adopt() -> None:
            self._readers, self._operators = tokens

        return [*steps, adopt]


@dataclass(slots=True)
class Agent:
    address: Address
    admin: Address
    runtime: Runtime
    front: Front
    server: Server
    link: Link
    drivers: Drivers
    credentials: Credentials
    group: Group
    status: EdgeStatus = field(kw_only=True)
    admission: Admission = field(kw_only=True)
    metadata: MetadataCache = field(kw_only=True)
    ports: Ports = field(kw_only=True)
    grpc: GrpcFront = field(kw_only=True)
    hurry: asyncio.Event = field(default_factory=asyncio.Event)
    """Set it to cut a shutdown short."""

    async def reload(
        self, config: EdgeConfig, identity: Identity | None = None, replaced: Set[str] = frozenset()
    ) -> list[str]:
        """Takes a new edge file and its secrets, and returns warnings; or raises, and does not.

        The `replaced` services have new files, and restart even if their keys are the same.
        """
        runtime, old, warnings = self.runtime, self.runtime.config, []
        if len({*runtime.scheduler.by_name, *config.services}) > MAX_SERVICES:
            raise InputError(f"over {MAX_SERVICES:,} services since the agent started; restart it")
        if fixed := [key for key in _FIXED_KEYS if getattr(config, key) != getattr(old, key)]:
            warnings.append(f"a change to {', '.join(fixed)} takes effect only at a restart")
            if any(key in _DOORS for key in fixed):
                raise InputError(f"{warnings[0]}, so restart the agent")
            config = config.model_copy(update={key: getattr(old, key) for key in fixed})
        api_keys, trust = ApiKeys(config, self.admission.keys), Trust(config)
        if old.security.api_keys_file and not api_keys:
            warnings.append("the edge no longer has API keys, so anyone who reaches it may use it")
        for warning in (warnings := warnings + api_keys.warnings):
            log.warning("%s", warning)
        steps = self.credentials.prepare(config.security)
        if identity is not None:
            steps.append(self.link.prepare(identity))
        await self.drivers.prepare(config)
        await runtime.memory.prepare(config)
        restart = await asyncio.to_thread(_launched_otherwise, old, config)
        directory = await asyncio.to_thread(Directory, config.services)
        self.ports.configure(config)  # the last step that can fail
        all_of(steps)()
        runtime.reload(config, restart | replaced)
        self.admission.configure(api_keys, directory)
        for part in (self.front, self.grpc):
            part.configure()
        self.group.configure(trust)
        self.metadata.configure()
        runtime.flush()
        await self.link.renew()
        await runtime.supervisor.take_over(config.services.keys() - old.services.keys())
        log.info("reloaded: %d services", len(config.services), extra=fields(event="reloaded"))
        return warnings


def _launched_otherwise(old: EdgeConfig, new: EdgeConfig) -> set[str]:
    was = old.services
    return {n for n, each in new.services.items() if n in was and was[n].launch() != each.launch()}


def _tokens(security: Security) -> tuple[Secrets, Secrets]:
    """The readers' and the operators'."""
    return (
        Secrets(read_secrets(security.reader_token_file, "SLOTWISE_READER_TOKEN")),
        Secrets(read_secrets(security.operator_token_file, "SLOTWISE_OPERATOR_TOKEN")),
    )


async def _stop_listening(server: Server, group: Group) -> None:
    """To close the port on a peer's request that is on its way would lose that."""
    await group.await_granted()
    server.stop_listening()


async def _finish_answers(
    edge: EdgeSpec, server: Server, splices: set[Splice], hurry: asyncio.Event
) -> None:
    """Answers from origins and peers, and those that slow clients read, end as in a drain."""
    listed = [each for each in edge.services if not each.retired]
    specs = listed or [ServiceSpec("")]  # a front door has the defaults
    patience = max(1.0, *(each.drain_timeout for each in specs))
    cuts_work = all(each.cuts_work for each in specs)
    await asyncio.gather(
        server.close(patience, hurry, cuts_work=cuts_work),
        deliver(splices, patience if cuts_work else math.inf, hurry),
    )


@asynccontextmanager
async def run_agent(
    config: EdgeConfig,
    controllers: Sequence[Address],
    identity: Identity,
    seed: int | None = None,
    reload: Reload | None = None,
    timeouts: Timeouts = _TIMEOUTS,
    orchestrator: Orchestrator | None = None,
) -> AsyncIterator[Agent]:
    """Serves until the block ends. Then it drains, stops the services, and reports."""
    credentials, boot_id = Credentials(config.security), uuid.uuid4().hex
    tls, trust, api_keys = credentials.context, Trust(config), ApiKeys(config)
    async with AsyncExitStack() as stack:
        # The ports come first: they are what shows that no agent of this edge is still running.
        front_socket, address = listen(config.listen)
        stack.callback(front_socket.close)
        admin_socket, admin = listen(config.admin)
        stack.callback(admin_socket.close)
        ports = stack.enter_context(closing(Ports()))
        ports.configure(config)
        poller()
        drivers = Drivers(config.name, boot_id, seed, orchestrator)
        stack.push_async_callback(drivers.close)
        await drivers.prepare(config)
        await drivers.stop_leftovers(config)

        access_log = AccessLog(config.access_log) if config.access_log else None
        if access_log is not None:
            stack.push_async_callback(access_log.flush)
            await stack.enter_async_context(background(access_log.keep_writing()))
        memory = MemoryWatch(config.name)
        stack.push_async_callback(memory.close)
        await memory.prepare(config)
        runtime = Runtime(config, drivers, memory, boot_id, timeouts, access_log)
        stack.callback(runtime.close)
        stack.push_async_callback(runtime.prompts.close)
        admission, orders, metadata = (
            Admission(runtime, api_keys),
            GroupOrders(runtime),
            MetadataCache(runtime),
        )
        stack.push_async_callback(metadata.close)
        group = Group(runtime, trust, orders.obey, admission.learn_names)
        dispatcher = Dispatcher(admission, Taps(runtime, metadata).tap_for)
        stack.callback(dispatcher.close)
        front = Front(admission, dispatcher, group.takes_call)
        status = EdgeStatus(runtime)
        models = ModelApi(runtime, admission, front, metadata, orders, status)
        ollama = OllamaApi(admission, front, models, metadata, status)
        stack.push_async_callback(ollama.close)
        stack.push_async_callback(models.answering.close)
        splices: set[Splice] = set()
        grpc, wyoming = GrpcFront(admission), Wyoming(admission, splices)
        gate = Gate(grpc, credentials.grpc_context, config.max_body, splices)
        stack.push_async_callback(gate.close)
        stack.push_async_callback(wyoming.close)
        scheme = "https" if tls else "http"
        url = config.url or f"{scheme}://{reachable(address)}"
        reporter = Reporter(runtime, status)
        urls = url, f"{scheme}://{reachable(admin)}"
        link = Link(runtime, [str(c) for c in controllers], identity, boot_id, urls, reporter)

        def handler(of_port: Callable[[], str]) -> Callable[[Exchange], None]:
            return partial(front.handle, partial(front.route, ollama.route, of_port))

        server = Server(handler(str), tls)
        admin_routes = AdminRoutes(
            runtime, status, admission, orders, scheme, address.port, ports.address_of, reload
        )
        parts = (runtime, front, server, link, drivers, credentials, group)
        agent = Agent(
            address,
            admin,
            *parts,
            status=status,
            admission=admission,
            metadata=metadata,
            ports=ports,
            grpc=grpc,
        )

        def unready() -> str | None:
            return "shutting down" if runtime.scheduler.closing else None

        request_routes = RequestRoutes(runtime, admission)
        check = partial(credentials.check_operator, config)
        by_hand = guard.guarded([*admin_routes.routes(), *request_routes.routes()], check)
        app = admin_app(unready, credentials.may_read, partial(scrape, status, link), by_hand)
        admin_server = running(app, admin_socket, lambda: front.hosts)
        for_admin = partial(serve_http, await stack.enter_async_context(admin_server), tls)
        stack.enter_context(closing(Listener(admin_socket, for_admin)))
        await runtime.supervisor.take_over(config.services)
        link.open()
        stack.push_async_callback(link.close, agent.hurry)

        metadata.configure()
        group.configure(trust)
        stack.push_async_callback(group.close)
        await server.listen(front_socket)
        ports.serve(
            {
                "http": lambda service, own: server.adopt(handler(service), own),
                "grpc": gate.serve,
                "tcp": TcpFront(admission, splices, front.check_opening).serve,
                "wyoming": wyoming.serve,
            }
        )
        runtime.carry_out([])  # sets the timer that starts the pinned services
        holds = f"{len(config.services)} services in capacity {runtime.capacity_in_words}"
        log.info(
            "edge %s ready: %s, requests on %s://%s, admin on %s://%s",
            *(config.name, "a front door" if config.is_a_front_door else holds),
            *(scheme, address, scheme, admin),
            extra=fields(event="agent_ready", listen=address.port, admin=admin.port),
        )
        try:
            yield agent
        finally:
            log.info("draining; signal again to stop at once", extra=fields(event="draining"))
            ports.close()
            async with background(_stop_listening(server, group)):
                await runtime.shut_down(agent.hurry)
            server.stop_listening()
            group.stop_hosting()
            async with background(gate.take_no_more_calls()):
                await _finish_answers(runtime.scheduler.edge, server, splices, agent.hurry)
