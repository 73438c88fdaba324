"""Ollama's API. tests/real/test_ollama.py has it with llama-server, and beside real Ollama."""

import asyncio
import gzip
import hashlib
import json
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from tests.harness import ggufs
from tests.harness.programs import backend, until

HI = [{"role": "user", "content": "Hi"}]
KEY = "sk-ann-0123456789"
USAGE = {"usage": {"prompt_tokens": 7, "completion_tokens": 3}}


def delta(finish_reason=None, **said):
    return {"choices": [{"index": 0, "delta": said, "finish_reason": finish_reason}]}


@pytest.fixture
async def server():
    """One of OpenAI's API. It keeps what it `heard`, and streams the `events` that it is given."""
    own = SimpleNamespace(heard=[], events=asyncio.Queue(), left=asyncio.Event())

    async def complete(request):
        own.heard.append(body := await request.json())
        if request.path == "/v1/embeddings":
            data = [{"index": n, "embedding": [3, 4, n]} for n in range(len(body["input"]))]
            return web.json_response({"data": data[::-1]} | USAGE)
        if not body["stream"]:
            choice = {"message": {"content": "Hello"}, "finish_reason": "stop"}
            return web.json_response({"choices": [choice]} | USAGE)
        answer = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await answer.prepare(request)
        try:
            while (event := await own.events.get()) is not None:
                data = b"data: %b\r\n\r\n" % json.dumps(event, ensure_ascii=False).encode()
                for piece in (data[:-9], data[-9:]):
                    await answer.write(piece)
        finally:
            own.left.set()
        return answer

    async def models(_):
        return web.json_response({"data": [{"id": "m", "max_model_len": 4096}]})

    app = web.Application(client_max_size=1 << 30)
    app.add_routes([web.get("/v1/models", models), web.post("/v1/{rest:.*}", complete)])
    async with TestServer(app) as running:
        own.service = {"address": str(running.make_url(""))}
        yield own


async def post(edge, route, headers=None, **body):
    answer = await edge.ask(f"/api/{route}", "POST", json=body, headers=headers)
    return answer.status, json.loads(answer.body.splitlines()[-1])


async def chat(edge, model="a", **more):
    return await post(edge, "chat", **{"model": model, "messages": HI, "stream": False} | more)


async def names(edge, route, **options):
    listed = json.loads((await edge.ask(f"/api/{route}", **options)).body)["models"]
    return [each["name"] for each in listed]


async def test_what_only_looks_or_is_refused_starts_nothing(live):
    a = {"command": backend(), "aliases": ["a:latest", "b:7b"], "metadata": {"context_length": 9}}
    edge = await live.edge({"a": a, "c": {"command": backend(), "unlisted": True}})
    assert (await names(edge, "tags"), await names(edge, "ps")) == (["a:latest", "b:7b"], [])
    status, shown = await post(edge, "show", name="b:7b")
    assert (status, shown["model_info"]["unknown.context_length"]) == (200, 9)
    assert (await post(edge, "generate", model="c:latest", keep_alive="0m"))[1][
        "done_reason"
    ] == "unload"
    for route in ("pull", "push", "create", "copy", "delete", "blobs/sha256:0"):
        for model in ("a", "absent"):
            status, said = await post(edge, route, model=model)
            assert status == 405 and "does not download" in said["error"]
    assert (await post(edge, "show", Model="library/A"))[0] == 200
    assert (await post(edge, "tags", model="a"))[0] == 405
    assert (await post(edge, "chat?autoload=false", model="a", messages=HI))[0] == 400
    assert await chat(edge, "b") == (404, {"error": "model 'b' not found"})
    assert (await chat(edge, None))[0] == (await edge.ask("/api/chat")).status == 400
    assert not await edge.metric("slotwise_starts_total")


async def test_an_unknown_server_is_asked_what_it_speaks_and_loaded_once(live):
    edge = await live.edge({"a": {"command": backend(), "max_concurrency": 1}})
    asked = [
        edge.ask("/api/chat", "POST", json={"model": "a:latest", "messages": HI}) for _ in "xyz"
    ]
    for answer in await asyncio.gather(*asked):
        lines = [json.loads(each) for each in answer.body.splitlines()]
        assert [each["message"]["content"] for each in lines] == ["I am ", "a", ""]
        assert answer.content_type == "application/x-ndjson" and lines[-1]["model"] == "a:latest"
    assert (edge.replica("a").starts, edge.service("a").arrivals) == (1, 3)
    assert await names(edge, "ps") == ["a:latest"] and edge.agent.front.spools.held == 0
    assert (await chat(edge, stream=True, keep_alive=0))[0] == 200
    await until(lambda: not edge.replica("a").placed)
    assert (await post(edge, "generate", model="a"))[1]["done_reason"] == "load"
    assert edge.replica("a").placed and edge.service("a").arrivals == 4


async def test_a_server_that_speaks_it_gets_each_request_as_it_came(live):
    edge = await live.edge({"a": {"command": backend("--ollama")}})
    body = b'{"model":"a:latest",  "keep_alive": 5, "template": "x", "options": {"num_ctx": 1e9}}'
    for route in ("chat", "generate", "embed", "embeddings", "show", "pull"):
        seen = json.loads((await edge.ask(f"/api/{route}", "POST", data=body)).body)
        assert (seen["path"], seen["sha256"]) == (f"/api/{route}", hashlib.sha256(body).hexdigest())


async def test_each_event_is_passed_on_before_the_next_comes(live, server):
    edge = await live.edge({"a": server.service})

    def call(index, **function):
        return delta(
            tool_calls=[
                {"index": index, "id": f"id{index}" * ("name" in function), "function": function}
            ]
        )

    async with edge.open("/api/chat", "POST", json={"model": "a", "messages": HI}) as answer:

        async def after(*events):
            for event in events:
                server.events.put_nowait(event)
            return json.loads(await answer.content.readline())

        assert (await after(delta(reasoning="Hm")))["message"]["thinking"] == "Hm"
        assert (await after(delta(content=""), delta(content="é")))["message"]["content"] == "é"
        first = await after(
            call(0, name="f", arguments='{"a"'), call(0, arguments=":1}"), call(1, name="g")
        )
        function = {"index": 0, "name": "f", "arguments": {"a": 1}}
        assert first["message"]["tool_calls"] == [{"id": "id0", "function": function}]
        cut = await after(call(1, arguments='{"b'), delta("length"))
        assert cut["message"] == {"role": "assistant", "content": 'g {"b'}
        last = await after({"choices": []} | USAGE, None)
    assert (last["done_reason"], last["prompt_eval_count"], last["eval_count"]) == ("length", 7, 3)
    assert min(last[key] for key in last if key.endswith("_duration")) > 0


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([{"error": {"message": "out of memory"}}], "out of memory"),
        ([delta("abort")], "ended its answer early: abort"),
        ([None], "ended before it was whole"),
        ([[1]], "not one of OpenAI's API"),
        ([], "cancelled"),
    ],
)
async def test_a_stream_that_fails_ends_in_an_error_and_never_in_done(live, server, events, words):
    edge = await live.edge({"a": server.service})
    for event in (delta(content="Half"), *events):
        server.events.put_nowait(event)
    async with edge.open("/api/chat", "POST", json={"model": "a", "messages": HI}) as answer:
        assert not json.loads(await answer.content.readline())["done"]
        if not events:
            id = answer.headers["X-Request-Id"]
            await edge.http.post(f"http://{edge.agent.admin}/requests/{id}/cancel")
        assert words in json.loads(await answer.read())["error"]
    await until(lambda: not edge.node.entered)


async def test_a_client_that_leaves_stops_the_work(live, server):
    edge = await live.edge({"a": server.service})
    async with edge.open("/api/generate", "POST", json={"model": "a", "prompt": "Hi"}):
        pass
    await server.left.wait()
    await until(lambda: not edge.node.entered)
    assert await edge.metric("slotwise_requests_total", outcome="cancelled") == 1


async def test_a_chat_becomes_one_of_openais(live, server):
    edge = await live.edge({"a": server.service})
    calls = [{"function": {"name": name, "arguments": {"n": 1}}} for name in "fg"]
    messages = [
        {"role": "User", "content": "\ud83d", "images": ["iVBOR\nw0="], "tool_calls": None},
        {"role": "assistant", "thinking": "Hm", "tool_calls": calls},
        {"role": "tool", "tool_name": "g", "content": "2"},
        {"role": "tool", "content": "1"},
    ]
    options = {"num_predict": 5, "seed": -1, "repeat_penalty": 1.2, "num_gpu": 0, "mirostat": 0}
    status, said = await chat(
        edge, messages=messages, options=options, think="low", format={"a": 1}
    )
    assert (status, said["message"]["content"], said["done_reason"]) == (200, "Hello", "stop")
    (heard,) = server.heard
    asked, called, *results = heard.pop("messages")
    assert asked["content"] == [
        {"type": "image_url", "image_url": {"url": "data:image/png;base64,iVBORw0="}},
        {"type": "text", "text": "?"},
    ]
    ids = {each["function"]["name"]: each["id"] for each in called["tool_calls"]}
    assert [each["tool_call_id"] for each in results] == [ids["g"], ids["f"]]
    assert called["tool_calls"][0]["function"]["arguments"] == '{"n":1}'
    assert heard == {
        "model": "a",
        "stream": False,
        "max_tokens": 5,
        "repeat_penalty": 1.2,
        "repetition_penalty": 1.2,
        "reasoning_effort": "low",
        "chat_template_kwargs": {"enable_thinking": True, "reasoning_effort": "low"},
        "response_format": {
            "type": "json_schema",
            "json_schema": {"name": "answer", "schema": {"a": 1}},
        },
    }


async def test_a_generations_context_goes_on_with_the_conversation(live, server):
    edge = await live.edge({"a": server.service})
    asked = {"model": "a", "stream": False}
    _, first = await post(edge, "generate", **asked, system="Be\0 é", prompt="\x01Hi")
    await post(edge, "generate", **asked, context=first["context"], prompt="More")
    assert [each["content"] for each in server.heard[1]["messages"]] == [
        "Be\0 é",
        "\x01Hi",
        "Hello",
        "More",
    ]


async def test_what_cannot_be_honoured_is_refused_in_words(live, server):
    edge = await live.edge({"a": server.service})
    for more, words in (
        ({"options": {"num_ctx": 4097}}, "is served with 4096 tokens"),
        ({"options": {"mirostat": 2}}, "no option `mirostat`"),
        ({"options": {"temperature": "warm"}}, "options.temperature"),
        ({"template": "{{ .Prompt }}"}, "`template` cannot be given"),
        ({"context": [1, 2]}, "not from here"),
        ({"raw": True, "images": ["AA=="]}, "`images` cannot be given with `raw`"),
        ({"format": "xml"}, "format"),
    ):
        status, said = await post(edge, "generate", model="a", prompt="Hi", **more)
        assert status == 400 and words in said["error"]
    assert not server.heard and (await chat(edge, options={"num_ctx": 4096}))[0] == 200


async def test_large_bodies_and_answers_are_translated_too(live, server):
    edge = await live.edge({"a": server.service})
    body = {"model": "a", "input": ["é" * 40] * 5000, "dimensions": 2}
    packed = {
        "data": gzip.compress(json.dumps(body).encode()),
        "headers": {"Content-Encoding": "gzip"},
    }
    said = json.loads((await edge.ask("/api/embed", "POST", **packed)).body)
    assert said["embeddings"] == [[0.6, 0.8]] * 5000 and server.heard[0]["input"] == body["input"]
    status, said = await post(edge, "embed", **body | {"dimensions": -1})
    assert status == 400 and "dimensions" in said["error"]
    assert edge.agent.front.spools.held == 0


async def test_keys_origins_presets_choices_and_totals_hold(live, server, tmp_path):
    (keys := tmp_path / "keys").write_text(f"ann: {KEY}")
    a = server.service | {"presets": {"short": {"set": {"max_tokens": 2}}}, "served_name": "m"}
    more = {"security": {"api_keys_file": keys}, "clients": {"ann": {"services": "a"}}}
    edge = await live.edge({"a": a, "b": server.service}, choices={"any": ["b", "short"]}, **more)
    own = {"Authorization": f"Bearer {KEY}"}
    assert await chat(edge) == (401, {"error": "the API key is missing or wrong"})
    assert (await edge.ask("/api/tags")).status == 401
    page = own | {"Origin": "https://evil.test", "Sec-Fetch-Site": "cross-site"}
    assert (await chat(edge, headers=page))[0] == 403
    assert (
        (await chat(edge, "b", headers=own))[0]
        == (await post(edge, "show", own, model="b"))[0]
        == 404
    )
    assert await names(edge, "tags", headers=own) == ["a:latest", "short:latest", "any:latest"]
    assert await names(edge, "ps", headers=own) == ["a:latest"]
    body = {"model": "any:latest", "messages": HI, "stream": False, "options": {"num_predict": 99}}
    answer = await edge.ask(
        "/api/chat", "POST", json=body, headers=own | {"Origin": "http://localhost"}
    )
    assert answer.headers.getall("Access-Control-Allow-Origin") == ["http://localhost"]
    assert answer.headers["X-Served-Model"] == "short" and "Server-Timing" in answer.headers
    assert len(answer.headers.getall("X-Request-Id")) == 1
    assert [(each["model"], each["max_tokens"]) for each in server.heard] == [("m", 2)]
    assert await edge.metric("slotwise_client_requests_total", client="ann") == 1
    assert await edge.metric("slotwise_client_tokens_total", client="ann", kind="prompt") == 7


async def test_a_peers_model_is_listed_asked_and_unloaded(live):
    door, box = await live.group({}, {"a": {"command": backend()}})
    assert await names(door, "tags") == ["a:latest"]
    status, said = await chat(door, stream=True)
    assert (status, said["done_reason"], box.service("a").arrivals) == (200, "stop", 1)
    await until(lambda: names(door, "ps"))
    assert (await post(door, "chat", model="a", keep_alive=0))[0] == 200
    assert not box.replica("a").placed


async def test_a_failed_start_and_a_heartbeat_are_in_ollamas_shape(live, tmp_path):
    slow = {"command": backend("--gate", tmp_path / "gate"), "heartbeat": "10ms"}
    edge = await live.edge({"a": slow, "b": {"command": "false"}})
    (tmp_path / "gate").touch()
    await chat(edge, stream=True)
    status, said = await chat(edge, "b")
    assert status == 502 and "exited with code 1" in said["error"]
    (tmp_path / "gate").unlink()
    async with edge.open("/api/chat", "POST", json={"model": "a", "messages": HI}) as answer:
        assert json.loads(await answer.content.readline())["message"]["content"] == ""
        (tmp_path / "gate").touch()
        assert json.loads((await answer.read()).splitlines()[-1])["done"]


async def test_a_llama_servers_file_and_flags_say_what_to_refuse_with_no_start(live, tmp_path):
    model = ggufs.write(tmp_path / "m.gguf", keys=ggufs.LLAMA_8B | {"general.file_type": 15})
    door, box = await live.group({}, {"a": {"command": f"llama-server -m {model} -c 512 -np 2"}})

    async def details():
        return (await post(door, "show", model="a"))[1]["details"]["quantization_level"]

    assert await until(details) == "Q4_K_M"
    for edge in (door, box):
        assert "with 256 tokens" in (await chat(edge, options={"num_ctx": 257}))[1]["error"]
        assert await chat(edge, think=True) == (400, {"error": '"a" does not support thinking'})
        assert "model_file" not in (await edge.ask("/v1/models")).body.decode()
    assert not box.service("a").arrivals


@pytest.mark.parametrize("by_a_door", [False, True])
async def test_cold_servers_that_drain_each_other_are_all_translated(live, by_a_door):
    services = {name: {"command": backend(), "max_wait": 0.01} for name in "abc"}
    *_, box = edges = await live.group({}, services) if by_a_door else [await live.edge(services)]
    for status, said in await asyncio.gather(*(chat(edges[0], n, stream=True) for n in "abc")):
        assert (status, said.get("done_reason")) == (200, "stop")
    assert [box.service(name).arrivals for name in "abc"] == [1, 1, 1]


async def test_a_client_that_leaves_before_its_server_is_known_starts_nothing(live, tmp_path):
    edge = await live.edge({name: {"command": backend()} for name in "ab"})
    busy = edge.send("b", f"?gate={tmp_path}/gate")
    await until(lambda: edge.replica("b").serving)
    asking = asyncio.create_task(chat(edge))
    await edge.holds("a", 3)
    asking.cancel()
    await edge.holds("a", 0)
    (tmp_path / "gate").touch()
    assert (await busy).status == 200 and not edge.replica("a").starts


@pytest.mark.parametrize("index", [{}, {"index": 0}])
async def test_calls_are_told_apart_by_their_ids_alone(live, server, index):
    edge = await live.edge({"a": server.service})
    for name in "fg":
        call = {"id": name, "function": {"name": name, "arguments": "{"}}
        server.events.put_nowait(delta(tool_calls=[call | index]))
        server.events.put_nowait(delta(tool_calls=[{"function": {"arguments": "}"}} | index]))
    for event in (delta("tool_calls"), USAGE, None):
        server.events.put_nowait(event)
    answer = await edge.ask("/api/chat", "POST", json={"Model": "a", "Messages": HI})
    *lines, last = map(json.loads, answer.body.splitlines())
    assert [each["message"]["tool_calls"][0]["function"]["name"] for each in lines] == ["f", "g"]
    assert (last["done_reason"], last["eval_count"]) == ("stop", 3)
