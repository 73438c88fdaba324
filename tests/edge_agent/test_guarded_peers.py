"""A box that has API keys, beside a peer that has none."""

import asyncio

import pytest

from benchmarks.ports import free_port
from edge_agent.peers.frames import PROTOCOL, Frames, frame
from slotwise.sharing.messages import Answer, Ask, Denial, Hello
from slotwise.sharing.routing import Routing
from slotwise.wire.peers import decode_reply, encode
from tests.edge_agent.test_by_hand import admin
from tests.edge_agent.test_copies import QUICK
from tests.edge_agent.test_peers import code, served_by
from tests.harness.programs import backend, run, until

KEY = {"Authorization": "Bearer clients-key"}
STEP = "so safe does not serve open's clients; set security.api_keys_file on open"


@pytest.fixture
def pair(live, tmp_path):
    """Starts two peers, `safe` and `open`. The first has keys, unless `guarded` is false."""
    (token := tmp_path / "token").write_text("peers-only")
    (keys := tmp_path / "keys").write_text("clients-key")
    urls = [f"http://127.0.0.1:{free_port()}" for _ in range(2)]

    async def start(at_safe, at_open, guarded=True):
        edges = []
        for services, name, url in zip((at_safe, at_open), ("safe", "open"), urls, strict=True):
            security = {"peer_token_file": token}
            security |= {"api_keys_file": keys} if guarded and name == "safe" else {}
            own = {"name": name, "listen": url[7:], "peers": urls, "security": security}
            edges.append(await live.edge(services, **own))
        for edge in edges:
            await until(lambda edge=edge: edge.peers[0].is_up)
            await edge.hears(1)
        return edges

    return start


async def test_a_peer_with_no_keys_opens_no_door_to_a_guarded_box(pair, caplog):
    safe, other = await pair({"secret": QUICK, "both": QUICK}, {"both": QUICK, "public": QUICK})
    await admin(safe, "/services/both/warm")
    await other.knows("safe", "both", "running")
    assert served_by([await other.send("both")]) == {"open"}
    assert b"secret" not in (await other.ask("/v1/models")).body
    assert code(await other.send("secret")) == (404, "model_not_found")
    assert (await other.ask("/models/load", "POST", json={"model": "secret"})).status == 404
    assert (await admin(other, "/services/secret/warm?group=1"))[0] == 404
    await other.ask("/api/models/unload", "POST")
    assert STEP in str(await admin(other, "/unload?group=1"))
    assert safe.replica("both").placed and not safe.replica("secret").starts
    assert served_by([await safe.send("public", headers=KEY)]) == {"open"}
    assert sum(STEP in line for line in caplog.messages) == 2
    for edge in (safe, other):
        assert STEP in (await asyncio.to_thread(run, "status", "--agent", edge.agent.admin)).stdout


async def test_a_guarded_box_grants_no_lease_to_a_caller_that_has_no_keys(pair):
    safe, _ = await pair({"secret": QUICK}, {})
    head = b"GET / HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer peers-only\r\n"
    reader, writer = await safe.connect(
        head + b"Connection: Upgrade\r\nUpgrade: %b\r\n\r\n" % PROTOCOL
    )
    await reader.readuntil(b"\r\n\r\n")
    for call in (Hello("open", "boot"), Ask(1, Routing("secret"), True, 0.0, "")):
        writer.write(frame(encode(call)))
    frames, verdicts = Frames(1 << 20), []
    while not verdicts:
        replies = [decode_reply(data, 0.0) for data in frames.feed(await reader.read(4096))]
        verdicts = [each.verdict for each in replies if isinstance(each, Answer)]
    assert isinstance(verdicts[0], Denial) and not safe.replica("secret").starts


async def test_a_guarded_boxs_only_copy_does_not_make_way_for_strangers(pair):
    wiki = {"wiki": QUICK | {"max_copies": 1}}
    safe, other = await pair(wiki, wiki)
    await admin(safe, "/services/wiki/warm")
    await other.knows("safe", "wiki", "running")
    refused = await asyncio.wait_for(other.send("wiki"), 20)
    assert refused.status == 503 and STEP.encode() in refused.body
    assert safe.replica("wiki").placed and not other.replica("wiki").starts


async def test_keys_that_come_and_go_at_a_reload_take_hold_at_once(pair, monkeypatch, tmp_path):
    gate = tmp_path / "gate"
    services = {"a": {"command": backend("--gate", gate)}}
    safe, other = await pair(services, {}, guarded=False)
    queued = other.send("a")
    await safe.holds("a", 1)
    monkeypatch.setenv("SLOTWISE_API_KEYS", "clients-key")
    await safe.reload(services)
    gate.touch()
    assert (await queued).status == 503 and not safe.replica("a").deliveries
    await other.reload({})
    assert served_by([await other.send("a", headers=KEY)]) == {"safe"}
    await until(lambda: not safe.node.peers.warning_of(safe.peers[0]))
    monkeypatch.delenv("SLOTWISE_API_KEYS")
    await other.reload({})
    assert code(await other.send("a")) == (404, "model_not_found")
    await until(lambda: STEP in safe.node.peers.warning_of(safe.peers[0]))
