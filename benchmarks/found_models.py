"""How long a folder of 1,000 models takes to read, and a damaged file to be left out.

Each has a vocabulary of 150,000 words and 300 tensors, as a model of 8B has, and there are 20
different vocabularies. The files are sparse, and their headers are in the page cache.
"""

import os
import struct
import tempfile
import time
from pathlib import Path

import gguf
import numpy as np

from edge_agent.memory.declared import declared_needs
from slotwise_cli.edge_source import EdgeSource

_MODELS, _VOCABULARIES, _WORDS, _TENSORS = 1000, 20, 150_000, 300


def _first_model(path: Path) -> bytes:
    out = gguf.GGUFWriter(path, "llama")
    out.add_context_length(131072)
    out.add_block_count(32)
    out.add_embedding_length(4096)
    out.add_head_count(32)
    out.add_tokenizer_model("gpt2")
    out.add_token_list(["family00", *map(str, range(_WORDS))])
    out.add_token_merges(["family00", *(f"a {number}" for number in range(_WORDS))])
    for number in range(_TENSORS):
        out.add_tensor(f"blk.{number}.weight", np.ones((1, 32), np.float32))
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()
    return path.read_bytes()


def _seconds_to_load(folder: Path) -> tuple[float, int]:
    began = time.perf_counter()
    config = EdgeSource(None, [folder], Path("/bin/true")).load().config
    declared_needs(config)
    return time.perf_counter() - began, len(config.services)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        data = _first_model(first := Path(name, "first"))
        (folder := Path(name, "models")).mkdir()
        for number in range(_MODELS):
            path = folder / f"model-{number}.gguf"
            if number < _VOCABULARIES:
                path.write_bytes(data.replace(b"family00", b"family%02d" % number))
                os.truncate(path, 5 * 10**9)
            else:  # to the reader, a hard link is a file of its own
                path.hardlink_to(folder / f"model-{number % _VOCABULARIES}.gguf")
        for what in ("first", "again"):
            print("{}: {:.2f} s for {:,} models".format(what, *_seconds_to_load(folder)))
        count = data.index(b"ggml.tokens") + 19
        first.write_bytes(data[:count] + struct.pack("<Q", 1_999_999) + bytes(1000))
        os.truncate(first, 70 * 10**9)
        print("the slowest damage: {:.2f} s, and {} models".format(*_seconds_to_load(first)))


if __name__ == "__main__":
    main()
