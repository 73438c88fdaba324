"""What a llama-server's GGUF file and flags say of its model, which is known with no start."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from edge_agent.memory.weights import weights_of
from slotwise.config.json_values import from_json, to_json
from slotwise.config.llama_server import context_of_a_slot, is_on, longest_input, settings_of
from slotwise.config.service import ServiceConfig
from slotwise.errors import InputError
from slotwise.weights.header import Header, parts_of, read_header

_THINKS = re.compile(r"think|reasoning|thought", re.IGNORECASE)
_COUNTS = ("context_length", "embedding_length", "block_count")


def describe_files(services: Mapping[str, ServiceConfig]) -> dict[str, dict[str, Any]]:
    """For each that runs llama-server on a file that can be read. It reads the disk."""
    found = {}
    for name, service in services.items():
        if "MODEL" in (settings := settings_of(service)):
            with suppress(InputError, OSError, StopIteration):
                found[name] = from_json(to_json(_describe(service, settings)))
    return found


def _describe(service: ServiceConfig, settings: Mapping[str, str]) -> dict[str, Any]:
    named = weights_of(service).named
    path = next(each for each in named if settings["MODEL"].endswith(each.name))
    header, stats = read_header(path), [each.stat() for each in parts_of(path)]
    limits = header.count("context_length"), context_of_a_slot(service), longest_input(service)
    # An origin's tokens may differ, and with a projector llama-server takes only text.
    takes_tokens = service.origin is None and "MMPROJ" not in settings
    return {
        "family": header.architecture[:40],
        "parameters": header.parameters,
        "file_type": _file_type(header),
        "bytes": sum(each.st_size for each in stats),
        "modified_at": int(stats[0].st_mtime),
        "counts": {key: count for key in _COUNTS if (count := header.count(key))},
        "context": min(filter(None, limits), default=0),
        "fim": _fim_tokens(header) if takes_tokens else [],
        "can": _abilities(header, settings),
    }


def _file_type(header: Header) -> str:
    from gguf import LlamaFileType  # slow, and few edges need it

    try:
        return LlamaFileType(header.keys.get("general.file_type", -1)).name.partition("_")[2]
    except ValueError:
        return "unknown"


def _abilities(header: Header, settings: Mapping[str, str]) -> dict[str, bool]:
    """In Ollama's words. One that may or may not be there is left out."""
    embeds = is_on(settings, "EMBEDDINGS")
    if is_on(settings, "RERANKING") or (embeds and header.is_encoder):
        return {"completion": False, "embedding": not is_on(settings, "RERANKING")}
    if embeds:
        return {"embedding": True}
    can = {"completion": True, "embedding": False, "vision": "MMPROJ" in settings}
    template = settings.get("CHAT_TEMPLATE") or str(header.keys.get("tokenizer.chat_template", "{"))
    if "{" in template and "CHAT_TEMPLATE_FILE" not in settings:  # or else it is only a name
        can |= abilities_in(template)
    return can | ({"insert": True} if _fim_tokens(header) else {})


def abilities_in(template: str) -> dict[str, bool]:
    """llama-server leaves out of the prompt what its chat template has no place for."""
    return {"tools": "tool" in template, "thinking": bool(_THINKS.search(template))}


def _fim_tokens(header: Header) -> list[int]:
    """Those that mark a prefix, a suffix and the middle. Older files name them in full."""
    for names in (("fim_pre", "fim_suf", "fim_mid"), ("prefix", "suffix", "middle")):
        found = [header.keys.get(f"tokenizer.ggml.{name}_token_id") for name in names]
        if len(tokens := [each for each in found if isinstance(each, int)]) == len(names):
            return tokens
    return []
