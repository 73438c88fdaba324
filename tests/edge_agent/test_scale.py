"""Long runs and large transfers."""

import http.client
import json
import signal
import time
import uuid

import psutil
import pytest

from tests.harness.docker import containers
from tests.harness.programs import BACKEND, backend, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]


def zipf_rates(names, total):
    shares = [1 / rank for rank in range(1, len(names) + 1)]
    return [
        f"--rate={n}={total * share / sum(shares)}" for n, share in zip(names, shares, strict=True)
    ]


def test_twelve_processes_share_three_slots_for_two_minutes(programs):
    services = {f"s{n}": {"command": backend("--delay", 0.2), "idle_timeout": 3} for n in range(12)}
    agent = programs.agent(services, capacity=3)
    agent.event("connected")
    process = psutil.Process(agent.pid)

    def servers():
        found = 0
        for child in process.children(recursive=True):
            try:
                found += BACKEND in child.cmdline() and child.is_running()
            except psutil.Error:
                continue
        return found

    def at_rest():
        wait_until(lambda: not process.children())
        return process.num_fds(), agent.metric("slotwise_tasks")

    agent.get("s0")
    before, most = at_rest(), 0
    load = programs.load(
        agent, *zipf_rates(services, 20), "--seconds", 120, "--path", "/?seconds=0.05"
    )
    while load.process.poll() is None:
        most = max(most, servers())
        time.sleep(0.01)
    report = load.report()
    print(report["sent"], "sent;", agent.metric("slotwise_starts_total"), "starts")
    assert (report["failed"], most) == (0, 3) and report["sent"] > 2000
    wait_until(lambda: all(now <= then for now, then in zip(at_rest(), before, strict=True)))


def test_five_containers_share_two_slots(programs, httpd):
    name = f"test-{uuid.uuid4().hex[:8]}"
    services = {f"s{n}": {"container": httpd, "evict": ["stop", "pause"][n % 2]} for n in range(5)}
    agent = programs.agent(services, capacity=2, name=name)
    load, most = programs.load(agent, *zipf_rates(services, 4), "--seconds", 30), 0
    while load.process.poll() is None:
        most = max(most, sum(state == "running" for _, state in containers(name)))
    report = load.report()
    print(report["sent"], "sent;", agent.metric("slotwise_starts_total"), "starts")
    assert (report["failed"], most, agent.stop(), containers(name)) == (0, 2, 0, [])


def test_a_gigabyte_each_way_costs_little_memory_though_the_peer_is_slow(programs):
    agent = programs.agent({"a": {"command": backend()}})
    agent.get("a")
    process, connection = psutil.Process(agent.pid), http.client.HTTPConnection(agent.address)
    before = peak = process.memory_info().rss

    def measured(piece):
        nonlocal peak
        peak = max(peak, process.memory_info().rss)
        return piece

    connection.request("GET", "/upstream/a/large?mib=1024")
    answer, size = connection.getresponse(), 0
    while piece := measured(answer.read(1 << 20)):
        size += len(piece)
        time.sleep(0.005)
    body = (measured(bytes(1 << 20)) for _ in range(1024))
    connection.request("PUT", "/upstream/a/?lag=0.005", body, {"Content-Length": str(1 << 30)})
    assert size == json.load(connection.getresponse())["size"] == 1 << 30
    print(f"{(peak - before) / 1e6:.1f} MB added")
    assert peak - before < 50e6


def test_ten_thousand_requests_are_held_and_then_served(programs, tmp_path):
    service = {
        "command": backend("--gate", tmp_path / "up"),
        "max_queue": 20_000,
        "max_concurrency": 32,
    }
    agent = programs.agent({"a": service})
    (tmp_path / "burst.csv").write_text(
        "time,service\n" + "".join(f"{n / 2000},a\n" for n in range(10_000))
    )
    load = programs.load(agent, "--trace", tmp_path / "burst.csv")
    wait_until(lambda: agent.metric("slotwise_queue_length") == 10_000, 100)
    (tmp_path / "up").touch()
    assert load.report()["served"] == 10_000
    agent.signal(signal.SIGTERM)
    assert agent.process.wait(30) == 0
