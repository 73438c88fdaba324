"""Several clients of one real llama-server, through the SDKs of OpenAI and Anthropic."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import anthropic
import openai
import psutil
import pytest

from tests.harness.programs import fetch, need, wait_until
from tests.real.llama.make_models import write, write_encoder

KEYS = {"ann": "sk-ann-0123456789", "nightly": "sk-nightly-0123456789"}
ASKED = {"model": "chat", "messages": [{"role": "user", "content": "a b c"}], "max_tokens": 9}


@pytest.fixture
def agent(programs, tmp_path, monkeypatch):
    monkeypatch.setenv("LLAMA_ARG_THREADS", "1")
    write(tmp_path / "chat.gguf", 128, 2, False, 0, 2048)
    write_encoder(tmp_path / "embed.gguf")
    (keys := tmp_path / "keys").write_text("".join(f"{n}: {key}\n" for n, key in KEYS.items()))
    models = {"folders": ".", "server": Path(need("llama-server")).resolve()}
    return programs.agent({}, models=models, capacity=2, security={"api_keys_file": keys})


def sdk(agent, name):
    return openai.OpenAI(base_url=f"{agent.url}/v1", api_key=KEYS[name], max_retries=0)


def test_totals_by_client_equal_each_sdks_own(agent):
    totals = {name: Counter() for name in KEYS}

    def note(name, prompt, completion=0):
        totals[name].update(requests=1, prompt=prompt, completion=completion)

    for name in ("ann", "nightly", "ann"):
        client = sdk(agent, name)
        whole = client.chat.completions.create(**ASKED)
        *_, last = client.chat.completions.create(
            **ASKED, stream=True, stream_options={"include_usage": True}
        )
        for usage in (whole.usage, last.usage):
            note(name, usage.prompt_tokens, usage.completion_tokens)
        note(name, client.embeddings.create(model="embed", input=["a b", "c"]).usage.prompt_tokens)
        usage = client.responses.create(model="chat", input="a b", max_output_tokens=16).usage
        note(name, usage.input_tokens, usage.output_tokens)
        messages = anthropic.Anthropic(base_url=agent.url, api_key=KEYS[name]).messages
        with messages.stream(**ASKED) as stream:
            streamed = stream.get_final_message()
        for usage in (streamed.usage, messages.create(**ASKED).usage):
            note(name, usage.input_tokens + usage.cache_read_input_tokens, usage.output_tokens)

    wait_until(lambda: agent.metric("slotwise_client_requests_total") == 18)
    for name, own in totals.items():
        ours = {"requests": agent.metric("slotwise_client_requests_total", client=name)}
        for kind in ("prompt", "completion"):
            ours[kind] = agent.metric("slotwise_client_tokens_total", client=name, kind=kind)
        assert ours == own
    assert whole._request_id in fetch(f"{agent.admin}/requests") and "sk-" not in agent.log


def test_a_chat_takes_the_next_turn_behind_a_batch_and_a_cancelled_one_is_not_sent_again(agent):
    batch, ended = sdk(agent, "nightly").with_options(max_retries=2), []

    def ask(client, name):
        try:
            client.chat.completions.create(**ASKED | {"max_tokens": 100}, temperature=0)
        except openai.APIStatusError as error:
            name = error.code
        ended.append(name)

    def requests(state):
        found = json.loads(fetch(f"{agent.admin}/requests"))["requests"]
        return [each for each in found if each["state"] == state]

    batch.chat.completions.create(**ASKED)
    (server,) = [p for p in psutil.Process(agent.pid).children(True) if "llama-server" in p.name()]
    with ThreadPoolExecutor(33) as pool:
        server.suspend()
        try:
            for _ in range(32):
                pool.submit(ask, batch, "batch")
            wait_until(lambda: len(requests("waiting")) == 30)
            pool.submit(ask, sdk(agent, "ann"), "chat")
            first, *_, last = wait_until(lambda: len(found := requests("waiting")) == 31 and found)
            fetch(f"{agent.admin}/requests/{last['id']}/cancel", b"")
            wait_until(lambda: ended)
        finally:
            server.resume()
    assert (first["client_name"], first["why"]) == ("ann", "chat takes only 2 requests at a time")
    assert ended[0] == "cancelled" and len(ended) == 33 and ended.index("chat") <= 6
