"""The edge file, in which no size is guessed."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from slotwise.config.values import MEGABYTE
from slotwise.errors import InputError
from slotwise_cli.init.machine import Cards, find_cards, find_server
from slotwise_cli.init.models import Model, Say, caches, find_models
from slotwise_cli.writing import as_yaml

_ENCODER_SLOTS = 4
_CONTEXT, _ENCODER_CONTEXT = 16384, 2048  # at most: memory grows with them
_FILLS_A_CARD = 0.8  # the rest is for the context


def edge_file(places: Sequence[Path], given_server: Path | None, say: Say) -> str:
    for place in places:
        if not place.exists():
            raise InputError(f"there is no folder {place}")
    server, models = find_server(given_server), find_models(places or caches(), say)
    if not models:
        where = ", ".join(map(str, places or caches()))
        raise InputError(f"found no GGUF model in {where}" + "; name a folder" * (not places))
    cards = find_cards(server, say)
    flags = "--host 127.0.0.1 --port ${PORT}"
    if cards is None:  # or else each server's cache of old prompts would grow to 8 GB
        flags += " --cache-ram 0"
    defaults: dict[str, Any] = {"command": f"{shlex.quote(server)} {flags} ${{flags}}"}
    defaults |= {"env": cards.env} if cards and cards.env else {}
    defaults |= {"ready": "/health", "passive_paths": ["/health", "/metrics"]}
    defaults |= {"max_concurrency": 1, "start_timeout": "10m"}
    services = {name: _service(model, cards) for name, model in models.items()}
    return as_yaml({"meter": _meter(cards), "defaults": defaults, "services": services})


def _meter(cards: Cards | None) -> str | dict[str, str]:
    if cards is None:
        return "ram"
    meters = {str(number): f"{cards.meter}:{number}" for number in cards.sizes}
    return meters if cards.env else meters["0"]


def _service(model: Model, cards: Cards | None) -> dict[str, Any]:
    flags = ["--model", str(model.path), *_flags(model)]
    keys: dict[str, Any] = {"max_concurrency": _slots(model)} if _slots(model) > 1 else {}
    if cards is not None:
        total = sum(cards.sizes.values())
        if model.weights < _FILLS_A_CARD * total:  # or else llama.cpp leaves some layers in RAM
            flags += ["--n-gpu-layers", "999"]
        if len(cards.sizes) > 1 and model.weights > _FILLS_A_CARD * max(cards.sizes.values()):
            share = min(model.weights / total, _FILLS_A_CARD) / MEGABYTE
            keys["size"] = {str(n): f"{share * size:.0f}MB" for n, size in cards.sizes.items()}
    return {"vars": {"flags": shlex.join(flags)}, **keys}


def _slots(model: Model) -> int:
    """How many requests it serves at once, each in a context of its own.

    Every slot's context takes memory, and often gigabytes, except in an encoder, which keeps none.
    """
    return _ENCODER_SLOTS if model.is_encoder else 1


def _flags(model: Model) -> list[str]:
    most = _CONTEXT if model.job == "generate" else _ENCODER_CONTEXT
    trained = model.header.of_model("context_length")
    context = min(trained, most) if isinstance(trained, int) and trained > 0 else most
    flags = ["--parallel", str(_slots(model)), "--ctx-size", str(context * _slots(model))]
    if model.job == "generate":
        return flags + (["--mmproj", str(model.projector)] if model.projector else [])
    flags += ["--ubatch-size", str(context)]  # an input must fit one batch
    if model.job == "rerank":
        return [*flags, "--reranking"]
    return [*flags, "--embeddings", *([] if model.pools else ["--pooling", "mean"])]
