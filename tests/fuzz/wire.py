"""Feeds arbitrary bytes to all of our code that reads heads and bodies. `make fuzz` runs it.

The first byte picks the reader, and the second how the rest is cut into pieces. What is read must
not depend on the cuts, and h11 must find the same framing in a forwarded request as we did.
"""

import asyncio
import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import atheris
import h11

with atheris.instrument_imports(include=["edge_agent"]):
    from edge_agent.admin.orders import GroupOrders
    from edge_agent.admission.admission import Admission
    from edge_agent.admission.keys import ApiKeys
    from edge_agent.front.dispatch import Dispatcher
    from edge_agent.front.front import Front
    from edge_agent.front.model_field import FormFinder, JsonFinder
    from edge_agent.http.client import Client
    from edge_agent.http.exchange import Exchange
    from edge_agent.http.forwarding import outgoing_head
    from edge_agent.http.messages import AnswerHead, Malformed, RequestHead
    from edge_agent.http.readers import AnswerReader, RequestReader
    from edge_agent.http.upstream import Upstream
    from edge_agent.http.websocket import Frames, Messages
    from edge_agent.memory.watch import MemoryWatch
    from edge_agent.models.api import ModelApi
    from edge_agent.models.editor import Editor, NotAnObjectError
    from edge_agent.models.metadata import MetadataCache
    from edge_agent.models.taps import Taps
    from edge_agent.runtime.runtime import Runtime
    from edge_agent.services.drivers.factory import Drivers
    from edge_agent.status.edge import EdgeStatus

from slotwise.config.edge import EdgeConfig
from slotwise.config.params import Params
from slotwise.sharing.agenda import Timeouts

PARAMS = {"strip": ["a.b"], "default": {"c": {"d": "e"}}, "set": {"a": {"f": "g"}}}
SERVICES = {
    "a": {"passive_paths": ["/p/*.x"], "served_name": "b", "hosts": ["h"], "waiting_page": True},
    "o/m": {"origin": "http://127.0.0.1:1/base"},
    "m": {"params": PARAMS, "presets": {"p": {"strip": ["b"]}}, "heartbeat": 1},
}
HEAD = b"POST /v1/x?model=a HTTP/1.1\r\nHost: localhost\r\n"
FORM = b'--b\r\nContent-Disposition: form-data; name="model"\r\n\r\na\r\n--b--\r\n'
REQUESTS = [
    HEAD + b'Expect: 100-continue\r\nContent-Length: 13\r\n\r\n{"model":"a"}',
    HEAD + b"Content-Type: multipart/form-data; boundary=b\r\nTransfer-Encoding: chunked\r\n\r\n"
    b"%x\r\n%b\r\n0\r\nA: b\r\n\r\n" % (len(FORM), FORM),
    HEAD
    + b"Connection: upgrade\r\nUpgrade: h2c\r\nContent-Length: 2\r\n\r\n{}GET / HTTP/1.0\r\n\r\n",
    b"GET /upstream/o%2Fm/%2e./x HTTP/1.1\r\nHost: localhost\r\nConnection: upgrade\r\n"
    b"Upgrade: websocket\r\nUser-Agent: Mozilla/5\r\nReferer: http://h/x\r\n\r\n\x81\x01a",
    b"GET http://x/upstream/a HTTP/1.1\r\nHost: localhost:1\r\n"
    b"Accept: text/html\r\nX-API-Key: k\r\n\r\n",
    b"OPTIONS /models/a HTTP/1.1\r\nHost: localhost\r\nOrigin: http://localhost:1\r\n"
    b"Access-Control-Request-Method: GET\r\nAuthorization: Basic Oms=\r\n\r\n",
]
ANSWERS = [
    b"HTTP/1.1 103 E\r\n\r\nHTTP/1.1 200 OK\r\n"
    b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n",
    b"HTTP/1.0 304 N\r\nContent-Length: 1\r\nConnection: keep-alive, x\r\n\r\n",
    b"HTTP/1.1 101 S\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n\x88\x00",
]


class Wire(asyncio.Transport):
    closing = False

    def is_closing(self):
        return self.closing

    def close(self):
        self.closing = True

    def get_write_buffer_size(self):
        return 0

    abort = close
    write = write_eof = pause_reading = resume_reading = lambda *_: None


def plain(events):
    """With the pieces of a body joined."""
    merged = []
    for event in events:
        if isinstance(event, RequestHead | AnswerHead):
            event = [getattr(event, name) for name in event.__slots__]
        elif isinstance(event, Malformed):
            event = "malformed"
        elif isinstance(event, bytes) and merged and isinstance(merged[-1], bytes):
            event = merged.pop() + event
        merged.append(event)
    return merged


def requests(pieces):
    reader = RequestReader()
    events = [event for piece in pieces for event in reader.feed(piece)]
    for head in [event for event in events if isinstance(event, RequestHead)]:
        exchange = Exchange(SimpleNamespace(address=b"::1", secure=False), head, None)
        sent = outgoing_head(exchange, UPSTREAM, b"/", b"", {}) + b"\r\n"
        judge = h11.Connection(h11.SERVER)
        judge.receive_data(sent)
        try:
            read = dict(judge.next_event().headers)
        except h11.RemoteProtocolError as error:
            assert "Content-Length" not in str(error) and "Transfer" not in str(error), sent
            continue
        length = None if b"transfer-encoding" in read else int(read.get(b"content-length", 0))
        assert (length, judge.trailing_data[0]) == (head.length, b""), sent
    return plain(events)


def answers(pieces, method=b"GET"):
    reader = AnswerReader()
    reader.expect(method)
    return plain(event for piece in pieces for event in reader.feed(piece))


def model(finder, pieces):
    for piece in pieces:
        finder.feed(piece)
    return finder.model(), finder.model() and finder.spans


def frames(pieces):
    watcher, messages = Frames(), Messages()
    short = [frame for piece in pieces for frame in watcher.feed(piece) if frame]
    return [messages.read(frame, 64) for frame in short], watcher.closed, watcher.between_frames


async def visit(front, handle, pieces):
    client, wire = Client(handle, set()), Wire()
    client.connection_made(wire)
    for piece in pieces:
        if not wire.closing:
            client.act_on(piece, client.parse(piece))
    for _ in range(4):
        await asyncio.sleep(0)
    client.connection_lost(None)
    assert front.spools.held == 0


def edited(pieces):
    editor = Editor(pieces, Params(**PARAMS))
    try:
        return b"".join(editor.edited()), editor.streams
    except NotAnObjectError:
        return None


async def make_fronts():
    usual = {"emulate": {"delivery_time": 0}, "pinned": True}
    services = {name: usual | keys for name, keys in SERVICES.items()}
    config = EdgeConfig(capacity=3, services=services, choices={"any": ["m", "a"]})
    await (memory := MemoryWatch("edge")).prepare(config)
    runtime = Runtime(config, Drivers("edge", "boot", 0), memory, "boot", Timeouts())
    runtime.carry_out([])
    await asyncio.sleep(0.1)
    metadata, fronts = MetadataCache(runtime), []
    for variables in ({}, {"SLOTWISE_API_KEYS": "k"}):
        with patch.dict(os.environ, variables):
            admission = Admission(runtime, ApiKeys(config))
        dispatcher = Dispatcher(admission, Taps(runtime, metadata).tap_for)
        front = Front(admission, dispatcher, lambda _: False)
        models = ModelApi(
            runtime, admission, front, metadata, GroupOrders(runtime), EdgeStatus(runtime)
        )
        fronts.append((front, partial(front.handle, partial(front.route, models.route, str))))
    return fronts


LOOP, UPSTREAM, FAILURES = asyncio.new_event_loop(), Upstream("http://127.0.0.1:1"), []
LOOP.set_exception_handler(lambda _, context: FAILURES.append(context))
FRONTS = LOOP.run_until_complete(make_fronts())
READERS = [
    (requests, REQUESTS),
    (answers, ANSWERS),
    (lambda pieces: answers(pieces, b"HEAD"), ANSWERS),
    (lambda pieces: model(JsonFinder(), pieces), [b'{"a": [{"b": "\\""}], "model": "\\u0061"}']),
    (lambda pieces: model(FormFinder("multipart/form-data; boundary=b"), pieces), [FORM]),
    (edited, [b'{"a": {"b": [1, "\\""], "f": 2}, "stream": true, "c": {}}']),
    (frames, [b"\x81\xfe\x00\x01maska\x89\x00\x88\x00"]),
    (lambda pieces: LOOP.run_until_complete(visit(*FRONTS[0], pieces)), REQUESTS),
    (lambda pieces: LOOP.run_until_complete(visit(*FRONTS[1], pieces)), REQUESTS),
]


def one_input(data):
    if len(data) > 2:
        read, step, rest = READERS[data[0] % len(READERS)][0], data[1] + 1, data[2:]
        assert read([rest]) == read([rest[at : at + step] for at in range(0, len(rest), step)])
        assert not FAILURES, FAILURES


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for number, (_, samples) in enumerate(READERS):
            for position, sample in enumerate(samples):
                Path(corpus, f"{number}-{position}").write_bytes(bytes([number, 6]) + sample)
        atheris.Setup([*sys.argv, corpus], one_input)
        atheris.Fuzz()
