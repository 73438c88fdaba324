"""GGUF headers, and the memory that is worked out from them."""

import os
import random
import struct
from contextlib import suppress

import pytest

from slotwise import InputError
from slotwise.weights.header import read_header
from slotwise.weights.memory import Setup, memory_for
from tests.harness.ggufs import LLAMA_8B, write


def test_a_file_cut_anywhere_is_refused(tmp_path):
    path = write(tmp_path / "a.gguf")
    for size in reversed(range(path.stat().st_size)):
        os.truncate(path, size)
        with pytest.raises(InputError):
            read_header(path)


@pytest.mark.parametrize("count", ["tensors", "keys", "words"])
@pytest.mark.parametrize("value", [9000, 10**7, 2**62])
def test_a_damaged_count_is_refused_without_a_walk_through_the_weights(tmp_path, count, value):
    data = bytearray((path := write(tmp_path / "a.gguf", megabytes=1)).read_bytes())
    at = {"tensors": 8, "keys": 16, "words": data.index(b"ggml.tokens") + 19}[count]
    struct.pack_into("<Q", data, at, value)
    path.write_bytes(data)
    os.truncate(path, 70 * 10**9)
    with pytest.raises(InputError, match="damaged"):
        read_header(path)


def test_no_damage_gives_another_error(tmp_path):
    rng, whole = random.Random(0), write(tmp_path / "a.gguf", keys=LLAMA_8B).read_bytes()
    for number in range(500):
        data = bytearray(whole)
        data[rng.randrange(len(data) - 1024)] = rng.choice([0, 1, 9, 255])
        (path := tmp_path / f"{number}.gguf").write_bytes(data)
        with suppress(InputError):
            assert memory_for(read_header(path), 0, Setup(4096), on_card=False) > 0


def test_vocabularies_that_begin_alike_are_each_read_to_their_own_end(tmp_path):
    whole = write(tmp_path / "a.gguf", keys=LLAMA_8B, words=2000).read_bytes()
    last = struct.pack("<Q", 6) + "é1999".encode()
    (tmp_path / "b.gguf").write_bytes(whole.replace(last, struct.pack("<Q", 38) + b"x" * 38))
    (tmp_path / "c.gguf").write_bytes(whole)
    a, b, c = (read_header(tmp_path / f"{name}.gguf") for name in "abc")
    assert a.keys == b.keys == c.keys and a.count("block_count") == 32 and b.tensors == a.tensors


@pytest.mark.parametrize(
    ("kind", "keys", "layers"),
    [
        ("llama", {}, 32),
        ("llama", {"{}.attention.head_count_kv": [8, 0, 0, 0] * 8}, 8),
        ("qwen35", {"{}.full_attention_interval": 4}, 8),
        ("gemma3", {"{}.attention.sliding_window": 1024}, 5),
        ("phi3", {"{}.attention.sliding_window": 1024}, 32),
        ("deepseek2", {"{}.attention.key_length_mla": 192}, 16),
    ],
    ids=["plain", "hybrid by layer", "hybrid by interval", "windows", "unused window", "latent"],
)
def test_a_token_takes_memory_only_in_the_layers_that_keep_it(tmp_path, kind, keys, layers):
    header = read_header(write(tmp_path / "a.gguf", kind, keys=LLAMA_8B | keys))
    short, long = (memory_for(header, 0, Setup(n, batch=1), on_card=False) for n in (8192, 16384))
    assert (long - short) // 8192 // (8 * 128 * 4) == layers
