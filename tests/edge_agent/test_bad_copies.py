"""Real agents and services, of which one fails, hangs, or goes away."""

import json
import signal
import socket
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import count

import pytest

from benchmarks.ports import free_port
from tests.edge_agent.test_peers import shared
from tests.harness.boxes import Boxes
from tests.harness.programs import accepts, backend, fetch, run, run_json, wait_until

IDLE = {"idle": {"emulate": {}}}
TUNNEL = "GET /upstream/%s/tunnel HTTP/1.1\r\n%sConnection: Upgrade\r\nUpgrade: echo\r\n\r\n"


@pytest.fixture
def pool():
    with ThreadPoolExecutor(12) as threads:
        yield threads


def with_moods(folder, count, **keys):
    flags = [("--mood", folder / f"mood-{n}", "--events", folder / "events") for n in range(count)]
    return [{"a": shared(*each, pinned=True, **keys)} for each in flags]


def traffic(boxes, pool, clients=3, requests=300):
    """Clients that wait for each answer, for a while. Each enters at a box of its own."""

    def client(number):
        paths = (f"a/?mark=m{number}-{n}" for n in range(requests // clients))
        return [boxes.ask(number % 3, path, b"body", timeout=3) for path in paths]

    return [answer for answers in pool.map(client, range(clients)) for answer in answers]


@pytest.mark.parametrize("manner", ["fail", "hang"])
def test_a_bad_copy_costs_few_requests_and_is_shown(programs, tmp_path, pool, manner):
    boxes = Boxes(programs, *with_moods(tmp_path, 3))
    assert {answer.status for answer in traffic(boxes, pool, requests=30)} == {200}
    (tmp_path / "events").unlink()
    (tmp_path / "mood-1").write_text(manner)
    assert sum(answer.status != 200 for answer in traffic(boxes, pool)) <= 3
    assert max(Counter((tmp_path / "events").read_text().split()[::2]).values()) == 1
    assert [boxes[n].metric("slotwise_shunned") for n in range(3)] == [0, 1, 0]
    assert boxes[1].event("shun")["service"] == "a"
    shown = lambda: run("status", "--controller", boxes.controller.address).stdout  # noqa: E731
    assert "Where each service is" in wait_until(
        lambda: "SHUNNED: a " in (text := shown()) and text
    )


def test_requests_that_fail_at_every_copy_have_none_shunned(programs, tmp_path):
    boxes = Boxes(programs, *with_moods(tmp_path, 3))
    for number in range(3):
        wait_until(lambda n=number: boxes.ask(n, "a/").by == f"box-{n}")
    assert {boxes.ask(n % 3, "a/?poison=1").status for n in range(30)} == {500}
    assert {boxes.ask(n % 3, "a/").status for n in range(6)} == {200}
    assert [boxes[n].metric("slotwise_shuns_total") for n in range(3)] == [0, 0, 0]


def test_a_dead_address_costs_no_request_while_a_peers_is_up(programs, pool):
    port = free_port()
    with subprocess.Popen([*backend()[:-1], str(port)]) as server:
        try:
            wait_until(lambda: accepts(port))
            urls = [f"http://127.0.0.1:{each}" for each in (port, free_port(), port)]
            boxes = Boxes(programs, *({"a": {"address": url, "share": True}} for url in urls))
            assert {answer.status for answer in traffic(boxes, pool)} == {200}
        finally:
            server.terminate()
    assert sum(boxes[n].metric("slotwise_requests_total") for n in range(3)) == 300
    assert boxes[1].metric("slotwise_shunned") == 1
    assert boxes.ask(1, "a/").status == 502


def test_a_hung_start_is_left_for_a_copy_that_was_warmed(programs, tmp_path, pool):
    gated = {"a": shared("--gate", tmp_path / "never", preload=True)}
    boxes = Boxes(programs, gated, {"a": shared("--delay", 0.5)})
    held = pool.submit(boxes.ask, 0, "a/", timeout=20)
    wait_until(lambda: boxes[0].metric("slotwise_queue_length") or held.done())
    boxes.order(1, "/services/a/warm")
    assert held.result().by == "box-1"


def test_a_peer_that_takes_no_new_connection_is_passed_over(programs):
    service = shared()
    with Boxes(programs, {"a": service}, {"a": service | {"pinned": True}}, cabled=[1]) as boxes:
        wait_until(lambda: boxes[1].events("start") and boxes.order(1, "/services/a/warm"))
        boxes.cables[1].drop_new()
        assert [boxes.ask(0, "a/", b"body", timeout=8).by for _ in range(3)] == ["box-0"] * 3
        assert boxes[0].metric("slotwise_peer_up") == 0
        boxes.cables[1].mend()
        boxes.wait_until_whole()


def test_requests_inside_a_peer_that_lost_its_power_end_when_it_is_back(programs, tmp_path, pool):
    events = tmp_path / "events"
    with Boxes(
        programs, IDLE, {"a": {"command": backend("--events", events)}}, cabled=[1]
    ) as boxes:
        inside = pool.submit(boxes.ask, 0, f"a/?gate={tmp_path}/never", timeout=25)
        wait_until(lambda: events.exists() and "request" in events.read_text())
        boxes.cables[1].forget()
        boxes[1].kill()
        boxes.start(1)
        assert inside.result().status == 502 and "peer_failed" in inside.result().text

        def shown():
            edges = run_json("status", "--controller", boxes.controller.address)["edges"]
            return edges[0]["peers"][0].get("last_failure")

        assert wait_until(shown) == "a: the connection to box-1 failed: it has restarted"


def test_a_peer_that_lost_its_power_in_an_upload_holds_no_turn_once_it_is_back(programs):
    one_at_a_time = {"a": {"command": backend(), "max_concurrency": 1}}
    with (
        Boxes(programs, IDLE, one_at_a_time, cabled=[1]) as boxes,
        socket.create_connection(("127.0.0.1", boxes.ports[0])) as client,
    ):
        client.sendall(
            b"POST /upstream/a/ HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nhalf"
        )
        wait_until(lambda: boxes[1].metric("slotwise_peer_received_total"))
        boxes.cables[1].forget()
        boxes[0].kill()
        boxes.start(0)
        assert boxes.ask(0, "a/", timeout=25).by == "box-1"


def test_a_request_outwaits_a_stall_and_a_restart_of_the_only_box_with_its_service(programs, pool):
    services = {"a": {"command": backend()}, "hasty": {"command": backend(), "queue_timeout": 1}}
    boxes = Boxes(programs, IDLE, services)
    boxes[1].signal(signal.SIGSTOP)
    waiter = pool.submit(boxes.ask, 0, "a/", b"body")
    wait_until(lambda: not boxes[0].metric("slotwise_peer_up"))
    hasty = boxes.ask(0, "hasty/")
    boxes[1].signal(signal.SIGCONT)
    assert (waiter.result().by, hasty.status) == ("box-1", 504)
    assert boxes[1].stop() == 0
    waiter = pool.submit(boxes.ask, 0, "a/", b"body")
    boxes.start(1)
    assert waiter.result().by == "box-1"


def test_an_edge_that_has_just_booted_first_hears_what_its_peers_hold(programs, pool):
    service = shared(max_wait=600)
    with Boxes(
        programs, {"a": service}, dict.fromkeys("ab", service), cabled=[1], capacity=2
    ) as boxes:
        boxes.order(1, "/services/a/warm")
        assert boxes[0].stop() == 0
        boxes.cables[1].cut()  # so that the requests are surely there before the news
        boxes.start(0, wait=False)
        wait_until(lambda: accepts(boxes.ports[0]))
        answers = [pool.submit(boxes.ask, 0, f"{name}/") for name in "ab"]
        boxes[0].ready("agent")
        wait(answers, timeout=0.3)
        boxes.cables[1].mend()
        assert [answer.result().by for answer in answers] == ["box-1", "box-1"]


def test_a_silent_tunnel_to_a_peer_does_not_hold_up_a_shutdown(programs):
    boxes = Boxes(programs, IDLE, {"a": {"command": backend(), "max_wait": 0.6}})
    with socket.create_connection(("127.0.0.1", boxes.ports[0])) as tunnel:
        tunnel.sendall((TUNNEL % ("a", "Host: localhost\r\n")).encode())
        assert tunnel.recv(4096).startswith(b"HTTP/1.1 101")
        assert boxes[0].stop() == 0


def test_a_tab_that_was_left_behind_starts_its_service_on_no_other_box(programs):
    app = shared(max_wait=0.6, idle_timeout=0.3)
    boxes = Boxes(programs, *[{"app": app}] * 3)
    page = f"http://127.0.0.1:{boxes.ports[0]}/upstream/app/"
    tab = f"Host: {page.split('/')[2]}\r\nUser-Agent: Mozilla/5.0\r\nReferer: {page}\r\n"
    for reconnections in count():
        with socket.create_connection(("127.0.0.1", boxes.ports[0]), 20) as tunnel:
            tunnel.sendall((TUNNEL % ("app", tab)).encode())
            if not tunnel.recv(4096).startswith(b"HTTP/1.1 101") or reconnections > 3:
                break
            with suppress(ConnectionError):
                tunnel.recv(4096)  # until its service is stopped
        wait_until(lambda: not boxes.placed("app"))
    assert sum(boxes[n].metric("slotwise_starts_total") for n in range(3)) == 1


def test_a_client_stays_with_its_copy_when_a_peer_with_a_preloaded_one_comes_back(programs):
    boxes = Boxes(programs, IDLE, *[{"a": shared(preload=True)}] * 2)
    for number in (1, 2):
        boxes.order(number, "/services/a/warm")
    first = int(boxes.ask(0, "a/").by[-1])
    assert boxes[first].stop() == 0
    hers = boxes.ask(0, "a/", Cookie="user=her").by
    boxes.start(first)
    boxes.order(first, "/services/a/warm")

    def running_at_peers(number):
        peers = json.loads(fetch(f"{boxes[number].admin}/services"))["peers"]
        return sum(each["phase"] == "PHASE_RUNNING" for peer in peers for each in peer["holdings"])

    wait_until(lambda: list(map(running_at_peers, range(3))) == [2, 1, 1])
    assert {boxes.ask(n % 3, "a/", Cookie="user=her").by for n in range(9)} == {hers}


def test_a_jobs_polls_go_to_the_copy_that_has_the_job(programs, tmp_path):
    job = tmp_path / "job"
    service = shared(max_concurrency=1, busy_command=f"test -e {job}")
    boxes = Boxes(programs, IDLE, {"a": service}, {"a": service})
    job.touch()
    owner = boxes.ask(0, "a/", b"begin a job").by
    boxes.order(3 - int(owner[-1]), "/services/a/warm")
    wait_until(lambda: boxes[int(owner[-1])].metric("slotwise_in_service"))
    assert {boxes.ask(0, "a/?seconds=0.2").by for _ in range(6)} == {owner}
