"""The peers' protocol, as transcripts. A line says what an edge did, or how a request ended."""

from dataclasses import replace

from slotwise.model import EdgeSpec, ServiceSpec
from slotwise.sharing.rebalancer import MOST_MOVES
from tests.harness.cluster import Cluster

WIKI = ServiceSpec("wiki", max_copies=1)
HOLDER, SPARE, DOOR = range(3)


def trio():
    """The holder runs the only copy."""
    cluster = Cluster([WIKI], [WIKI], None).at(1)
    cluster.warm(HOLDER, "wiki")
    return cluster.at(10)


def test_an_idle_box_is_told_of_a_silent_one_and_takes_over_when_it_is_no_longer_expected():
    cluster = trio()
    cluster.cut(HOLDER, SPARE)
    cluster.cut(HOLDER, DOOR)
    cluster.ask(DOOR, "wiki")
    assert cluster.at(20).peer(DOOR, HOLDER).awaited_by and not cluster.peer(SPARE, HOLDER).is_up
    assert cluster.at(100).told == [
        "1 s: 0 starts wiki",
        "48 s: 1 starts wiki",
        "50 s: 1 has served 2",
    ]


def test_a_box_that_is_only_asked_by_peers_notices_a_silent_one():
    cluster = trio()
    cluster.cut(HOLDER, SPARE)
    cluster.cut(HOLDER, DOOR)
    cluster.restart(DOOR, 1)
    cluster.at(20).ask(DOOR, "wiki")
    assert cluster.at(100).told == [
        "1 s: 0 starts wiki",
        "54 s: 1 starts wiki",
        "56 s: 1 has served 2",
    ]


def test_a_copy_that_only_the_door_cannot_reach_is_awaited_and_then_named():
    cluster = trio()
    cluster.cut(HOLDER, DOOR)
    cluster.ask(DOOR, "wiki")
    assert len(cluster.at(60).peer(DOOR, HOLDER).awaited_by) == 1
    why = "edge-3 cannot reach edge-1, which may hold it"
    assert cluster.at(200).told == [
        "1 s: 0 starts wiki",
        f"84 s: too_many: wiki: max_copies has no room for this copy: {why}",
    ]
    assert cluster.peer(DOOR, HOLDER).passed_over + cluster.peer(DOOR, SPARE).passed_over == 1
    assert not cluster.peer(DOOR, HOLDER).awaited_by


def test_a_box_watches_its_peers_for_as_long_as_a_request_is_queued_there_and_no_longer():
    cluster = Cluster("a", None, start=100).at(1)
    cluster.ask(1, "a")
    cluster.at(50).cut(0, 1)
    assert not cluster.at(56).peer(0, 1).is_up
    cluster.mend(0, 1)
    assert cluster.at(700).told == ["1 s: 0 starts a", "101 s: 0 has served 1"]
    assert cluster.next_at > 10_000


def test_a_partition_makes_a_second_copy_only_after_a_while_and_the_older_then_stops():
    cluster = trio()
    cluster.cut(HOLDER, SPARE)
    cluster.ask(SPARE, "wiki")
    cluster.at(60).mend(HOLDER, SPARE)
    assert cluster.at(100).told == [
        "1 s: 0 starts wiki",
        "44 s: 1 starts wiki",
        "46 s: 1 has served 1",
        "60 s: 0 stops wiki",
    ]


def test_a_killed_peer_fails_only_what_it_was_serving_and_its_queue_goes_elsewhere():
    cluster = Cluster(*[[replace(WIKI, max_concurrency=1)]] * 2, None).at(1)
    cluster.warm(HOLDER, "wiki")
    served, queued = cluster.at(10).ask(DOOR, "wiki", 100), cluster.at(11).ask(DOOR, "wiki")
    cluster.at(12).restart(HOLDER, 1000)
    assert cluster.at(100).told == [
        "1 s: 0 starts wiki",
        "12 s: peer_failed: the connection to the peer failed",
        "13 s: 1 starts wiki",
        "16 s: 1 has served 2",
    ]
    assert (served.runs, queued.runs) == (1, 1)


def test_a_frozen_edge_loses_its_leases_and_its_request_is_still_run_once():
    cluster = Cluster("a", None, max_concurrency=1).at(1)
    frozen = cluster.ask(1, "a")
    cluster.at(2).freeze(1, 60)
    cluster.ask(0, "a")
    assert cluster.at(100).told == [
        "1 s: 0 starts a",
        "6 s: 0 has served 0",
        "64 s: 0 has served 1",
    ]
    assert frozen.runs == 1


def test_a_request_goes_back_to_a_peer_that_it_had_passed_over_if_the_only_copy_is_there():
    cluster = Cluster([WIKI], [WIKI]).at(1)
    cluster.warm(1, "wiki")
    cluster.at(10).ask(0, "wiki")
    cluster.network.lose("edge-1", "edge-2")
    assert cluster.at(100).told == ["1 s: 1 starts wiki", "11 s: 1 has served 0"]


def test_a_preload_with_max_copies_keeps_its_place_in_the_files_order():
    first, second = replace(WIKI, preload=True), ServiceSpec("other", preload=True)
    assert Cluster([first, second]).at(10).told == ["0 s: 0 starts wiki"]


def test_a_choice_passes_over_a_peers_member_that_is_unloaded_for_a_time():
    cluster = Cluster("a", "b", None).at(1)
    choices, host = cluster.edges[DOOR].node.router.choices, cluster.edges[0]
    scheduler = host.simulator.scheduler
    assert choices.pick("ab", "", 1) == "a"
    host.apply(scheduler.unload(scheduler.services, 100, 1))
    assert [choices.pick("ab", "", cluster.at(now).now) for now in (2, 101)] == ["b", "a"]


def test_a_choice_does_not_load_a_clients_last_model_in_place_of_an_idle_one():
    cluster = Cluster("ab", start=1).at(1)
    choices = cluster.edges[0].node.router.choices
    assert choices.pick("ab", "x", 1) == "a"
    for now, name in ((1, "a"), (50, "b")):
        cluster.at(now).ask(0, name, 20)
    assert choices.pick("ab", "x", cluster.at(100).now) == "b"


def test_a_long_queue_moves_to_a_peer_in_parts():
    cluster = Cluster("a", "a", start=50, max_queue=10_000).at(1)
    cluster.edges[1].node.router.cordon(True, 1)
    cluster.edges[1].apply([])
    for _ in range(3 * MOST_MOVES):
        cluster.at(2).ask(0, "a")
    for edge, cordoned in zip(cluster.edges, (True, False), strict=True):
        edge.node.router.cordon(cordoned, 2)
        edge.apply([])
    lengths = {len(cluster.replica(0, "a").queue)}
    while cluster.step(10):
        lengths.add(len(cluster.replica(0, "a").queue))
    assert sorted(lengths) == [MOST_MOVES * part for part in range(4)]
    assert cluster.finish().forwarded == 1


def test_a_change_of_one_size_reaches_peers_without_a_new_listing():
    cluster = Cluster("ab", "ab", capacity=2).at(1)
    edge, view = cluster.edges[0], cluster.peer(1, 0).view
    scheduler = edge.simulator.scheduler
    view.listings = listings = {"kept": "unless it is listed anew"}
    larger = replace(scheduler.edge.services[1], size=2)
    edge.apply(scheduler.resize(EdgeSpec(3, (larger,)), 1))
    view = cluster.at(2).peer(1, 0).view
    assert [view.specs[name].allocs for name in "ab"] == [((("", 1),),), ((("", 2),),)]
    assert view.room == (("", 3),) and view.listings is listings


def test_a_box_that_is_shutting_down_says_so_for_a_service_that_it_does_not_share():
    cluster = Cluster("a", max_copies=2, shared=False).at(1)
    edge = cluster.edges[0]
    edge.apply(edge.simulator.scheduler.shut_down(1))
    assert cluster.ask(0, "a").refusal.code == "shutdown"
