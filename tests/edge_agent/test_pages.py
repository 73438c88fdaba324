"""Which pages may call, and which of a tab's messages are mere heartbeats."""

import asyncio
import zlib

import pytest

from edge_agent.http import activity
from edge_agent.transport.backlog import Backlog
from edge_agent.transport.conversation import Conversation
from tests.harness.programs import backend

INSTANT = {"emulate": {"delivery_time": 0}}
BROWSER = {"User-Agent": "Mozilla/5.0", "Accept": "image/*", "Connection": "keep-alive"}
REPORT = b'{"type": "progress", "job": "%b", "step": 1}' % (b"0123456789" * 15)


async def test_a_foreign_pages_blind_request_starts_nothing(live):
    edge = await live.edge({"a": INSTANT | {"hosts": "a.test"}})
    secure = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"}
    for marks in (secure, {"Referer": "http://evil.test/"}):
        for path in ("/v1/x?model=a", "/upstream/a/", "/"):
            own = {"Host": "a.test"} if path == "/" else {}
            assert (await edge.ask(path, headers=BROWSER | marks | own)).status == 403
    assert edge.service("a").arrivals == 0
    link = secure | {"Sec-Fetch-Mode": "navigate", "Sec-Fetch-Dest": "document"}
    proxied = {"Referer": "http://box.test/", "Connection": "close"}
    for marks in (link, secure | {"Referer": "http://localhost:3000/"}, proxied):
        assert (await edge.ask("/v1/x?model=a", headers=BROWSER | marks)).status == 200
    assert (await edge.ask("/", headers=BROWSER | secure | {"Host": "a.test"})).status == 200


async def test_an_allowed_page_can_read_the_agents_own_errors(live, monkeypatch):
    monkeypatch.setenv("SLOTWISE_API_KEYS", "key")
    edge = await live.edge({"broken": {"command": "exit 3;"}, "a": {"command": backend()}})
    page = {"Origin": "http://localhost:3000"}
    for name, key, status in (("a", "", 401), ("broken", "key", 502), ("none", "key", 404)):
        answer = await edge.send(name, headers=page | {"X-API-Key": key})
        assert answer.status == status
        assert answer.headers["Access-Control-Allow-Origin"] == page["Origin"]
    own = await edge.send("a", headers=page | {"X-API-Key": "key"})
    assert own.status == 200 and "Access-Control-Allow-Origin" not in own.headers


async def speaks(messages, compressed):
    """Whether each, coming after a quiet spell, ends the silence."""
    changes, packer = asyncio.Queue(), zlib.compressobj(wbits=-15)
    (talk := Conversation(lull=0.002)).watch(Backlog, 0.002, changes.put_nowait)
    watch = activity.Activity(talk, websocket=True)
    told = []
    for message in messages:
        while (not told or told[-1]) and not await changes.get():
            pass
        if compressed:
            message = (packer.compress(message) + packer.flush(zlib.Z_SYNC_FLUSH))[:-4]
        size = bytes([len(message)]) if len(message) < 126 else b"~" + len(message).to_bytes(2)
        masked = bytes(byte ^ 7 for byte in message)
        frame = bytes([0x81 | 0x40 * compressed, size[0] | 0x80]) + size[1:] + b"\7" * 4 + masked
        watch.hear_service(frame[:3])
        watch.hear_service(frame[3:])
        told.append(not changes.empty())
    talk.close()
    return told


@pytest.mark.parametrize("compressed", [False, True])
async def test_only_a_heartbeat_is_taken_for_one(monkeypatch, compressed):
    monkeypatch.setattr(activity, "_HEARTBEAT_GAP", 0)
    real = [REPORT] * 4 + [b"What is the capital of Australia, exactly??", b"ping the host", b"42%"]
    assert await speaks(real, compressed) == [True] * len(real)
    beats = [b"ping", b"2", b'{"type":"ping","at":17}', b'[null,"4","phoenix","heartbeat",{}]']
    assert await speaks([REPORT, *beats], compressed) == [True] + [False] * len(beats)
    assert await speaks([b'{"op":1}'] * 4, compressed) == [True, True, False, False]


@pytest.mark.parametrize(
    ("said", "is_open"),
    [
        (["> what now?"], True),
        (["> 5"], True),
        (["> what now?", "< this"], False),
        (["> what now?", "...", "< ping", "> pong"], True),
        (["> what now?", "...", "< 2", "> 3", "...", "> 2", "< 3"], True),
        (["> ping"], False),
        (["> what now?", "< this", "< 2", "> 3"], False),
        (["...", "> 2", "< 3", "> 2", "...", "< 3"], False),
        (["...", '> {"op":1}', '> {"op":1}', '> {"op":1}'], False),
    ],
)
async def test_a_tabs_heartbeats_neither_ask_a_question_nor_answer_one(monkeypatch, said, is_open):
    """`>` is the client, and `<` the service. From `...` on, messages come after a quiet spell."""
    talk = Conversation(lull=0)
    watch = activity.Activity(talk, websocket=True)
    for line in said:
        if line == "...":
            monkeypatch.setattr(activity, "_HEARTBEAT_GAP", 0)
        else:
            hear = watch.hear_client if line[0] == ">" else watch.hear_service
            hear(bytes([0x81, len(line) - 2]) + line[2:].encode())
    assert talk.is_work() == is_open
