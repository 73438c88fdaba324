"""Wyoming's `describe`. tests/real has Piper itself."""

import asyncio
import json
from contextlib import closing

from tests.edge_agent.test_processes import events
from tests.harness.live import Live
from tests.harness.programs import backend, until
from tests.harness.protocols import speaking

DESCRIBE = b'{"type": "describe", "version": "1.7.2"}\n'
OTHER = {"b": {"emulate": {"delivery_time": 0}}}


def voice(*flags):
    return {"a": speaking("wyoming", {"command": backend("--events", "events", *flags)})}


async def read_event(reader):
    head = json.loads(await reader.readline())
    data = await reader.readexactly(head.get("data_length", 0))
    return head["type"], json.loads(data) if data else head["data"]


async def describe(edge):
    reader, writer = await asyncio.open_connection(*edge.address("a"))
    with closing(writer):
        writer.write(DESCRIBE)
        return await read_event(reader)


async def test_describe_is_remembered_over_restarts_until_the_command_changes(tmp_path):
    async with Live(tmp_path) as live:
        edge = await live.edge(voice() | OTHER)
        await edge.get("a")
        await until(lambda: events(tmp_path / "events", "described"))
        assert (told := await describe(edge)) == ("info", {"tts": [{"name": "é" * 40_000}]})
        await edge.get("b")
        assert await describe(edge) == told
        assert (edge.service("a").arrivals, edge.replica("a").phase.value) == (1, "stopped")
    async with Live(tmp_path) as live:
        edge = await live.edge(voice() | OTHER)
        assert await describe(edge) == told and not edge.service("a").arrivals
        await edge.reload(voice("--voice", "new") | OTHER)
        assert await describe(edge) == ("info", {"tts": [{"name": "new"}]})


async def test_the_first_describe_starts_the_service_once_though_its_clients_leave(live, tmp_path):
    edge = await live.edge(voice("--gate", "up"))
    for _ in range(3):
        _, writer = await asyncio.open_connection(*edge.address("a"))
        writer.write(DESCRIBE)
        await edge.holds("a", 1)
        writer.close()
    (tmp_path / "up").touch()
    await edge.holds("a", 0)
    assert (await describe(edge))[0] == "info"
    assert edge.service("a").arrivals == len(events(tmp_path / "events", "described")) == 1


async def test_a_connection_goes_on_after_describe(live):
    edge = await live.edge(voice("--voice", "x"))
    reader, writer = await asyncio.open_connection(*edge.address("a"))
    with closing(writer):
        writer.write(b'{"type": "describe", "data_length": 2}\n{}' + DESCRIBE + b'{"type": "syn')
        assert [(await read_event(reader))[0] for _ in range(2)] == ["info"] * 2
        writer.write(b'thesize"}\nGET /ready HTTP/1.1\r\n\r\n')
        assert b"200" in await reader.readline()


async def test_describe_says_why_a_service_cannot_be_asked(live):
    kind, data = await describe(await live.edge({"a": speaking("wyoming", {"command": "false"})}))
    assert (kind, data["code"]) == ("error", "start_failed") and "code 1" in data["text"]
