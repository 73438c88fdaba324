"""Small GGUF files, as the gguf package writes them. They have headers, but would not run."""

import os

import gguf
import numpy as np

LLAMA_8B = {
    "{}.context_length": 131072,
    "{}.block_count": 32,
    "{}.embedding_length": 4096,
    "{}.feed_forward_length": 14336,
    "{}.attention.head_count": 32,
    "{}.attention.head_count_kv": 8,
}
"""Each token of its context takes 128 KiB."""


def write(path, kind="llama", *, keys=None, tensor="output.weight", parts=1, megabytes=0, words=2):
    path.parent.mkdir(parents=True, exist_ok=True)
    out = gguf.GGUFWriter(path, kind, split_max_tensors=int(parts > 1))
    if kind not in ("clip", "flux"):
        out.add_tokenizer_model("llama")
        out.add_token_list([f"é{number}" for number in range(words)])
        out.add_token_scores([0.5] * words)
    for key, value in (keys or {}).items():
        out.add_key_value(key.format(kind), value, gguf.GGUFValueType.get_type(value))
    for name in [*(f"blk.{n}.weight" for n in range(parts - 1)), tensor]:
        out.add_tensor(name, np.ones((8, 32), np.float32))
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()
    if megabytes:
        os.truncate(path, megabytes * 10**6)
    return path
