"""Every request that llama-server is given has the context that the list of models promises."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.error import HTTPError

import pytest

from tests.harness.programs import fetch, need, run, wait_until
from tests.real.llama.make_models import write, write_encoder
from tests.real.servers import PORTS

CONTEXT = 2048
SPARE = 100  # tokens of the context that are left for the template and the answer
ONE_THREAD = {"env": os.environ | {"LLAMA_ARG_THREADS": "1"}}


@pytest.fixture(scope="module")
def server():
    return str(Path(need("llama-server")).resolve())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Models that were trained for a short context, so that filling it takes little time."""
    folder = tmp_path_factory.mktemp("short-models")
    for name in ("chat", "embed", "rerank"):
        write(folder / f"{name}.gguf", 64, 1, name == "rerank", 0, CONTEXT)
    write_encoder(folder / "encoder.gguf")
    return folder


def post(agent, path, **body):
    try:
        return json.loads(fetch(f"{agent.url}/v1/{path}", json.dumps(body).encode()))
    except HTTPError as error:
        with error:
            pytest.fail(f"{error.status}: {error.read().decode()}")


def listed_context(agent, model):
    """The model is started first, since only a running server can tell its context."""
    fetch(f"{agent.url}/upstream/{model}/props")
    entry = f"{agent.url}/v1/models/{model}"
    return wait_until(lambda: json.loads(fetch(entry)).get("context_length"))


def four_at_once(ask):
    """Each client has a letter of its own, so that the server can reuse nothing of another's."""
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(ask, "wxyz"))


def assert_four_long_chats_are_answered(agent, expected_context):
    context = listed_context(agent, "chat")

    def chat(letter):
        messages = [{"role": "user", "content": letter * (context - SPARE)}]
        body = {"messages": messages, "max_tokens": 40, "temperature": 0}
        return post(agent, "chat/completions", model="chat", **body)["usage"]

    for usage in four_at_once(chat):
        assert usage["completion_tokens"] == 40 and usage["prompt_tokens"] > context - SPARE
    assert context == expected_context


def assert_four_long_batches_are_answered(agent, model, expected_context):
    context = listed_context(agent, model)

    def batch(letter):
        word = f"{letter} " if model == "encoder" else letter  # which is one token
        texts = [first + " " + word * (context - SPARE) for first in "ab"]
        if model == "rerank":
            return post(agent, "rerank", model=model, query="a", documents=texts)["usage"]
        return post(agent, "embeddings", model=model, input=texts)["usage"]

    assert all(usage["prompt_tokens"] > 2 * (context - SPARE) for usage in four_at_once(batch))
    assert context == expected_context


def test_the_file_that_init_writes_answers_four_clients_near_the_listed_context(
    programs, server, folder, tmp_path
):
    (tmp_path / "edge.yaml").write_text(run("init", folder, "--server", server).stdout)
    agent = programs.start("agent", "edge.yaml", *PORTS, "--log-format=json", **ONE_THREAD)
    assert_four_long_chats_are_answered(agent.ready("agent"), CONTEXT)
    prompts = [letter * (CONTEXT - SPARE) for letter in "abcd"]
    assert post(agent, "completions", model="chat", prompt=prompts, max_tokens=40, temperature=0)
    for model, context in (("embed", CONTEXT), ("rerank", CONTEXT), ("encoder", 512)):
        assert_four_long_batches_are_answered(agent, model, context)


@pytest.mark.parametrize(
    ("flags", "keys", "context"),
    [
        pytest.param("", {}, CONTEXT, id="no flags"),
        pytest.param("--parallel 4 --kv-unified", {"max_concurrency": 4}, CONTEXT, id="shared"),
        pytest.param("--parallel 4", {}, CONTEXT // 4, id="divided"),
        pytest.param("", {"metadata": {"context_length": 1024}}, 1024, id="half promised"),
        pytest.param("$FLAGS", {"env": {"FLAGS": "-np 2 -kvu"}}, CONTEXT, id="in a variable"),
    ],
)
def test_a_command_written_by_hand_answers_four_chats_near_the_listed_context(
    programs, server, folder, flags, keys, context
):
    command = f"{server} --port ${{PORT}} -m {folder}/chat.gguf -c {CONTEXT} {flags}"
    service = {"command": command, "ready": "/health", **keys}
    agent = programs.agent({"chat": service}, options=ONE_THREAD)
    assert_four_long_chats_are_answered(agent, context)


@pytest.mark.parametrize(("model", "flag"), [("embed", "--embeddings"), ("rerank", "--reranking")])
def test_an_input_that_must_fit_one_batch_is_promised_no_more(
    programs, server, folder, model, flag
):
    command = f"{server} --port ${{PORT}} -m {folder}/{model}.gguf {flag}"
    agent = programs.agent({model: {"command": command, "ready": "/health"}}, options=ONE_THREAD)
    assert_four_long_batches_are_answered(agent, model, 512)
