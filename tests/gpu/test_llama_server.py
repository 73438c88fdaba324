"""`models` with a llama-server that is built for CUDA, and is on the PATH."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.gpu.card import FIRST_CARD, other_program
from tests.gpu.shapes import write_shape
from tests.harness.programs import fetch, wait_until
from tests.real.llama.make_models import write

pytestmark = [pytest.mark.timeout(600), pytest.mark.usefixtures("llama_server")]


@pytest.fixture
def llama_server(free):
    asked = ["llama-server", "--list-devices"]
    if not shutil.which(asked[0]) or b"CUDA" not in subprocess.check_output(asked):
        pytest.skip("needs a llama-server for CUDA on the PATH")


def serve(programs, services=None):
    edge = {"models": ".", "listen": "127.0.0.1:0", "admin": "127.0.0.1:0"}
    edge |= {"embedded": {"listen": "127.0.0.1:0", "admin": "127.0.0.1:0"}}
    (programs.folder / "edge.yaml").write_text(json.dumps(edge | {"services": services or {}}))
    words = ("agent", "edge.yaml", "--log-format=json")
    return programs.start(*words, env=os.environ | FIRST_CARD).ready("agent")


def complete(agent, model, prompt="a", **more):
    body = {"model": model, "prompt": prompt, "n_predict": 4, "temperature": 0, **more}
    return json.loads(fetch(f"{agent.url}/completion", json.dumps(body).encode()))


def megabytes(agent, kind, service):
    return agent.metric(f"slotwise_memory_{kind}_bytes", service=service) / 1e6


@pytest.mark.parametrize("shape", ["llama-1b", "llama-8b", "gemma-12b", "llama-70b"])
def test_the_first_guess_is_close_to_what_the_card_gives(programs, free, shape):
    contexts = {f"c{context}": context for context in (4096, 32768)}
    files = [write_shape(programs.folder / f"{name}.gguf", shape) for name in contexts]
    if files[0].stat().st_size / 1e6 > 0.6 * free:
        pytest.skip("needs a larger card")
    agent = serve(programs, {name: {"context": each} for name, each in contexts.items()})
    guesses, ratios = {name: megabytes(agent, "size", name) for name in contexts}, []
    for name, guess in guesses.items():
        for letters in (5, 3000):
            complete(agent, name, "x" * letters)
        fetch(f"{agent.admin}/services/{name}/unload", b"")
        taken = megabytes(agent, "peak", name)
        print(f"{shape} at {contexts[name]}: guessed {guess:.0f} MB, took {taken:.0f}")
        ratios.append(guess / taken)
    assert all(0.95 <= each <= 1.15 for each in ratios), ratios


def test_a_model_is_served_from_ram_too_while_another_program_has_most_of_the_card(programs, free):
    write_shape(programs.folder / "m.gguf", "llama-8b")
    agent = serve(programs, {"m": {"context": 4096}})
    guess = megabytes(agent, "size", "m")
    with other_program(free - 4500):
        assert complete(agent, "m")["tokens_predicted"] == 4
        fetch(f"{agent.admin}/services/m/unload", b"")
    wait_until(lambda: megabytes(agent, "size", "m") >= guess)  # not what it made do with


def test_llama_servers_own_words_for_a_full_card_get_it_more_room(programs, free):
    model = write_shape(programs.folder / "m.gguf", "llama-1b")
    slots = max(round(0.6 * free / 4295), 1)  # each takes 4,295 MB
    command = f"llama-server --port ${{PORT}} -m {model} -ngl 99 -np {slots} -c {slots * 131072}"
    keys = {"command": command, "ready": "/health", "size": "1GB", "env": FIRST_CARD}
    agent = programs.agent({"a": keys, "b": keys}, capacity="auto", meter="nvidia:0")
    for name in "ab":
        assert complete(agent, name)["tokens_predicted"] == 4
    assert "b failed: its output says that it lacked memory" in agent.log
    assert not agent.metric("slotwise_placed", service="a")


def test_prompts_are_kept_in_ram_over_a_stop_and_give_the_same_answer(programs):
    write(programs.folder / "a.gguf", 512, 24, False, 0)
    agent, prompt = serve(programs), "abcdefg" * 3000
    complete(agent, "a", prompt)
    fetch(f"{agent.admin}/services/a/unload", b"")
    saved = list(Path("/dev/shm").glob("slotwise*/**/*.slot"))
    again = complete(agent, "a", prompt + "xyz")
    anew = complete(agent, "a", prompt + "xyz", cache_prompt=False)
    print(f"read in {again['timings']['prompt_ms']} ms, and {anew['timings']['prompt_ms']} anew")
    assert agent.stop() == 0
    assert saved and again["timings"]["cache_n"] > 0.95 * anew["timings"]["prompt_n"]
    assert again["content"] == anew["content"]
    assert not any(each.exists() for each in saved)
