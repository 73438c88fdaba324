"""The router, driven by the simulator of several edges."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.scheduling.baselines import BASELINES
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.phases import STARTING
from slotwise.sharing.cluster import rank_of
from slotwise.sharing.publisher import Publisher
from slotwise.sharing.router import Router
from slotwise.sharing.routing import Routing
from slotwise.sharing.updates import EdgeView, ReplicaState, Update
from slotwise.simulation.compare import Peers, simulate_peers
from slotwise.simulation.group import Group
from slotwise.simulation.simulator import Simulator
from slotwise.wire.peers import dated, decode_reply, encode
from slotwise.workload.poisson import steady
from slotwise.workload.scenarios import poisson_scenario


def box(names="abcdef", capacity=1, start=5.0, **spec):
    edge = EdgeSpec(capacity, tuple(ServiceSpec(name, **spec) for name in names))
    return Simulator(edge, [start] * len(names), IndexPolicy())


def run(boxes, requests, hop=0.01, slowness=()):
    group = Group(boxes, hop, slowness)
    group.feed(sorted(requests))
    return group.finish()


def served(simulator):
    return {s.spec.name: s.deliveries for s in simulator.scheduler.replicas if s.deliveries}


def test_misses_at_once_at_every_edge_start_each_service_once_and_evict_nothing():
    boxes = [box() for _ in range(4)]
    result = run(boxes, [(1.0, name, 30.0, entry) for name in "abcd" for entry in range(4)])
    assert sorted(len(served(each)) for each in boxes) == [1, 1, 1, 1]
    assert (result.starts, result.forwarded) == (4, 0.75)
    assert 5 < result.mean_wait_seconds < 5.3


def test_a_forwarded_request_waits_one_hop_more():
    boxes = [box("a", pinned=True, start=0), box("b")]
    result = run(boxes, [(1.0, "a", 1.0, 0), (5.0, "a", 1.0, 1)], hop=0.4)
    assert (result.mean_wait_seconds, result.forwarded) == (pytest.approx(0.2), 0.5)


def test_a_miss_takes_the_slot_that_is_worth_least():
    boxes = [box("ac"), box("bc")]
    requests = [(t, "a", 0.1, 0) for t in range(0, 200, 2)] + [(150.0, "b", 0.1, 0)]
    run(boxes, [*requests, (191.0, "c", 0.1, 0)])
    assert [served(each) for each in boxes] == [{"a": 100}, {"b": 1, "c": 1}]


def test_a_second_copy_starts_only_when_the_first_is_saturated():
    for gap, copies in ((2.0, 1), (0.6, 2)):
        boxes = [box("a", max_concurrency=1) for _ in range(2)]
        result = run(
            boxes, [(0.0, "a", 1.0, 0)] + [(10 + n * gap, "a", 1.0, 0) for n in range(200)]
        )
        assert result.starts == copies and result.p99_wait_seconds < 15


def test_a_request_does_not_wait_behind_one_that_is_far_longer_than_the_usual():
    requests = [(10.0 + n, "a", 0.01, 0) for n in range(20)]
    requests += [(40.0, "a", 600.0, 0), (41.0, "a", 0.01, 0)]
    result = run([box("a", max_concurrency=1) for _ in range(2)], requests)
    assert result.starts == 2 and result.p99_wait_seconds < 15


def test_an_edge_that_starts_slowly_is_used_less():
    boxes = [box("a", start=start, idle_timeout=1) for start in (20.0, 2.0, 20.0)]
    run(boxes, [(100.0 * n, "a", 1.0, n % 3) for n in range(30)])
    assert served(boxes[1])["a"] >= 27


def test_a_busy_service_gets_a_copy_of_its_own_where_the_hops_would_cost_more_than_a_start():
    for hop, copies in ((0.001, 1), (1.0, 2)):
        requests = [(0.0, "a", 0.1, 0)] + [(10 + n / 2, "a", 0.1, n % 2) for n in range(400)]
        result = run([box("a"), box("a")], requests, hop)
        assert result.starts == copies and result.mean_wait_seconds < 0.1


def scenario():
    edge = EdgeSpec(2, tuple(ServiceSpec(f"s{n}") for n in range(8)))
    rates = steady({f"s{n}": 0.3 / (n + 1) for n in range(8)})
    return poisson_scenario(edge, rates, 800, [1.0] * 8, [4.0] * 8)


@pytest.mark.slow
def test_sharing_pays_when_the_hop_is_short_and_costs_nothing_when_it_is_long():
    def after_the_peers_have_met(seed):
        return ((times + 30, *rest) for times, *rest in scenario().requests(seed))

    later = replace(scenario(), requests=after_the_peers_have_met)
    alone, near, far = (
        simulate_peers(later, Peers(3, hop), "ucb-whittle", 1) for hop in (None, 0.01, 4.1)
    )
    assert near.mean_wait_seconds < 0.4 * alone.mean_wait_seconds
    assert far.mean_wait_seconds <= alone.mean_wait_seconds
    assert alone.forwarded == 0 and alone.served == near.served == far.served


def random_edge(rng):
    devices = tuple((f"d{n}", int(rng.integers(2, 4))) for n in range(rng.integers(1, 3)))
    specs = []
    for name in rng.permutation(list("abcdef"))[: rng.integers(1, 7)]:
        target = rng.choice(["stop", "stop", "pause", "sleep"])
        spec = ServiceSpec(
            str(name), int(rng.integers(1, 3)), pauses=target == "pause", sleeps=target == "sleep"
        )
        limits = {"max_concurrency": rng.choice([None, 1, 3]), "max_queue": rng.choice([2, 99])}
        specs.append(replace(spec, queue_timeout=rng.choice([3, 600]), max_wait=10, **limits))
    edge = EdgeSpec(sum(n for _, n in devices), tuple(specs), devices=devices, sleep_capacity=2)
    policy = rng.choice([IndexPolicy, IndexPolicy, *BASELINES.values()])
    return Simulator(edge, rng.choice([0, 0.5, 4], len(specs)).tolist(), policy())


@settings(max_examples=30)
@given(st.integers(0, 2**32))
def test_among_any_edges_each_request_ends_once_and_counts_once(seed):
    rng = np.random.default_rng(seed)
    boxes = [random_edge(rng) for _ in range(rng.integers(2, 5))]
    names = sorted({name for each in boxes for name in each.scheduler.by_name})
    times = np.cumsum(rng.exponential(1, 80) * rng.choice([0, 0.01, 1], 80)).tolist()
    requests = [
        (t, str(rng.choice(names)), rng.exponential(1), rng.integers(len(boxes))) for t in times
    ]
    result = run(boxes, requests, rng.choice([0.0, 0.01, 2.0]))
    services = [service for each in boxes for service in each.scheduler.services]
    assert result.served + result.rejected == 80
    assert sum(service.first.deliveries for service in services) == result.served
    assert sum(service.arrivals for service in services) == 80
    assert not any(service.first.present for service in services)


def test_news_over_the_wire_adds_up_to_the_edges_own_picture():
    rng = np.random.default_rng(5)
    simulator, heard = box(capacity=2, sleeps=True), EdgeView("edge")
    publisher = Publisher("edge", simulator.scheduler)
    for now in np.cumsum(rng.exponential(2, 100)).tolist():
        simulator.feed([(now, int(rng.integers(6)), 1.0)])
        if (update := publisher.update(now)) is not None:
            heard.apply(decode_reply(encode(dated(update, {}, {}, now)), now + 1000))
        assert heard.specs == publisher.view.specs
        for service in simulator.scheduler.replicas:
            if (state := heard.states.get(service.spec.name)) is None:
                assert not service.service.arrivals
                continue
            assert (state.phase, state.present) == (service.phase, service.present)
            own = publisher.view.states[service.spec.name]
            assert state.loss(now + 1030) == pytest.approx(own.loss(now + 30), rel=1e-5, abs=1e-30)
    assert publisher.update(now + 3600) is None


def test_an_edge_forecasts_a_service_from_the_requests_that_its_peers_served():
    boxes = [box("a"), box("a")]
    times = np.cumsum(np.random.default_rng(1).exponential(2, 300)).tolist()
    run(boxes, [(at, "a", 0.1, 0) for at in times], hop=0.001)
    assert sorted(map(len, map(served, boxes))) == [0, 1]
    rates = [b.scheduler.policy.rate(b.scheduler.by_name["a"].first, times[-1] + 1) for b in boxes]
    assert rates[0] == pytest.approx(rates[1], rel=0.1) and rates[0] > 0.1


def routers(count=3):
    """They have heard each other once, and hear no more unless they are told."""
    group = [Router(f"edge-{number}", box("a").scheduler, 30.0) for number in range(count)]
    for teller, hearer in permutations(group, 2):
        hearer.apply(teller.name, 0.01, teller.publisher.everything(0.0), 0.0)
    return group


def test_a_burst_joins_a_start_of_which_the_news_came_late():
    entry, starter, _ = routers()
    entry.apply(
        starter.name, 0.01, Update({"a": ReplicaState(STARTING, since=0.985, present=1)}), 1.0
    )
    for _ in range(50):
        entry.enter("a", 1.0)
        assert entry.route(Routing("a"), 1.0).edge == starter.name


def test_a_home_keeps_to_its_choice_while_the_news_of_the_start_is_held_up():
    coordinator, *others = sorted(routers(), key=lambda each: -rank_of("a", each.name))
    coordinator.cordon(True, 1.0)
    routing = Routing("a", referrals=2)
    chosen = coordinator.route(routing, 1.0).edge
    for other in others:
        coordinator.views[other.name].hop = 0.012 if other.name == chosen else 0.008
    assert coordinator.route(routing, 1.3).edge == chosen
