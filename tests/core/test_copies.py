"""Copies on devices and among peers, in the simulator."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.copies import chat_result, chats
from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.scheduling.actions import EJECT, READMIT
from slotwise.scheduling.baselines import BASELINES
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.scheduling.phases import RUNNING, STOPPED
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Request, Service
from slotwise.sharing.cluster import ReplicaView
from slotwise.sharing.eligible import is_held
from slotwise.sharing.leases import LeaseState
from slotwise.sharing.outliers import Outliers
from slotwise.sharing.publisher import Publisher
from slotwise.sharing.routing import Routing
from slotwise.sharing.updates import (
    DEGRADED,
    EJECTED,
    HEALTHY,
    EdgeView,
    HealthRecord,
    ReplicaSpec,
    ReplicaState,
)
from slotwise.simulation.group import Group
from slotwise.simulation.simulator import Simulator
from tests.core.test_sharing import run


def cards(count, *specs, policy=IndexPolicy, start=10.0):
    edge = EdgeSpec(count, specs, devices=tuple((f"gpu{n}", 1) for n in range(count)))
    return Simulator(edge, [start] * len(specs), policy())


def placed(simulator):
    return sorted(copy.label for copy in simulator.scheduler.ledger.placed)


HOT = ServiceSpec("hot", max_concurrency=1, max_copies=3)


@pytest.mark.parametrize(("gap", "copies"), [(3.0, 1), (0.9, 2), (0.4, 3), (0.2, 3)])
def test_there_are_as_many_copies_as_the_load_needs_and_no_more_than_allowed(gap, copies):
    box = cards(4, replace(HOT, pinned=True))
    run([box], [(20 + n * gap, "hot", 1.0, 0) for n in range(300)], None)
    assert len(placed(box)) == copies


@pytest.mark.parametrize("policy", [IndexPolicy, *BASELINES.values()])
def test_a_spare_copy_goes_before_a_service_that_has_been_idle_for_longer(policy):
    box = cards(
        3, replace(HOT, max_copies=2), ServiceSpec("old"), ServiceSpec("new"), policy=policy
    )
    burst = [(20.0 + n / 2, "hot", 1.0, 0) for n in range(60)]
    run([box], [(0.0, "old", 1.0, 0), *burst, (90.0, "new", 1.0, 0)], None)
    assert placed(box) == ["hot", "new", "old"]


def test_a_second_copy_that_is_needed_is_not_taken_for_a_spare_in_a_lull():
    others = [ServiceSpec(name) for name in "xy"]
    box, rng = cards(3, replace(HOT, max_copies=2), *others), np.random.default_rng(1)
    hot = [(at, "hot", 1.0, 0) for at in np.cumsum(rng.exponential(0.7, 800)).tolist()]
    run([box], hot + [(60.0 + 25 * n, "xy"[n % 2], 1.0, 0) for n in range(19)], None)
    assert sum(copy.starts for copy in box.scheduler.by_name["hot"].replicas) <= 3


def test_a_copy_that_adds_little_gives_way_to_a_service_that_has_none():
    box, rng = (
        cards(3, replace(HOT, max_concurrency=4), ServiceSpec("rare"), start=3.0),
        np.random.default_rng(1),
    )
    times = np.cumsum(rng.exponential(1 / 16, 1000)).tolist()
    group = Group([box], None)
    group.feed((at, "hot", rng.exponential(0.4), 0) for at in times if at < 30)
    assert placed(box) == ["hot", "hot#2", "hot#3"]
    group.feed(
        [(30, "rare", 0.4, 0), *((at, "hot", rng.exponential(0.4), 0) for at in times if at > 30)]
    )
    group.finish()
    assert box.scheduler.by_name["rare"].first.latency < 15


@pytest.mark.slow
def test_sessions_keep_their_copy_at_little_cost_while_both_are_busy():
    strangers, known = (
        chat_result(chats(4, 1.0), 1, loyal, lambda _: None) for loyal in (False, True)
    )
    assert known.switched < 0.05 < 0.3 < strangers.switched
    assert known.mean_wait_seconds < 1.1 * strangers.mean_wait_seconds


def random_box(rng, caps):
    devices = tuple((f"d{n}", int(rng.integers(1, 3))) for n in range(rng.integers(1, 4)))
    specs = []
    for name in rng.permutation(list(caps))[: rng.integers(2, 5)]:
        target = rng.choice(["stop", "stop", "pause", "sleep"])
        spec = ServiceSpec(
            str(name), pauses=target == "pause", sleeps=target == "sleep", max_wait=10
        )
        limits = {"max_concurrency": rng.choice([None, 1, 1, 3]), "max_queue": rng.choice([2, 99])}
        ways = {"sticky": rng.random() < 0.2, "preload": rng.random() < 0.2}
        ways |= {"idle_timeout": rng.choice([2, np.inf]), "queue_timeout": rng.choice([5, 600])}
        specs.append(replace(spec, max_copies=caps[name], interchangeable=False, **limits, **ways))
    if (capacity := sum(n for _, n in devices)) > 1 and rng.random() < 0.3:
        specs[0] = replace(specs[0], pinned=True)
    edge = EdgeSpec(capacity, tuple(specs), devices=devices, sleep_capacity=2)
    policy = rng.choice([IndexPolicy, IndexPolicy, *BASELINES.values()])
    return Simulator(edge, rng.choice([0, 0.5, 4], len(specs)).tolist(), policy())


def check_copies(boxes, caps):
    existing = Counter()
    for scheduler in (box.scheduler for box in boxes):
        runs = [copy for copy in scheduler.ledger.runs if copy.phase is not STOPPED]
        existing.update(copy.spec.name for copy in runs)
        homes = [(copy.service, device) for copy in runs for device, _ in copy.alloc]
        assert len(homes) == len(set(homes)) and min(scheduler.ledger.free.values()) >= 0
    assert not {name for name, count in existing.items() if count > caps[name] > 0}


@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_max_copies_holds_at_every_step_and_each_request_ends_and_counts_once(seed):
    rng = np.random.default_rng(seed)
    caps = {name: int(rng.integers(0, 4)) for name in "abcd"}
    boxes = [random_box(rng, caps) for _ in range(rng.integers(1, 5))]
    names = sorted({name for each in boxes for name in each.scheduler.by_name})
    group, now, ended = Group(boxes, rng.choice([0.0, 0.01, 2.0])), 0.0, []
    bound_share = rng.choice([0, 0, 0.3, 1])
    for _ in range(80):
        now += rng.exponential(1) * rng.choice([0, 0.01, 1])
        while group.next_at <= now:
            group.step()
            check_copies(boxes, caps)
        request = now, str(rng.choice(names)), rng.exponential(1), rng.integers(len(boxes))
        is_listed = request[1] in boxes[request[3]].scheduler.by_name
        is_bound = is_listed and rng.random() < bound_share
        group.send(request, ended.append, str(rng.integers(5)), any_edge=not is_bound)
    while len(ended) < 80:
        group.step()
        check_copies(boxes, caps)
    result, copies = group.finish(), [copy for each in boxes for copy in each.scheduler.replicas]
    assert (
        result.served + result.rejected
        == sum(c.service.arrivals for c in copies if c.number == 1)
        == 80
    )
    assert sum(copy.deliveries for copy in copies) == result.served
    assert not any(copy.present for copy in copies)


class Trial:
    """One copy before the judge, beside one other that is running."""

    def __init__(self):
        self.outliers, self.copy = Outliers(), Service(0, ServiceSpec("a"), 0.0).first
        self.copy.phase = RUNNING

    def send(self, now):
        self.outliers.sent(request := Request(self.copy, now, None), now)
        return request

    def fails(self, now):
        self.outliers.failed(self.send(now), now)

    def health(self, now, **other):
        self.outliers.judge(
            self.copy, [ReplicaState(RUNNING, record=HealthRecord(**other))], 0.1, now
        )
        return self.outliers.record(self.copy).health


def test_a_failing_copy_is_doubted_tried_shunned_for_ever_longer_and_taken_back():
    trial = Trial()
    trial.fails(1)
    assert (trial.health(1), trial.health(2, answered_at=2)) == (DEGRADED, HEALTHY)
    trial.fails(3)
    assert [trial.health(at, answered_at=2) for at in (3, 32, 33)] == [EJECTED, EJECTED, HEALTHY]
    trial.fails(40)
    assert [trial.health(at, answered_at=39) for at in (40, 99, 100)] == [EJECTED, EJECTED, HEALTHY]
    request = trial.send(101)
    assert trial.health(101, answered_at=39) is DEGRADED
    trial.outliers.answered(request, 101.1)
    assert trial.outliers.record(trial.copy).errors == 0
    assert [action.verb for action in trial.outliers.verdicts] == [EJECT, READMIT] * 2


def test_a_copy_on_trial_gives_no_second_turn_while_a_peer_has_yet_to_use_the_first():
    trial = Trial()
    trial.fails(1)
    assert trial.health(2, answered_at=2) is HEALTHY
    (lease := LeaseState("a", 2)).routing = Routing("a")
    trial.copy.serving[turn := Request(trial.copy, 2, lease)] = None
    turn.admitted = 2
    assert trial.health(2, answered_at=2) is DEGRADED


def test_it_takes_more_failures_where_the_other_copies_have_some_too():
    trial, healths = Trial(), []
    for now in range(1, 5):
        trial.fails(now)
        healths.append(trial.health(now, answered_at=now + 0.1, failure_share=0.05))
    assert healths == [HEALTHY, HEALTHY, HEALTHY, EJECTED]
    assert trial.health(5, errors=1) is HEALTHY


def test_a_silent_copy_is_soon_doubted_and_shunned_only_if_several_wait_long():
    trial = Trial()
    trial.send(0)
    assert [trial.health(at) for at in (0.1, 1, 60)] == [HEALTHY, DEGRADED, DEGRADED]
    request = trial.send(60)
    assert trial.health(60) is EJECTED
    trial.outliers.answered(request, 61)
    assert trial.health(61) is HEALTHY


def test_a_hung_copy_stays_shunned_as_its_clients_leave_and_is_tried_on_time():
    trial = Trial()
    first, second = trial.send(0), trial.send(1)
    assert trial.health(20, answered_at=5) is EJECTED
    trial.outliers.dropped(first, 25)
    assert trial.health(25, answered_at=5) is EJECTED
    trial.outliers.dropped(second, 26)
    assert [trial.health(at, answered_at=5) for at in (26, 55, 56)] == [EJECTED, EJECTED, HEALTHY]
    assert [action.verb for action in trial.outliers.verdicts] == [EJECT, READMIT]


@pytest.mark.parametrize("ending", ["dropped", "failed", "answered"])
def test_a_hang_is_left_out_of_the_delivery_time_that_is_quoted(ending):
    scheduler = Scheduler(EdgeSpec(1, (ServiceSpec("a"),)), IndexPolicy())
    publisher, copy = Publisher("box", scheduler), scheduler.by_name["a"].first
    scheduler.warm(copy, 0)
    scheduler.started(copy, 0)

    def quoted_after(count, ending, began, ended):
        requests = [Request(copy, began, None) for _ in range(count)]
        for request in requests:
            scheduler.arrive(request)
            publisher.outliers.sent(request, began)
        publisher.outliers.judge(copy, [ReplicaState(RUNNING)], 0.5, ended)
        for request in requests:
            getattr(publisher.outliers, ending)(request, ended)
            scheduler.finish(request, ended, delivered=ending == "answered")
        publisher.look(ended)
        return publisher.view.states["a"].delivery.seconds

    assert quoted_after(1, "answered", 0, 0.5) == 0.5
    assert quoted_after(1, "dropped", 1, 1.5) == 1.0  # it left in good time, so that is no hang
    quoted_after(2, ending, 2, 62)
    assert 0 < [quoted_after(1, "answered", at, at + 0.5) for at in range(70, 80)][-1] <= 0.5


@pytest.mark.parametrize(("errors", "stays"), [(4, True), (5, False)])
def test_a_sticky_client_leaves_a_copy_that_keeps_failing_though_the_other_is_idle(errors, stays):
    view = EdgeView("edge", specs={"a": ReplicaSpec((), 1, 60, 1, False, sticky=True)})
    view.put("a", ReplicaState(RUNNING, record=HealthRecord(DEGRADED, errors)))
    replica = ReplicaView(view, "a")
    assert is_held(Routing("a", affinity=replica.tag), replica) == stays
