"""Controllers and agents inside the test's own process, on real sockets. They start at once."""

import asyncio
import uuid
from contextlib import AsyncExitStack, closing
from time import monotonic

import aiohttp
from yarl import URL

from benchmarks.ports import free_port
from controller.server import run_controller
from controller.settings import Settings
from edge_agent.agent import run_agent
from slotwise.config.edge import load_edge
from slotwise.config.values import Address
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.sharing.agenda import Timeouts
from slotwise.v1 import agent_pb2, agent_pb2_grpc, placement_pb2_grpc
from slotwise.wire.channels import Identity, open_channel
from slotwise.wire.hello import encode_hello
from tests.harness.programs import metric, until, write_edge
from tests.harness.protocols import ask, speaking

ANY_PORT = Address("127.0.0.1", 0)


class Live(AsyncExitStack):
    def __init__(self, folder, protocol="http"):
        """Unless it is HTTP, all the services of its edges are made to speak this protocol."""
        super().__init__()
        self.folder, self.protocol = folder, protocol
        self.timeouts = Timeouts()
        """Of the edges that are started from now on."""

    async def controller(self, **settings):
        settings.setdefault("store", str(self.folder / f"{uuid.uuid4().hex}.db"))
        settings = Settings(**{"listen": ANY_PORT, "admin": ANY_PORT} | settings)
        return await self.enter_async_context(run_controller(settings))

    async def http(self, **options):
        options = {"auto_decompress": False, "cookie_jar": aiohttp.DummyCookieJar()} | options
        connector = aiohttp.TCPConnector(limit=0)
        return await self.enter_async_context(aiohttp.ClientSession(connector=connector, **options))

    async def edge(
        self, services, *, controller=None, identity=None, connect=True, drains=False, **keys
    ):
        address = controller or (await self.controller()).address
        config = _load(self.folder, self.protocol, services, keys)
        agent = await self.enter_async_context(
            run_agent(config, [address], identity or Identity(), 1, timeouts=self.timeouts)
        )
        if not drains:
            self.callback(agent.hurry.set)
        if connect:
            await until(lambda: agent.link.connected)
        return Edge(agent, await self.http(), self.folder, keys, self.protocol)

    async def group(self, *each, controller=None, **keys):
        """Edges that share, called box-0 and so on. Each is given as its services."""
        controller = controller or (await self.controller()).address
        ports = [free_port() for _ in each]
        keys = {"peers": [f"http://127.0.0.1:{port}" for port in ports]} | keys
        edges = []
        for number, (port, services) in enumerate(zip(ports, each, strict=True)):
            own = {"name": f"box-{number}", "listen": f"127.0.0.1:{port}"}
            edges.append(await self.edge(services, controller=controller, **own | keys))
        for edge in edges:
            await edge.hears(len(edges) - 1)
            await until(edge.finds_peers_near)
        return edges

    async def channel(self, controller, identity=None):
        tls = identity.tls() if identity else None
        return await self.enter_async_context(open_channel(str(controller.address), tls))

    async def queries(self, controller):
        return placement_pb2_grpc.PlacementServiceStub(await self.channel(controller))

    async def stream(self, controller, *arguments, identity=None, **keys):
        """An agent's stream, driven by hand, with its hello sent."""
        stub = agent_pb2_grpc.AgentServiceStub(await self.channel(controller, identity))
        stream = stub.Connect(metadata=identity.metadata if identity else ())
        try:
            await stream.write(agent_pb2.ConnectRequest(hello=hello(*arguments, **keys)))
        except asyncio.InvalidStateError:
            await stream.read()  # raises the reason
        return stream


def _load(folder, protocol, services, keys):
    services = {name: speaking(protocol, service) for name, service in services.items()}
    return load_edge(write_edge(folder / "edge.yaml", services, **keys))


def hello(edge="edge", names=("a", "b"), boot="boot", attempt=1, pauses=True):
    specs = tuple(ServiceSpec(name, pauses=pauses) for name in names)
    message = encode_hello(EdgeSpec(1, specs), [0.0] * len(specs))
    message.edge, message.boot_id, message.attempt = edge, boot, attempt
    return message


def report(uptime, arrivals, **columns):
    """Every request was delivered in 0.2 s, unless `columns` says otherwise."""
    busy, none = [0.2 * count for count in arrivals], [0] * len(arrivals)
    usual = {"services": range(len(arrivals)), "arrivals": arrivals, "deliveries": arrivals}
    usual |= {
        "service_seconds": busy,
        "latency_seconds": busy,
        "starts": none,
        "start_seconds": none,
    }
    totals = agent_pb2.RunningTotals(**usual | columns)
    return agent_pb2.ConnectRequest(report=agent_pb2.Report(uptime_seconds=uptime, totals=totals))


class Edge:
    def __init__(self, agent, http, folder, keys, protocol):
        self._protocol = protocol
        self.agent, self.http, self._folder, self._keys = agent, http, folder, keys
        self.url, self.node = f"http://{agent.address}", agent.runtime.node
        self._writers = []  # a collected one would close its connection

    @property
    def peers(self):
        return self.node.peers.others

    def service(self, name):
        return self.agent.runtime.scheduler.by_name[name]

    def replica(self, name):
        return self.service(name).first

    def outcomes(self, name):
        return self.agent.status.service(name).outcomes()

    async def reaches(self, name, phase):
        await until(lambda: self.replica(name).phase.value == phase)

    async def holds(self, name, requests):
        await until(lambda: self.replica(name).present == requests)

    async def hears(self, peers):
        await until(lambda: len(self.node.router.views) == 1 + peers)

    def finds_peers_near(self):
        """A loop that is busy booting makes the first hops seem long, and traffic measures anew."""
        self.node.watch_peers(monotonic())
        self.agent.runtime.flush()
        return all(view.hop < 0.02 for view in self.node.router.views.values())

    async def knows(self, edge, name, phase):
        views = self.node.router.views
        await until(
            lambda: name in views[edge].held and views[edge].held[name].phase.value == phase
        )

    def open(self, path, method="GET", **options):
        url = URL(self.url + path, encoded=True)
        return self.http.request(method, url, allow_redirects=False, **options)

    async def ask(self, path, method="GET", **options):
        """The answer, with its body read."""
        async with self.open(path, method, **options) as answer:
            answer.body = await answer.read()
            return answer

    async def connect(self, data, **options):
        reader, writer = await asyncio.open_connection(*self.agent.address, **options)
        self._writers.append(writer)
        writer.write(data)
        return reader, writer

    async def raw(self, data, **options):
        """All that comes back before the agent closes the connection."""
        reader, writer = await self.connect(data, **options)
        with closing(writer):
            return await reader.read()

    def address(self, service=""):
        """Of its own port, or else of `grpc_listen`."""
        return self.agent.ports.address_of(service)

    def send(self, service, path="", **options):
        config = self.agent.runtime.config.services.get(service)
        if config and not config.is_http and self.address(service):
            asking = ask(config.protocol, self.address(service), path, **options)
            return asyncio.ensure_future(asking)
        return asyncio.ensure_future(self.ask(f"/upstream/{service}/{path}", **options))

    async def get(self, service, path="", **options):
        answer = await self.send(service, path, **options)
        assert answer.status == 200, answer.body
        return await answer.json()

    async def metrics(self):
        async with self.http.get(f"http://{self.agent.admin}/metrics") as answer:
            return await answer.text()

    async def metric(self, name, **labels):
        return metric(await self.metrics(), name, **labels)

    async def reload(self, services, **keys):
        return await self.agent.reload(
            _load(self._folder, self._protocol, services, self._keys | keys)
        )
