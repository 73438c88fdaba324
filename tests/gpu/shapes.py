"""Models with the shapes of well-known ones. Their weights are zeros, in sparse files."""

import os
from math import prod

import gguf
import numpy as np

from tests.real.llama.make_models import TEMPLATE, vocabulary

# kind, layers, width, hidden, heads, cached heads, a head's width, words, window
SHAPES = {
    "llama-1b": ("llama", 16, 2048, 8192, 32, 8, 64, 128256, 0),
    "llama-8b": ("llama", 32, 4096, 14336, 32, 8, 128, 128256, 0),
    "gemma-12b": ("gemma3", 48, 3840, 15360, 16, 8, 256, 262144, 1024),
    "llama-70b": ("llama", 80, 8192, 28672, 64, 8, 128, 128256, 0),
}


def write_shape(path, name):
    kind, layers, width, hidden, heads, cached, head, words, window = SHAPES[name]
    out, pieces = gguf.GGUFWriter(path, kind), vocabulary()
    pieces += [(f"w{number}", gguf.TokenType.NORMAL) for number in range(words - len(pieces))]
    out.add_context_length(131072)
    out.add_block_count(layers)
    out.add_embedding_length(width)
    out.add_feed_forward_length(hidden)
    out.add_head_count(heads)
    out.add_head_count_kv(cached)
    out.add_key_length(head)
    out.add_value_length(head)
    out.add_layer_norm_rms_eps(1e-5)
    out.add_file_type(gguf.LlamaFileType.MOSTLY_Q4_K_S)
    out.add_tokenizer_model("llama")
    out.add_token_list([text for text, _ in pieces])
    out.add_token_types([each for _, each in pieces])
    out.add_chat_template(TEMPLATE)

    layer = {"attn_q": (heads * head, width), "attn_output": (width, heads * head)}
    layer |= dict.fromkeys(("attn_k", "attn_v"), (cached * head, width))
    layer |= dict.fromkeys(("ffn_gate", "ffn_up"), (hidden, width)) | {"ffn_down": (width, hidden)}
    layer |= dict.fromkeys(("attn_norm", "ffn_norm"), (width,))
    tensors = {"token_embd": (words, width), "output_norm": (width,)}
    if window:
        out.add_sliding_window(window)
        layer |= dict.fromkeys(("post_attention_norm", "post_ffw_norm"), (width,))
        layer |= dict.fromkeys(("attn_q_norm", "attn_k_norm"), (head,))
    else:
        tensors["output"] = (words, width)
    tensors |= {f"blk.{n}.{part}": shape for n in range(layers) for part, shape in layer.items()}

    size = 0
    for part, shape in tensors.items():
        stored = gguf.GGMLQuantizationType["Q4_K" if len(shape) > 1 else "F32"]
        block, its_bytes = gguf.GGML_QUANT_SIZES[stored]
        size += (length := prod(shape) // block * its_bytes)
        out.add_tensor_info(f"{part}.weight", shape, np.dtype("f4"), length, stored)
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_ti_data_to_file()
    out.close()
    os.truncate(path, out.ggml_pad(path.stat().st_size, 32) + size)
    return path
