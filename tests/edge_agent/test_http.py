import asyncio
import gzip
import hashlib
import random
import ssl
import sys
from urllib.parse import quote

import aiohttp
import pytest

from edge_agent.front import spools
from slotwise.workload.trace import load_trace
from tests.edge_agent.test_processes import events
from tests.harness.programs import backend, need, until

REAL = {"command": backend()}
INSTANT = {"emulate": {"delivery_time": 0}}


async def curl(*arguments):
    command = (need("curl"), "-sS", "--noproxy", "*", *map(str, arguments))
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    return (await process.communicate())[0]


async def test_the_request_passes_through_unchanged(live):
    edge = await live.edge({"a": REAL})
    sent = [
        ("X-Twice", "1"),
        ("X-Twice", "2"),
        ("X-Forwarded-For", "192.0.2.1"),
        ("TE", "trailers"),
    ]
    sent += [("Connection", "X-Private"), ("X-Private", "1"), ("Content-Encoding", "gzip")]
    body = gzip.compress(random.Random(0).randbytes(3_000_000))

    async def chunks():
        yield body[:1000]
        yield body[1000:]

    for data in (body[:500], chunks()):
        target = "a%2Fb//../c%20d?x=%2F+&x=%zz"
        seen = await edge.get(
            "a", target, method="PUT", data=data, headers=sent, skip_auto_headers=["User-Agent"]
        )
        assert seen["path"] == f"/{target}"
        assert (
            seen["sha256"] == hashlib.sha256(data if isinstance(data, bytes) else body).hexdigest()
        )
    assert [value for name, value in seen["headers"] if name == "X-Twice"] == ["1", "2"]
    headers = dict(seen["headers"])
    assert not {"X-Private", "TE", "User-Agent"} & set(headers)
    assert headers["X-Forwarded-For"] == "192.0.2.1, 127.0.0.1"
    assert headers["X-Forwarded-Host"] == headers["Host"] == str(edge.agent.address)
    assert (headers["X-Forwarded-Proto"], headers["X-Forwarded-Prefix"]) == ("http", "/upstream/a")


async def test_the_answer_passes_through_unchanged(live):
    edge = await live.edge({"a": REAL})
    answer, head = await edge.send("a", "odd"), await edge.send("a", "odd", method="HEAD")
    assert (answer.status, answer.headers["Location"]) == (302, "/elsewhere")
    assert answer.body == gzip.compress(b"hello" * 100, mtime=0)
    assert answer.headers.getall("Set-Cookie") == ["a=1", "b=2"]
    assert "X-Private" not in answer.headers
    assert answer.headers["Server-Timing"].startswith("queue;dur=")
    assert (head.body, head.content_length) == (b"", len(answer.body))
    upgrade = {"Upgrade": "websocket", "Connection": "Upgrade"}
    refused = await edge.send("a", "odd", headers=upgrade)
    assert (refused.status, refused.body) == (302, answer.body)
    assert "Cookie" not in dict((await edge.get("a"))["headers"])


async def test_every_way_of_framing_an_answer_is_understood(live):
    edge = await live.edge({"a": REAL})
    ok = b"HTTP/1.1 200 OK\r\nConnection: close\r\n"
    for raw, expected in (
        (b"HTTP/1.0 200 OK\r\n\r\nto the end", (200, b"to the end")),
        (
            b"HTTP/1.1 103 Hints\r\nLink: x\r\n\r\n" + ok + b"Content-Length: 2\r\n\r\nhi",
            (200, b"hi"),
        ),
        (ok + b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nSum: 1\r\n\r\n", (200, b"a")),
        (ok + b"Content-Length: 1\r\n\r\na" + ok + b"Content-Length: 1\r\n\r\nb", (200, b"a")),
        (b"HTTP/1.0 304 Not Modified\r\nContent-Length: 9\r\n\r\n", (304, b"")),
        (b"HTTP/1.0 200 OK\r\nX-Name: caf\xe9\r\nContent-Length: 0\r\n\r\n", (200, b"")),
    ):
        answer = await edge.send("a", f"raw?hex={raw.hex()}")
        assert (answer.status, answer.body) == expected and "Link" not in answer.headers
    assert (await edge.send("a", f"raw?hex={b'SSH-2.0'.hex()}")).status == 502
    with pytest.raises(aiohttp.ClientPayloadError):
        await edge.send("a", "raw?hex=" + (ok + b"Content-Length: 9\r\n\r\nshort").hex())
    assert len((await edge.send("a", "large?mib=20")).body) == 20 << 20


async def test_an_answer_may_come_before_the_whole_body_has_gone(live):
    async def endless():
        while True:
            yield bytes(65536)

    edge = await live.edge({"a": REAL})
    assert (await edge.send("a", "refuse", method="PUT", data=endless())).status == 413
    assert (await edge.get("a"))["size"] == 0


async def test_only_a_safe_request_on_a_kept_connection_is_ever_sent_twice(live, tmp_path):
    edge = await live.edge({"a": {"command": backend("--events", tmp_path / "events")}})
    for method, after_another, sent in (("GET", False, 1), ("POST", True, 1), ("GET", True, 2)):
        (tmp_path / "events").write_text("")
        if after_another:
            await edge.get("a")
        assert (await edge.send("a", "drop", method=method)).status == 502
        assert len(events(tmp_path / "events", "dropped")) == sent


@pytest.mark.parametrize("name", ["org/model:7b", "org", "v1.2", "模型 é", "a%2Fb", '"<x>"'])
async def test_any_name_can_be_reached_in_every_way(live, name):
    services = {
        "org": INSTANT,
        "org/model": INSTANT,
        name: INSTANT | {"aliases": "nick", "hosts": "App.example"},
    }
    edge = await live.edge(services)
    form = aiohttp.FormData()
    form.add_field("file", b'name="model"\r\n\r\nwrong', filename="model")
    form.add_field("model", name)
    for answer in (
        await edge.ask(f"/upstream/{quote(name)}/x"),
        await edge.ask(f"/upstream/{quote(name, '')}"),
        await edge.ask("/anything", headers={"Host": "app.EXAMPLE:80"}),
        await edge.ask("/v1/embeddings", "POST", json={"input": {"model": "wrong"}, "model": name}),
        await edge.ask("/v1/embeddings", "POST", json={"model": "nick"}),
        await edge.ask("/v1/audio/transcriptions", "POST", data=form),
    ):
        assert (await answer.json())["service"] == name
    assert await edge.metric("slotwise_requests_total", service=name) == 6


async def test_what_cannot_be_routed_is_refused_and_makes_no_series(live):
    edge = await live.edge({"a": INSTANT})
    for status, answer in (
        (404, await edge.send("intruder")),
        (404, await edge.ask("/other")),
        (404, await edge.ask("/other", "POST", json={})),
        (404, await edge.ask("/props?model=intruder")),
        (404, await edge.ask("/v1/x", "POST", json={"model": "intruder"})),
        (400, await edge.ask("/v1/x", "POST", json={"model": ["a"]})),
        (400, await edge.ask("/v1/x", "POST", data=b"[" * 100_000)),
        (400, await edge.send("a", "?seconds=nan")),
    ):
        assert (answer.status, (await answer.json())["error"]["type"]) == (
            status,
            "invalid_request_error",
        )
    assert "intruder" not in await edge.metrics()
    assert edge.agent.front.spools.held == edge.service("a").arrivals == 0


async def test_bodies_read_for_routing_are_limited_each_and_together(live, monkeypatch):
    monkeypatch.setattr(spools, "LEAST_TOTAL", 0)
    edge = await live.edge({"a": INSTANT}, max_body="1kB")

    def post(size, query=""):
        return asyncio.create_task(
            edge.ask(f"/v1/x{query}", "POST", json={"model": "a", "x": "x" * size})
        )

    assert (await post(2000)).status == 413
    held = [post(900, "?seconds=100") for _ in range(4)]
    await edge.holds("a", 4)
    assert (await post(900)).status == 503
    held[0].cancel()
    await edge.holds("a", 3)
    assert (await post(900)).status == 200
    for request in held:
        request.cancel()


async def test_the_openai_package_lists_streams_and_understands_errors(live, monkeypatch):
    import openai  # it takes seconds, which only one worker need spend

    monkeypatch.delenv("SSL_CERT_FILE")  # it refuses an empty one
    monkeypatch.setenv("SLOTWISE_API_KEYS", "sk-1")
    edge = await live.edge({"small": REAL, "large": REAL})
    async with openai.AsyncOpenAI(base_url=f"{edge.url}/v1", api_key="sk-1") as client:
        assert [model.id async for model in client.models.list()] == ["small", "large"]
        for model in ("small", "large"):
            stream = await client.chat.completions.create(model=model, messages=[], stream=True)
            assert [chunk.choices[0].delta.content async for chunk in stream] == ["I am ", model]
        with pytest.raises(openai.NotFoundError, match="no service called 'huge'"):
            await client.chat.completions.create(model="huge", messages=[])
        with pytest.raises(openai.AuthenticationError):
            await client.with_options(api_key="sk-2").models.list()


async def test_curl_reaches_pythons_http_server(live, tmp_path):
    (tmp_path / "a b.txt").write_text("from a file")
    edge = await live.edge(
        {
            "files": {
                "command": f"{sys.executable} -m http.server ${{PORT}} -b 127.0.0.1",
                "ready": "/",
            },
            "a": REAL,
        }
    )
    assert await curl(f"{edge.url}/upstream/files/a%20b.txt") == b"from a file"
    upload = await curl(
        "-iT", tmp_path / "a b.txt", "-H", "Expect: 100-continue", f"{edge.url}/upstream/a/x"
    )
    assert upload.startswith(b"HTTP/1.1 100 Continue") and b'"size": 11' in upload


async def test_nginx_serves_ranges_and_compression_through_the_agent(live, tmp_path):
    (tmp_path / "page.html").write_text("0123456789" * 1000)
    paths = " ".join(
        f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    site = f"access_log off; gzip on; {paths} server {{ listen 127.0.0.1:$PORT; root .; }}"
    settings = f"user $(id -un); daemon off; pid pid; events {{}} http {{ {site} }}"
    command = f'echo "{settings}" > nginx.conf; exec {need("nginx")} -e stderr -p . -c nginx.conf'
    edge = await live.edge({"web": {"command": command}, "b": REAL})
    part = await edge.send(
        "web", "page.html", headers={"Range": "bytes=3-5", "Accept-Encoding": ""}
    )
    assert (part.status, part.body, part.headers["Content-Range"]) == (
        206,
        b"345",
        "bytes 3-5/10000",
    )
    await edge.get("b")
    packed = await edge.send("web", "page.html", headers={"Accept-Encoding": "gzip"})
    assert gzip.decompress(packed.body) == b"0123456789" * 1000


async def test_every_route_of_the_agent_needs_its_secret_and_services_never_see_it(
    live, tmp_path, pki, caplog
):
    (tmp_path / "keys").write_text("old-key\nnew-key\n")
    (tmp_path / "reader").write_text("reader-token")
    own = pki.issue("edge")
    security = {
        "api_keys_file": "keys",
        "reader_token_file": "reader",
        "tls_cert": own.cert,
        "tls_key": own.key,
    }
    edge = await live.edge(
        {"a": REAL | {"hosts": "127.0.0.2", "passive_paths": "/up"}}, security=security
    )
    edge.url, tls = edge.url.replace("http", "https"), ssl.create_default_context(cafile=pki.ca)
    routes = ["/upstream/a/", "/upstream/a/up", "/v1/models", "/v1/models/a", "/v1/embeddings", "/"]
    for headers in ({}, {"Authorization": "Bearer reader-token"}, {"X-API-Key": "new-ke"}):
        for path in routes:
            for method in ("GET", "POST"):
                assert (await edge.ask(path, method, headers=headers, ssl=tls)).status == 401
    assert edge.service("a").arrivals == 0
    for headers in (
        {"Authorization": "Bearer old-key"},
        {"X-API-Key": "new-key", "Authorization": "own"},
    ):
        seen = await edge.get("a", headers=headers, ssl=tls)
        assert "-key" not in str(seen["headers"])
    assert dict(seen["headers"])["Authorization"] == "own"

    edge.url = f"https://{edge.agent.admin}"
    for token, status in (("", 401), ("new-key", 401), ("reader-token", 200)):
        assert (
            await edge.ask("/metrics", headers={"Authorization": f"Bearer {token}"}, ssl=tls)
        ).status == status
    assert (await edge.ask("/readyz", ssl=tls)).status == 200
    assert "new-key" not in caplog.text


async def test_the_access_log_is_a_trace(live, tmp_path):
    edge = await live.edge({"=sum(1)": INSTANT, 'a,"b"': INSTANT}, access_log="access.csv")
    await edge.get("=sum(1)", "?seconds=0.2")
    await edge.get("a,%22b%22")
    await until(lambda: (tmp_path / "access.csv").read_text().count("\n") == 3)
    trace = load_trace(tmp_path / "access.csv")
    assert [trace.names[service] for service in trace.services] == ["=sum(1)", 'a,"b"']
    assert 0.199 <= trace.durations[0] <= trace.times[1]
    assert ",'=sum(1)," in (tmp_path / "access.csv").read_text()
