"""Agents that share their slots, on real sockets."""

import asyncio
import hashlib
import json
import os
import subprocess
from time import monotonic

import pytest

from benchmarks.ports import free_port
from edge_agent.peers import group
from slotwise.errors import InputError
from slotwise.sharing.agenda import Timeouts
from slotwise.v1 import placement_pb2
from slotwise.wire.peers import VERSION
from tests.harness.cable import Cable
from tests.harness.live import Live
from tests.harness.nginx import nginx
from tests.harness.programs import accepts, backend, until

SLOW = {"emulate": {"start_time": 0.3, "delivery_time": 0.001}}
IDLE = {"idle": {"emulate": {}}}
CALL = b"GET / HTTP/1.1\r\nHost: h\r\nConnection: Upgrade\r\nUpgrade: slotwise-peer/%d\r\n%b\r\n"


def shared(*flags, **keys):
    """A real service, of which any box's copy may serve any request."""
    return {"command": backend(*flags), "share": True} | keys


def served_by(answers):
    assert {answer.status for answer in answers} == {200}, [answer.body for answer in answers]
    return {answer.headers["X-Served-By"] for answer in answers}


def code(answer):
    return answer.status, json.loads(answer.body)["error"]["code"]


@pytest.fixture
def quick(live):
    live.timeouts = Timeouts(tick=0.1)


async def cabled(live, near, far, **keys):
    """Two edges, of which the first calls the second through a cable."""
    ports = free_port(), free_port()
    live.callback((cable := Cable(ports[1])).close)
    edges = []
    for number, (services, peer) in enumerate(
        ((near, cable.url), (far, f"http://127.0.0.1:{ports[0]}"))
    ):
        own = {"name": f"box-{number}", "listen": f"127.0.0.1:{ports[number]}", "peers": [peer]}
        edges.append(await live.edge(services, **own | keys))
    await edges[0].hears(1)
    return *edges, cable


async def test_a_burst_at_every_edge_starts_each_service_once_and_counts_each_request_once(live):
    controller = await live.controller()
    edges = await live.group(*[dict.fromkeys("abc", SLOW)] * 3, controller=controller.address)
    homes = {}
    for name in "abc":
        homes[name] = served_by(await asyncio.gather(*(e.send(name) for e in edges * 3)))
        for edge in edges:
            await until(
                lambda e=edge, n=name: e.replica(n).placed or e.node.router.held_at_peers(n)
            )
    assert sorted(map(sorted, homes.values())) == [["box-0"], ["box-1"], ["box-2"]]
    for edge in edges:
        assert await edge.metric("slotwise_starts_total") == 1
        assert await edge.metric("slotwise_requests_total", outcome="served") == 9
        assert await edge.metric("slotwise_requests_total") == 9
        assert await edge.metric("slotwise_peer_forwarded_total") == 6
        assert await edge.metric("slotwise_peer_received_total") == 6
    queries = await live.queries(controller)

    async def shown():
        listed = (await queries.ListEdges(placement_pb2.ListEdgesRequest())).edges
        return [(e.arrivals, e.peers_connected, e.forwarded, len(e.holdings)) for e in listed]

    async def all_shown():
        return await shown() == [(9, 2, 6, 1)] * 3

    await until(all_shown)


async def test_a_peers_service_is_listed_and_reached_in_every_way(live):
    far = {"command": backend(), "aliases": ["other"], "hosts": ["far.test"], "served_name": "own"}
    far |= {"description": "Far away", "passive_paths": ["/ping"]}
    entry, host = await live.group(IDLE, {"far": far})
    models = json.loads((await entry.ask("/v1/models")).body)["data"]
    assert [model["id"] for model in models] == ["idle", "far", "other"]
    assert models[1]["description"] == "Far away"
    assert (await entry.get("far", "ping"))["phase"] == "stopped"

    seen = await entry.get("other", "a%2Fb?c=%zz", headers={"Authorization": "theirs"})
    headers = dict(seen["headers"])
    assert (seen["path"], headers["Authorization"]) == ("/a%2Fb?c=%zz", "theirs")
    assert (headers["Host"], headers["X-Forwarded-Prefix"]) == (entry.url[7:], "/upstream/other")
    assert not [name for name in headers if name.lower().startswith("slotwise")]
    by_host = await entry.ask("/x", headers={"Host": "far.test"})
    assert dict(json.loads(by_host.body)["headers"])["Host"] == "far.test"
    assert len(by_host.headers.getall("Server-Timing")) == 1
    chat = await entry.ask("/v1/chat/completions", "POST", json={"model": "other"})
    assert b'"model": "own"' in chat.body and chat.body.endswith(b"data: [DONE]\n\n")
    assert (await entry.get("far", "ping"))["path"] == "/ping"
    assert host.service("far").arrivals == 3


async def test_streams_uploads_tunnels_and_leaving_pass_through_a_peer(live, tmp_path):
    events, gate = tmp_path / "events", tmp_path / "gate"
    entry, host = await live.group(IDLE, {"far": {"command": backend("--events", events)}})
    data = os.urandom(3_000_000)

    async def pieces():
        yield data

    for body in (data, pieces()):  # the first waits at the entry while the service starts
        seen = await entry.get("far", method="POST", data=body)
        assert seen["sha256"] == hashlib.sha256(data).hexdigest()
    async with entry.open(f"/upstream/far/events?gate={gate}") as stream:
        assert await stream.content.readline() == b"data: first\n"
        stream.close()
    await until(lambda: "closed" in events.read_text())
    asks = b"Host: localhost\r\nConnection: Upgrade\r\nUpgrade: echo\r\n"
    reader, writer = await entry.connect(b"GET /upstream/far/tunnel HTTP/1.1\r\n%b\r\n" % asks)
    assert b"X-Served-By: box-1" in await reader.readuntil(b"\r\n\r\n")
    writer.write(b"there and back")
    writer.write_eof()
    assert await reader.read() == b"there and back"
    await host.holds("far", 0)
    assert entry.agent.front.spools.held == 0


async def test_a_client_that_leaves_a_peers_queue_is_never_run_and_counts_once(live, tmp_path):
    events, gate = tmp_path / "events", tmp_path / "gate"
    entry, host = await live.group(
        IDLE, {"far": {"command": backend("--events", events, "--gate", gate)}}
    )
    _, writer = await entry.connect(
        b"GET /upstream/far/?mark=left HTTP/1.1\r\nHost: localhost\r\n\r\n"
    )
    await host.holds("far", 1)
    writer.close()
    await host.holds("far", 0)
    gate.touch()
    await entry.get("far")
    assert "left" not in events.read_text()
    assert host.service("far").arrivals == 2
    assert await host.metric("slotwise_requests_total", outcome="cancelled") == 1


async def test_a_request_that_one_edge_turns_away_goes_to_another(live, tmp_path):
    gate = tmp_path / "gate"
    full = shared(max_concurrency=1, max_queue=1)
    broken = {"command": "false", "share": True}
    edges = await live.group(
        {"a": full, "b": broken, "c": broken}, {"a": full, "b": SLOW, "c": broken}
    )
    assert served_by([await edges[0].send("b")]) == {"box-1"}
    assert code(await edges[0].send("c")) == (502, "start_failed")
    assert [await edge.metric("slotwise_failures_total", service="c") for edge in edges] == [1, 1]
    assert sum(edge.service("c").arrivals for edge in edges) == 1
    held = []
    for count in range(1, 5):
        held.append(edges[0].send("a", f"?gate={gate}"))
        await until(lambda n=count: sum(e.replica("a").present for e in edges) == n)
        await until(lambda: all(e.replica("a").serving for e in edges if e.replica("a").present))
    assert code(await edges[0].send("a")) == (429, "queue_full")
    gate.touch()
    assert served_by(await asyncio.gather(*held)) == {"box-0", "box-1"}


async def test_a_waiting_request_moves_to_the_first_slot_that_frees(live, tmp_path):
    services = {name: shared(max_wait=600) for name in "abc"}
    edges = await live.group(services, services)
    busy = {}
    for name in "ab":
        busy[name] = edges[0].send(name, f"?gate={tmp_path / name}")
        await until(lambda n=name: any(edge.replica(n).serving for edge in edges))
        await until(
            lambda n=name: all(e.replica(n).placed or e.node.router.held_at_peers(n) for e in edges)
        )
    waiter = edges[0].send("c")
    at = await until(lambda: [edge for edge in edges if edge.replica("c").queue])
    stays, goes = "ab" if at[0].replica("a").placed else "ba"
    (tmp_path / goes).touch()
    assert served_by([await waiter]) == served_by([await busy[goes]])
    (tmp_path / stays).touch()
    await busy[stays]
    assert sum(edge.service("c").arrivals for edge in edges) == 1


async def test_a_silent_peer_is_passed_over_and_runs_nothing_when_it_returns(live, tmp_path, quick):
    events = tmp_path / "events"
    service = shared("--events", events)
    entry, host, cable = await cabled(
        live, {"a": service}, {"a": service | {"pinned": True}, "only": SLOW}, capacity=2
    )
    await entry.knows("box-1", "a", "running")
    assert served_by([await entry.send("a")]) == {"box-1"}
    cable.cut()
    post = entry.send("a", "?mark=once", method="POST", data=b"body")
    only = entry.send("only")
    assert served_by([await post]) == {"box-0"}
    assert b"only" not in (await entry.ask("/v1/models")).body
    cable.mend()
    assert served_by([await only]) == {"box-1"}
    assert events.read_text().count("once") == 1
    assert (host.service("a").arrivals, host.service("only").arrivals) == (1, 1)


async def test_a_request_inside_a_peer_that_stays_silent_is_given_up(live, tmp_path):
    live.timeouts = Timeouts(tick=0.1, absence=0.1)
    events = tmp_path / "events"
    entry, host, cable = await cabled(live, IDLE, {"a": {"command": backend("--events", events)}})
    inside = entry.send("a", f"?gate={tmp_path / 'never'}")
    await until(lambda: events.exists() and "request" in events.read_text())
    cable.cut()
    assert code(await inside) == (502, "peer_failed")
    cable.mend()
    await host.holds("a", 0)


async def test_the_turns_of_a_silent_caller_lapse(live, tmp_path, quick):
    gate, events = tmp_path / "gate", tmp_path / "events"
    service = {"command": backend("--gate", gate, "--events", events), "max_concurrency": 1}
    entry, host, cable = await cabled(live, IDLE, {"a": service})
    lost = [entry.send("a", "?mark=lost") for _ in range(3)]
    await host.holds("a", 3)
    cable.cut()
    gate.touch()
    await host.get("a")
    assert (host.service("a").arrivals, host.replica("a").present) == (1, 0)
    assert "lost" not in events.read_text()
    cable.mend()
    await asyncio.gather(*lost)


async def test_a_small_body_whose_lease_had_lapsed_is_sent_again(live):
    entry, _, cable = await cabled(live, IDLE, {"a": {"command": backend()}})
    cable.spoil_once(b"Slotwise-Lease: ", b"Slotwise-Lease: x")  # so that it is unknown there
    cable.spoil_once(b"Slotwise-Lapsed: x", b"Slotwise-Lapsed: ")
    head = b"POST /upstream/a/ HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n"
    assert b'"size": 4' in await entry.raw(head + b"Content-Length: 4\r\n\r\nbody")
    assert entry.peers[0].passed_over == 1


async def test_an_edge_that_shuts_down_finishes_what_it_began_and_hands_on_its_queue(
    live, tmp_path
):
    gate, ports = tmp_path / "gate", [free_port(), free_port()]
    peers = [f"http://127.0.0.1:{port}" for port in ports]
    service = shared(max_concurrency=1)
    entry = await live.edge(IDLE, name="entry", listen=peers[0][7:], peers=peers)
    inner = Live(tmp_path)
    host = await inner.edge(
        {"a": service}, name="host", drains=True, listen=peers[1][7:], peers=peers
    )
    await entry.hears(1)
    begun = entry.send("a", f"?gate={gate}")
    await until(lambda: host.service("a").arrivals)
    queued = entry.send("a")
    await host.holds("a", 2)
    await entry.reload({"a": service})
    leaving = asyncio.ensure_future(inner.aclose())
    assert served_by([await queued]) == {"entry"}
    gate.touch()
    assert served_by([await begun]) == {"host"}
    await leaving
    await entry.hears(0)
    assert served_by([await entry.send("a")]) == {"entry"}


async def test_an_idle_group_says_nothing(live, quick):
    entry, _, cable = await cabled(live, IDLE, {"a": SLOW})
    await entry.get("a")
    await until(lambda: entry.node.wake_at > monotonic() + 60)
    said = cable.bytes
    await asyncio.sleep(0.5)
    assert cable.bytes == said > 0


async def test_a_client_cannot_pose_as_a_peer_and_its_key_stays_where_it_entered(live, tmp_path):
    (token := tmp_path / "token").write_text("peers-only")
    (keys := tmp_path / "keys").write_text("clients-key")
    security = {"peer_token_file": token, "api_keys_file": keys}
    entry, host, cable = await cabled(live, IDLE, {"a": {"command": backend()}}, security=security)
    key = {"Authorization": "Bearer clients-key"}
    assert (await entry.send("a")).status == 401
    assert "Authorization" not in dict((await entry.get("a", headers=key))["headers"])
    assert b"Slotwise-Lease" in cable.carried and b"clients-key" not in cable.carried
    used = cable.carried.partition(b"Slotwise-Lease: ")[2].partition(b"\r")[0].decode()
    for turn in (used, "guess", ""):
        assert code(await host.send("a", headers={"Slotwise-Lease": turn})) == (503, "lease_lapsed")
    for secret in (b"", b"Authorization: Bearer clients-key\r\n"):
        assert (await host.raw(CALL % (VERSION, secret))).startswith(b"HTTP/1.1 401")
    right = b"Authorization: Bearer peers-only\r\n"
    assert b"peer_version" in await host.raw(CALL % (VERSION - 1, right))
    assert (await host.raw(CALL % (VERSION, right) + b"\xff" * 8)).startswith(b"HTTP/1.1 101")
    assert host.service("a").arrivals == 1

    token.write_text("a-new-one")
    await host.reload({"a": {"command": backend()}})
    await until(lambda: "token is missing or wrong" in entry.peers[0].last_error)
    await entry.reload(IDLE)
    await entry.hears(1)


async def test_with_no_token_only_a_direct_call_on_loopback_is_a_peers(live):
    _, host = await live.group(IDLE, IDLE)
    proxied = await host.raw(CALL % (VERSION, b"X-Forwarded-For: 192.0.2.1\r\n"))
    assert proxied.startswith(b"HTTP/1.1 401")
    alone = await live.edge(IDLE)
    assert (await alone.raw(CALL % (VERSION, b""))).startswith(b"HTTP/1.1 403")
    assert "X-Served-By" not in (await alone.send("idle")).headers
    with pytest.raises(
        InputError, match=r"need a token, since http://box\.test:1 is not on loopback"
    ):
        await alone.reload(IDLE, peers=["http://box.test:1"])


async def test_peers_speak_tls_and_believe_only_their_authority(live, pki):
    own, ports = pki.issue("box"), [free_port(), free_port()]
    peers = [f"https://127.0.0.1:{port}" for port in ports]
    tls = {"tls_cert": own.cert, "tls_key": own.key}
    trusting, wary = [
        await live.edge(
            services, name=name, listen=f"127.0.0.1:{port}", peers=peers, security=tls | ca
        )
        for name, port, services, ca in (
            ("trusting", ports[0], IDLE, {"peer_ca": pki.ca}),
            ("wary", ports[1], {"a": SLOW}, {}),
        )
    ]
    await trusting.hears(1)
    context = trusting.agent.group.trust.tls
    async with trusting.http.post(f"{peers[0]}/upstream/a/", data=b"x", ssl=context) as answer:
        assert (answer.status, answer.headers["X-Served-By"]) == (200, "wary")
    await until(lambda: "see security.peer_ca" in wary.peers[0].last_error)


async def test_a_peer_that_cannot_be_one_is_named_with_the_cause(live):
    plain, port = await live.edge(IDLE, name="plain"), free_port()
    twin = await live.edge(IDLE, peers=[f"http://127.0.0.1:{port}"])
    peers = [plain.url, f"http://{plain.agent.admin}", twin.url]
    edge = await live.edge(IDLE, listen=f"127.0.0.1:{port}", peers=peers)
    for peer, why in zip(
        edge.peers,
        ("lists no peers", "no agent that can share", "its own `name`"),
        strict=True,
    ):
        await until(lambda peer=peer, why=why: why in peer.last_error)
    assert await edge.metric("slotwise_peer_up") == 0
    await edge.get("idle")


async def test_a_peer_of_another_version_is_passed_over_with_one_line_in_the_log(
    live, monkeypatch, caplog
):
    monkeypatch.setattr(
        group, "PROTOCOL", b"slotwise-peer/9"
    )  # what it takes, and not what it asks
    urls = [f"http://127.0.0.1:{free_port()}" for _ in range(2)]
    await live.edge({"far": SLOW}, name="other", listen=urls[1][7:], peers=["http://127.0.0.1:1"])
    live.callback((cable := Cable(int(urls[1].rpartition(":")[2]))).close)
    edge = await live.edge(IDLE, listen=urls[0][7:], peers=[cable.url])
    await until(lambda: cable.carried.count(b"Upgrade: slotwise-peer/3") > 2)
    assert [line for line in caplog.messages if cable.url in line] == [
        f"the peer {cable.url} is passed over: that edge speaks only slotwise-peer/9, "
        "and this one only slotwise-peer/3; run one version of Slotwise on both"
    ]
    await edge.get("idle")


async def test_a_peer_that_is_reloaded_to_no_services_has_none_listed(live):
    entry, host = await live.group(IDLE, {"far": SLOW})
    await host.reload({})
    await until(lambda: "far" not in entry.agent.admission.directory.listed)
    assert code(await entry.send("far")) == (404, "model_not_found")


async def test_a_browser_waits_on_a_page_for_a_service_at_a_peer(live, tmp_path):
    gate = tmp_path / "gate"
    entry, host = await live.group(
        IDLE, {"app": {"command": backend("--gate", gate), "waiting_page": True}}
    )
    browser = {"Accept": "text/html", "User-Agent": "Mozilla/5.0"}
    for _ in range(2):
        page = await entry.send("app", headers=browser)
        assert page.status == 503 and b"It will run on box-1." in page.body
    await entry.knows("box-1", "app", "starting")
    assert b"starting on box-1" in (await entry.ask("/", headers=browser)).body
    gate.touch()
    await host.reaches("app", "running")
    assert served_by([await entry.send("app", headers=browser)]) == {"box-1"}
    assert host.service("app").arrivals == 1


async def test_a_proxy_between_peers_may_refuse_a_body_or_close_the_stream(live, tmp_path):
    ports = [free_port() for _ in range(3)]
    urls = [f"http://127.0.0.1:{port}" for port in ports]
    passing = "proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade;"
    passing += "proxy_set_header Connection $http_connection; client_max_body_size 1k;"
    site = f"server {{ listen {urls[2][7:]}; location /b/ {{ {passing} proxy_pass {urls[1]}/; }} }}"
    proxy = live.enter_context(subprocess.Popen(nginx(tmp_path, "proxy", site)))
    live.callback(proxy.terminate)
    await until(lambda: accepts(ports[2]))
    host = await live.edge({"a": SLOW}, name="host", listen=urls[1][7:], peers=[urls[0]])
    entry = await live.edge(IDLE, name="entry", listen=urls[0][7:], peers=[f"{urls[2]}/b"])
    await entry.hears(1)
    assert (await entry.send("a", method="POST", data=bytes(2000))).status == 413
    await until(lambda: host.service("a").arrivals == 1 and not host.replica("a").present, 10)
    host.agent.group.stop_hosting()
    assert served_by([await entry.send("a")]) == {"host"}


async def test_a_peers_preset_is_known_at_an_edge_that_lists_the_service_too(live):
    presets = {"terse": {"set": {"max_tokens": 1}}}
    entry, _ = await live.group({"a": shared()}, {"a": shared(presets=presets)})
    chat = await entry.ask("/v1/chat/completions", "POST", json={"model": "terse"})
    assert chat.status == 200 and b'"model": "a"' in chat.body


async def test_an_unknown_name_is_worth_a_retry_until_every_peer_has_listed_its_services(live):
    live.timeouts, ports = Timeouts(boot=0.0), [free_port(), free_port()]
    peers = [f"http://127.0.0.1:{port}" for port in ports]
    entry = await live.edge(IDLE, name="entry", listen=peers[0][7:], peers=peers)
    refused = await entry.ask("/v1/chat/completions", "POST", json={"model": "far"})
    assert code(refused) == (503, "no_peer") and peers[1].encode() in refused.body
    await live.edge({"far": SLOW}, name="host", listen=peers[1][7:], peers=peers)
    await entry.hears(1)
    assert served_by([await entry.send("far")]) == {"host"}
    assert code(await entry.send("farr")) == (404, "model_not_found")
