"""The model API: lists, loads, choices, presets, heartbeats and counts of tokens."""

import asyncio
import gzip
import json

import aiohttp
import pytest

from edge_agent.models import loading
from edge_agent.services.state_file import state_path
from tests.harness.programs import backend, until

ECHO = "/v1/completions"
AN_SDK = {"X-Stainless-Lang": "python"}
STREAM = {"model": "a", "stream": True}


def served(*flags, **keys):
    return {"command": backend(*flags), **keys}


async def post(edge, path, **body):
    return await edge.ask(path, "POST", json=body)


async def listed(edge):
    return {each["id"]: each for each in json.loads((await edge.ask("/v1/models")).body)["data"]}


async def statuses(edge):
    return {word: entry["status"]["value"] for word, entry in (await listed(edge)).items()}


async def shows(edge, **wanted):
    async def is_so():
        return wanted.items() <= (await statuses(edge)).items()

    await until(is_so)


def error_of(answer):
    return answer.status, json.loads(answer.body)["error"]["code"]


async def test_the_list_follows_a_load_an_eviction_and_a_restart(live, tmp_path):
    gate = tmp_path / "gate"
    services = {
        "a": served("--gate", gate, "--ctx", 4096, aliases=["also"], presets={"a:x": None}),
        "b": served("--ctx", 512, metadata={"meta": {"own": 1.5}, "id": "x"}, sleep_command="true"),
        "hidden": served(unlisted=True, aliases=["veiled"]),
    }
    services["b"] |= {"evict": "sleep", "wake_command": "true"}
    edge = await live.edge(services, choices={"any": ["a", "b"]})
    assert await statuses(edge) == dict.fromkeys(["a", "also", "a:x", "b", "any"], "unloaded")
    assert (await edge.ask("/v1/models/hidden")).status == 200
    assert (await post(edge, ECHO, model="b")).status == 200
    assert json.loads((await post(edge, "/models/load", model="also")).body) == {"success": True}
    await shows(edge, a="loading", b="sleeping", any="loading")
    running = json.loads((await edge.ask("/running")).body)["running"]
    assert [(each["model"], each["state"]) for each in running] == [("a", "starting")]
    gate.touch()
    await shows(edge, a="loaded", also="loaded", any="loaded")
    assert edge.service("a").arrivals == 0

    models = await listed(edge)
    assert (models["b"]["id"], models["b"]["meta"]) == ("b", {"n_params": 7, "own": 1.5})
    assert "secret" not in json.dumps(models)
    lengths = {"a": 4096, "a:x": 4096, "b": 512, "any": 512}
    assert {word: models[word]["context_length"] for word in lengths} == lengths

    await live.aclose()
    assert json.loads(state_path("models", "edge").read_text())["format"] == 1
    edge = await live.edge(services | {"b": served("--ctx", 1024)})
    models = await listed(edge)
    assert models["a"]["context_length"] == 4096 and "context_length" not in models["b"]


async def test_no_listing_unload_or_passive_call_starts_a_service(live):
    edge = await live.edge(
        {"a": served(), "b": served()}, choices={"any": ["b", "a"]}, default_model="b"
    )
    pid = (await edge.get("a"))["pid"]
    for path in (
        "/",
        "/models",
        "/v1/models",
        "/v1/models/b",
        "/models/any",
        "/running",
        "/props",
        "/v1/health",
    ):
        assert (await edge.ask(path)).status == 200
    for path in ("/models/unload", "/v1/models/unload", "/api/models/unload/b"):
        assert (await post(edge, path, model="b")).status == 200
    for path in ("/models/load?model=b", "/models/unload?model=b", "/api/models/unload/b"):
        assert (await edge.ask(path)).status in (404, 405)
    cold = await edge.ask("/props?model=b&autoload=false")
    as_the_router = {"code": 400, "message": "model is not loaded", "type": "invalid_request_error"}
    assert (cold.status, json.loads(cold.body)["error"]) == (400, as_the_router)
    assert error_of(await edge.ask("/v1/x?model=b&autoload=false")) == (400, "model_not_loaded")
    assert (await post(edge, f"{ECHO}?autoload=false", model="b")).status == 400
    assert (await post(edge, "/models", model="b")).status == 405
    assert (await edge.ask("/models?model=b", "DELETE")).status == 405
    assert (await edge.ask("/v1/models?model=b")).status == 200
    for word in ("a", "any"):
        answer = await edge.ask(f"/props?model={word}&autoload=false")
        assert json.loads(answer.body)["pid"] == pid
    assert (edge.service("a").arrivals, await edge.metric("slotwise_starts_total")) == (1, 1)
    assert (await post(edge, "/models/unload", model="a")).status == 200
    assert await statuses(edge) == dict.fromkeys(["a", "b", "any"], "unloaded")
    assert await edge.metric("slotwise_starts_total") == 1


async def test_an_unload_spares_what_is_pinned_or_busy_and_a_load_waits_its_turn(live, tmp_path):
    services = {"pin": served(pinned=True), "a": served(), "b": served()}
    edge, gate = await live.edge(services, capacity=2), tmp_path / "gate"
    busy = edge.send("a", f"?gate={gate}")
    await until(lambda: edge.replica("a").serving)
    assert error_of(await post(edge, "/models/unload", model="pin")) == (409, "pinned")
    assert error_of(await post(edge, "/api/models/unload/a")) == (409, "busy")
    assert json.loads((await post(edge, "/api/models/unload")).body) == {"msg": "ok"}
    assert error_of(await post(edge, "/models/load", model="c")) == (404, "model_not_found")
    assert error_of(await post(edge, "/models/load")) == (400, "model_missing")
    for _ in range(2):
        assert (await post(edge, "/models/load", model="b")).status == 200
    await shows(edge, pin="loaded", a="loaded", b="loading")
    gate.touch()
    assert (await busy).status == 200
    await shows(edge, a="unloaded", b="loaded")
    await post(edge, "/api/models/unload")
    assert await statuses(edge) == {"pin": "loaded", "a": "unloaded", "b": "unloaded"}


async def test_an_unload_calls_off_a_load_and_a_load_cannot_undo_an_operators_unload(
    live, tmp_path
):
    edge = await live.edge({"a": served("--gate", tmp_path / "never")})
    await post(edge, "/models/load", model="a")
    assert (await post(edge, "/models/unload", model="a")).status == 200
    assert await statuses(edge) == {"a": "unloaded"}
    await edge.http.post(f"http://{edge.agent.admin}/services/a/unload?for=1h")
    assert error_of(await post(edge, "/models/load", model="a")) == (503, "unloaded")


async def test_a_load_beside_a_busy_service_lasts_until_its_client_has_seen_it(live, monkeypatch):
    monkeypatch.setattr(loading, "_HOLD_SECONDS", 3600)
    edge = await live.edge({"a": served("--ctx", 512, max_concurrency=1), "b": served()})
    await post(edge, "/models/load", model="a")
    rival = edge.send("b")

    async def length():
        return (await listed(edge))["a"].get("context_length")

    assert await until(length) == 512
    assert await statuses(edge) == {"a": "loaded", "b": "loading"}
    assert (await post(edge, ECHO, model="a")).status == (await rival).status == 200


async def test_a_model_has_failed_only_until_its_next_run(live, tmp_path):
    command = ["sh", "-c", 'test -e there && exec "$@"', "-", *backend()]
    edge = await live.edge({"a": {"command": command, "metadata": {"context_length": 9}}})
    assert (await edge.send("a")).status == 502
    assert (await listed(edge))["a"]["status"] == {"value": "unloaded", "failed": True}
    (tmp_path / "there").touch()
    await post(edge, "/models/load", model="a")
    await shows(edge, a="loaded")
    await post(edge, "/models/unload", model="a")
    entry = (await listed(edge))["a"]
    assert (entry["status"], entry["meta"]) == ({"value": "unloaded"}, {"n_ctx": 9})


async def test_the_routes_refuse_a_wrong_key_and_a_foreign_page(live, monkeypatch):
    monkeypatch.setenv("SLOTWISE_API_KEYS", "right")
    edge, key = await live.edge({"a": served(), "b": served()}), {"X-Api-Key": "right"}
    await edge.get("a", headers=key)
    pages = [
        {"Origin": "https://other.example", "Sec-Fetch-Site": "cross-site"},
        {"Referer": "https://other.example/", "Sec-Fetch-Site": "cross-site"},
    ]
    calls = [("GET", "/running"), ("GET", "/v1/models"), ("GET", "/props?model=a&autoload=false")]
    calls += [("POST", f"/api/models/unload{name}") for name in ("", "/a")]
    calls += [("POST", "/models/unload?model=a"), ("POST", "/models/load?model=b")]
    for method, path in calls:
        assert (await edge.ask(path, method, headers={"X-Api-Key": "wrong"})).status == 401
        for page in pages:
            assert (await edge.ask(path, method, headers=key | page)).status == 403, path
    assert [edge.replica(name).phase.value for name in "ab"] == ["running", "stopped"]


async def test_params_and_presets_change_only_what_they_name(live):
    params = {"strip": ["heat"], "default": {"top_p": 0.5}, "set": {"more": {"a": "1"}}}
    presets = {"a:think": {"set": {"more": {"think": True}}}}
    edge = await live.edge({"a": served(params=params, presets=presets)})
    exact = b'"n":123456789012345678901234567890,"x":0.1234567890123456789012345'
    body = b'{"model":"a:think",%b,"heat":1,"more":{"own":[1, 2]},"pad":"%b"}'
    edited = b'{"model":"a",%b,"more":{"own":[1, 2],"a":"1","think":true},"pad":"%b","top_p":0.5}'
    for pad in (b"", b"x" * 300_000):
        answer = await edge.ask(ECHO, "POST", data=body % (exact, pad))
        assert answer.body == edited % (exact, pad)
    packed = {"data": gzip.compress(body % (exact, b"")), "headers": {"Content-Encoding": "gzip"}}
    assert (await edge.ask(ECHO, "POST", **packed)).body == edited % (exact, b"")
    for other in (b"[1]", b'{"heat":1,', b"words"):
        answer = await edge.ask(f"{ECHO}?model=a:think", "POST", data=other)
        assert (answer.body, answer.headers["X-Path"]) == (other, f"{ECHO}?model=a")
    assert (await edge.ask(f"/upstream/a{ECHO}", "POST", data=b'{"heat":1}')).body == b'{"heat":1}'
    assert edge.agent.front.spools.held == 0


async def test_a_request_that_names_no_model_goes_to_the_default(live):
    edge = await live.edge({"a": served(served_name="org/a"), "b": served()}, default_model="a")
    for body in ({}, {"model": None}, {"model": ""}):
        answer = await post(edge, ECHO, **body)
        assert json.loads(answer.body) == {"model": "org/a"}
        assert answer.headers["X-Served-Model"] == "a"
    assert (
        await edge.ask(ECHO, "POST", data=b"?", headers={"Content-Encoding": "br"})
    ).status == 415
    assert (await edge.ask("/v1/voices")).status == 200
    assert (await post(edge, ECHO, model="c")).status == (await post(edge, "/other")).status == 404


async def test_a_choice_takes_what_is_loaded_unless_that_is_swamped(live, tmp_path):
    services = {name: served(max_concurrency=1) for name in "ab"}
    edge = await live.edge(services, capacity=2, choices={"any": ["a", "b"]})

    async def chosen(client):
        headers = {"Authorization": client}
        answer = await edge.ask(ECHO, "POST", json={"model": "any"}, headers=headers)
        assert json.loads(answer.body)["model"] == answer.headers["X-Served-Model"]
        return answer.headers["X-Served-Model"]

    await edge.get("b", "?seconds=0.3")
    assert await chosen("early") == "b"
    crowd = [edge.send("b", f"?gate={tmp_path / 'gate'}") for _ in range(100)]
    await edge.holds("b", 100)
    assert await chosen("late") == "a"
    (tmp_path / "gate").touch()
    await asyncio.gather(*crowd)
    assert await chosen("late") == "a"


async def test_a_choice_passes_over_what_has_just_failed(live):
    edge = await live.edge({"a": {"command": "false"}, "b": served()}, choices={"any": ["a", "b"]})
    assert [(await post(edge, ECHO, model="any")).status for _ in range(3)] == [502, 200, 200]


async def test_a_stream_that_waits_gets_comments_and_then_its_events(live, tmp_path):
    gate = tmp_path / "gate"
    edge = await live.edge({"a": served("--gate", gate, heartbeat="20ms")})
    whole = asyncio.ensure_future(post(edge, f"{ECHO}?status=418", model="a"))
    async with edge.open("/v1/chat/completions", "POST", json=STREAM):
        await edge.holds("a", 2)
    await edge.holds("a", 1)
    async with edge.open("/v1/chat/completions", "POST", json=STREAM, headers=AN_SDK) as answer:
        assert (answer.status, answer.content_type) == (200, "text/event-stream")
        assert await answer.content.readexactly(22) == b": waiting\n\n" * 2
        gate.touch()
        events = (await answer.read()).replace(b": waiting\n\n", b"").split(b"\n\n")
    assert len(events) == 4 and events[2] == b"data: [DONE]"
    assert (await whole).status == 418
    assert await edge.metric("slotwise_requests_total", outcome="cancelled") == 1
    assert edge.agent.front.spools.held == 0


@pytest.mark.parametrize(
    ("path", "service", "status", "words"),
    [
        (ECHO, {"command": "sleep 0.2"}, 502, "exited with code 0"),
        (f"{ECHO}?status=400&seconds=0.1", served(), 400, "its own words"),
        (f"{ECHO}?seconds=0.1", served(), 200, "not with a stream of events"),
        ("/v1/messages", served(), 502, "a: "),
    ],
    ids=["start", "refusal", "no stream", "crash within an event"],
)
async def test_a_failure_after_the_200_is_an_error_event(live, path, service, status, words):
    edge = await live.edge({"a": service | {"heartbeat": "10ms"}})
    body = STREAM | {"error": {"message": "its own words"}}
    answer = await edge.ask(path, "POST", json=body, headers=AN_SDK)
    *before, last, rest = answer.body.split(b"\n\n")
    assert set(before) <= {b": waiting", b'event: ping\ndata: {"type": "ping"}'}
    error = json.loads(last.removeprefix(b"event: error\ndata: "))["error"]
    assert (answer.status, rest, error["status"]) == (200, b"", status)
    assert words in error["message"]


@pytest.mark.parametrize(
    ("path", "empty"),
    [
        ("/v1/responses", {"type": "ping"}),
        ("/v1/messages", {"type": "ping"}),
        ("/v1/chat/completions", {"choices": [{"index": 0, "delta": {}, "finish_reason": None}]}),
        (ECHO, {"choices": [{"index": 0, "text": "", "finish_reason": None}]}),
    ],
)
async def test_a_beat_is_an_event_too_for_a_client_that_ignores_comments(live, path, empty):
    edge = await live.edge({"a": {"emulate": {"start_time": 99}, "heartbeat": "10ms"}})
    async with edge.open(path, "POST", json=STREAM) as answer:
        while not (line := await answer.content.readline()).startswith(b"data: "):
            assert line
    assert empty.items() <= json.loads(line[6:]).items()


async def test_changes_of_status_are_sent_as_events(live, tmp_path):
    services = {"a": served("--gate", tmp_path / "gate"), "b": served(unlisted=True)}
    edge = await live.edge(services)
    async with edge.open("/models/sse") as feed:

        async def event():
            return json.loads((await feed.content.readuntil(b"\n\n")).removeprefix(b"data: "))

        def status(word):
            return {"model": "a", "event": "model_status", "data": {"status": word}}

        assert feed.content_type == "text/event-stream"
        await post(edge, "/models/load", model="a")
        assert await event() == status("loading")
        (tmp_path / "gate").touch()
        assert await event() == status("loaded")
        await post(edge, "/models/unload", model="a")
        assert await event() == status("unloaded")
        await edge.reload(services | {"c": served()})
        assert await event() == {"model": "*", "event": "models_reload"}


async def test_counts_that_stand_alone_are_read(live):
    edge = await live.edge({"a": served()})
    await post(edge, ECHO, model="a", **{"timings/prompt_n": 5, "timings/predicted_n": 2})
    await post(edge, ECHO, model="a", prompt_eval_count=30, eval_count=10, text='"eval_count": 9,')
    assert await edge.metric("slotwise_tokens_total", kind="prompt") == 35
    assert await edge.metric("slotwise_tokens_total", kind="completion") == 12


async def test_what_is_answered_before_a_heartbeat_keeps_its_status(live):
    edge = await live.edge(
        {"a": served(heartbeat="1h"), "b": {"command": "false", "heartbeat": "1h"}}
    )
    answer = await post(edge, f"{ECHO}?status=400", **STREAM)
    assert (answer.status, json.loads(answer.body)) == (400, STREAM)
    assert (await post(edge, ECHO, **STREAM | {"model": "b"})).status == 502


async def test_tokens_are_counted_by_service_however_it_was_reached(live):
    edge = await live.edge({"a": served(), "web": served()}, capacity=2)
    usage = {"prompt_tokens": 5, "completion_tokens": 20}
    for path in (ECHO, f"{ECHO}?gzip=1", f"/upstream/a{ECHO}"):
        await post(edge, path, model="a", usage=usage, timings={"predicted_ms": 500, "cache_n": 1})
    await post(edge, "/upstream/web/orders", usage=usage)
    kinds = {"prompt": 15, "completion": 60, "cached": 3}
    assert {kind: await edge.metric("slotwise_tokens_total", kind=kind) for kind in kinds} == kinds
    told = edge.outcomes("a")
    assert told.tokens_per_second == pytest.approx(40)


async def test_a_front_door_has_its_peers_models_with_their_metadata_presets_and_loads(live):
    chat = served("--ctx", 4096, presets={"a:x": {"set": {"seed": 10**30}}}, heartbeat="1h")
    door, box = await live.group({}, {"a": chat, "b": served(unlisted=True)})
    await door.reload({}, choices={"any": ["b", "a"]})
    assert await statuses(door) == dict.fromkeys(["a", "a:x", "any"], "unloaded")
    assert (await post(door, "/models/load", model="a")).status == 200
    assert (await statuses(door))["a"] != "unloaded"
    await shows(door, a="loaded")
    answer = await post(door, ECHO, model="a:x", stream=True, usage={"prompt_tokens": 3})
    assert json.loads(answer.body).items() >= {("model", "a"), ("seed", 10**30)}
    assert await box.metric("slotwise_tokens_total", kind="prompt") == 3

    async def length():
        return (await listed(door))["a"].get("context_length")

    assert await until(length) == 4096
    assert (await post(door, ECHO, model="any")).headers["X-Served-Model"] == "a"
    assert (await post(door, "/models/unload", model="a")).status == 200
    assert box.replica("a").phase.value == "stopped"
    await shows(door, a="unloaded")


async def test_a_front_door_shows_that_a_peers_model_has_failed(live):
    door, _ = await live.group({}, {"a": {"command": "sh -c 'exit 3'"}})
    assert (await post(door, ECHO, model="a")).status == 502

    async def has_failed():
        return (await listed(door))["a"]["status"].get("failed")

    await until(has_failed)


async def test_a_form_sent_to_a_choice_names_the_service_that_got_it(live):
    edge = await live.edge({"a": served()}, choices={"any": ["a"]})
    form = aiohttp.FormData({"model": "any"})
    form.add_field("file", b"sound", filename="a.wav")
    assert b"\r\n\r\na\r\n" in (await edge.ask(ECHO, "POST", data=form)).body
