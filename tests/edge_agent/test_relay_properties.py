"""Random exchanges, sent directly and through the agent. h11 says what each end received."""

import asyncio
import json
import os
import pickle
import random
import socket
import sys
from contextlib import suppress
from email.parser import BytesParser

import h11
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.ports import free_port
from edge_agent.front.model_field import FormFinder, JsonFinder
from tests.harness import scripted
from tests.harness.programs import until
from tests.harness.scripted import Script, split

CASES = int(os.environ.get("SLOTWISE_TEST_CASES", "50"))
PER_HOP = (b"connection", b"transfer-encoding", b"upgrade", b"run")
ADDED = (b"x-forwarded-", b"server-timing", b"x-request-id", b"x-accel-buffering")


def end_to_end(headers):
    """A relay may move the framing headers, but no others."""
    kept = [(n, v) for n, v in headers if not n.lower().startswith(PER_HOP + ADDED)]
    return sorted(kept, key=lambda header: header[0] == b"Content-Length")


async def converse(port, prefix, run, scripts, rng):
    """All that came back, and whether it ended in a reset."""
    loop, last, received = asyncio.get_running_loop(), scripts[-1], bytearray()
    switched = asyncio.Event()

    async def send():
        with suppress(ConnectionError):
            for piece in split(rng, b"".join(script.request(prefix, run) for script in scripts)):
                await loop.sock_sendall(own, piece)
                await asyncio.sleep(0)
            if last.oddity == "upgrade":
                await loop.sock_sendall(own, b"before the 101")
                await switched.wait()
                await loop.sock_sendall(own, random.Random(0).randbytes(200_000))
            if last.oddity in ("upgrade", "cut request"):
                own.shutdown(socket.SHUT_WR)

    with socket.socket() as own:
        own.setblocking(False)
        own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await loop.sock_connect(own, ("127.0.0.1", port))
        sending = asyncio.create_task(send())
        try:
            while piece := await loop.sock_recv(own, 1 << 20):
                received += piece
                if b"HTTP/1.1 101 Switching" in received:
                    switched.set()
                answers = judge(scripts, bytes(received), closed=False)
                if len(answers) == len(scripts) and answers[-1][-1] == "whole":
                    return answers
        except ConnectionResetError:
            return judge(scripts, bytes(received), closed=False)
        finally:
            sending.cancel()
            await asyncio.wait([sending])
    return judge(scripts, bytes(received), closed=True)


def judge(scripts, data, closed):
    """For each answer: its heads, body and trailers, and how it ended."""
    answers = []
    for script in scripts:
        reader, heads, body = h11.Connection(h11.CLIENT, 10**6), [], b""
        asked = [("Host", "localhost"), ("Upgrade", "echo")]
        reader.send(h11.Request(method=script.method, target="/", headers=asked))
        reader.send(h11.EndOfMessage())
        for piece in [data] * bool(data) + [b""] * closed:
            reader.receive_data(piece)
        with suppress(h11.RemoteProtocolError):
            event = None
            while isinstance(event := reader.next_event(), h11.Event):
                if isinstance(event, h11.Data):
                    body += event.data
                elif isinstance(event, h11.EndOfMessage | h11.ConnectionClosed):
                    break
                else:
                    heads.append(
                        (event.status_code, event.reason, end_to_end(event.headers.raw_items()))
                    )
        data = reader.trailing_data[0]
        if event is h11.PAUSED:
            return [*answers, (heads, data, [], "tunnel")]
        if not isinstance(event, h11.EndOfMessage):
            return [*answers, (heads, body, [], "broken")]
        answers.append((heads, body, list(event.headers), "whole"))
    return answers


@pytest.mark.timeout(120 + CASES)
@pytest.mark.parametrize("part", range(3))
async def test_both_ends_receive_what_they_would_with_no_agent_between(live, tmp_path, part):
    port = free_port()
    command = [sys.executable, scripted.__file__, "${PORT}", tmp_path]
    edge = await live.edge({"a": {"command": command, "port": port, "pinned": True}})
    await edge.reaches("a", "running")

    def seen(script, run):
        if not (path := tmp_path / f"{script.name}-{run}").exists():
            return None
        method, target, headers, body = pickle.loads(path.read_bytes())
        return method, target, end_to_end(headers), body

    for seed in range(part * CASES, (part + 1) * CASES):
        rng, last = random.Random(seed), Script(10 * seed, True)
        pipelined = 0 if last.oddity == "cut request" else rng.choice([0, 0, 1, 3])
        scripts = [*(Script(10 * seed + n + 1, False) for n in range(pipelined)), last]
        direct = await converse(port, b"", b"direct", scripts, rng)
        relayed = await converse(edge.agent.address.port, b"/upstream/a", b"agent", scripts, rng)
        await until(lambda: not edge.replica("a").present)
        case = f"seed {seed}: {last.oddity}"
        assert [seen(s, "agent") for s in scripts] == [seen(s, "direct") for s in scripts], case
        assert (seen(last, "agent") is None) == (last.oddity == "cut request"), case
        if last.oddity == "cut answer" and not direct[-1][0]:  # within its head
            assert relayed[-1][0][0][0] == 502, case
            direct, relayed = direct[:-1], relayed[:-1]
        assert relayed == direct, case
    assert edge.replica("a").starts == 1


texts = st.sampled_from(["model", 'a"b\\', "{[", "é模型\n", "", "x" * 5000]) | st.text(max_size=5)
values = st.recursive(
    texts | st.integers() | st.none(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=8,
)


def found_in(finder, body, rng):
    for piece in split(rng, body, rng.choice([0, 3, 50])):
        finder.feed(piece)
    renamed = body
    for begin, end in reversed(finder.spans):
        renamed = renamed[:begin] + finder.encode('o"ther') + renamed[end:]
    return finder.model(), renamed


@given(st.dictionaries(texts, values), st.none() | values, st.randoms(use_true_random=False))
def test_the_model_of_a_json_body_is_what_the_json_module_reads(document, model, rng):
    items = [*document.items(), ("model", model)]
    rng.shuffle(items)
    document = dict(items)
    style = {"ensure_ascii": rng.random() < 0.5, "indent": rng.choice([None, 1])}
    body = json.dumps(document, **style).encode()
    found, renamed = found_in(JsonFinder(), body, rng)
    if isinstance(model := document["model"], str) and len(model) < 1000:
        assert (found, json.loads(renamed)) == (model, document | {"model": 'o"ther'})
    else:
        assert (found, renamed) == (None, body)
    assert found_in(JsonFinder(), body[:-1], rng)[0] is None


_AROUND = st.lists(
    st.sampled_from([*(bytes([c]) for c in b'{}[]":, \\a'), b'"b"', b'"model"', b'"model":"c"'])
).map(b"".join)


@given(_AROUND, st.sampled_from([b"a", b"", b"\\u0061", b"\xff", b"a" * 300]), _AROUND, _AROUND)
def test_a_body_in_one_piece_has_the_model_that_it_has_byte_by_byte(before, name, after, beyond):
    body = b'{%b"model": "%b"%b}%b' % (before, name, after, beyond)
    whole, slow = JsonFinder(), JsonFinder()
    whole.feed(body)
    for byte in body:
        slow.feed(bytes([byte]))
    assert whole.model() == slow.model()
    assert whole.model() is None or whole.spans == slow.spans


@given(
    st.lists(st.binary() | st.just(b'\r\n--bound\r\nname="model"')),
    st.randoms(use_true_random=False),
)
def test_the_model_of_a_form_is_what_the_email_module_reads(files, rng):
    parts = [(b'file"; filename="model', data) for data in files]
    parts.insert(rng.randint(0, len(parts)), (b"model", "é/x".encode()))
    part = b'--boundary\r\nContent-Disposition: form-data; name="%b"\r\n\r\n%b\r\n'
    body = b"".join(part % pair for pair in parts) + b"--boundary--\r\n"
    kind = 'multipart/form-data; boundary="boundary"'
    found, renamed = found_in(FormFinder(kind), body, rng)
    assert (found, renamed) == ("é/x", body.replace("\r\né/x".encode(), b'\r\no"ther'))
    form = BytesParser().parsebytes(f"Content-Type: {kind}\r\n\r\n".encode() + renamed)
    assert b'o"ther' in [part.get_payload(decode=True) for part in form.get_payload()]
