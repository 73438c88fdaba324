"""People and scripts, fair turns, and keys' limits, in virtual time."""

import random
from collections import Counter, OrderedDict
from dataclasses import dataclass
from itertools import count

import pytest

from slotwise.clients.keys import KeySpec
from slotwise.clients.pace import PERSON_WEIGHT, Paces
from slotwise.limits import MAX_CLIENTS
from slotwise.model import ServiceSpec
from slotwise.scheduling.actions import Verb
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.turns import Turns
from slotwise.sessions import Step
from tests.core.test_streaks import script, told, waits
from tests.harness.cluster import Cluster
from tests.harness.story import EVERY_POLICY, Story


@dataclass(eq=False)
class Asked:
    client: str
    weight: float = 1.0


class Queue(OrderedDict):
    def __init__(self):
        super().__init__()
        self.turns = Turns(self)

    def add(self, client, number=1, weight=1.0):
        self.update((Asked(client, weight), None) for _ in range(number))

    def take(self):
        del self[request := self.turns.take()]
        return request


def test_turns_follow_the_weights():
    queue = Queue()
    for client, weight in (("a", 1), ("b", 1), ("c", 4)):
        queue.add(client, 100, weight)
    assert Counter(queue.take().client for _ in range(60)) == {"a": 10, "b": 10, "c": 40}


def test_a_newcomer_goes_before_a_backlog_which_no_stream_of_them_starves():
    queue, names = Queue(), map(str, count())
    queue.add("batch", 50)
    queue.take()
    queue.add("chat")
    assert queue.take().client == "chat"
    served = []
    for _ in range(40):
        if all(each.client == "batch" for each in queue):
            queue.add(next(names), weight=PERSON_WEIGHT)
        served.append(queue.take().client)
    assert 4 <= served.count("batch") <= 8


@pytest.mark.parametrize("seed", range(20))
def test_each_client_keeps_its_order_whoever_comes_and_leaves(seed):
    rng, queue = random.Random(seed), Queue()
    for _ in range(400):
        if (luck := rng.random()) < 0.5 or not queue:
            queue.add(rng.choice("abcd"), rng.randint(1, 2), rng.choice([0.1, 1, 4]))
        elif luck < 0.65:
            del queue[rng.choice(list(queue))]
        else:
            foretold, before = queue.turns.in_order(), list(queue)
            assert sorted(foretold, key=id) == sorted(before, key=id)
            taken = queue.take()
            assert taken is foretold[0] is next(r for r in before if r.client == taken.client)


def judged(gaps, paces=None, client="it", service="chat"):
    """The client's last weight, once a script has come before it."""
    paces, now = paces or Paces(), 0.0
    for _ in range(10):
        paces.arrived("script", "embed", now)
    for gap in [0, *gaps]:
        pace = paces.arrived(client, service, now := now + gap)
    return pace.weight


@pytest.mark.parametrize(
    ("gaps", "weight"),
    [
        ([], PERSON_WEIGHT),
        ([30, 12, 90], PERSON_WEIGHT),
        ([0.1, 0.1, 0.1] + [40, 0.1] * 20 + [40], PERSON_WEIGHT),
        ([0.05] * 5, 1),
        ([0.7] * 15 + [60], 1),
        ([30] * 30 + [0.01] * 30, 1),
        ([0.01] * 5000 + [30] * 13, PERSON_WEIGHT),
    ],
    ids=[
        "new",
        "chat",
        "chat app",
        "script",
        "agent after a build",
        "now a script",
        "now a person",
    ],
)
def test_a_client_is_judged_by_its_pauses(gaps, weight):
    assert judged(gaps) == weight


def test_a_newcomer_is_taken_to_be_like_its_services_earlier_ones():
    assert judged([], client="next", service="embed") == 1
    judged([30], paces := Paces())
    assert judged([], paces, client="next") == PERSON_WEIGHT


def test_nobody_has_a_weight_until_there_is_a_script_and_another_client():
    paces = Paces()
    assert {paces.arrived(name, name, 60.0 * n).weight for n in range(9) for name in "ab"} == {1}
    paces, times = Paces(), [0] * 10 + [60.0 * n for n in range(30)]
    assert {paces.arrived("only", "a", at).weight for at in times} == {1}


def test_what_is_kept_of_clients_is_bounded():
    paces = Paces()
    first = paces.arrived("first", "a", 0)
    for number in range(MAX_CLIENTS):
        paces.arrived(str(number), "a", 0)
    assert paces.arrived("first", "a", 0) is not first


def chats(*, known):
    begins = range(30, 3000, 300)
    return [
        [Step(1, 5, at, is_lone=not known), *[Step(1, 5, 40, is_lone=not known)] * 3]
        for at in begins
    ]


def test_a_person_waits_less_behind_scripts_than_an_unknown_client_does():
    def mean_wait(known):
        story = Story(1, "AB", start_time=8, max_concurrency=4)
        jobs = (script(0, 60, at, took=2, think=0.5) for at in range(0, 3000, 250))
        assert told(story, *jobs, *chats(known=known)).rejected == 0
        return sum(waits(story, "B")) / len(waits(story, "B"))

    assert mean_wait(True) < 0.8 * mean_wait(False)


def test_people_who_never_stop_coming_keep_no_script_beyond_max_wait():
    story = Story(1, "AB", start_time=2, max_wait=30)
    people = ([Step(1, 9, 5 + n), *[Step(1, 9, 6)] * 30] for n in range(12))
    told(story, script(0, 40), *people)
    assert 20 < max(waits(story, "A")) <= 30 + 9 + 2


@EVERY_POLICY
def test_a_chat_waits_one_turn_behind_a_batch_that_came_while_its_service_started(policy):
    story = Story(1, "A", policy, max_concurrency=2)
    batch = ([Step(0, 1, 0, client="batch")] for _ in range(32))
    result = told(story, *batch, [Step(0, 1, 3.5, client="chat")])
    admitted = [a.request for _, a in story.told if a.verb is Verb.ADMIT]
    (chat,) = [each for each in admitted if each.client == "chat"]
    assert chat.admitted == 4 and result.served == 33


def test_what_is_owed_is_served_before_an_eviction_though_others_have_overtaken_it():
    story = Story(1, "AB", max_concurrency=1, max_wait=3)
    batch = ([Step(0, 1, 0, client="batch")] for _ in range(8))
    others = ([Step(0, 1, 1.5 + n, client=f"chat {n}")] for n in range(6))
    told(story, *batch, *others, [Step(1, 1, 1.2)])
    before = [
        a.request for t, a in story.told if a.verb is Verb.ADMIT and t < story.times(Verb.STOP)[0]
    ]
    clients = [each.client for each in before]
    assert clients.count("batch") == 8 and 0 < len(clients) - 8 < 6


def test_a_batch_that_fills_the_queue_keeps_nobody_else_out():
    story = Story(1, "A", max_concurrency=1, max_queue=10)
    batch = ([Step(0, 1, 0, client="batch")] for _ in range(12))
    result = told(story, *batch, [Step(0, 1, 0.5, client="chat")])
    refused = [(a.request.client, a.reason) for _, a in story.told if a.verb is Verb.REJECT]
    assert refused == [("batch", Cause.QUEUE_FULL)] * 3 and result.served == 10


@pytest.mark.parametrize("terms", [{}, {"pauses": True}, {"sleeps": True}], ids=str)
@pytest.mark.parametrize("weighty", "BC")
def test_a_keys_weight_decides_between_equal_queues(terms, weighty):
    cluster = Cluster("ABC", start=0.5, **terms)
    for _ in range(20):
        cluster.ask(0, "A", 2)
    for name in "BC":
        cluster.at(1).ask(0, name, 5, key=KeySpec("k", 10 if name == weighty else 1), client=name)
    cluster.at(60)
    assert [line[-1] for line in cluster.told if " starts " in line][1] == weighty


def most_in_service(cluster, seconds=60):
    most = [0] * (len(cluster) + 1)
    while cluster.step(seconds):
        now = [sum(len(r.serving) for r in e.simulator.scheduler.replicas) for e in cluster.edges]
        most = list(map(max, most, [*now, sum(now)]))
    assert all(each.served_by and not each.refusal for each in cluster.journeys)
    return most


LIMITED = KeySpec("nightly", max_concurrency=3)


def test_a_limit_holds_over_all_the_boxes_that_one_entry_reaches():
    cluster = Cluster("", "a", "b").at(3)
    for number in range(20):
        cluster.ask(0, "ab"[number % 2], 1, key=LIMITED, client="x")
    assert most_in_service(cluster)[-1] == 3


def test_a_limit_holds_on_a_box_that_is_entered_by_several():
    cluster = Cluster("", "", "a").at(3)
    for number in range(21):
        cluster.ask(number % 3, "a", 1, key=LIMITED, client="x")
    assert most_in_service(cluster)[2] == 3


def test_edges_that_each_serve_the_others_limited_requests_do_not_lock_up():
    cluster = Cluster("a", "b").at(3)
    for number in range(20):
        cluster.ask(number % 2, "ba"[number % 2], 1, key=LIMITED, client="x")
    assert most_in_service(cluster)[:2] == [3, 3]


def test_the_wait_behind_a_limit_is_bounded():
    specs = [ServiceSpec("a", max_queue=4, queue_timeout=25, max_wait=5), ServiceSpec("b")]
    cluster, key = Cluster(specs, capacity=2), KeySpec("k", max_concurrency=1)
    journeys = [cluster.ask(0, "a", 10, key=key, client="x") for _ in range(6)]
    cluster.at(13)
    assert cluster.replica(0, "a").serving and not cluster.replica(0, "a").queue
    cluster.at(60)
    codes = [each.refusal and each.refusal.code for each in journeys]
    assert codes == [None, None, None, "queue_timeout", "queue_timeout", "queue_full"]
    assert "its key has as many requests under way" in str(journeys[3].refusal)


def test_a_keys_full_queue_refuses_its_batch_and_only_for_that_service():
    specs = [ServiceSpec("a", max_queue=4), ServiceSpec("b", max_queue=1)]
    cluster, key = Cluster(specs, capacity=2), KeySpec("k", max_concurrency=1)
    batch = [cluster.ask(0, "a", 1, key=key, client="batch") for _ in range(5)]
    others = [cluster.ask(0, name, 1, key=key, client="person") for name in "ab"]
    cluster.at(60)
    assert [bool(each.refusal) for each in batch + others] == [0, 0, 0, 0, 1, 0, 0]
