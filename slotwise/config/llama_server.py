"""What llama-server's flags say about the context that each request can have.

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
from string import Template

from slotwise.config.json_values import to_json
from slotwise.config.service import ServiceConfig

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
}
_SWITCHES = {
    **dict.fromkeys(("-kvu", "--kv-unified"), ("KV_UNIFIED", "on")),
    **dict.fromkeys(("-no-kvu", "--no-kv-unified"), ("KV_UNIFIED", "off")),
    **dict.fromkeys(("--embedding", "--embeddings"), ("EMBEDDINGS", "on")),
    **dict.fromkeys(("--rerank", "--reranking"), ("RERANKING", "on")),
}
_SETTINGS = {*_WITH_A_VALUE.values(), *(name for name, _ in _SWITCHES.values())}
_MODEL_SOURCES = ("MODEL", "HF_REPO", "MODEL_URL", "DOCKER_REPO")


def safe_concurrency(service: ServiceConfig) -> int | None:
    """The service's `max_concurrency`, lowered to the requests that its context can hold at once.

    Where slots share a context that is one request, unless each is promised only a part of it, by
    `--kv-unified-per-slot` or by the `context_length` in the service's `metadata`.
    """
    given, settings = service.max_concurrency, _settings(service)
    slots = _count(settings, "N_PARALLEL")
    if not settings or (slots and not _is_on(settings, "KV_UNIFIED")):
        return given
    slots = slots or _AUTOMATIC_SLOTS
    whole, part = _count(settings, "CTX_SIZE"), _count(settings, "KV_UNIFIED_PER_SLOT")
    if part and "CTX_SIZE" not in settings:  # The server then makes room for every slot.
        return given
    part = part or int(to_json(service.metadata.get("context_length", 0)))
    fitting = max(whole // part, 1) if part else 1
    return given if fitting >= slots else min(fitting, given or fitting)


def longest_input(service: ServiceConfig) -> int | None:
    """The most tokens in one input to an embedding or reranking server, whatever its context.

    Such an input must fit one batch, unless only its last token is pooled.
    """
    settings = _settings(service)
    embeds = _is_on(settings, "EMBEDDINGS") and settings.get("POOLING") != "last"
    if not (embeds or _is_on(settings, "RERANKING")):
        return None
    batch, ubatch = _count(settings, "BATCH"), _count(settings, "UBATCH")
    return min(batch or _DEFAULT_BATCH, ubatch or _DEFAULT_UBATCH)


def _settings(service: ServiceConfig) -> dict[str, str]:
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
    for word, following in zip(words[start:], [*words[start + 1 :], ""], strict=True):
        flag = word.replace("_", "-")  # The server takes either.
        if flag in _WITH_A_VALUE:
            settings[_WITH_A_VALUE[flag]] = following
        elif flag in _SWITCHES:
            settings.update([_SWITCHES[flag]])
    return settings if any(source in settings for source in _MODEL_SOURCES) else {}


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


def _count(settings: Mapping[str, str], name: str) -> int:
    """A setting's value, or 0 if it is missing, is left to the server, or cannot be read."""
    value = settings.get(name, "")
    return int(value) if re.fullmatch(r"[0-9]{1,12}", value) else 0


def _is_on(settings: Mapping[str, str], name: str) -> bool:
    return settings.get(name) in ("on", "enabled", "true", "1")
