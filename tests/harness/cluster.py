"""Simulated peers that keep a transcript of what their replicas and requests did."""

from itertools import permutations

from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.scheduling.actions import START, STOP
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.sharing.agenda import Timeouts
from slotwise.simulation.group import Group
from slotwise.simulation.simulator import Simulator


class Cluster(Group):
    """Edges are given by their numbers, from 0. Each has `services`, or is a front door."""

    def __init__(self, *services, capacity=1, start=2.0, hop=0.01, **keys):
        cluster, self.told, self.journeys = self, [], []

        class Box(Simulator):
            def carry_out(self, actions):
                super().carry_out(actions)
                for action in actions:
                    if action.verb in (START, STOP):
                        cluster.on_action(self, action)

        def box(listed):
            specs = [ServiceSpec(n, **keys) if isinstance(n, str) else n for n in listed or ["-"]]
            return Box(EdgeSpec(capacity, tuple(specs)), [start] * len(specs), IndexPolicy())

        super().__init__(list(map(box, services)), hop, timeouts=Timeouts())

    def on_action(self, box, action):
        number = [edge.simulator for edge in self.edges].index(box)
        self._tell(f"{number} {action.verb.value}s {action.replica.label}")

    def _tell(self, line):
        self.told.append(f"{self.now:.0f} s: {line}")

    def at(self, time):
        while self.step(time):
            pass
        self.network.now = time
        return self

    def ask(self, entry, service, seconds=0.1, **options):
        def ended(_):
            host = journey.served_by and int(journey.served_by.name[-1]) - 1
            self._tell(
                f"{journey.refusal.code}: {journey.refusal}"
                if journey.refusal
                else f"{host} has served {entry}"
            )

        journey = None
        self.journeys.append(
            journey := self.send((self.now, service, seconds, entry), later(self, ended), **options)
        )
        return journey

    def ways(self, *numbers):
        """Between these edges, both ways."""
        return list(permutations((self.edges[number].name for number in numbers), 2))

    def cut(self, *numbers):
        for way in self.ways(*numbers):
            self.network.cut(way)

    def mend(self, *numbers):
        for way in self.ways(*numbers):
            self.network.mend(way)

    def replica(self, number, service):
        return self.edges[number].simulator.scheduler.by_name[service].first

    def warm(self, number, service):
        edge = self.edges[number]
        edge.apply(edge.simulator.scheduler.warm(self.replica(number, service), self.now))

    def peer(self, number, other):
        return self.edges[number].node.peers.by_url[self.edges[other].name]


def later(cluster, tell):
    """A request may end before `send` has returned it."""
    return lambda now: cluster.network.after(0, lambda: tell(now))
