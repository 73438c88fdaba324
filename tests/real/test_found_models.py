"""`models` with real llama-server: trained models, their sizes, and a store that Ollama made."""

import json
import os
import shutil
from pathlib import Path
from urllib.error import HTTPError

import openai
import pytest

from tests.harness.programs import fetch, need, wait_until
from tests.real.llama.make_models import write, write_encoder
from tests.real.llama.trained import trained
from tests.real.offline import offline
from tests.real.servers import PORTS

SYSTEM = 'You are "Pirate" \\ ${env.HOME} {{ x }} %}\n  é'
MODELFILE = f'''FROM base
SYSTEM """{SYSTEM}"""
PARAMETER temperature 0
PARAMETER num_ctx 1024
PARAMETER num_predict 12
PARAMETER stop "STOP HERE"
PARAMETER num_gpu 0
'''
MAKE_A_STORE = """
ollama serve 2>/dev/null & trap "kill $!" EXIT
until ollama list; do sleep 0.1; done
ollama create base -f Base && ollama create me/pirate:v1 -f Pirate && ollama cp base base:135m
"""


@pytest.fixture
def serve(programs):
    def started(*flags, **env):
        server = Path(need("llama-server")).resolve()
        env = os.environ | {"LLAMA_ARG_THREADS": "1"} | env
        words = ("agent", *flags, "--server", server, *PORTS, "--log-format=json")
        return programs.start(*words, env=env).ready("agent")

    return started


def post(agent, path, **body):
    return json.loads(fetch(f"{agent.url}{path}", json.dumps(body).encode()))


def listed(agent):
    entries = json.loads(fetch(f"{agent.url}/v1/models"))["data"]
    return {each["id"]: each["context_length"] for each in entries}


def test_a_download_is_served_once_it_has_ended(serve, tmp_path):
    (folder := tmp_path / "models").mkdir()
    agent, whole = serve("--models", folder), trained("smollm2-135m").read_bytes()
    with (folder / "chat.gguf").open("wb") as file:
        file.write(whole[:-100])
        file.flush()
        wait_until(lambda: "chat.gguf is left out" in agent.log)
        file.write(whole[-100:])
    assert wait_until(lambda: listed(agent)) == {"chat": 8192}
    assert not agent.events("start")

    client = openai.OpenAI(base_url=f"{agent.url}/v1", api_key="none")
    question = [{"role": "user", "content": "What is the capital of France?"}]
    stream = client.chat.completions.create(
        model="chat", messages=question, temperature=0, max_tokens=12, stream=True
    )
    chunks = list(stream)
    assert "Paris" in "".join(each.choices[0].delta.content or "" for each in chunks)
    assert {each.model for each in chunks} == {"chat"}
    props = json.loads(fetch(f"{agent.url}/props?model=chat"))
    assert (props["total_slots"], props["default_generation_settings"]["n_ctx"]) == (2, 8192)


def test_an_input_that_is_too_long_is_the_clients_fault(serve, tmp_path):
    write_encoder(tmp_path / "encoder.gguf")
    write(tmp_path / "rerank.gguf", 64, 1, True, 0, 512)
    agent, long = serve("--models", tmp_path), "a b " * 400
    for path, body in (
        ("embeddings", {"model": "encoder", "input": long}),
        ("rerank", {"model": "rerank", "query": "a", "documents": [long]}),
    ):
        with pytest.raises(HTTPError) as caught:
            post(agent, f"/v1/{path}", **body)
        with caught.value as answer:
            assert (answer.status, json.load(answer)["error"]["code"]) == (
                400,
                "context_length_exceeded",
            )
    assert post(agent, "/v1/embeddings", model="encoder", input="a b")["model"] == "encoder"


@pytest.mark.timeout(600)
@pytest.mark.parametrize("name", ["smollm2-135m", "smollm2-360m-q4", "distilgpt2"])
def test_the_first_guess_is_close_to_what_llama_server_takes(serve, tmp_path, name):
    contexts = (256, 512, 1024) if name == "distilgpt2" else (512, 2048, 8192)
    for context in contexts:
        shutil.copyfile(trained(name), tmp_path / f"c{context}.gguf")
    services = {f"c{context}": {"context": context} for context in contexts}
    (tmp_path / "edge.yaml").write_text(json.dumps({"models": ".", "services": services}))
    agent = serve("edge.yaml")
    guesses = {each: agent.metric("slotwise_memory_size_bytes", service=each) for each in services}
    for (model, guess), context in zip(guesses.items(), contexts, strict=True):
        for words in (5, min(context - 20, 500)):
            post(agent, "/v1/completions", model=model, prompt="word " * words, max_tokens=4)
        fetch(f"{agent.admin}/services/{model}/unload", b"")
        taken = agent.metric("slotwise_memory_peak_bytes", service=model)
        print(f"{name}, 2 slots of {context}: guessed {guess / 1e6:.0f} MB, took {taken / 1e6:.0f}")
        assert 0.95 * taken <= guess <= 1.15 * taken


@pytest.mark.timeout(600)
def test_the_models_in_a_store_that_ollama_made_are_served_with_no_flag(serve, tmp_path):
    (tmp_path / "Base").write_text(f"FROM {trained('smollm2-135m')}")
    (tmp_path / "Pirate").write_text(MODELFILE)
    offline(MAKE_A_STORE, tmp_path)

    agent = serve(HOME=str(tmp_path), XDG_CACHE_HOME="", HF_HOME="")
    names = dict.fromkeys(("base", "base:latest", "base:135m"), 8192) | {"me/pirate:v1": 1024}
    assert listed(agent) == names and "PARAMETER 'num_gpu'" in agent.log

    def prompt(model, *roles):
        messages = [{"role": role, "content": f"From the {role}"} for role in roles]
        return post(agent, f"/apply-template?model={model}", messages=messages)["prompt"]

    plain = prompt("base", "system", "user")
    assert prompt("me/pirate:v1", "system", "user") == plain
    assert prompt("me/pirate:v1", "user") == plain.replace("From the system", SYSTEM)

    story = [{"role": "user", "content": "Tell me a long story."}]
    answer = post(agent, "/v1/chat/completions", model="me/pirate:v1", messages=story)
    assert (answer["model"], answer["usage"]["completion_tokens"]) == ("me/pirate:v1", 12)
    settings = post(agent, "/completion", model="me/pirate:v1", prompt="A")["generation_settings"]
    assert (settings["stop"], settings["temperature"]) == (["STOP HERE"], 0)
