"""The scheduler where a cluster chooses the devices."""

from dataclasses import replace

from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.scheduling.actions import START, STOP
from slotwise.scheduling.baselines import BASELINES
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.scheduler import Scheduler
from slotwise.scheduling.services import Request


def pool(nodes, **sizes):
    specs = (
        ServiceSpec(name, size, allocs=tuple(((n, size),) for n, k in nodes.items() if k >= size))
        for name, size in sizes.items()
    )
    return EdgeSpec(sum(nodes.values()), tuple(specs), devices=tuple(nodes.items()), is_pool=True)


def begin(edge):
    scheduler = Scheduler(edge, BASELINES["lru"]())
    return scheduler, *(service.first for service in scheduler.services)


def told(actions):
    return [(each.verb, each.replica.label) for each in actions if each.verb in (START, STOP)]


def running(scheduler, edge, seen):
    scheduler.observe(edge, seen, 0.0)
    for replica in seen:
        scheduler.started(replica, 0.0)


def test_pods_that_run_are_taken_over_where_they_are_and_a_large_one_evicts_on_its_node():
    edge = pool({"x": 2, "y": 1}, a=1, b=1, large=2)
    scheduler, a, b, large = begin(edge)
    running(scheduler, edge, {a: (("y", 1),), b: (("x", 1),)})

    assert (a.starts, scheduler.ledger.free) == (0, {"x": 1, "y": 0})
    assert told(scheduler.arrive(Request(large, 1.0, None))) == [(STOP, "b")]


def test_a_start_with_no_node_yet_moves_aside_for_one_that_was_put_in_its_place():
    edge = pool({"x": 1, "y": 1}, a=1, b=1)
    scheduler, a, b = begin(edge)
    for replica in (a, b):
        scheduler.arrive(Request(replica, 0.0, None))

    assert told(scheduler.observe(edge, {a: (("y", 1),)}, 1.0)) == []
    assert (a.alloc, b.alloc) == ((("y", 1),), (("x", 1),))


def test_a_start_whose_room_is_taken_keeps_its_waiter_and_evicts_for_it():
    edge = pool({"x": 1, "y": 1}, a=1, b=1)
    scheduler, a, b = begin(edge)
    running(scheduler, edge, seen := {a: (("x", 1),)})
    scheduler.arrive(Request(b, 1.0, None))

    (stop,) = scheduler.observe(pool({"x": 1}, a=1, b=1), seen, 2.0)

    assert (stop.replica, stop.reason, len(b.queue), b.failures) == (b, Cause.ROOM_TAKEN, 1, 0)
    assert told(scheduler.stopped(b, 3.0)) == [(STOP, "a")]


def test_a_pod_that_is_left_running_at_exit_teaches_no_stop_time():
    edge = pool({"x": 1}, a=1, b=1)
    scheduler, a, b = begin(edge)
    running(scheduler, edge, {a: (("x", 1),)})
    scheduler.arrive(request := Request(b, 1.0, None))
    scheduler.stopped(a, 31.0)
    scheduler.started(b, 32.0)
    scheduler.finish(request, 33.0)

    assert told(scheduler.shut_down(40.0)) == [(STOP, "b")]
    scheduler.stopped(b, 40.5)

    assert [each.stop_cost.stop_time for each in scheduler.services] == [30.0, 0.0]


def test_what_runs_on_a_closed_node_stays_and_is_not_evicted_for_room_that_it_cannot_give():
    edge = pool({"x": 1, "y": 1}, a=1, b=1, c=1)
    scheduler, a, b, c = begin(edge)
    running(scheduler, edge, seen := {a: (("x", 1),), b: (("y", 1),)})
    closed = replace(edge, services=pool({"y": 1}, a=1, b=1, c=1).services)

    assert scheduler.observe(closed, seen, 1.0) == []
    assert told(scheduler.arrive(Request(c, 2.0, None))) == [(STOP, "b")]


def test_a_held_replica_is_not_evicted_until_it_is_let_go():
    edge = pool({"x": 1}, a=1, b=1)
    scheduler, a, b = begin(edge)
    running(scheduler, edge, seen := {a: (("x", 1),)})
    scheduler.overrides.held = {a}

    assert told(scheduler.arrive(Request(b, 1.0, None))) == []
    assert told(scheduler.wake(100.0)) == []  # though it is overdue
    scheduler.overrides.held = set()
    assert told(scheduler.observe(edge, seen, 101.0)) == [(STOP, "a")]
