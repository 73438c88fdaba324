"""Simulated edges that share their slots, or stand alone. There may be only one."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from slotwise.clients.keys import UNNAMED, KeySpec
from slotwise.scheduling.causes import Cause
from slotwise.sessions import Cache, unheeded
from slotwise.sharing.agenda import Timeouts
from slotwise.sharing.leases import LeaseState
from slotwise.simulation.edge import Edge, Journey
from slotwise.simulation.network import Network
from slotwise.simulation.simulator import Result, Simulator, result_of
from slotwise.simulation.waits import Waits

Entry = tuple[float, str, float, int]
"""A request: its time, its service, its delivery time and the edge that it enters."""
ChoiceTable = Mapping[str, Mapping[str, float]]
"""By name: the services that would do, and how many times its delivery time each would take."""

_NO_PINGS = Timeouts(tick=math.inf)  # where nothing fails, they would only slow the run


class Group:
    """Call `feed` with the requests in order, in as many parts as suits, and then `finish`."""

    def __init__(
        self,
        simulators: Sequence[Simulator],
        hop: float | None,
        slowness: Sequence[float] = (),
        timeouts: Timeouts = _NO_PINGS,
    ) -> None:
        """With no `hop` the edges are alone. `slowness` multiplies each one's delivery times."""
        self.network, self._timeouts = Network(hop or 0.0), timeouts
        self._names = [f"edge-{number + 1}" for number in range(len(simulators))]
        self._is_sharing = hop is not None
        self.up: dict[str, Edge] = {}
        parts = zip(self._names, simulators, slowness or [1.0] * len(self), strict=True)
        self.edges = [self._boot(*each) for each in parts]
        """The latest boot of each edge."""
        self.choices: ChoiceTable = {}
        self._open = self._rejected = self._forwarded = self._turns = self._switches = 0
        self._served: dict[str, list[float]] = {}  # weight, count and latency
        names = dict.fromkeys(name for each in simulators for name in each.scheduler.edge.names)
        self._positions = {name: position for position, name in enumerate(names)}
        self._waits = Waits(list(names))

    def _boot(self, name: str, simulator: Simulator, slowness: float) -> Edge:
        edge = self.up[name] = Edge(
            name, simulator, slowness, self.network, self.up, self._timeouts
        )
        edge.boot([other for other in self._names if other != name and self._is_sharing])
        return edge

    def __len__(self) -> int:
        return len(self._names)

    @property
    def now(self) -> float:
        return self.network.now

    @property
    def next_at(self) -> float:
        return min([self.network.next_at, *(edge.next_at for edge in self.up.values())])

    def step(self, until: float = math.inf) -> bool:
        """The next thing that happens, unless that is after `until`."""
        network = self.network
        at, step = network.next_at, network.step
        for edge in self.up.values():
            if (own := edge.next_at) <= at:
                at, step = own, edge.step
        if at > until:
            return False
        network.now = max(at, network.now)
        step()
        return True

    # Faults, beside the network's own. They are noticed only with finite `timeouts`.

    def freeze(self, number: int, seconds: float) -> None:
        """The edge does nothing for so long. What is sent to it waits."""
        edge = self.edges[number]
        edge.frozen_until = max(edge.frozen_until, self.now + seconds)
        for way in ((other, edge.name) for other in self._names):
            self.network.cut(way)
            self.network.after(seconds, partial(self.network.mend, way))

    def restart(self, number: int, seconds: float) -> None:
        """An edge that is up is killed with its services, and boots again after so long."""

        def boot() -> None:
            self.edges[number] = self._boot(
                old.name, old.simulator.rebooted(self.now), old.slowness
            )

        (old := self.up.pop(self._names[number])).kill()
        self.network.after(seconds, boot)

    # Requests.

    def feed(self, requests: Iterable[Entry]) -> None:
        for request in requests:
            while self.step(request[0]):
                pass
            self.send(request, unheeded)

    def send(
        self,
        request: Entry,
        answered: Callable[[float], None],
        client: str = "",
        *,
        any_edge: bool = True,
        cache: Cache | None = None,
        key: KeySpec = UNNAMED,
    ) -> Journey:
        """For a request that comes no later than `next_at`, at an edge that is up and not frozen.

        Without `any_edge` it is routed as an app's request is, and not as a model's.
        """
        began, service, duration, entry = request
        self.network.now, edge = began, self.edges[entry]
        if (choice := self.choices.get(service)) is not None:
            service = edge.node.router.choices.pick(
                [*filter(key.may_use, choice)] or [*choice], client and f"{service} {client}", began
            )
            duration *= choice[service]
            cache = cache and (cache[0], cache[1] * choice[service])

        def ended(journey: Journey) -> None:
            self._open -= 1
            self._rejected += journey.refusal is not None
            answered(self.now)
            if journey.refusal is None:
                self._count(service, journey, edge, self.now - began)

        self._waits.fold()
        self._open += 1
        journey = Journey(duration, cache, ended)
        if key.may_use(service):
            edge.enter(LeaseState(service, began, client, key), journey, any_edge=any_edge)
        else:
            journey.end(Cause.NOT_ALLOWED.refusal(service))
        return journey

    def _count(self, service: str, journey: Journey, entry: Edge, latency: float) -> None:
        host = journey.served_by or entry
        weight = host.simulator.scheduler.by_name[service].spec.weight
        totals = self._served.setdefault(service, [weight, 0, 0.0])
        totals[1] += 1
        totals[2] += latency
        self._waits.fresh.append(latency - journey.duration * host.slowness)
        self._waits.whose.append(self._positions[service])
        self._forwarded += host is not entry
        self._turns += journey.has_switched is not None
        self._switches += bool(journey.has_switched)

    def finish(self) -> Result:
        while self._open:
            self.step()
        simulators = [edge.simulator for edge in self.edges]
        served = [[1.0, 0, 0], *self._served.values()]
        result = result_of(simulators, self._waits, served, self._rejected)
        forwarded = self._forwarded / max(result.served, 1)
        return replace(result, forwarded=forwarded, switched=self._switches / max(self._turns, 1))
