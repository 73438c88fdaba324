"""Write tiny random-weight llama-architecture GGUF files that llama-server loads and serves.

    pip install gguf numpy
    python make_models.py [DIR]      # default: models

The text is nonsense, but chat, streaming, embeddings, /infill and /rerank all have what they need.
Only printable ASCII pieces get a non-zero output row, so answers are always valid UTF-8, and with
temperature 0 they run to max_tokens.
"""

import string
import sys
from pathlib import Path

import gguf
import numpy as np

TEMPLATE = (
    "{% for m in messages %}<|im_start|>{{ m['role'] }}\n{{ m['content'] }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
CONTROL = [
    "<s>",
    "</s>",
    "<|im_start|>",
    "<|im_end|>",
    "<|fim_prefix|>",
    "<|fim_suffix|>",
    "<|fim_middle|>",
]
WORDS = [
    "the",
    "a",
    "of",
    "to",
    "and",
    "in",
    "is",
    "it",
    "you",
    "that",
    "edge",
    "slot",
    "model",
    "queue",
    "wait",
    "start",
]
# name: (width, layers, has a ranking head)
MODELS = {
    "chat": (64, 2, False),
    "coder": (96, 2, False),
    "large": (128, 4, False),
    "embed": (64, 1, False),
    "rerank": (64, 1, True),
}


def vocabulary():
    kind = gguf.TokenType
    pieces = [("<unk>", kind.UNKNOWN)] + [(t, kind.CONTROL) for t in CONTROL]
    pieces += [(f"<0x{b:02X}>", kind.BYTE) for b in range(256)]
    text = [
        "\u2581",
        *string.ascii_letters,
        *string.digits,
        ".",
        ",",
        *("\u2581" + w for w in WORDS),
    ]
    return pieces + [(t, kind.NORMAL) for t in text]


def write(path, width, layers, ranks, seed, context=32768, window=0):
    """With a sliding `window` it is a Gemma 3, and otherwise a Llama."""
    rng = np.random.default_rng(seed)
    tokens, kinds = map(list, zip(*vocabulary(), strict=True))
    heads, hidden = width // 32, 2 * width

    def random(*shape, scale=0.05):
        return rng.normal(0, scale, shape).astype(np.float32)

    out = gguf.GGUFWriter(path, "gemma3" if window else "llama")
    out.add_name(path.stem)
    if window:
        out.add_sliding_window(window)
    out.add_context_length(context)
    out.add_embedding_length(width)
    out.add_block_count(layers)
    out.add_feed_forward_length(hidden)
    out.add_head_count(heads)
    out.add_head_count_kv(heads)
    out.add_rope_dimension_count(32)
    out.add_layer_norm_rms_eps(1e-5)
    out.add_file_type(gguf.LlamaFileType.ALL_F32)
    out.add_tokenizer_model("llama")
    out.add_token_list(tokens)
    out.add_token_types(kinds)
    out.add_token_scores([float(len(t)) for t in tokens])
    out.add_unk_token_id(0)
    out.add_bos_token_id(1)
    out.add_eos_token_id(2)
    out.add_sep_token_id(2)
    out.add_chat_template(TEMPLATE)
    for key, token in (("pre", "prefix"), ("suf", "suffix"), ("mid", "middle")):
        out.add_uint32(f"tokenizer.ggml.fim_{key}_token_id", tokens.index(f"<|fim_{token}|>"))
    if ranks:
        out.add_pooling_type(gguf.PoolingType.RANK)
    elif path.stem == "embed":
        out.add_pooling_type(gguf.PoolingType.MEAN)

    output = random(len(tokens), width, scale=1.0)
    output[[k != gguf.TokenType.NORMAL for k in kinds]] = 0
    out.add_tensor("token_embd.weight", random(len(tokens), width, scale=1.0))
    out.add_tensor("output_norm.weight", np.ones(width, np.float32))
    out.add_tensor("output.weight", output)
    for i in range(layers):
        for name in ("attn_norm", "ffn_norm"):
            out.add_tensor(f"blk.{i}.{name}.weight", np.ones(width, np.float32))
        norms = {"post_attention": width, "post_ffw": width, "attn_q": 32, "attn_k": 32}
        for name, size in norms.items() if window else ():
            out.add_tensor(f"blk.{i}.{name}_norm.weight", np.ones(size, np.float32))
        for name in ("attn_q", "attn_k", "attn_v", "attn_output"):
            out.add_tensor(f"blk.{i}.{name}.weight", random(width, width))
        for name in ("ffn_gate", "ffn_up"):
            out.add_tensor(f"blk.{i}.{name}.weight", random(hidden, width))
        out.add_tensor(f"blk.{i}.ffn_down.weight", random(width, hidden))
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()


def write_projector(path, width):
    """A projector of images, as Gemma 3 has, for a model of this width."""
    out, own, hidden, side = gguf.GGUFWriter(path, "clip"), 32, 64, 8
    out.add_bool("clip.has_vision_encoder", True)
    out.add_bool("clip.use_gelu", True)
    out.add_string("clip.projector_type", "gemma3")
    numbers = {"image_size": 14 * side, "patch_size": 14, "embedding_length": own, "block_count": 1}
    numbers |= {"feed_forward_length": hidden, "projection_dim": width, "attention.head_count": 1}
    for key, number in numbers.items():
        out.add_uint32(f"clip.vision.{key}", number)
    out.add_float32("clip.vision.attention.layer_norm_epsilon", 1e-6)
    for key in ("image_mean", "image_std"):
        out.add_array(f"clip.vision.{key}", [0.5] * 3)
    shapes = {"v.patch_embd": (own, 3, 14, 14), "v.position_embd": (side**2, own)}
    shapes |= {f"v.blk.0.attn_{name}": (own, own) for name in ("q", "k", "v", "out")}
    shapes |= {"v.blk.0.ffn_up": (hidden, own), "v.blk.0.ffn_down": (own, hidden)}
    shapes |= dict.fromkeys(("v.blk.0.ln1", "v.blk.0.ln2", "mm.soft_emb_norm"), (own,))
    for name, shape in (shapes | {"mm.input_projection": (own, width)}).items():
        out.add_tensor(f"{name}.weight", np.full(shape, 0.01, np.float32))
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()


def write_adapter(path, width):
    """A LoRA that changes the first layer's values."""
    out, rng = gguf.GGUFWriter(path, "llama"), np.random.default_rng(0)
    out.add_type("adapter")
    out.add_string("adapter.type", "lora")
    out.add_float32("adapter.lora.alpha", 8)
    for part, shape in (("a", (8, width)), ("b", (width, 8))):
        out.add_tensor(f"blk.0.attn_v.weight.lora_{part}", rng.normal(0, 0.3, shape).astype("f4"))
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()


def write_encoder(path, width=64, context=512):
    """A BERT of one layer, which keeps no cache of its context. It is not among the MODELS."""
    rng, kind = np.random.default_rng(0), gguf.TokenType
    control = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]
    words = ["\u2581" + word for word in (*string.ascii_lowercase, *WORDS[2:])]
    out = gguf.GGUFWriter(path, "bert")
    out.add_context_length(context)
    out.add_embedding_length(width)
    out.add_block_count(1)
    out.add_feed_forward_length(width)
    out.add_head_count(2)
    out.add_layer_norm_eps(1e-5)
    out.add_causal_attention(False)
    out.add_pooling_type(gguf.PoolingType.MEAN)
    out.add_tokenizer_model("bert")
    out.add_token_list(control + words)
    out.add_token_types([kind.CONTROL] * len(control) + [kind.NORMAL] * len(words))
    out.add_token_type_count(2)
    for number, name in enumerate(("padding", "unknown", "bos", "seperator", "mask")):
        out.add_uint32(f"tokenizer.ggml.{name}_token_id", number)

    rows = {"token_embd": len(control + words), "token_types": 2, "position_embd": context}
    layer = ("attn_q", "attn_k", "attn_v", "attn_output", "ffn_up", "ffn_down")
    for name, count in (rows | {f"blk.0.{name}": width for name in layer}).items():
        out.add_tensor(f"{name}.weight", rng.normal(0, 0.05, (count, width)).astype(np.float32))
    for name in ("token_embd_norm", "blk.0.attn_output_norm", "blk.0.layer_output_norm"):
        out.add_tensor(f"{name}.weight", np.ones(width, np.float32))
        out.add_tensor(f"{name}.bias", np.zeros(width, np.float32))
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "models")
    folder.mkdir(parents=True, exist_ok=True)
    for seed, (name, shape) in enumerate(MODELS.items()):
        path = folder / f"{name}.gguf"
        write(path, *shape, seed)
        print(path, path.stat().st_size, "bytes")
