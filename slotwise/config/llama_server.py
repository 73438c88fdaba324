"""What llama-server's flags say about its memory, and the context that each request can have.

With `--parallel N` the server divides its context into N slots, and reports one slot's length. With
`--kv-unified`, or with no `--parallel` at all, its slots share the context instead. It then reports
the whole length for each slot, and when the requests in service outgrow it together, it fails all
of them with a 500. None of its routes tells the two cases apart, so the command is read.
"""

import os
import re
import shlex
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from string import Template

from slotwise.config.json_values import to_json
from slotwise.config.service import ServiceConfig
from slotwise.weights.memory import Setup

_PROGRAM = re.compile(r"llama-server(\.exe|-\w+)?$|/llama\.cpp:server")  # or its official image
_PREFIX = "LLAMA_ARG_"
_AUTOMATIC_SLOTS, _DEFAULT_BATCH, _DEFAULT_UBATCH = 4, 2048, 512

# Each setting is known by the name of the variable that can also give it, less the prefix.
_WITH_A_VALUE = {
    **dict.fromkeys(("-m", "--model"), "MODEL"),
    **dict.fromkeys(("-hf", "-hfr", "--hf-repo"), "HF_REPO"),
    **dict.fromkeys(("-mu", "--model-url"), "MODEL_URL"),
    **dict.fromkeys(("-dr", "--docker-repo"), "DOCKER_REPO"),
    **dict.fromkeys(("-c", "--ctx-size"), "CTX_SIZE"),
    **dict.fromkeys(("-np", "--parallel"), "N_PARALLEL"),
    **dict.fromkeys(("-b", "--batch-size"), "BATCH"),
    **dict.fromkeys(("-ub", "--ubatch-size"), "UBATCH"),
    "--kv-unified-per-slot": "KV_UNIFIED_PER_SLOT",
    "--pooling": "POOLING",
    **dict.fromkeys(("-mm", "--mmproj", "-mmu", "--mmproj-url"), "MMPROJ"),
    "--chat-template": "CHAT_TEMPLATE",
    "--chat-template-file": "CHAT_TEMPLATE_FILE",
    **dict.fromkeys(("-ctk", "--cache-type-k"), "CACHE_TYPE_K"),
    **dict.fromkeys(("-ctv", "--cache-type-v"), "CACHE_TYPE_V"),
    **dict.fromkeys(("-ngl", "--gpu-layers", "--n-gpu-layers"), "N_GPU_LAYERS"),
    **dict.fromkeys(("-ncmoe", "--n-cpu-moe"), "N_CPU_MOE"),
    **dict.fromkeys(("-ot", "--override-tensor"), "OVERRIDE_TENSOR"),
    **dict.fromkeys(("-fit", "--fit"), "FIT"),
}
_SWITCHES = {
    **dict.fromkeys(("-kvu", "--kv-unified"), ("KV_UNIFIED", "on")),
    **dict.fromkeys(("-no-kvu", "--no-kv-unified"), ("KV_UNIFIED", "off")),
    **dict.fromkeys(("--embedding", "--embeddings"), ("EMBEDDINGS", "on")),
    **dict.fromkeys(("--rerank", "--reranking"), ("RERANKING", "on")),
    **dict.fromkeys(("-cmoe", "--cpu-moe"), ("CPU_MOE", "on")),
    "--swa-full": ("SWA_FULL", "on"),
}
_SETTINGS = {*_WITH_A_VALUE.values(), *(name for name, _ in _SWITCHES.values())}
_MODEL_SOURCES = ("MODEL", "HF_REPO", "MODEL_URL", "DOCKER_REPO")


def safe_concurrency(service: ServiceConfig) -> int | None:
    """The service's `max_concurrency`, lowered to the requests that its context can hold at once.

    Where slots share a context that is one request, unless each is promised only a part of it, by
    `--kv-unified-per-slot` or by the `context_length` in the service's `metadata`.
    """
    given, settings = service.max_concurrency, settings_of(service)
    slots = count_of(settings, "N_PARALLEL")
    if not settings or (slots and not is_on(settings, "KV_UNIFIED")):
        return given
    slots = slots or _AUTOMATIC_SLOTS
    whole, part = count_of(settings, "CTX_SIZE"), count_of(settings, "KV_UNIFIED_PER_SLOT")
    if part and "CTX_SIZE" not in settings:  # The server then makes room for every slot.
        return given
    part = part or int(to_json(service.metadata.get("context_length", 0)))
    fitting = max(whole // part, 1) if part else 1
    return given if fitting >= slots else min(fitting, given or fitting)


def context_of_a_slot(service: ServiceConfig) -> int:
    """The most tokens that its flags leave one request, or 0 if they do not say."""
    return setup_of(settings_of(service), 0).context


def longest_input(service: ServiceConfig) -> int | None:
    """The most tokens in one input to an embedding or reranking server, whatever its context.

    Such an input must fit one batch, unless only its last token is pooled.
    """
    settings = settings_of(service)
    embeds = is_on(settings, "EMBEDDINGS") and settings.get("POOLING") != "last"
    if not (embeds or is_on(settings, "RERANKING")):
        return None
    batch, ubatch = count_of(settings, "BATCH"), count_of(settings, "UBATCH")
    return min(batch or _DEFAULT_BATCH, ubatch or _DEFAULT_UBATCH)


def settings_of(service: ServiceConfig) -> dict[str, str]:
    """What the flags and the environment set, if the service runs llama-server on one model.

    It is empty for any other service. A command that names no model is llama.cpp's router, or it
    starts something whose flags are kept elsewhere.
    """
    command = service.server_command
    if not any("llama" in word for word in command):
        return {}
    env = service.env if service.container else ChainMap(service.env, os.environ)
    words = list(_words(command, env))
    start = next((at for at, word in enumerate(words) if _PROGRAM.search(word)), None)
    if start is None:
        return {}
    assigned = dict(word.removeprefix("--env=").partition("=")[::2] for word in words[:start])
    settings = {
        name: value
        for name in _SETTINGS
        if (value := assigned.get(_PREFIX + name) or env.get(_PREFIX + name))
    }
    settings |= settings_in(words[start:])
    return settings if any(source in settings for source in _MODEL_SOURCES) else {}


def settings_in(words: Sequence[str]) -> dict[str, str]:
    """What these flags set."""
    settings: dict[str, str] = {}
    for word, following in pairwise([*words, ""]):
        flag = word.replace("_", "-")  # The server takes either.
        if flag in _WITH_A_VALUE:
            settings[_WITH_A_VALUE[flag]] = following
        elif flag in _SWITCHES:
            settings.update([_SWITCHES[flag]])
    return settings


def setup_of(settings: Mapping[str, str], trained: int) -> Setup:
    """With no `--ctx-size`, the context is the one for which the model was `trained`."""
    slots = 1 if is_on(settings, "KV_UNIFIED") else count_of(settings, "N_PARALLEL") or 1
    return Setup(
        (count_of(settings, "CTX_SIZE") or trained) // slots,
        slots,
        count_of(settings, "UBATCH") or _DEFAULT_UBATCH,
        (settings.get("CACHE_TYPE_K", "f16"), settings.get("CACHE_TYPE_V", "f16")),
        is_on(settings, "EMBEDDINGS") or is_on(settings, "RERANKING"),
        is_on(settings, "SWA_FULL"),
    )


def _words(command: Sequence[str], env: Mapping[str, str]) -> Iterator[str]:
    """The command's words. A script for a shell is split into its own, with its variables set."""
    for word in command:
        if "llama" not in word or len(word.split()) < 2:
            yield word
            continue
        script = Template(word).safe_substitute(env)
        lexer = shlex.shlex(script, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        try:
            yield from list(lexer)
        except ValueError:  # It has a lone quote, so it is a path or some text, and no script.
            yield word


def count_of(settings: Mapping[str, str], name: str) -> int:
    """A setting's value, or 0 if it is missing, is left to the server, or cannot be read."""
    value = settings.get(name, "")
    return int(value) if re.fullmatch(r"[0-9]{1,12}", value) else 0


def is_on(settings: Mapping[str, str], name: str) -> bool:
    return settings.get(name) in ("on", "enabled", "true", "1")
