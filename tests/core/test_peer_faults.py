"""Random faults among simulated peers, in short storms that are each followed by a calm."""

import math
import random
from collections import Counter
from functools import partial

import pytest

from slotwise.model import ServiceSpec
from slotwise.scheduling.actions import START
from slotwise.scheduling.phases import STOPPED
from tests.harness.cluster import Cluster

FAULTS_A_STORM = 10
ABSENCE, NOTICE, CALM = 30.0, 10.0, 150.0
MOST = {"one": 1, "two": 2, "any": 0}


class Stormy(Cluster):
    """No request ever times out here, so one that is forgotten is still there after the calm."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        limits = {"max_concurrency": rng.choice([None, 1]), "queue_timeout": math.inf}
        listed = [ServiceSpec(name, max_copies=most, **limits) for name, most in MOST.items()]
        self.names = rng.choice([["one"], ["one"], ["one", "any"], [*MOST]])
        boxes = [listed] * rng.randint(2, 3) + [None] * (rng.random() < 0.25)
        self.troubled_until, self.heard_at, self.ends = 0.0, {}, Counter()
        terms = {"capacity": rng.randint(1, 2), "start": rng.choice([0.1, 3.0, 8.0])}
        super().__init__(*boxes, hop=rng.choice([0.002, 0.2]), **terms)

    def storm(self):
        """Of only some kinds, since a restart would often hide what another fault has left."""
        rng = self.rng
        kinds = self.a_cut, self.a_cut, self.a_delay, self.a_loss, self.a_freeze, self.a_restart
        kinds = rng.sample(kinds, rng.randint(1, 4))
        for _ in range(FAULTS_A_STORM):
            for _ in range(rng.randint(0, 2)):
                self.wait(rng.choice([0, 0.01, 0.1, 2]) * rng.random())
                if able := [n for n in self.living() if self.edges[n].frozen_until < self.now]:
                    request = (
                        self.now,
                        rng.choice(self.names),
                        rng.choice([0.1, 3]),
                        rng.choice(able),
                    )
                    ended = partial(self.note_end, len(self.journeys))
                    self.journeys.append(self.send(request, ended))
            self.wait(rng.choice([0.001, 0.1, 1]) * rng.random())
            seconds = rng.choice([0.1, 2, 6, 6, 45]) * rng.uniform(0.5, 1)
            self.troubled_until = max(self.troubled_until, self.now + seconds)
            rng.choice(kinds)(*rng.sample(range(len(self)), 2), seconds)

    def note_end(self, number, _):
        self.ends[number] += 1

    def living(self):
        return [number for number, edge in enumerate(self.edges) if edge.is_up]

    def wait(self, seconds):
        self.at(self.now + seconds)
        for edge in self.up.values():
            self.heard_at |= {(edge, peer): self.now for peer in edge.node.peers.by_edge.values()}

    def a_cut(self, one, other, seconds):
        for way in self.ways(one, other)[: self.rng.randint(1, 2)]:
            self.network.cut(way)
            self.network.after(seconds, partial(self.network.mend, way))

    def a_delay(self, one, other, seconds):
        delays, way = self.network.extra_delays, self.ways(one, other)[0]
        delays[way] = self.rng.uniform(0, 1.5)
        self.network.after(seconds, partial(delays.pop, way, None))

    def a_loss(self, one, other, _):
        self.network.lose(*self.ways(one, other)[0])

    def a_freeze(self, one, _, seconds):
        self.freeze(one, seconds)

    def a_restart(self, one, _, seconds):
        if self.edges[one].is_up and self.edges[one].frozen_until < self.now:
            self.restart(one, seconds)

    def running(self, name):
        services = {edge: edge.simulator.scheduler.by_name.get(name) for edge in self.up.values()}
        return [edge for edge, each in services.items() if each and each.first.phase is not STOPPED]

    def on_action(self, box, action):
        scheduler, name = box.scheduler, action.replica.spec.name
        assert (
            sum(each.size for each in scheduler.replicas if each.placed) <= scheduler.edge.capacity
        )
        if action.verb is not START or not (most := MOST.get(name)):
            return
        (edge,) = (each for each in self.up.values() if each.simulator is box)
        others = [each for each in self.running(name) if each is not edge]
        if self.now < self.troubled_until + NOTICE:
            others = [each for each in others if self.knows_of(edge, each, name)]
        assert len(others) < most, f"{edge.name} starts {name} at {self.now}"

    def knows_of(self, edge, other, name):
        """Whether it has heard of that copy, and hears its edge still or did a short while ago."""
        peer = edge.node.peers.by_url[other.name]
        is_recent = peer.is_up or self.now < self.heard_at.get((edge, peer), -math.inf) + ABSENCE
        state = peer.view and peer.view.states.get(name)
        return is_recent and state and state.phase is not STOPPED

    def check_after_calm(self):
        self.at(self.troubled_until + CALM)
        assert [self.ends[number] for number in range(len(self.journeys))] == [1] * len(
            self.journeys
        )
        assert all(each.runs <= 1 and (each.runs or each.refusal) for each in self.journeys)
        assert all(len(self.running(name)) <= most for name, most in MOST.items() if most)
        for node in (edge.node for edge in self.edges):
            assert not any(each.present for each in node.scheduler.replicas)
            assert not (node.entry.searches or node.callers.asked or node.callers.inside)
            assert all(peer.is_up and not peer.awaited_by for peer in node.peers.others)


ALL = pytest.param(range(10_000 // FAULTS_A_STORM), marks=pytest.mark.slow, id="10,000 faults")


@pytest.mark.parametrize("seeds", [pytest.param(range(250, 300), id="500 faults"), ALL])
def test_no_fault_loses_or_repeats_a_request_or_breaks_a_limit(seeds):
    outcomes = Counter()
    for seed in seeds:
        cluster = Stormy(seed)
        try:
            cluster.storm()
            cluster.check_after_calm()
        except AssertionError as error:
            raise AssertionError(f"seed {seed}") from error
        outcomes.update(
            each.refusal.code if each.refusal else "served" for each in cluster.journeys
        )
    print(dict(outcomes))
    assert outcomes["served"] > 0.6 * outcomes.total() > 4 * len(seeds)
