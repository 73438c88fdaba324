"""How many requests a llama-server command is given at once, and how long an input may be."""

import json
from pathlib import Path

import pytest

from slotwise.config.document import Document
from slotwise.config.edge import read_edge
from slotwise.config.llama_server import longest_input

SERVER = "llama-server --port ${PORT} -m a.gguf"
IMAGE = "ghcr.io/ggml-org/llama.cpp:server-cuda"


def edge(keys, warn=None):
    text = json.dumps({"capacity": 1, "services": {"a": keys}})
    return read_edge(Document(Path("edge.yaml"), text), warn)


@pytest.mark.parametrize(
    ("command", "keys", "expected"),
    [
        (SERVER, {}, 1),
        (f"{SERVER} --no-kv-unified -np -1", {}, 1),
        (f"{SERVER} --parallel 4 --kv_unified", {"max_concurrency": 4}, 1),
        (f"{SERVER} --parallel 4", {}, None),
        (f"{SERVER} --parallel 4 -kvu -no-kvu", {"max_concurrency": 6}, 6),
        (f"{SERVER} -np 1 -kvu", {}, None),
        (SERVER, {"env": {"LLAMA_ARG_N_PARALLEL": "2"}}, None),
        (f"LLAMA_ARG_KV_UNIFIED=1 {SERVER} -np 2", {}, 1),
        (f"cd /; exec /opt/{SERVER} $FLAGS; true", {"env": {"FLAGS": "-np 2"}}, None),
        (f"{SERVER} -np $(nproc) -kvu", {}, 1),
        (f"{SERVER} -c 8192", {"metadata": {"context_length": 4096}}, 2),
        (f"{SERVER} -c 8192", {"metadata": {"context_length": 4096}, "max_concurrency": 1}, 1),
        (f"{SERVER} -c 8192", {"metadata": {"context_length": 2048}}, None),
        (f"{SERVER} -c 8192 --kv-unified-per-slot 2500", {}, 3),
        (f"{SERVER} --kv-unified-per-slot 2500", {}, None),
        (f"docker run {IMAGE} -hf maker/model", {}, 1),
        (f"docker run -e LLAMA_ARG_N_PARALLEL=2 {IMAGE} -hf maker/model", {}, None),
        (None, {"container": {"image": IMAGE, "port": 8080, "command": "-m a.gguf"}}, 1),
        (["/it's here/llama-server", "-m", "a.gguf"], {}, 1),
        ("llama-server --models-dir models", {}, None),
        ("docker start -a llama-server", {"max_concurrency": 4}, 4),
        ("python -m llama_cpp.server --model /llama-server/a.gguf", {}, None),
    ],
)
def test_slots_that_share_a_context_get_only_the_requests_that_it_holds(command, keys, expected):
    (service,) = edge(keys | ({"command": command} if command else {})).spec().services
    assert service.max_concurrency == expected


def test_a_max_concurrency_that_is_lowered_is_explained():
    warnings = []
    edge({"command": SERVER, "ready": "/health", "max_concurrency": 4}, warnings.append)
    (warning,) = warnings
    assert "max_concurrency" in warning and "--parallel 4" in warning


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("-ub 64", None),
        ("--embeddings", 512),
        ("--reranking -ub 8192", 2048),
        ("--embeddings -ub 8192 -b 8192", 8192),
        ("--embeddings --pooling last", None),
    ],
)
def test_an_input_to_embed_or_rank_must_fit_one_batch(flags, expected):
    assert longest_input(edge({"command": f"{SERVER} {flags}"}).services["a"]) == expected
