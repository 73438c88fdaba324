"""The memory that llama-server will take for a model, in bytes.

The cache of the context follows llama.cpp's own sums. The rest is fitted to what a build for
the CPU was measured to take.
"""

from functools import lru_cache
from typing import NamedTuple

from slotwise.weights.header import Header

LEAST_CONTEXT = 4096  # to which llama.cpp itself would cut one
CONTEXT_STEP = 256
_PROGRAM, _GPU_RUNTIME, _A_WORD = 44_000_000, 400_000_000, 200
_MOST_LAYERS = 1024
_CACHE_BYTES = {"f32": 4, "q8_0": 34 / 32, "q5_1": 24 / 32, "q5_0": 22 / 32, "q4_1": 20 / 32}
_CACHE_BYTES |= {"q4_0": 18 / 32, "iq4_nl": 18 / 32}
_WINDOW_PERIODS = {
    **dict.fromkeys(("gemma2", "gpt-oss"), 2),
    **dict.fromkeys(("afmoe", "cohere2", "exaone4", "llama4", "olmo2", "smallthinker"), 4),
    "gemma3n": 5,
    "gemma3": 6,
    "plamo3": 8,
}
"""Unless a header says: one in so many layers sees the whole context, and the rest a window."""
_INPUTS = ("token_embd.weight", "per_layer_token_embd.weight")


class Setup(NamedTuple):
    """How the server is run."""

    context: int
    """Of each slot."""
    slots: int = 1
    batch: int = 512
    cache_types: tuple[str, str] = ("f16", "f16")
    embeds: bool = False
    has_full_windows: bool = False


def held_weights(header: Header, files: int, *, on_card: bool) -> int:
    """Of all the bytes in its `files`, those on its device. The tables of inputs stay in RAM."""
    is_also_output = "output.weight" not in header.tensors
    inputs = (
        header.tensors[name].size for name in _INPUTS[is_also_output:] if name in header.tensors
    )
    return max(files - sum(inputs), 0) if on_card else files


def memory_for(header: Header, files: int, setup: Setup, *, on_card: bool) -> int:
    words = header.keys.get("tokenizer.ggml.tokens")
    words = words if isinstance(words, int) else 0
    width, hidden = header.count("embedding_length"), header.count("feed_forward_length")
    batch = min(setup.batch, setup.context * setup.slots)
    # A card reserves room for a whole batch of outputs. In RAM only what is written counts.
    outputs = words if (on_card or setup.embeds) and not header.is_encoder else 0
    working = batch * (4 * max(14 * width + 3 * hidden // 2, outputs) + 2 * setup.context)
    runtime = _GPU_RUNTIME if on_card else _PROGRAM + _A_WORD * words
    cache = 0 if header.is_encoder else setup.slots * cache_of_a_slot(header, setup)
    return held_weights(header, files, on_card=on_card) + cache + working + runtime


def cache_of_a_slot(header: Header, setup: Setup) -> int:
    in_whole, in_window, states = _layers(header, setup.cache_types)
    whole = window = _padded(setup.context)
    if not setup.has_full_windows:
        window = min(whole, _padded(header.count("attention.sliding_window") + setup.batch))
    return round(in_whole * whole + in_window * window + states)


@lru_cache(maxsize=20_000)
def _layers(header: Header, cache_types: tuple[str, str]) -> tuple[float, float, int]:
    """The bytes of a token in the layers that keep them all, and in those that keep a window; and
    the bytes of the layers that keep a state instead."""
    uncached = header.count("attention.shared_kv_layers") + header.count("nextn_predict_layers")
    interval, state = header.count("full_attention_interval") or 1, _recurrent_state(header)
    tokens, states = {False: 0.0, True: 0.0}, 0
    for layer in range(min(header.count("block_count"), _MOST_LAYERS) - uncached):
        has_window, attends = _has_window(header, layer), (layer + 1) % interval == 0
        token = _bytes_a_token(header, layer, cache_types, has_window) if attends else 0
        tokens[has_window] += token
        states += 0 if token else state
    return tokens[False], tokens[True], states


def _has_window(header: Header, layer: int) -> bool:
    if not header.count("attention.sliding_window"):
        return False
    key = "attention.sliding_window_pattern"
    if isinstance(header.of_model(key), tuple):
        return bool(header.count(key, layer))
    period = header.count(key) or _WINDOW_PERIODS.get(header.architecture, 1)
    return (layer + 1) % period != 0


def _bytes_a_token(
    header: Header, layer: int, cache_types: tuple[str, str], has_window: bool
) -> float:
    """0 for a layer with no attention."""
    heads = header.count("attention.head_count", layer)
    is_grouped = header.of_model("attention.head_count_kv") is not None
    cached = header.count("attention.head_count_kv", layer) if is_grouped else heads
    key, value = (
        (has_window and header.count(f"attention.{which}_length_swa"))
        or header.count(f"attention.{which}_length")
        or header.count("embedding_length") // max(heads, 1)
        for which in ("key", "value")
    )
    if header.count("attention.key_length_mla"):  # latent attention reads its values from its keys
        value = 0
    key_bytes, value_bytes = (_CACHE_BYTES.get(kind, 2) for kind in cache_types)
    return cached * (key * key_bytes + value * value_bytes)


def _recurrent_state(header: Header) -> int:
    state, inner = header.count("ssm.state_size"), header.count("ssm.inner_size")
    convolved = inner + 2 * header.count("ssm.group_count") * state
    return 4 * (state * inner + max(header.count("ssm.conv_kernel") - 1, 0) * convolved)


def _padded(tokens: int) -> int:
    return -(-tokens // CONTEXT_STEP) * CONTEXT_STEP
