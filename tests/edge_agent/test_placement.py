"""Who is served when, with real processes behind the agent."""

import asyncio
import time

import aiohttp
import pytest
from aiohttp import web

from benchmarks.ports import free_port
from slotwise.totals import DELIVERIES
from tests.edge_agent.test_processes import events
from tests.harness.programs import alive, backend, until
from tests.harness.protocols import OTHERS, every_protocol, is_refusal

REAL = {"command": backend()}


@pytest.fixture
async def origin(live):
    async def answer(request):
        return web.json_response({"origin": request.raw_path, "body": await request.text()})

    runner, port = web.ServerRunner(web.Server(answer)), free_port()
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    yield f"http://127.0.0.1:{port}/base"
    await runner.cleanup()


@every_protocol
async def test_a_request_that_comes_while_its_service_stops_is_served_after_the_restart(live):
    edge = await live.edge(
        {"a": {"command": backend("--ignore-term"), "stop_timeout": 1}, "b": REAL}
    )
    first = await edge.get("a")
    other = edge.send("b")
    await edge.reaches("a", "stopping")
    assert (await edge.get("a"))["pid"] != first["pid"]
    assert (await other).status == 200


@pytest.mark.parametrize(
    ("evict", "protocol"), [("pause", "http"), *(("stop", each) for each in ("http", *OTHERS))]
)
async def test_a_service_that_has_just_started_serves_its_waiters_first(live, tmp_path, evict):
    slow = {"command": backend("--gate", tmp_path / "up"), "max_concurrency": 1, "evict": evict}
    edge = await live.edge({"a": slow, "b": REAL | {"weight": 1000}})
    early = [edge.send("a", "?seconds=0.05") for _ in range(3)]
    await edge.holds("a", 3)
    crowd = [edge.send("b") for _ in range(20)]
    await edge.holds("b", 20)
    (tmp_path / "up").touch()
    await asyncio.wait(crowd, return_when=asyncio.FIRST_COMPLETED)
    assert [request.result().status for request in early] == [200] * 3
    await asyncio.gather(*crowd)


async def test_a_long_stream_arrives_whole_though_another_service_is_wanted(live, tmp_path):
    edge = await live.edge({"a": REAL, "b": REAL | {"max_wait": 0.1}})
    async with edge.open(f"/upstream/a/events?gate={tmp_path}/go") as stream:
        assert await stream.content.readuntil(b"\n\n") == b"data: first\n\n"
        assert stream.headers["X-Accel-Buffering"] == "no"
        other = edge.send("b")
        await edge.reaches("a", "draining")
        (tmp_path / "go").touch()
        assert await stream.read() == b"data: last\n\n"
    assert (await other).status == 200


@pytest.mark.parametrize("protocol", OTHERS)
async def test_a_stream_is_drained_whole_and_is_cut_only_at_drain_timeout(live, tmp_path):
    hasty = {"max_wait": 0.1, "silence": "1m"}
    edge = await live.edge({"a": REAL, "b": REAL | {"drain_timeout": 0.2}}, defaults=hasty)
    pieces = asyncio.Queue()
    stream = edge.send("a", f"events?gate={tmp_path}/go", on_piece=pieces.put_nowait)
    await pieces.get()
    endless = edge.send("b", "?gate=never")
    await edge.reaches("a", "draining")
    (tmp_path / "go").touch()
    assert (await stream).body == b"data: first\n\ndata: last\n\n"
    await until(lambda: edge.replica("b").serving)
    await edge.get("a")
    assert await is_refusal(await endless, 504, "drain_timeout")


@every_protocol
async def test_overlapping_clients_cannot_starve_another_service(live, caplog):
    edge = await live.edge({"a": REAL, "b": REAL | {"max_wait": 1, "weight": 1e-6}})
    await edge.get("a")

    async def keep_busy(seconds):
        while not served.is_set():
            await edge.get("a", f"?seconds={seconds}")

    served = asyncio.Event()
    clients = asyncio.gather(*(keep_busy(0.1 + n / 30) for n in range(5)))
    await edge.holds("a", 5)
    await edge.get("b")
    served.set()
    await clients
    assert "a request has waited max_wait" in caplog.text


@every_protocol
async def test_requests_that_arrive_together_take_one_start_each(live, tmp_path):
    edge = await live.edge(
        {name: {"command": backend("--gate", tmp_path / "up")} for name in "ABC"}
    )
    requests = [edge.send(name) for name in "ABAACABC"]
    await until(lambda: sum(edge.replica(name).present for name in "ABC") == 8)
    (tmp_path / "up").touch()
    assert {answer.status for answer in await asyncio.gather(*requests)} == {200}
    assert await edge.metric("slotwise_starts_total") == 3


@every_protocol
async def test_slots_swap_in_parallel(live, tmp_path):
    services = {name: {"command": backend("--gate", tmp_path / name)} for name in "ABCDEFGH"}
    edge = await live.edge(services, capacity=3)
    requests, done = [edge.send(name) for name in "ABCDEFGH" * 2], set()
    for wave in (3, 3, 2):

        def starting(wave=wave):
            names = {
                name for name in services if edge.replica(name).phase.value == "starting"
            } - done
            return len(names) == wave and names

        for name in await until(starting):
            (tmp_path / name).touch()
            done.add(name)
    assert {answer.status for answer in await asyncio.gather(*requests)} == {200}


@every_protocol
async def test_a_lone_client_that_moves_on_is_not_kept_waiting(live):
    edge = await live.edge({"a": {"command": backend("--delay", 0.5)}, "b": REAL})
    for _ in range(300):
        await edge.get("a")
    request = edge.send("b")
    await until(lambda: edge.service("b").arrivals)
    assert edge.replica("a").phase.value in ("stopping", "stopped")
    assert (await request).status == 200


@every_protocol
async def test_a_client_that_gives_up_and_retries_causes_one_start(live, tmp_path):
    log = tmp_path / "events"
    edge = await live.edge({"a": {"command": backend("--gate", tmp_path / "up", "--events", log)}})
    impatient = edge.send("a")
    await edge.holds("a", 1)
    impatient.cancel()
    await edge.holds("a", 0)
    retry = edge.send("a")
    (tmp_path / "up").touch()
    assert (await retry).status == 200
    assert len(events(log, "started")) == len(events(log, "request")) == 1


@every_protocol
async def test_the_backend_sees_a_client_leave(live, tmp_path):
    log = tmp_path / "events"
    edge = await live.edge({"a": {"command": backend("--events", log)}})
    request = edge.send("a", "?gate=never")
    await until(lambda: events(log, "request"))
    request.cancel()
    await until(lambda: events(log, "closed"))
    assert await edge.metric("slotwise_requests_total", outcome="cancelled") == 1
    assert (edge.replica("a").deliveries, edge.replica("a").service_seconds > 0) == (0, True)


@every_protocol
async def test_queue_limits_hold_for_placed_and_unplaced_services(live, tmp_path, protocol):
    edge = await live.edge(
        {"a": {}, "b": {}}, defaults=REAL | {"max_queue": 2, "max_concurrency": 1}
    )
    await edge.get("a")
    held = [edge.send("a", f"?gate={tmp_path}/go") for _ in range(3)]
    await edge.holds("a", 3)
    held += [edge.send("b") for _ in range(2)]
    await edge.holds("b", 2)
    for name in "ab":
        refused = await edge.send(name)
        assert await is_refusal(refused, 429, "queue_full")
        assert protocol != "http" or refused.headers["Retry-After"] == "1"
    (tmp_path / "go").touch()
    assert {answer.status for answer in await asyncio.gather(*held)} == {200}


@every_protocol
async def test_idle_timeout_counts_from_the_end_of_the_last_response(live):
    edge = await live.edge({"a": REAL | {"idle_timeout": 0.5}})
    seen = await edge.get("a", "?seconds=0.8")
    await edge.reaches("a", "stopped")
    assert (
        edge.replica("a").since >= edge.replica("a").last_end + 0.5 > edge.service("a").added + 1.3
    )
    assert not alive(seen["pid"])


async def test_a_pinned_service_starts_unasked_and_stays(live):
    edge = await live.edge({"a": REAL | {"pinned": True}, "b": REAL, "c": REAL}, capacity=2)
    await edge.reaches("a", "running")
    for name in "bcb":
        await edge.get(name)
    assert await edge.metric("slotwise_starts_total", service="a") == 1
    assert await edge.metric("slotwise_placed") == 2


async def test_a_passive_path_neither_wakes_a_service_nor_counts(live):
    edge = await live.edge({"a": REAL | {"passive_paths": "/health"}})
    assert await edge.get("a", "health?x=1") == {
        "service": "a",
        "placed": False,
        "phase": "stopped",
    }
    assert (await edge.get("a"))["pid"] == (await edge.get("a", "health"))["pid"]
    assert edge.service("a").arrivals == 1


async def test_overflow_timeouts_and_failed_starts_go_to_the_origin(live, origin):
    slow = {"command": backend("--gate", "never"), "max_queue": 1, "queue_timeout": 1}
    edge = await live.edge(
        {"a": slow, "b": {"command": "false"}}, capacity=2, defaults={"origin": origin}
    )
    queued = edge.send("a", "x%2Fy?q=1", method="POST", data="kept")
    await edge.holds("a", 1)
    assert await edge.get("a") == await edge.get("b") == {"origin": "/base/", "body": ""}
    assert await (await queued).json() == {"origin": "/base/x%2Fy?q=1", "body": "kept"}
    for reason in ("queue_full", "queue_timeout", "start_failed"):
        assert await edge.metric("slotwise_origin_requests_total", reason=reason) == 1
    assert await edge.metric("slotwise_requests_total", outcome="origin") == 3
    assert await edge.metric("slotwise_requests_total", outcome="served") == 0


async def test_without_an_origin_that_works_the_error_says_so(live):
    dead = {"command": "false", "origin": f"http://127.0.0.1:{free_port()}"}
    edge = await live.edge(
        {"a": {"command": "sleep 99", "queue_timeout": 0.1}, "b": dead}, capacity=2
    )
    assert (await edge.send("a")).status == 504
    assert b"the origin failed too" in (await edge.send("b")).body


async def test_forwarded_misses_count_as_demand_and_win_a_slot(live, origin):
    edge = await live.edge({"a": REAL, "b": REAL | {"origin": origin, "on_miss": "forward"}})
    await edge.get("a")
    assert "origin" in await edge.get("b")

    async def served_here():
        return "pid" in await edge.get("b")

    await until(served_here)


async def test_measured_timings_reach_the_controller(live):
    controller = await live.controller()
    edge = await live.edge(
        {"a": {"command": backend("--delay", 0.4)}}, controller=controller.address
    )
    began = time.monotonic()
    await asyncio.gather(*(edge.get("a", "?seconds=0.2") for _ in range(60)))
    took, known = time.monotonic() - began, controller.fleet.edges["edge"]
    await until(lambda: known.totals.lifetime[DELIVERIES, 0] == 60)
    known.learn()
    _, delivery, start_time = known.learner.estimates.intervals()
    assert start_time[0] >= 0.4 and 1 / delivery.value[0] >= 0.2
    assert start_time[0] + 1 / delivery.value[0] < took


@every_protocol
async def test_a_reload_restarts_only_what_changed_and_lets_it_finish(live, tmp_path):
    edge = await live.edge({"same": REAL, "changed": REAL, "gone": REAL}, capacity=3)
    before = {name: (await edge.get(name))["pid"] for name in ("same", "changed", "gone")}
    under_way = [edge.send(name, f"?gate={tmp_path}/go") for name in ("changed", "gone")]
    await until(lambda: edge.replica("changed").present and edge.replica("gone").present)
    await edge.reload(
        {"new": REAL, "same": REAL | {"weight": 2}, "changed": REAL | {"env": {"A": "1"}}}
    )
    assert (await edge.send("gone")).status == 404 and edge.address("gone") is None
    (tmp_path / "go").touch()
    assert {answer.status for answer in await asyncio.gather(*under_way)} == {200}
    assert (await edge.get("same"))["pid"] == before["same"]
    assert (await edge.get("changed"))["pid"] != before["changed"]
    await edge.get("new")
    await until(lambda: not alive(before["gone"]) and edge.agent.link.connected)


@pytest.mark.parametrize("policy", ["lru", "longest-queue", "greedy-dual", "q-whittle"])
async def test_other_policies_run_live(live, policy):
    controller = await live.controller(policy=policy)
    services = {name: {"emulate": {"delivery_time": 0.01}, "evict": "pause"} for name in "abc"}
    edge = await live.edge(services, controller=controller.address)
    await asyncio.gather(*(edge.get(name) for name in "abc" * 40))
    if policy == "q-whittle":
        await until(lambda: controller.fleet.edges["edge"].learner.values.tallies.any())
    else:
        assert type(edge.agent.runtime.scheduler.policy).__module__.endswith("baselines")


async def test_a_websocket_passes_through_and_delays_a_swap_by_drain_timeout_at_most(
    live, tmp_path
):
    (tmp_path / "ws.py").write_text(
        "import os\n"
        "from aiohttp import web\n"
        "async def echo(request):\n"
        "    socket = web.WebSocketResponse(protocols=['chat'])\n"
        "    await socket.prepare(request)\n"
        "    async for message in socket:\n"
        "        if message.data == 'bye':\n"
        "            await socket.close(code=4001, message=b'so long')\n"
        "        else:\n"
        "            await socket.send_bytes(message.data + request.raw_path.encode())\n"
        "    return socket\n"
        "app = web.Application()\n"
        "app.router.add_get('/ws', echo)\n"
        "web.run_app(app, host='127.0.0.1', port=int(os.environ['PORT']), shutdown_timeout=0.1)\n"
    )
    chat = {"command": [backend()[0], "ws.py"], "drain_timeout": 0.3}
    edge = await live.edge({"a": chat, "b": REAL | {"max_wait": 0.3}})
    async with edge.http.ws_connect(f"{edge.url}/upstream/a/ws?x=1", protocols=["chat"]) as socket:
        await socket.send_bytes(b"hi")
        assert (socket.protocol, await socket.receive_bytes()) == ("chat", b"hi/ws?x=1")
        await socket.send_str("bye")
        assert (await socket.receive())[1:] == (4001, "so long")
    with pytest.raises(aiohttp.WSServerHandshakeError, match="404"):
        await edge.http.ws_connect(f"{edge.url}/upstream/a/other")
    async with edge.http.ws_connect(f"{edge.url}/upstream/a/ws") as socket:
        closing = asyncio.create_task(socket.receive())
        await edge.get("b")
        assert (await closing).data == aiohttp.WSCloseCode.GOING_AWAY
