"""uvicorn, gunicorn, http.server and nginx behind; curl, websockets and nginx in front."""

import asyncio
import http.client
import sys

import aiohttp
import pytest
import websockets

from benchmarks.ports import free_port
from tests.harness.nginx import nginx
from tests.harness.programs import fetch, until, wait_until
from tests.real.servers import HERE, curl, gunicorn, nginx_in_front, uvicorn

ONE_AT_A_TIME = {"command": [sys.executable, HERE / "apps.py", "${PORT}"]}


async def statuses(urls, method="GET", seconds=30):
    async def ask(url):
        async with session.request(method, url) as answer:
            await answer.read()
            return answer.status

    connector, timeout = aiohttp.TCPConnector(limit=0), aiohttp.ClientTimeout(seconds)
    async with aiohttp.ClientSession(connector=connector, timeout=timeout) as session:
        return await asyncio.gather(*map(ask, urls))


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_an_exception_in_uvicorn_costs_no_other_request(programs, method):
    agent = programs.agent({"a": uvicorn(max_concurrency=4)})
    urls = [f"{agent.url}/upstream/a/{path}" for path in ("raise", "", "") * 100]
    assert set(await statuses(urls, method)) == {200}


@pytest.mark.parametrize("place", ["process", "container"])
async def test_a_backlog_is_released_onto_a_small_server_without_loss(
    programs, tmp_path, place, request
):
    serve = "until [ -e /{}/up ]; do sleep 0.1; done; exec {} -m http.server ${{PORT}} -d /{}"
    if place == "process":
        service = {"command": serve.format(tmp_path, sys.executable, tmp_path) + " -b 127.0.0.1"}
    else:
        container = {"image": request.getfixturevalue("python_image"), "port": 8000}
        container |= {"command": serve.format("www", "python3", "www"), "volumes": ".:/www:ro"}
        service = {"container": container}
    agent = programs.agent({"a": service}, name=f"test-{tmp_path.name}")
    answers = asyncio.create_task(statuses([f"{agent.url}/upstream/a/up"] * 300))
    await until(lambda: agent.metric("slotwise_queue_length") == 300)
    (tmp_path / "up").touch()
    assert set(await answers) == {200}
    assert agent.stop() == 0


async def test_a_server_of_one_connection_at_a_time_is_not_held_up(programs):
    agent = programs.agent({"a": ONE_AT_A_TIME})
    url, stop = f"{agent.url}/upstream/a/", False

    async def keep_asking():
        while not stop:
            await statuses([url])

    # A connection that is never idle for long would keep the others out for ever.
    regular = asyncio.create_task(keep_asking())
    await until(lambda: agent.metric("slotwise_requests_total") > 2)
    for method in ("GET", "POST"):
        assert await statuses([url] * 6, method) == [200] * 6
    stop = True
    await regular


def test_gunicorns_early_answer_reaches_every_kind_of_client(programs, tmp_path):
    agent, body = programs.agent({"a": gunicorn()}), bytes(20_000_000)
    (tmp_path / "large").write_bytes(body)
    for _ in range(15):
        for expect in ("Expect:", "Expect: 100-continue"):
            upload = ("-T", tmp_path / "large", "-H", expect, f"{agent.url}/upstream/a/x")
            assert curl("-w", " %{http_code}", *upload).stdout == "ok 413"
        connection = http.client.HTTPConnection(agent.address)  # it reads only once it has sent all
        connection.request("POST", "/upstream/a/", body)
        assert connection.getresponse().status == 413
        connection.close()


@pytest.mark.parametrize("service", [uvicorn, ONE_AT_A_TIME.copy])
def test_half_an_answer_never_passes_for_a_whole_one(programs, tmp_path, service):
    agent = programs.agent({"a": service()})
    with nginx_in_front(tmp_path, agent) as front:
        for flags, url in (([], agent.url), (["--http1.0"], agent.url), ([], front)):
            assert curl("-f", *flags, f"{url}/upstream/a/").returncode == 0
            assert curl("-f", *flags, f"{url}/upstream/a/die").returncode != 0
    assert agent.metric("slotwise_requests_total", outcome="failed") == 3


async def test_a_websocket_ends_as_its_ends_end_it(programs):
    agent = programs.agent({"a": uvicorn()})
    url, large = f"ws://{agent.address}/upstream/a/", bytes(range(256)) * 4000
    async with websockets.connect(url, proxy=None) as socket:
        assert socket.response.headers["Set-Cookie"] == "seen=1"
        await socket.send(large)
        assert await socket.recv() == large
        await socket.close(4002)
    await until(lambda: "closed with 4002" in agent.log)
    for word, code in (("bye", 4001), ("die", 1006)):
        async with websockets.connect(url, proxy=None) as socket:
            await socket.send(word)
            await socket.wait_closed()
            assert socket.close_code == code
    await until(lambda: agent.metric("slotwise_requests_total") == 3)
    assert agent.metric("slotwise_requests_total", outcome="served") == 2
    assert agent.metric("slotwise_requests_total", outcome="failed") == 1


def test_servers_that_log_to_dev_stdout_start_and_are_heard(programs, tmp_path):
    port = free_port()
    site = f"access_log /dev/stdout; server {{ listen 127.0.0.1:{port}; return 200 ok; }}"
    services = {
        "nginx": {"command": nginx(tmp_path, "site", site), "port": port},
        "gunicorn": gunicorn("--access-logfile=/dev/stdout", "--error-logfile=/dev/stderr"),
    }
    agent = programs.agent(services)
    for name in services:
        assert fetch(f"{agent.url}/upstream/{name}/to-{name}") == "ok"
        wait_until(lambda name=name: f"GET /to-{name}" in agent.log)
