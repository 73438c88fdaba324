"""What an edge file says of each service's need: its size, or else its weights and its flags."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from edge_agent.memory.weights import Weights, weights_of
from slotwise.config.edge import EdgeConfig
from slotwise.config.llama_server import count_of, settings_of, setup_of
from slotwise.config.memory import by_device
from slotwise.config.service import ServiceConfig
from slotwise.config.values import MEGABYTE
from slotwise.errors import InputError
from slotwise.sizing.fit import Key
from slotwise.sizing.needs import Declared
from slotwise.weights.header import Header, read_header
from slotwise.weights.memory import LEAST_CONTEXT, held_weights, memory_for

_BESIDE_WEIGHTS, _RUNTIME = 1.2, 128  # a first guess, with only the sizes of files to go by
_NO_GPU = re.compile(r" (--no-gpu|--cpu|(--device|-dev)[ =](none|cpu))( |$)")
_VLLM = re.compile(r"(^|[ /])vllm( serve |-openai|\.entrypoints)")
_VLLMS_LIMITS = re.compile(r"--(gpu.memory.utilization|kv.cache.memory|num.gpu.blocks|config)")
_VLLMS_SAVINGS = re.compile(r"--(cpu.offload|quantization|dtype)|(^| )-q ")
_KEPT_IN_RAM = ("CPU_MOE", "N_CPU_MOE", "OVERRIDE_TENSOR")
_ALL_LAYERS = 99


def declared_needs(config: EdgeConfig) -> dict[Key, Declared]:
    """It reads the disk."""
    needs, meters = {}, config.meters
    for name, service in config.services.items():
        if not meters:  # what they have in RAM is only shown
            if service.command or service.container:
                needs[name, ""] = Declared()
        elif devices := config.devices_for(service):
            is_watched = service.emulate is None and not meters.keys().isdisjoint(devices)
            on_card = any(meters[d].kind != "ram" for d in devices if d in meters)
            found = _from_command(service, on_card) if is_watched else Declared()
            if not service.has_size and is_watched:
                needs[name, ""] = found
                continue
            for device, size in (sizes := by_device(service.size)).items():
                own = Declared(size, 0, is_watched, 0, found.adapts, found.fills)
                needs[name, device * (len(sizes) > 1)] = own._replace(enough=size * found.fills)
    return needs


def _from_command(service: ServiceConfig, on_card: bool) -> Declared:
    weights, command = weights_of(service), " ".join(service.server_command)
    if on_card and _NO_GPU.search(command):
        return Declared()
    guess = weights.most and round(_BESIDE_WEIGHTS * _megabytes(weights.most)) + _RUNTIME
    found = Declared(weights=_megabytes(weights.least), guess=guess)
    if settings := settings_of(service):
        return _of_llama_server(found, settings, weights, on_card)
    return _of_vllm(found, command, service.evict == "sleep") if _VLLM.search(command) else found


def _of_vllm(found: Declared, command: str, sleeps: bool) -> Declared:
    """At a wake it takes back all that it had, so one that sleeps does need what it took."""
    found = found._replace(needs_its_weights=True)
    if _VLLMS_SAVINGS.search(command):
        found = found._replace(weights=0)
    if sleeps or _VLLMS_LIMITS.search(command):
        return found
    return found._replace(fills=True, enough=found.guess, guess=0)


def _of_llama_server(
    found: Declared, settings: Mapping[str, str], weights: Weights, on_card: bool
) -> Declared:
    """With `--fit`, its default, it chooses the context and the layers that its flags do not."""
    header, fits = _header_in(weights), settings.get("FIT") not in ("off", "false", "disabled", "0")
    has_layers = settings.get("N_GPU_LAYERS", "auto") not in ("auto", "-1")
    layers = header.count("block_count") if header else _ALL_LAYERS
    is_split = not settings.keys().isdisjoint(_KEPT_IN_RAM) or (
        settings.get("N_GPU_LAYERS", "").isdigit() and count_of(settings, "N_GPU_LAYERS") < layers
    )
    fills = fits and "CTX_SIZE" not in settings
    adapts = fits and not has_layers
    found = found._replace(adapts=adapts, fills=fills, needs_its_weights=on_card and not adapts)
    if on_card and is_split:  # how much of it will be on the card is not known
        return found._replace(weights=0)
    if header is None:
        found = found._replace(needs_its_weights=False)  # some of them would stay in RAM
        return found._replace(enough=found.guess, guess=0) if fills else found
    memory = partial(memory_for, header, weights.most, on_card=on_card)
    setup = setup_of(settings, header.count("context_length"))
    shortest = setup._replace(context=min(setup.context, LEAST_CONTEXT))
    return found._replace(
        weights=_megabytes(held_weights(header, weights.least, on_card=on_card)),
        guess=_megabytes(memory(setup)),
        enough=_megabytes(memory(shortest)) * fills,
    )


def _header_in(weights: Weights) -> Header | None:
    """That of the widest model, since a command may also name a draft or a projector."""
    headers = []
    for path in weights.named:
        with suppress(InputError, OSError):
            headers.append(read_header(path))
    models = (each for each in headers if each.count("block_count"))
    return max(models, key=lambda each: each.count("embedding_length"), default=None)


def _megabytes(amount: int) -> int:
    return math.ceil(amount / MEGABYTE)
