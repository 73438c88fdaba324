"""Trained models of three shapes, from Hugging Face, as GGUF files.

SmolLM2 is Hugging Face's. DistilGPT2 is theirs too, distilled from OpenAI's GPT-2.
"""

import json
import runpy
import subprocess
from pathlib import Path

import gguf
import numpy as np
from filelock import FileLock
from huggingface_hub import hf_hub_download

from tests.harness.programs import ROOT, need

FOLDER = ROOT / ".venv/trained-models"
write_chat = runpy.run_path(str(ROOT / "examples/voice/fetch.py"))["write_chat"]


def write_gpt2(path, source="distilbert/distilgpt2"):
    config, words = (
        json.loads(Path(hf_hub_download(source, f"{name}.json")).read_bytes())
        for name in ("config", "tokenizer")
    )
    out, ids = gguf.GGUFWriter(path, "gpt2"), words["model"]["vocab"]
    out.add_context_length(config["n_ctx"])
    out.add_embedding_length(config["n_embd"])
    out.add_block_count(config["n_layer"])
    out.add_feed_forward_length(4 * config["n_embd"])
    out.add_head_count(config["n_head"])
    out.add_layer_norm_eps(config["layer_norm_epsilon"])
    out.add_tokenizer_model("gpt2")
    out.add_tokenizer_pre("gpt-2")
    out.add_token_list(sorted(ids, key=ids.get))
    out.add_token_merges(words["model"]["merges"])
    out.add_bos_token_id(config["bos_token_id"])
    out.add_eos_token_id(config["eos_token_id"])

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.GPT2, config["n_layer"])
    data = np.memmap(hf_hub_download(source, "model.safetensors"), np.uint8, "r")
    start = 8 + int.from_bytes(data[:8].tobytes(), "little")
    for name, entry in json.loads(data[8:start].tobytes()).items():
        if name == "__metadata__" or name.endswith(".attn.bias"):  # the latter is a mask
            continue
        values = data[start:][slice(*entry["data_offsets"])].view(np.float32)
        values = values.reshape(entry["shape"])
        if ".h." in name and values.ndim > 1:  # GPT-2 keeps these matrices transposed
            values = values.T.astype(np.float16, order="C")
        out.add_tensor(names.get_name(name, try_suffixes=[".weight", ".bias"]), values)
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()


def write_q4(path):
    """A kind that most builds of llama.cpp copy into a layout for the processor."""
    tool = Path(need("llama-server")).resolve().with_name("llama-quantize")
    words = [tool, "--allow-requantize", trained("smollm2-360m"), path, "Q4_0"]
    subprocess.run(words, check=True, capture_output=True)


WRITERS = {
    "smollm2-135m": write_chat,
    "smollm2-360m": lambda path: write_chat(path, "HuggingFaceTB/SmolLM2-360M-Instruct"),
    "smollm2-360m-q4": write_q4,
    "distilgpt2": write_gpt2,
}


def trained(name):
    """The model's file, which is made once for all runs."""
    FOLDER.mkdir(exist_ok=True)
    path, draft = FOLDER / f"{name}.gguf", FOLDER / f"{name}.part"
    with FileLock(FOLDER / f"{name}.lock"):
        if not path.exists():
            WRITERS[name](draft)
            draft.rename(path)
    return path
