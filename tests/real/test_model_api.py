"""The model API, with llama-server behind it and both SDKs in front."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import anthropic
import openai
import pytest

from tests.harness.programs import fetch, need, wait_until
from tests.real.servers import nginx_in_front

HELLO = {"messages": [{"role": "user", "content": "Hello there"}], "max_tokens": 8}


def server(models, name, *flags, before="true", **keys):
    words = [need("llama-server"), "--port", "${PORT}", "-t", "1", "-m", models / f"{name}.gguf"]
    command = ["sh", "-c", f'{before}; exec "$@"', "-", *words, *flags]
    return {"command": command, "ready": "/health", **keys}


def sdks(url):
    keys = {"api_key": "-", "max_retries": 0}
    return openai.OpenAI(base_url=f"{url}/v1", **keys), anthropic.Anthropic(base_url=url, **keys)


def post(agent, path, **body):
    return json.loads(fetch(agent.url + path, json.dumps(body).encode()))


def test_states_and_context_lengths_are_right_through_a_load_and_a_restart(programs, models):
    gate = programs.folder / "gate"
    waits = f"until test -e {gate}; do sleep 0.05; done"
    services = {
        "chat": server(models, "chat", "-c", "2048", "--parallel", "4", before=waits),
        "coder": server(models, "coder", "-c", "768", "--parallel", "1"),
    }
    agent = programs.agent(services)

    def listed():
        by_openai, by_anthropic = (
            [
                (m.id, m.status["value"], m.to_dict().get("context_length"))
                for m in sdk.models.list()
            ]
            for sdk in sdks(agent.url)
        )
        return by_openai if by_openai == by_anthropic else None

    assert listed() == [("chat", "unloaded", None), ("coder", "unloaded", None)]
    assert post(agent, "/models/load", model="chat") == {"success": True}
    assert listed()[0] == ("chat", "loading", None)
    gate.touch()
    wait_until(lambda: listed() == [("chat", "loaded", 512), ("coder", "unloaded", None)])
    sdks(agent.url)[0].chat.completions.create(model="coder", **HELLO)
    wait_until(lambda: listed() == [("chat", "unloaded", 512), ("coder", "loaded", 768)])
    text = fetch(f"{agent.url}/models") + fetch(f"{agent.url}/running")
    assert "n_params" in text and "gguf" not in text and str(models) not in text
    assert agent.stop() == 0
    agent = programs.agent(services)
    assert listed() == [("chat", "unloaded", 512), ("coder", "unloaded", 768)]
    assert agent.metric("slotwise_starts_total") == 0


def test_token_totals_equal_the_sdks_own(programs, models):
    services = {"chat": server(models, "chat", "-c", "1024")}
    services["embed"] = server(models, "chat", "--embeddings", "--pooling", "mean", "-c", "512")
    agent, told = programs.agent(services, capacity=2), []
    gpt, claude = sdks(agent.url)
    streamed = {"stream": True, "stream_options": {"include_usage": True}}
    for create, keys in (
        (gpt.chat.completions.create, HELLO),
        (gpt.completions.create, {"prompt": "Hello", "max_tokens": 5}),
    ):
        for answer in create(model="chat", **keys), [*create(model="chat", **keys, **streamed)][-1]:
            usage = answer.usage
            cached = usage.prompt_tokens_details.cached_tokens
            told.append((usage.prompt_tokens, usage.completion_tokens, cached))
    *_, last = gpt.chat.completions.create(model="chat", stream=True, **HELLO)
    assert last.usage is None  # so only llama.cpp's timings tell
    timings = last.timings
    told.append(
        (timings["prompt_n"] + timings["cache_n"], timings["predicted_n"], timings["cache_n"])
    )
    ask = {"model": "chat", "input": "Hello there", "max_output_tokens": 6}
    *_, last = gpt.responses.create(**ask, stream=True)
    for usage in gpt.responses.create(**ask).usage, last.response.usage:
        told.append(
            (usage.input_tokens, usage.output_tokens, usage.input_tokens_details.cached_tokens)
        )
    with claude.messages.stream(model="chat", **HELLO) as stream:
        final = stream.get_final_message()
    for usage in final.usage, claude.messages.create(model="chat", **HELLO).usage:
        cached = usage.cache_read_input_tokens
        told.append((usage.input_tokens + cached, usage.output_tokens, cached))
    embedded = gpt.embeddings.create(model="embed", input=["Hello", "there"] * 20).usage
    wait_until(lambda: agent.metric("slotwise_requests_total", outcome="served") == len(told) + 1)

    totals = list(map(sum, zip(*told, strict=True)))
    assert all(totals) and totals == [
        agent.metric("slotwise_tokens_total", service="chat", kind=kind)
        for kind in ("prompt", "completion", "cached")
    ]
    assert agent.metric("slotwise_tokens_total", service="embed") == embedded.prompt_tokens > 0


def test_a_preset_changes_what_the_server_reports_of_its_settings(programs, models):
    params = {"strip": ["top_k"], "default": {"top_p": 0.5}}
    presets = {"chat:cold": {"set": {"temperature": 0.25, "seed": 4_000_000_001}}}
    chat = server(models, "chat", "--parallel", "1", params=params, presets=presets)
    agent = programs.agent({"chat": chat})
    own = {"temperature": 1.5, "seed": 1, "extra_body": {"top_k": 3}}

    def settings(model):
        sdks(agent.url)[0].chat.completions.create(model=model, **HELLO, **own)
        told = json.loads(fetch(f"{agent.url}/slots?model={model}&autoload=false"))[0]["params"]
        return [told[key] for key in ("temperature", "seed", "top_p", "top_k")]

    assert settings("chat") == [1.5, 1, 0.5, 40]
    assert settings("chat:cold") == [0.25, 4_000_000_001, 0.5, 40]


def both_stream(url, model, **keys):
    """What each SDK made of a streamed answer, or the error that it raised."""
    gpt, claude = sdks(url)

    def by_openai():
        chunks = gpt.chat.completions.create(model=model, stream=True, **HELLO | keys)
        return [each.choices[0].finish_reason for each in chunks if each.choices][-1]

    def by_anthropic():
        with claude.messages.stream(model=model, **HELLO | keys) as stream:
            return stream.get_final_message().stop_reason

    with ThreadPoolExecutor() as pool:
        asked = [pool.submit(each) for each in (by_openai, by_anthropic)]
        return [each.exception() or each.result() for each in asked]


@pytest.mark.timeout(300)
def test_a_load_of_75_seconds_is_served_through_a_default_nginx(programs, models):
    slow = server(models, "chat", before="sleep 75")
    agent = programs.agent({"with": slow | {"heartbeat": "15s"}, "without": slow}, capacity=2)
    with nginx_in_front(programs.folder, agent) as url, ThreadPoolExecutor() as pool:
        began, control = time.monotonic(), pool.submit(both_stream, url, "without")
        assert both_stream(url, "with") == ["length", "max_tokens"]
        assert time.monotonic() > began + 75
        assert [error.status_code for error in control.result()] == [504, 504]


def test_both_sdks_raise_a_failure_that_comes_after_the_200(programs, models):
    services = {
        "missing": server(models, "missing", before="sleep 1"),
        "small": server(models, "chat", "-c", "256", before="sleep 1"),
    }
    agent = programs.agent(services, defaults={"heartbeat": "100ms"})
    long = {"messages": [{"role": "user", "content": "x" * 5000}]}
    for model, keys, words in (
        ("missing", {}, "exited with code"),
        ("small", long, "context size"),
    ):
        by_openai, by_anthropic = both_stream(agent.url, model, **keys)
        assert type(by_openai) is openai.APIError and words in by_openai.message
        assert isinstance(by_anthropic, anthropic.APIStatusError) and words in str(by_anthropic)
        assert by_anthropic.status_code == 200
