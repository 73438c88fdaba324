"""fetch.py [FOLDER]: downloads the example's models, into `models` beside this file.

- speech: en_US-ljspeech-medium from rhasspy/piper-voices, trained on Keith Ito and Linda Johnson's
  LJ Speech data.
- embed: Xenova/all-MiniLM-L6-v2, an export of the Sentence Transformers model.
- chat: HuggingFaceTB/SmolLM2-135M-Instruct, turned into a GGUF file here. Any other chat.gguf does.
"""

import json
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gguf
import numpy as np
from huggingface_hub import hf_hub_download

VOICE = "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx"
AS_THEY_ARE = {
    "speech.onnx": ("rhasspy/piper-voices", VOICE),
    "speech.onnx.json": ("rhasspy/piper-voices", f"{VOICE}.json"),
    "embed.onnx": ("Xenova/all-MiniLM-L6-v2", "onnx/model_quantized.onnx"),
    "tokenizer.json": ("Xenova/all-MiniLM-L6-v2", "tokenizer.json"),
}


def tensors(path: Path) -> Iterator[tuple[str, Any]]:
    """Of a safetensors file of bfloat16, which is the upper half of a float32."""
    data = np.memmap(path, np.uint8, "r")
    start = 8 + int.from_bytes(data[:8].tobytes(), "little")
    for name, entry in json.loads(data[8:start].tobytes()).items():
        if name != "__metadata__":
            halves = data[start:][slice(*entry["data_offsets"])].view(np.uint16)
            yield name, (halves.astype(np.uint32) << 16).view(np.float32).reshape(entry["shape"])


def write_chat(path: Path, source: str = "HuggingFaceTB/SmolLM2-135M-Instruct") -> None:
    config, words, chat = (
        json.loads(Path(hf_hub_download(source, f"{name}.json")).read_bytes())
        for name in ("config", "tokenizer", "tokenizer_config")
    )
    out = gguf.GGUFWriter(path, "llama")
    out.add_context_length(config["max_position_embeddings"])
    out.add_embedding_length(config["hidden_size"])
    out.add_block_count(config["num_hidden_layers"])
    out.add_feed_forward_length(config["intermediate_size"])
    out.add_head_count(config["num_attention_heads"])
    out.add_head_count_kv(config["num_key_value_heads"])
    out.add_rope_freq_base(config["rope_theta"])
    out.add_layer_norm_rms_eps(config["rms_norm_eps"])

    ids, special = words["model"]["vocab"], {each["id"] for each in words["added_tokens"]}
    kinds, merges = gguf.TokenType, words["model"]["merges"]
    out.add_tokenizer_model("gpt2")
    out.add_tokenizer_pre("smollm")
    out.add_token_list(sorted(ids, key=ids.get))
    out.add_token_types([kinds.CONTROL if n in special else kinds.NORMAL for n in range(len(ids))])
    out.add_token_merges([each if isinstance(each, str) else " ".join(each) for each in merges])
    out.add_bos_token_id(config["bos_token_id"])
    out.add_eos_token_id(config["eos_token_id"])
    out.add_chat_template(chat["chat_template"])

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config["num_hidden_layers"])
    half_a_head = config["hidden_size"] // config["num_attention_heads"] // 2
    for name, values in tensors(Path(hf_hub_download(source, "model.safetensors"))):
        if name.endswith(("q_proj.weight", "k_proj.weight")):  # llama.cpp rotates adjacent pairs
            by_head = values.reshape(-1, 2, half_a_head, values.shape[1])
            values = by_head.swapaxes(1, 2).reshape(values.shape)
        kind = gguf.GGMLQuantizationType["Q8_0" if values.ndim > 1 else "F32"]
        own_name = names.get_name(name, try_suffixes=[".weight"])
        out.add_tensor(own_name, gguf.quantize(values, kind), raw_dtype=kind)
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "models"
    folder.mkdir(parents=True, exist_ok=True)
    for name, source in AS_THEY_ARE.items():
        shutil.copyfile(hf_hub_download(*source), folder / name)
    if not (folder / "chat.gguf").exists():
        write_chat(folder / "chat.part")
        (folder / "chat.part").rename(folder / "chat.gguf")
    print(f"The models are in {folder}")
