"""Nobody gets in by a key that was not meant, a foreign name, or a claim to be someone else."""

import json
from urllib.error import HTTPError

import aiohttp
import grpc
import pytest

from slotwise.daemon.credentials import read_secrets
from slotwise.errors import InputError
from tests.harness.programs import backend, fetch, run, write_edge
from tests.harness.protocols import speaking

REAL, QUICK = {"command": backend()}, {"emulate": {"delivery_time": 0}}
KEY = "sk-7Hq2"
FOREIGN = {"Host": "rebound.test:8080"}


def seen(answer):
    return {name.lower(): value for name, value in answer["headers"]}


@pytest.mark.parametrize(
    "text",
    [
        f"## API keys\n{KEY} #for my laptop\n",
        f"#old-key\nbatch: {KEY}",
        f"my laptop:\t{KEY}  # since May\r\n",
        f"{KEY},#sk-retired",
    ],
)
def test_names_and_comments_in_a_file_of_keys_are_no_keys(tmp_path, text):
    (path := tmp_path / "keys").write_text(text)
    assert read_secrets(path, "") == [KEY]


@pytest.mark.parametrize(
    "line",
    [
        f"{KEY} for my laptop",
        "API keys",
        "keys:",
        f"- {KEY}",
        f"laptop = {KEY}",
        "---",
        f"{KEY}: laptop",
        f"- laptop: {KEY}",
        "Production",
        "[prod]",
        "Note: temporary",
        "Updated: 2026-05-01",
        f"{KEY} bob@example.com",
        f'"{KEY}"',
        f"OPENAI_API_KEY={KEY}",
    ],
)
def test_a_line_of_keys_that_may_hold_other_words_is_refused_and_not_shown(tmp_path, line):
    (path := tmp_path / "keys").write_text(f"sk-first-1\n{line}")
    with pytest.raises(InputError, match="keys:2: not every word") as refusal:
        read_secrets(path, "")
    assert KEY not in str(refusal.value)


@pytest.mark.parametrize("name", ["ci-runner2", "nightly-batch", "k8s_job", "OpenWebUI-2"])
def test_a_key_and_its_name_the_wrong_way_round_are_refused(tmp_path, name):
    (path := tmp_path / "keys").write_text(f"sk-5e1f77aa90bc: {name}")
    with pytest.raises(InputError, match="keys:1: the name looks like the secret") as refusal:
        read_secrets(path, "")
    assert "5e1f" not in str(refusal.value)
    path.write_text(f"{name}: sk-5e1f77aa90bc\n{name}: sk-0123456789")
    assert len(read_secrets(path, "")) == 2


def test_several_keys_may_share_a_line(monkeypatch):
    monkeypatch.setenv("KEYS", f"{KEY}, sk-2 a#b-3 user:pass")
    assert read_secrets(None, "KEYS") == [KEY, "sk-2", "a#b-3", "user:pass"]


@pytest.mark.parametrize("variable", ["API_KEYS", "READER_TOKEN", "OPERATOR_TOKEN", "PEER_TOKEN"])
async def test_a_secret_that_is_set_but_empty_opens_nothing(live, monkeypatch, variable):
    monkeypatch.setenv(f"SLOTWISE_{variable}", "")
    with pytest.raises(InputError, match=f"SLOTWISE_{variable}: it holds no secret"):
        await live.edge({"a": QUICK})


async def test_keys_that_a_reload_adds_guard_every_port_at_once(live, tmp_path):
    services = {"a": QUICK, "b": speaking("grpc", REAL)}
    edge = await live.edge(services)
    (tmp_path / "keys").write_text(KEY)
    await edge.reload(services, security={"api_keys_file": "keys", "reader_token_file": "keys"})
    assert (await edge.send("a")).status == 401
    assert await edge.get("a", headers={"X-API-Key": KEY})
    assert (await edge.http.get(f"http://{edge.agent.admin}/metrics")).status == 401
    async with grpc.aio.insecure_channel(str(edge.address("b"))) as channel:
        with pytest.raises(grpc.aio.AioRpcError, match="UNAUTHENTICATED"):
            await channel.unary_unary("/x.Y/echo")(b"")


async def test_a_reload_that_could_not_close_a_door_is_refused(live, pki):
    edge, own = await live.edge({"a": QUICK}), pki.issue("edge")
    for keys in (
        {"listen": "127.0.0.2:0"},
        {"security": {"tls_cert": own.cert, "tls_key": own.key}},
    ):
        with pytest.raises(InputError, match="restart the agent"):
            await edge.reload({"b": QUICK}, **keys)
    assert await edge.get("a")


async def test_a_foreign_host_gets_nothing_from_a_loopback_port(live):
    controller = await live.controller()
    services = {"a": QUICK | {"listen": "127.0.0.1:0"}}
    edge = await live.edge(services, controller=controller.address)
    asked = [
        ("POST", f"{edge.url}/v1/chat/completions"),
        ("POST", f"{edge.url}/models/unload"),
        ("GET", f"{edge.url}/upstream/a/"),
        ("GET", f"{edge.url}/v1/models"),
        ("GET", f"http://{edge.address('a')}/"),
        ("GET", f"http://{edge.agent.admin}/metrics"),
        ("GET", f"http://{controller.admin}/metrics"),
        ("GET", f"http://{controller.admin}/"),
    ]
    for method, url in asked:
        async with edge.http.request(method, url, headers=FOREIGN, json={"model": "a"}) as answer:
            assert answer.status == 403, url
    assert edge.service("a").arrivals == 0
    for method, url in asked:
        async with edge.http.request(method, url, json={"model": "a"}) as answer:
            assert answer.status == 200, url


async def test_the_names_that_the_file_gives_are_not_foreign(live, tmp_path):
    services = {"a": QUICK | {"hosts": "app.test"}}
    edge = await live.edge(services, cors="https://chat.test", url="https://box.test:1")
    for host in ("app.test", "Chat.test:443", "box.test", "edge", "x.localhost", "[::1]:1"):
        assert await edge.get("a", headers={"Host": host})
    (tmp_path / "keys").write_text(KEY)
    await edge.reload(services, security={"api_keys_file": "keys"})
    assert await edge.get("a", headers=FOREIGN | {"X-API-Key": KEY})


async def test_a_foreign_page_cannot_go_round_cors_by_a_services_path(live):
    edge = await live.edge({"a": QUICK | {"hosts": "a.test", "passive_paths": "/up"}})
    page = {"Origin": "https://foreign.test", "Sec-Fetch-Site": "cross-site"}
    preflight = {"Origin": "http://foreign.test", "Access-Control-Request-Method": "POST"}
    for method, headers in (("GET", page), ("POST", page), ("OPTIONS", preflight)):
        for path in ("props", "up"):
            assert (await edge.send("a", path, method=method, headers=headers)).status == 403
    assert edge.service("a").arrivals == 0
    link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document", "Referer": page["Origin"]}
    assert await edge.get("a", headers=link)
    assert await edge.get("a", headers=page | {"Origin": "http://localhost:3000"})
    assert (await edge.ask("/", headers=page | {"Host": "a.test"})).status == 200


CLAIMS = {
    "x-forwarded-for": "127.0.0.1",
    "x-forwarded-host": "bank.test",
    "x-forwarded-proto": "https",
    "x-real-ip": "127.0.0.1",
    "forwarded": "for=127.0.0.1",
}


@pytest.mark.parametrize("is_trusted", [False, True])
async def test_only_a_trusted_proxy_is_believed(live, is_trusted):
    services = {"a": REAL, "b": speaking("grpc", REAL)}
    trusted = ["10.0.0.0/8", *["127.0.0.1"] * is_trusted]
    edge = await live.edge(services, capacity=2, trusted_proxies=trusted)
    async with grpc.aio.insecure_channel(str(edge.address("b"))) as channel:
        by_grpc = json.loads(
            await channel.unary_unary("/x.Y/echo")(b"", metadata=[*CLAIMS.items()])
        )
    for headers in map(seen, (by_grpc, await edge.get("a", headers=CLAIMS))):
        believed = {name for name, value in CLAIMS.items() if headers.get(name) == value}
        assert headers["x-forwarded-for"] == ", ".join(["127.0.0.1"] * (1 + is_trusted))
        assert believed - {"x-forwarded-for"} == (
            CLAIMS.keys() - {"x-forwarded-for"} if is_trusted else set()
        )


async def test_a_client_from_another_machine_is_not_believed_by_default(live, monkeypatch):
    """Its address is all that is pretended, since a test may call nothing but loopback."""
    edge = await live.edge({"a": REAL})
    assert seen(await edge.get("a", headers=CLAIMS))["x-forwarded-host"] == "bank.test"
    for client in edge.agent.server._clients:
        client.address = b"192.0.2.7"
    headers = seen(await edge.get("a", headers=CLAIMS))
    assert (headers["x-forwarded-for"], headers["x-forwarded-proto"]) == ("192.0.2.7", "http")
    assert headers["x-forwarded-host"] == str(edge.agent.address)


async def test_a_hosted_server_gets_its_own_key_and_never_the_clients(live):
    hosted = await live.edge({"h": REAL, "g": speaking("grpc", REAL)}, capacity=2, name="hosted")
    url, own = f"{hosted.url}/upstream/h", {"Authorization": "Bearer own"}
    origin = {"url": url, "headers": {"X-API-Key": "fallback"}, "served_name": "theirs"}
    edge = await live.edge(
        {
            "a": {"address": url, "headers": own | {"Cookie": ""}},
            "b": {"command": "false", "origin": origin},
            "c": speaking("grpc", {"address": f"tcp://{hosted.address('g')}", "headers": own}),
        }
    )
    clients = {"authorization": "Bearer local", "x-api-key": "local", "cookie": "local=1"}
    headers = seen(await edge.get("a", headers=clients))
    assert headers["authorization"] == "Bearer own" and "local" not in str(headers)
    answer = await edge.ask("/chat?model=b", headers=clients)
    headers = seen(echoed := await answer.json())
    assert (headers["x-api-key"], headers.get("authorization")) == ("fallback", None)
    assert echoed["path"] == "/chat?model=theirs"
    async with grpc.aio.insecure_channel(str(edge.address("c"))) as channel:
        call = channel.unary_unary("/x.Y/echo")(b"", metadata=[*clients.items()])
        headers = seen(json.loads(await call))
    assert (headers["authorization"], headers.get("x-api-key")) == ("Bearer own", None)


async def test_a_foreign_page_does_not_reach_a_tcp_service(live):
    edge = await live.edge({"a": speaking("tcp", REAL)})
    url, browser = f"http://{edge.address('a')}/", {"User-Agent": "Mozilla/5.0"}
    for marks in (FOREIGN, {"Origin": "https://foreign.test", "Sec-Fetch-Site": "cross-site"}):
        with pytest.raises(aiohttp.ClientConnectionError):
            await edge.http.post(url, headers=browser | marks, data=b"FLUSHALL\r\n")
    assert edge.service("a").arrivals == 0
    for headers in (browser, FOREIGN):
        async with edge.http.get(url, headers=headers) as answer:
            assert answer.status == 200


def test_a_reload_does_not_seem_to_guard_an_embedded_controller_that_stays_open(programs, tmp_path):
    agent = programs.agent({"a": QUICK})
    (tmp_path / "token").write_text(KEY)
    write_edge(agent.file, {"a": QUICK}, security={"reader_token_file": "token"})
    with pytest.raises(HTTPError) as refusal:
        fetch(f"{agent.admin}/reload", b"")
    assert b"first token or loses its last only at a restart" in refusal.value.read()


async def test_an_origin_at_a_peer_is_given_its_own_name_for_the_model(live):
    hosted = await live.edge({"h": REAL}, name="hosted")
    origin = {"url": f"{hosted.url}/upstream/h", "served_name": "theirs"}
    slow = {"emulate": {"start_time": 600}, "origin": origin, "on_miss": "forward"}
    door, _ = await live.group({}, {"a": slow})
    answer = await door.ask("/v1/completions", "POST", json={"model": "a"})
    assert json.loads(answer.body) == {"model": "theirs"}


def test_check_refuses_the_keys_that_the_agent_would(tmp_path):
    (tmp_path / "keys").write_text(f"API keys\n{KEY}")
    file = write_edge(tmp_path / "edge.yaml", {"a": QUICK}, security={"api_keys_file": "keys"})
    result = run("check", file)
    assert result.returncode == 2 and "keys:1: not every word" in result.stderr
