"""Routing by model, the agent's own routes, CORS, and what browsers get."""

import asyncio
import hashlib
import io
import json

import aiohttp
import pytest

from benchmarks.ports import free_port
from edge_agent.front import waiting
from edge_agent.http import activity as standing
from tests.harness.programs import backend, until

REAL = {"command": backend()}
INSTANT = {"emulate": {"delivery_time": 0}}
OPENS = {"User-Agent": "Mozilla/5.0", "Accept": "text/html,*/*"}


def polls(edge, name):
    return {"User-Agent": "Mozilla/5.0", "Referer": f"{edge.url}/upstream/{name}/"}


async def test_a_model_routes_on_any_path_and_the_service_sees_all_of_it(live):
    edge = await live.edge({"org/a": REAL, "b": INSTANT}, capacity=2)
    for path, options in (
        ("/sdapi/v1/txt2img?x=1", {"method": "POST", "json": {"model": "org/a"}}),
        ("/v1/audio/voices?x=1&model=org%2Fa", {}),
        ("/health?model=org/a", {}),
        ("/inference?model=org/a", {"method": "POST", "data": b"not JSON"}),
        ("/v1/x?model=org/a", {"method": "POST", "data": b"not JSON"}),
        ("/v1/x?model=b", {"method": "PUT", "data": b'\xef\xbb\xbf{"model": "org/a"}'}),
    ):
        assert (await (await edge.ask(path, **options)).json())["path"] == path


async def test_a_large_recording_waits_on_disk_and_only_its_model_is_replaced(live):
    edge = await live.edge({"a": REAL | {"served_name": "org/é"}})
    part = b'--b\r\nContent-Disposition: form-data; name="%b"\r\n\r\n%b\r\n'
    form = part % (b"file", bytes(58_000_000)) + part % (b"model", b"%b") + b"--b--\r\n"
    document = b'{ "n":1.50, "x": {"model":"a"},\n"model" :%b, "y":"\\u0061"}'
    for body, old, new, kind in (
        (form, b"a", "org/é".encode(), "multipart/form-data; boundary=b"),
        (document, b'"a"', b'"org/\\u00e9"', "application/json"),
    ):
        sent = {"data": io.BytesIO(body % old), "headers": {"Content-Type": kind}, "chunked": True}
        seen = await (await edge.ask("/v1/x?model=a&b=a", "POST", **sent)).json()
        assert seen["sha256"] == hashlib.sha256(body % new).hexdigest()
        assert seen["path"] == "/v1/x?model=org%2F%C3%A9&b=a"
    assert edge.agent.front.spools.held == 0


async def test_a_full_disk_refuses_a_large_body_with_its_reason(live, monkeypatch, caplog):
    monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: open("/dev/full", "r+b", 0))  # noqa: SIM115
    edge = await live.edge({"a": INSTANT})
    answer = await edge.ask("/v1/x", "POST", json={"model": "a", "x": "x" * 200_000})
    assert answer.status == 503 and b"No space left" in answer.body
    assert "bodies cannot wait in" in caplog.text


async def test_the_agent_lists_its_services_unless_one_claims_the_path(live, monkeypatch):
    monkeypatch.setenv("SLOTWISE_API_KEYS", "key")
    services = {"<a>": INSTANT | {"description": "<b>&"}, "app": INSTANT | {"hosts": "app.test"}}
    edge, key = await live.edge(services), {"X-API-Key": "key"}
    assert [(await edge.ask(path)).status for path in ("/health", "/models", "/")] == [
        200,
        401,
        401,
    ]
    lists = {(await edge.ask(path, headers=key)).body for path in ("/", "/models", "/v1/models")}
    assert [model.get("description") for model in json.loads(*lists)["data"]] == ["<b>&", None]
    page = (await edge.ask("/", headers=key | OPENS)).body.decode()
    assert '<a href="upstream/%3Ca%3E/">&lt;a&gt;</a>' in page and "&lt;b&gt;&amp;" in page
    assert f'href="//app.test:{edge.agent.address.port}/"' in page
    for path in ("/", "/health", "/models"):
        assert b'"app"' in (await edge.ask(path, headers=key | {"Host": "app.test"})).body


async def test_paths_stay_within_an_origin_and_a_browser_gets_its_slash(live):
    missing = {"on_miss": "forward", "origin": f"http://127.0.0.1:{free_port()}/base"}
    edge = await live.edge({"s": INSTANT | missing, "a": INSTANT}, capacity=2)
    for path in (
        "..",
        "%2e%2E/x",
        ".%2e%2fx",
        "a/../../x",
        "a%2Fb/../..",
        "..;/x",
        "..%5cx",
        "/..",
    ):
        assert (await (await edge.send("s", path)).json())["error"]["code"] == "bad_path", path
    assert (await edge.ask("/v1/../../x", "POST", json={"model": "s"})).status == 400
    assert edge.service("s").arrivals == 0
    assert (await edge.send("s", "a/../b..?../..")).status == 502
    answer = await edge.ask("/upstream/a?x=1", headers=OPENS)
    assert (answer.status, answer.headers["Location"]) == (307, "./a/?x=1")


async def test_passive_paths_may_be_patterns(live):
    edge = await live.edge({"a": INSTANT | {"passive_paths": ["/_app/*", "/*.ico", "/é"]}})
    for path in ("_app/", "_app/a/b.js?v=1", "x/favicon.ico", "%C3%A9"):
        assert "phase" in await edge.get("a", path), path
    for path in ("_app", "x/_app/", "favicon.icon", "_app/../work", "_app/%2e%2e/work"):
        assert "seconds" in await edge.get("a", path), path


@pytest.mark.parametrize(
    ("cors", "allowed", "refused"),
    [
        (None, "http://[::1]:3000", "http://localhost.example"),
        (["https://app.example"], "https://app.example", "http://localhost:3000"),
        ([], None, "http://127.0.0.1:3000"),
        ("*", "https://any.example", None),
    ],
)
async def test_cors_admits_the_listed_origins_to_the_model_routes(live, cors, allowed, refused):
    edge = await live.edge({"a": INSTANT}, cors=cors)
    asks = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "x-one"}
    if refused:
        for method, headers in (("OPTIONS", asks), ("POST", {}), ("GET", {})):
            sent = {"headers": headers | {"Origin": refused}, "data": '{"model": "a"}'}
            answer = await edge.ask("/v1/x?model=a", method, **sent)
            assert answer.status == 403 and "Access-Control-Allow-Origin" not in answer.headers
    if allowed:
        answer = await edge.ask("/v1/x?model=a", "OPTIONS", headers=asks | {"Origin": allowed})
        assert (answer.status, answer.headers["Access-Control-Allow-Headers"]) == (204, "x-one")
        missing = await edge.ask("/v1/x?model=b", headers={"Origin": allowed})
        assert missing.headers["Access-Control-Allow-Origin"] == allowed
    assert edge.service("a").arrivals == 0
    for own in (edge.url, "vscode-webview://x"):
        assert (await edge.ask("/v1/x?model=a", headers={"Origin": own})).status == 200


async def test_the_waiting_page_keeps_one_place_in_line_across_its_reloads(live, tmp_path):
    slow = {"command": backend("--gate", tmp_path / "up"), "waiting_page": True}
    edge = await live.edge({"a": REAL, "first": REAL | {"weight": 1000}, "<b>": slow})
    others = [edge.send("a", f"?gate={tmp_path}/go")]
    await edge.holds("a", 1)
    others.append(edge.send("first"))
    await edge.holds("first", 1)

    async def shows(text):
        return text in (await edge.send("%3Cb%3E", headers=OPENS)).body

    assert await shows(b"Number 2 in line. Expected wait") and await shows(b"for &lt;b&gt;")
    (tmp_path / "go").touch()
    await until(lambda: shows(b"It is starting"))
    (tmp_path / "up").touch()
    await until(lambda: shows(b'"pid"'))
    await asyncio.gather(*others)
    assert edge.service("<b>").arrivals == edge.replica("<b>").deliveries == 1


async def test_the_waiting_page_tells_of_a_failure_and_gives_up_a_closed_tab(live, monkeypatch):
    services = {"broken": {"command": "exit 3;"}, "slow": {"emulate": {"start_time": 100}}}
    edge = await live.edge(services, defaults={"waiting_page": True})

    async def failure():
        answer = await edge.send("broken", headers=OPENS)
        return answer.status == 502 and answer.body

    assert b"exited with code 3" in (page := await until(failure)) and b"refresh" not in page
    monkeypatch.setattr(waiting, "RELOAD_SECONDS", 0.1)
    assert (await edge.send("slow", headers=OPENS)).status == 503
    await edge.holds("slow", 0)


async def test_an_old_tabs_polls_do_not_take_the_slot_from_the_app_opened_last(live):
    edge = await live.edge({"old": INSTANT, "new": INSTANT})
    for name in ("old", "new"):
        await edge.get(name, headers=OPENS)
    poll = await edge.send("old", "poll", headers=polls(edge, "old"))
    assert (poll.status, edge.service("old").arrivals) == (503, 1)
    await edge.get("old", "click", method="POST", headers=polls(edge, "old"))
    await edge.get("new", "poll", headers=polls(edge, "new"))
    await edge.get("old", "called", headers=polls(edge, "new"))


async def test_a_silent_feed_gives_way_and_holds_its_service_again_if_it_speaks(
    live, tmp_path, monkeypatch
):
    monkeypatch.setattr(standing, "_HEARTBEAT_GAP", 1000)
    edge = await live.edge({"a": REAL | {"max_wait": 0.9}, "b": REAL})
    feed = polls(edge, "a") | {"Accept": "text/event-stream"}
    async with edge.open(
        f"/upstream/a/events?endless=1&gate={tmp_path}/go", headers=feed
    ) as answer:
        await edge.holds("a", 0)
        (tmp_path / "go").touch()
        await edge.holds("a", 1)
        await edge.get("b")
        with pytest.raises(aiohttp.ClientPayloadError):
            await answer.read()
    assert (edge.service("a").arrivals, edge.replica("a").deliveries) == (1, 1)
    assert await edge.metric("slotwise_requests_total", outcome="served", service="a") == 1
    assert (await edge.send("a", "events", headers=feed)).status == 503
    await edge.get("a", headers=OPENS)


async def test_outside_v1_the_query_comes_first_even_if_the_body_is_read(live):
    edge = await live.edge({"a": INSTANT | {"served_name": "x"}, "b": INSTANT}, capacity=2)
    for path, service in (("/x?model=a", "a"), ("/v1/x?model=a", "b"), ("/x?model=none", "b")):
        answer = await edge.ask(path, "POST", json={"model": "b"})
        assert (await answer.json())["service"] == service
