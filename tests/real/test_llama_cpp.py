"""llama.cpp's own server behind the agent, and the SDKs in front."""

import asyncio
import json
import os
import random
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import anthropic
import openai
import pytest

from slotwise import Client
from tests.harness.programs import ROOT, fetch, wait_until
from tests.real.servers import LLAMA, PORTS, curl, llama, nginx_in_front

HELLO = {"messages": [{"role": "user", "content": "Hello"}], "max_tokens": 8}
LLAMA_SWAP = """
macros:
  context: 1024
  server: >
    llama-server --port ${PORT}
    --ctx-size ${context}
models:
  chat:
    macros: {context: 512}
    cmd: &line |
      ${server}
      # one file for each
      -m ${env.MODELS}/${MODEL_ID}.gguf
  coder: {cmd: *line, ttl: 0}
"""


async def note_when_sent(request):
    async def trace(event, _):
        if event.endswith("send_request_body.complete"):
            request.extensions["sent"] = time.monotonic()

    request.extensions["trace"] = trace


async def chat(client, model, stream):
    """The time that the service took, as the client can tell it.

    These models write a token faster than the SDK parses one. So the work is in a long prompt, and
    the clock starts when the request has been sent, or we would be timing the SDK.
    """
    raw = await client.chat.completions.with_raw_response.create(
        model=model,
        stream=stream,
        temperature=0,
        messages=[{"role": "user", "content": "x" * 850}],
        max_tokens=6,
        extra_body={"cache_prompt": False},
    )
    if stream:
        ends = [chunk.choices[0].finish_reason async for chunk in raw.parse() if chunk.choices]
    else:
        ends = [raw.parse().choices[0].finish_reason]
    assert ends[-1] == "length"
    queued = float(raw.headers["Server-Timing"].split(",")[0].split("=")[1]) / 1000
    return time.monotonic() - raw.http_request.extensions["sent"] - queued


@pytest.mark.timeout(600)
async def test_five_hundred_chats_to_three_models_in_one_slot(programs, models):
    names, rng = ["chat", "coder", "large"], random.Random(0)
    services = {name: llama(models, name, "-c", "4096", max_concurrency=4) for name in names}
    agent = programs.agent(services)
    took = {name: [] for name in names}
    http = openai.DefaultAsyncHttpxClient(event_hooks={"request": [note_when_sent]})
    async with openai.AsyncOpenAI(
        base_url=f"{agent.url}/v1", api_key="-", max_retries=0, http_client=http
    ) as client:
        for _ in range(25):
            burst = rng.choices(names, k=20)
            chats = (chat(client, name, n % 2 == 0) for n, name in enumerate(burst))
            for name, seconds in zip(burst, await asyncio.gather(*chats), strict=True):
                took[name].append(seconds)
    wait_until(lambda: agent.metric("slotwise_requests_total") == 500)
    assert agent.metric("slotwise_requests_total", outcome="served") == 500

    with Client(f"127.0.0.1:{agent.event('controller_ready')['listen']}") as controller:

        def counted():
            return sum(s.deliveries for s in controller.get_estimates("edge").services)

        wait_until(lambda: counted() == 500)
        for service in controller.get_estimates("edge").services:
            learned, times = 1 / service.delivery_rate.value, took[service.name]
            print(f"{service.name}: learned {learned:.3f} s, seen {sum(times) / len(times):.3f} s")
            assert learned == pytest.approx(sum(times) / len(times), rel=0.2)


@pytest.fixture
def env(models, tmp_path):
    """Of a user who has llama-server, slotwise and a folder of models."""
    shutil.copytree(models, tmp_path / "models")
    launcher = tmp_path / "llama-server"
    launcher.write_text(f'#!/bin/sh\nexec {sys.executable} {LLAMA / "serve.py"} "$@"\n')
    launcher.chmod(0o755)
    return os.environ | {"PATH": f"{tmp_path}:{Path(sys.executable).parent}:{os.environ['PATH']}"}


def test_a_llama_swap_file_leads_to_a_streamed_answer_by_the_manuals_steps(programs, tmp_path, env):
    (tmp_path / "config.yaml").write_text(LLAMA_SWAP)
    page, env["MODELS"] = (
        (ROOT / "docs/guides/from-llama-swap.md").read_text(),
        str(tmp_path / "models"),
    )
    first, ask = re.findall(r"```sh\n(.*?)\n```", page, re.DOTALL)
    _, *steps, serve = first.split("\n")  # it is installed already

    def shell(line):
        done = subprocess.run(
            line, shell=True, cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert f"--ctx-size 512 -m {tmp_path}/models/chat.gguf" in "".join(map(shell, steps))
    agent = programs.start(*serve.split()[1:], *PORTS, "--log-format=json", env=env).ready("agent")
    for model in ("chat", "coder"):
        events = shell(
            ask.replace("http://127.0.0.1:8080", agent.url).replace('"chat"', f'"{model}"')
        )
        assert '"finish_reason":"length"' in events and events.rstrip().endswith("data: [DONE]")
    assert [event["service"] for event in agent.events("stop")] == ["chat"]
    assert "coder.gguf" in shell(f"slotwise logs coder --agent {agent.admin}")


@pytest.mark.parametrize("example", ["llama-cpp", "two-gpus"])
def test_the_examples_run_as_written(programs, tmp_path, env, example):
    shutil.copy(ROOT / "examples" / example / "edge.yaml", tmp_path)
    agent = programs.start("agent", "edge.yaml", *PORTS, "--log-format=json", env=env)
    url = agent.ready("agent").url
    for model in ("chat", "coder", "large"):
        done = curl(f"{url}/v1/chat/completions", "-d", json.dumps(HELLO | {"model": model}))
        assert json.loads(done.stdout)["usage"]["completion_tokens"] == 8
    done = curl(f"{url}/v1/embeddings", "-d", '{"model": "embed", "input": "Hello"}')
    assert len(json.loads(done.stdout)["data"][0]["embedding"]) == 64
    assert {event["service"] for event in agent.events("stop")} == {"chat", "coder"}
    assert '"warning"' not in agent.log.partition("agent_ready")[0]


def test_the_anthropic_sdk_and_a_default_nginx(programs, models, tmp_path):
    env = os.environ | {"SLOTWISE_API_KEYS": "key"}
    agent = programs.agent({"chat": llama(models, "chat")}, options={"env": env})
    with nginx_in_front(tmp_path, agent) as front:
        for url in (agent.url, front):
            with anthropic.Anthropic(base_url=url, api_key="key", max_retries=0) as client:
                assert [model.id for model in client.models.list()] == ["chat"]
                assert client.messages.create(model="chat", **HELLO).usage.output_tokens == 8
                for _ in range(10):
                    with client.messages.stream(model="chat", **HELLO) as stream:
                        assert stream.get_final_message().stop_reason == "max_tokens"
                with pytest.raises(anthropic.NotFoundError, match="no service called 'huge'"):
                    client.messages.create(model="huge", **HELLO)
    wait_until(lambda: agent.metric("slotwise_requests_total", outcome="served") == 22)


def test_the_routes_of_its_own_are_found_by_model(programs, models):
    services = {"chat": llama(models, "chat"), "rank": llama(models, "rerank", "--reranking")}
    agent = programs.agent(services, capacity=2)
    infill = {"input_prefix": "a", "input_suffix": "b", "n_predict": 2}
    for path, body, key in (
        ("completion", {"model": "chat", "prompt": "a", "n_predict": 2}, "content"),
        ("infill", {"model": "chat", **infill}, "content"),
        ("tokenize", {"model": "chat", "content": "the edge"}, "tokens"),
        ("rerank", {"model": "rank", "query": "a", "documents": ["b", "c"]}, "results"),
        ("props?model=chat", None, "chat_template"),
    ):
        assert json.loads(fetch(f"{agent.url}/{path}", body and json.dumps(body).encode()))[key]


def test_a_missing_model_file_is_explained_to_the_client_but_not_quoted(programs, models):
    agent = programs.agent({"chat": llama(models, "private-name")})
    with (
        openai.OpenAI(base_url=f"{agent.url}/v1", api_key="-", max_retries=0) as client,
        pytest.raises(openai.InternalServerError, match="exited with code 1") as caught,
    ):
        client.chat.completions.create(model="chat", **HELLO)
    assert "private-name" not in str(caught.value)
    wait_until(lambda: "private-name" in agent.log)
