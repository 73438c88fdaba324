"""Named keys, ids, the parts of a wait, and what the operator can do with a request."""

import asyncio
import csv
import gzip
import json
import re

import aiohttp
import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from rich.cells import cell_len

from edge_agent.admission import records
from edge_agent.admission.keys import ApiKeys
from slotwise.config.edge import load_edge
from slotwise.errors import InputError
from tests.harness.programs import backend, run, until, write_edge
from tests.harness.protocols import speaking

ANN, NIGHTLY, PLAIN = "sk-ann/0123456789", "sk-nightly-0123456789", "sk-plain-0123456789"
MARKUP = '=<b>"ann"</b>'
INSTANT, STUCK = (
    {"emulate": {"delivery_time": 0}},
    {"emulate": {"delivery_time": 0, "start_time": 99}},
)
REAL = {"command": backend()}
USAGE = {"usage": {"prompt_tokens": 7, "completion_tokens": 3}}


def bearing(key, **more):
    return {"Authorization": f"Bearer {key}", **more}


@pytest.fixture
def keys(tmp_path):
    (path := tmp_path / "keys").write_text(f"{MARKUP}: {ANN}\nnightly: {NIGHTLY}\n{PLAIN}\n")
    return {"security": {"api_keys_file": path}}


async def admin(edge, path, method="GET", status=200):
    async with edge.http.request(method, f"http://{edge.agent.admin}{path}") as answer:
        assert answer.status == status, await answer.text()
        return await answer.json()


async def listed(edge, state, count):
    async def enough():
        found = [
            each for each in (await admin(edge, "/requests"))["requests"] if each["state"] == state
        ]
        return len(found) == count and [found]

    return (await until(enough))[0]


def timing(answer):
    return {
        k: float(v) for k, v in re.findall(r"(\w+);dur=([\d.]+)", answer.headers["Server-Timing"])
    }


# Ids and waits.


async def test_a_request_has_one_id_at_its_service_and_in_its_answer(live, keys):
    edge = await live.edge({"a": REAL}, **keys)
    ids = set()
    for offered in (None, None, "mine:1", "two words", "=1+1", "x" * 129, f"id-{PLAIN}"):
        own = {"X-Request-Id": offered} if offered else {}
        answer = await edge.send("a", headers=bearing(ANN, **own))
        (id,) = answer.headers.getall("X-Request-Id")
        assert [v for k, v in (await answer.json())["headers"] if k.lower() == "x-request-id"] == [
            id
        ]
        assert (id == offered) == (offered == "mine:1")
        ids.add(id)
    assert len(ids) == 7 and ids == {each["id"] for each in await listed(edge, "ended", 7)}
    for path, key, status in (
        ("/upstream/a/", "no", 401),
        ("/x", ANN, 404),
        ("/v1/models", ANN, 200),
    ):
        answer = await edge.ask(path, headers=bearing(key))
        assert answer.status == status and answer.headers["X-Request-Id"] not in ids


async def test_a_services_own_id_is_passed_on_under_another_name(live):
    edge = await live.edge({"a": REAL})
    raw = b"HTTP/1.1 200 OK\r\nx-request-id: theirs\r\nContent-Length: 0\r\n\r\n".hex()
    answer = await edge.send("a", f"raw?hex={raw}", headers={"X-Request-Id": "ours"})
    assert answer.headers.getall("X-Request-Id") == ["ours"]
    assert answer.headers["X-Upstream-Request-Id"] == "theirs"


async def test_a_wait_is_split_into_slot_start_and_turn_and_each_says_why(live, tmp_path):
    gate, log = tmp_path / "gate", tmp_path / "log.csv"
    slow = {"emulate": {"start_time": 0.3, "delivery_time": 0}, "max_concurrency": 1}
    edge = await live.edge({"a": REAL, "b": slow}, access_log=log)
    busy = edge.send("a", f"?gate={gate}")
    await until(lambda: edge.replica("a").serving)
    first = edge.send("b", "?seconds=0.5")
    await edge.holds("b", 1)
    second = edge.send("b")
    waiting = await listed(edge, "waiting", 2)
    assert re.fullmatch(r"b needs room: a is (busy with|finishing) 1 request", waiting[0]["why"])
    assert waiting[1]["why"].endswith("; 1 goes before this one")
    await asyncio.sleep(0.1)
    gate.touch()
    await busy
    one, two = timing(await first), timing(await second)
    assert one["slot"] >= 100 and one["start"] >= 290 and one["turn"] < one["start"]
    assert two["start"] == one["start"] and two["turn"] >= 490
    assert two["queue"] == pytest.approx(two["slot"] + two["start"] + two["turn"], abs=0.3)
    assert timing(await edge.send("b")) == dict.fromkeys(one, 0)
    rows = await until(lambda: len(rows := [*csv.DictReader(log.open())]) == 4 and rows)
    row = next(each for each in rows if each["id"] == (second.result()).headers["X-Request-Id"])
    for part in ("slot", "start", "turn"):
        assert float(row[f"for_{part}"]) * 1000 == pytest.approx(two[part], abs=0.1)
    swap = (await admin(edge, "/services"))["decisions"][-1]
    assert re.match(
        r"b replaces a: \D*(2 requests wait|a request waits|nothing is gained)", swap["reason"]
    )
    assert swap["indices"].keys() == {"a", "b"}


@pytest.mark.parametrize(
    "header", ["User-Agent", "X-OpenWebUI-User-Id", "X-Session-Id", "X-Forwarded-For"]
)
async def test_another_client_is_served_before_a_backlog(live, tmp_path, header):
    edge = await live.edge({"a": REAL | {"max_concurrency": 1}})
    done, gate = [], tmp_path / "gate"
    for number, who in enumerate(["batch"] * 6 + ["chat"]):
        asking = edge.send("a", f"?gate={gate}", headers={header: who})
        asking.add_done_callback(lambda _, number=number: done.append(number))
        await edge.holds("a", number + 1)
        await until(lambda: edge.replica("a").serving)
    gate.touch()
    await until(lambda: len(done) == 7)
    assert done.index(6) <= 2 and [n for n in done if n != 6] == [*range(6)]


async def test_users_behind_one_key_each_keep_to_their_copy(live, tmp_path):
    service = REAL | {"max_copies": 2, "max_concurrency": 1}
    edge = await live.edge({"a": service}, capacity={"x": 1, "y": 1})
    users = [{"X-OpenWebUI-User-Id": name, "Cookie": "shared=1"} for name in "uv"]
    # The second is answered while the first is held, so each begins on a copy of its own.
    held = edge.send("a", f"?gate={tmp_path / 'gate'}", headers=users[0])
    await until(lambda: edge.replica("a").serving)
    second = await edge.get("a", headers=users[1])
    (tmp_path / "gate").touch()
    own = [(await (await held).json())["port"], second["port"]]
    assert own[0] != own[1]
    for number in (1, 0, 0, 1):
        assert (await edge.get("a", headers=users[number]))["port"] == own[number]


# Named keys.


async def test_a_key_cannot_see_start_or_unload_what_it_may_not_use(live, keys):
    secret = INSTANT | {"aliases": "hush", "hosts": "secret.test"}
    limits = {"clients": {"nightly": {"services": ["emb"]}}, "default_model": "secret"}
    services = {"secret": secret, "embed": INSTANT | {"aliases": "emb"}}
    limits["choices"] = {"any": ["secret", "embed"], "only": ["secret"]}
    edge = await live.edge(services, capacity=2, **keys | limits)

    async def ask(path, body=None, **headers):
        method = "GET" if body is None else "POST"
        answer = await edge.ask(path, method, json=body, headers=bearing(NIGHTLY, **headers))
        return answer.status, answer.body.decode()

    async def try_all(name, host):
        return [
            await ask(f"/upstream/{name}/"),
            await ask("/x", Host=host),
            await ask(f"/v1/models/{name}"),
            await ask(f"/props?model={name}"),
            await ask(f"/api/models/unload/{name}", {}),
            *[
                await ask(path, {"model": name})
                for path in ("/v1/completions", "/models/load", "/models/unload")
            ],
        ]

    for is_loaded in (False, True):
        for name in ("secret", "hush", "only"):
            absent = await try_all("absent", "absent.test")
            assert {status for status, _ in absent} == {404}
            assert await try_all(name, "secret.test") == [
                (s, b.replace("absent", name)) for s, b in absent
            ]
        for path, accept in (
            ("/v1/models", "*"),
            ("/running", "*"),
            ("/", "*"),
            ("/", "text/html"),
        ):
            status, text = await ask(path, Accept=accept)
            assert status == 200 and not re.search("secret|hush|only", text)
        assert (await ask("/v1/completions", {}))[0] == 400
        assert json.loads((await ask("/v1/completions", {"model": "any"}))[1])["service"] == "embed"
        assert (await ask("/api/models/unload", {}))[0] == 200
        assert (edge.replica("secret").placed, edge.replica("embed").placed) == (is_loaded, False)
        await edge.get("hush", headers=bearing(ANN))


async def test_the_same_holds_for_grpc_with_its_health_and_reflection(live, keys):
    services = {n: speaking("grpc", REAL) | {"grpc_services": [f"x.{n}"]} for n in ("a", "secret")}
    clients = {"nightly": {"services": "a"}}
    edge = await live.edge(
        services | {"web": INSTANT}, grpc_listen="127.0.0.1:0", clients=clients, **keys
    )
    own = [("x-api-key", NIGHTLY)]
    async with grpc.aio.insecure_channel(str(edge.address())) as channel:
        check = health_pb2_grpc.HealthStub(channel).Check
        calls = [
            *(
                channel.unary_unary("/x.a/m")(b"", metadata=[*own, ("slotwise-service", n)])
                for n in ("secret", "web")
            ),
            *(
                check(health_pb2.HealthCheckRequest(service=n), metadata=own)
                for n in ("secret", "x.secret")
            ),
            channel.unary_unary("/x.secret/m")(b"", metadata=own),
        ]
        codes = [(await each.code()).name for each in calls]
        assert codes == [*["NOT_FOUND"] * 4, "UNIMPLEMENTED"]
        asked = iter([reflection_pb2.ServerReflectionRequest(list_services="")])
        stream = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(
            asked, metadata=own
        )
        assert [s.name for s in (await stream.read()).list_services_response.service] == ["x.a"]
    assert edge.service("secret").arrivals == 0


@pytest.mark.parametrize("protocol", ["http", "grpc"])
async def test_a_limit_leaves_a_turn_free_for_others(live, keys, tmp_path, protocol):
    clients, gate = {"nightly": {"max_concurrency": 2}}, tmp_path / "gate"
    service = speaking(protocol, REAL) | {"max_concurrency": 3}
    edge = await live.edge({"a": service}, clients=clients, **keys)
    batch = [edge.send("a", f"?gate={gate}", headers=bearing(NIGHTLY)) for _ in range(5)]
    await listed(edge, "in_service", 2)
    held = await listed(edge, "waiting", 3)
    assert held[0]["why"] == "nightly has 2 requests under way, which is its max_concurrency"
    assert (await edge.send("a", headers=bearing(ANN))).status == 200
    await admin(edge, f"/requests/{held[1]['id']}/cancel", "POST")
    gate.touch()
    assert sorted([(await each).status == 200 for each in batch]) == [False, *[True] * 4]
    served = {"client": "nightly", "service": "a", "outcome": "served"}
    assert await edge.metric("slotwise_client_requests_total", **served) == 4
    assert not edge.node.entered


async def test_what_a_limit_holds_is_refused_at_a_shutdown(live, keys):
    edge = await live.edge({"a": INSTANT}, clients={"nightly": {"max_concurrency": 1}}, **keys)
    edge.send("a", "?seconds=99", headers=bearing(NIGHTLY)).add_done_callback(
        asyncio.Future.exception
    )
    await until(lambda: edge.replica("a").serving)
    held = edge.send("a", headers=bearing(NIGHTLY))
    await listed(edge, "waiting", 1)
    draining = asyncio.create_task(edge.agent.runtime.shut_down(edge.agent.hurry))
    assert json.loads((await held).body)["error"]["code"] == "shutdown"
    edge.agent.hurry.set()
    await draining


async def test_totals_are_by_name_and_no_series_is_made_for_a_client_with_none(
    live, keys, tmp_path
):
    edge = await live.edge({"a": REAL}, access_log=(log := tmp_path / "log.csv"), **keys)

    async def series(*senders):
        for headers in senders:
            await edge.ask("/v1/completions", "POST", json={"model": "a", **USAGE}, headers=headers)
        return [
            line for line in (await edge.metrics()).splitlines() if line.startswith("slotwise_")
        ]

    before = await series(bearing(ANN), {"X-Api-Key": ANN}, bearing(PLAIN))
    after = await series(*(bearing(PLAIN, **{"X-User-Id": str(n)}) for n in range(20)))
    assert len(after) == len(before)
    for name, requests in ((MARKUP, 2), ("", 21)):
        assert await edge.metric("slotwise_client_requests_total", client=name) == requests
        assert (
            await edge.metric("slotwise_client_tokens_total", client=name, kind="prompt")
            == 7 * requests
        )
    report = await admin(edge, "/requests")
    assert [(c["name"], c["served"], c["completion_tokens"]) for c in report["clients"]] == [
        ("", 21, 63),
        (MARKUP, 2, 6),
    ]
    rows = await until(lambda: len(rows := [*csv.DictReader(log.open())]) == 23 and rows)
    assert (rows[0]["client_name"], rows[0]["prompt_tokens"]) == (f"'{MARKUP}", "7")
    assert "sk-" not in f"{after} {report} {log.read_text()}"


async def test_a_keys_name_rules_and_id_go_with_its_request_to_a_peer(
    live, keys, monkeypatch, tmp_path
):
    monkeypatch.setenv("SLOTWISE_PEER_TOKEN", "peers-0123456789")
    door, box = await live.group({}, {"a": REAL, "b": STUCK}, capacity=2, **keys)
    body = {"model": "a", **USAGE}
    answer = await door.ask("/v1/completions", "POST", json=body, headers=bearing(NIGHTLY))
    (id,), parts = answer.headers.getall("X-Request-Id"), timing(answer)
    assert parts["start"] > 0 and "X-Upstream-Request-Id" not in answer.headers
    for edge in (door, box):
        (ended,) = await listed(edge, "ended", 1)
        assert (ended["id"], ended["client_name"]) == (id, "nightly")
        assert ended["start_seconds"] * 1000 == pytest.approx(parts["start"], abs=0.1)
    assert (
        await box.metric("slotwise_client_tokens_total", client="nightly", kind="completion") == 3
    )

    for edge, why in ((box, "b is starting"), (door, "it is queued on box-1")):
        waiting = door.send("b", headers=bearing(ANN))
        await box.holds("b", 1)
        (seen,) = await listed(edge, "waiting", 1)
        assert seen["why"] == why
        await admin(edge, f"/requests/{seen['id']}/cancel", "POST")
        assert (await waiting).status == 410
        await box.holds("b", 0)

    await box.reload({"a": REAL, "b": STUCK}, clients={"nightly": {"services": "b"}})
    assert (await door.send("a", headers=bearing(NIGHTLY))).status == 403
    await door.reload({}, clients={"nightly": {"services": "b"}})
    assert (await door.send("a", headers=bearing(NIGHTLY))).status == 404


@pytest.mark.parametrize(
    ("text", "clients", "problem"),
    [
        (f"nightly: {ANN}", {"nigthly": {}}, "no API key has that name.*'nightly'"),
        (f"a: {ANN}\nb: {ANN}", {}, "one key is given twice, with 'a' and 'b'"),
        (f"a: {ANN}\n{ANN}", {}, "with 'a' and no name"),
        (f"a: {ANN}", {"a": {"services": ["embd"]}}, "clients.a.services: .*'embed'"),
        (f"a: {ANN}", {"a": {"weight": 0}}, "clients.a.weight"),
        (f"a: {ANN}", {"a": {"limit": 3}}, "clients.a.limit: unknown key"),
    ],
)
def test_a_mistake_in_clients_is_an_error_that_shows_no_key(tmp_path, text, clients, problem):
    (path := tmp_path / "keys").write_text(text)
    file = write_edge(
        tmp_path / "e", {"embed": INSTANT}, clients=clients, security={"api_keys_file": path}
    )
    with pytest.raises(InputError, match=problem) as caught:
        ApiKeys(load_edge(file))
    assert ANN not in str(caught.value)


async def test_a_key_can_be_revoked_while_clients_still_names_it(live, keys):
    edge = await live.edge({"a": INSTANT}, clients={"nightly": {"weight": 0.1}}, **keys)
    keys["security"]["api_keys_file"].write_text(PLAIN)
    for _ in range(2):
        assert "no API key has that name any more" in (await edge.reload({"a": INSTANT}))[0]
        assert (await edge.send("a", headers=bearing(NIGHTLY))).status == 401


@pytest.mark.parametrize("line", [f"nightly-job: {NIGHTLY}", NIGHTLY])
async def test_a_key_does_not_lose_its_limits_by_losing_its_name(live, keys, line):
    edge = await live.edge({"a": INSTANT}, clients={"nightly": {"services": []}}, **keys)
    keys["security"]["api_keys_file"].write_text(line)
    with pytest.raises(InputError, match="`clients` has 'nightly', but no API key"):
        await edge.reload({"a": INSTANT})
    assert (await edge.send("a", headers=bearing(NIGHTLY))).status == 404


@pytest.mark.parametrize(
    ("change", "status", "code"),
    [
        ("raise", 200, None),
        ("lift", 200, None),
        ("narrow", 403, "not_allowed"),
        ("revoke", 401, "invalid_api_key"),
    ],
)
async def test_a_reload_reaches_the_requests_that_a_limit_holds(
    live, keys, tmp_path, change, status, code
):
    services, rules = {"a": REAL, "b": INSTANT}, {"max_concurrency": 1}
    edge = await live.edge(services, capacity=2, clients={"nightly": rules}, **keys)
    first = edge.send("a", f"?gate={tmp_path}/gate", headers=bearing(NIGHTLY))
    await listed(edge, "in_service", 1)
    held = [edge.send("b", headers=bearing(NIGHTLY)) for _ in range(3)]
    await listed(edge, "waiting", 3)
    if change == "revoke":
        keys["security"]["api_keys_file"].write_text(PLAIN)
    rules = {"raise": {"max_concurrency": 2}, "lift": {}, "narrow": rules | {"services": "a"}}
    await edge.reload(services, clients={"nightly": rules.get(change, {"max_concurrency": 1})})
    for answer in await asyncio.gather(*held):
        assert answer.status == status
        assert json.loads(answer.body).get("error", {}).get("code") == code
    assert edge.replica("b").starts == (status == 200)
    (tmp_path / "gate").touch()
    assert (await first).status == 200 and not edge.node.entered


async def test_what_is_past_a_keys_limit_does_not_go_to_the_origin(live, keys, tmp_path):
    far = await live.edge({"a": INSTANT}, name="far")
    origin = {"origin": f"http://{far.agent.address}/upstream/a", "max_queue": 1}
    limits = {"clients": {"nightly": {"max_concurrency": 1}}}
    edge = await live.edge({"a": REAL | origin}, **keys | limits)
    asked = []
    for state in ("in_service", "waiting"):
        asked.append(edge.send("a", f"?gate={tmp_path}/gate", headers=bearing(NIGHTLY)))
        await listed(edge, state, 1)
    assert (await edge.send("a", headers=bearing(NIGHTLY))).status == 429
    (tmp_path / "gate").touch()
    assert [(await each).status for each in asked] == [200, 200]
    assert far.service("a").arrivals == 0


async def test_a_peers_rules_bind_an_unload_and_its_aliases_may_be_allowed(live, keys, monkeypatch):
    monkeypatch.setenv("SLOTWISE_PEER_TOKEN", "peers-0123456789")
    services = {"a": INSTANT | {"aliases": "gpt"}, "b": INSTANT}
    door, box = await live.group({}, services, capacity=2, **keys)
    await box.reload(services, clients={"nightly": {"services": "a"}})
    await door.reload({}, clients={MARKUP: {"services": "gpt"}})
    assert [(await door.send(n, headers=bearing(ANN))).status for n in "ab"] == [200, 404]
    await door.get("b", headers=bearing(PLAIN))
    for path, status in (("/b", 404), ("", 200)):
        answer = await door.ask(f"/api/models/unload{path}", "POST", headers=bearing(NIGHTLY))
        assert answer.status == status and box.replica("b").placed
    assert not box.replica("a").placed


def test_a_preset_cannot_be_allowed_without_its_service(tmp_path):
    services = {"a": INSTANT | {"presets": {"short": {"set": {"max_tokens": 5}}}}}
    file = write_edge(tmp_path / "e", services, clients={"k": {"services": "short"}})
    with pytest.raises(InputError, match="'short' is a preset; a key is allowed a whole service"):
        load_edge(file)


def test_simulate_applies_clients_by_a_traces_names(tmp_path):
    rows = ["0,a,1,nightly"] * 9 + ["0,b,1,nightly", "0,b,1,"]
    (tmp_path / "t.csv").write_text("\n".join(["time,service,duration,client_name", *rows]))
    clients = {"nightly": {"max_concurrency": 3, "services": "a"}}
    file = write_edge(tmp_path / "e", dict.fromkeys("ab", INSTANT), capacity=2, clients=clients)
    done = run("simulate", file, "--trace", tmp_path / "t.csv", "--policy=lru", "--json")
    result = json.loads(done.stdout)["policies"]["lru"]
    assert (result["served"], result["rejected"]) == (10, 1)
    assert result["services"]["a"]["mean_wait_seconds"] == pytest.approx(1, abs=0.01)


# Cancelling and capturing.


async def test_a_request_is_cancelled_while_it_waits_is_served_or_streams(live, tmp_path):
    edge, gate = await live.edge({"a": REAL, "b": STUCK}, capacity=2), tmp_path / "gate"
    for name, state in (("b", "waiting"), ("a", "in_service")):
        asking = edge.send(name, f"?gate={gate}", headers={"X-Request-Id": "x/1"})
        await listed(edge, state, 1)
        assert (await admin(edge, "/requests/x%2F1/cancel", "POST"))["cancelled"] == 1
        answer = await asking
        assert (answer.status, json.loads(answer.body)["error"]["code"]) == (410, "cancelled")
        assert edge.replica(name).present == 0 and not edge.outcomes(name).last_failure
    async with edge.open(f"/upstream/a/events?gate={gate}") as stream:
        await stream.content.readline()
        await admin(edge, f"/requests/{stream.headers['X-Request-Id']}/cancel", "POST")
        with pytest.raises(aiohttp.ClientPayloadError):
            await stream.read()
    await admin(edge, "/requests/x%2F1/cancel", "POST", 404)
    assert await edge.metric("slotwise_requests_total", outcome="cancelled") == 3


async def test_a_capture_is_off_until_asked_for_hides_keys_and_ends_by_itself(
    live, keys, monkeypatch
):
    monkeypatch.setattr(records, "KEPT_AFTER_CAPTURE", 0.2)
    edge = await live.edge({"a": REAL}, **keys)

    async def captured(data, query="", **headers):
        path = f"/upstream/a/v1/completions?key={ANN}&{query}"
        answer = await edge.ask(path, "POST", data=data, headers=bearing(ANN, **headers))
        report = await admin(edge, f"/requests/{answer.headers['X-Request-Id']}")
        assert "0123456789" not in json.dumps(report)
        return report

    assert "request_body" not in await captured(b"private")
    await admin(edge, "/capture?for=2h", "POST", 400)
    assert (await admin(edge, "/capture", "POST"))["capture_seconds"] > 590
    report = await captured(f"{ANN} {ANN.replace('/', chr(92) + '/')} {NIGHTLY} é")
    assert report["request_body"]["text"] == report["answer_body"]["text"] == "[key] [key] [key] é"
    for before in range(260 * 1024 - 25, 260 * 1024, 6):
        body = (await captured(b"x" * before + PLAIN.encode() + b"y" * 9000))["request_body"]
        assert body["is_cut"] and set(body["text"]) == {"x"} and len(body["text"]) > 250_000
    packed = await captured(
        gzip.compress(ANN.encode(), 0), "gzip=1", **{"Content-Encoding": "gzip"}
    )
    assert packed["request_body"]["text"] == packed["answer_body"]["text"] == ""

    await admin(edge, "/capture?for=0.05s", "POST")
    await until(lambda: not edge.agent.admission.captures.until)
    assert "request_body" not in await captured(b"private")
    await until(lambda: not edge.agent.admission.captures.bodies)


async def test_captures_and_recent_requests_are_bounded(live, monkeypatch):
    monkeypatch.setattr(records, "_MOST_IN_ALL", 5000)
    edge = await live.edge({"a": REAL, "b": INSTANT}, capacity=2)
    await admin(edge, "/capture", "POST")
    for _ in range(5):
        await edge.ask("/upstream/a/v1/completions", "POST", data=bytes(1000))
    assert [each["is_captured"] for each in await listed(edge, "ended", 5)] == [
        True,
        True,
        *[False] * 3,
    ]
    await asyncio.gather(*(edge.send("b") for _ in range(records.RECENT)))
    report = await admin(edge, "/requests?limit=2&match=B")
    assert (report["counts"]["ended"], len(report["requests"])) == (records.RECENT, 2)


async def test_requests_are_as_closed_as_the_operators_other_routes(live, monkeypatch):
    monkeypatch.setenv("SLOTWISE_OPERATOR_TOKEN", "operator-0123")
    edge = await live.edge({"a": INSTANT})
    for method, path in (("GET", ""), ("GET", "/1"), ("POST", "/1/cancel")):
        await admin(edge, f"/requests{path}", method, 401)
    await admin(edge, "/capture", "POST", 401)


async def test_ps_says_who_waits_for_what_in_80_columns(live):
    long = "模型" * 40
    edge = await live.edge({long: STUCK})
    asking = [edge.send(long, headers={"User-Agent": "bat\x9bch/1.0 (x)"}) for _ in range(3)]
    await listed(edge, "waiting", 3)
    done = await asyncio.to_thread(run, "ps", "--agent", edge.agent.admin)
    lines = done.stdout.splitlines()
    assert max(map(cell_len, lines)) <= 80 and all(map(str.isprintable, lines))
    assert re.fullmatch(r"[模型]+… +starting +1 +0 +3", lines[2])
    assert re.match(r"[模型]+ ?… +bat.*ch/1.0 at .* 3 ", lines[4]) and lines[-1].endswith(
        "starting"
    )
    done = await asyncio.to_thread(run, "ps", "--agent", edge.agent.admin, "--json")
    assert [each["count"] for each in json.loads(done.stdout)["waiting"]] == [3]
    for each in asking:
        each.cancel()
