"""What an edge file says of each service's need: its size, or else the weights that it names."""

import math
import os
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from slotwise.config.edge import EdgeConfig
from slotwise.config.memory import by_device
from slotwise.config.service import ServiceConfig
from slotwise.config.values import MEGABYTE
from slotwise.sizing.fit import Key
from slotwise.sizing.sizer import Declared

_WEIGHTS = (".gguf", ".safetensors", ".onnx", ".onnx_data", ".bin", ".pt", ".pth", ".ckpt")
_PART = re.compile(r"-00001-of-(?!00000)(\d{5})\.gguf$")
_MOST_FILES = 2000


def declared_needs(config: EdgeConfig) -> dict[Key, Declared]:
    """It reads the disk."""
    needs, meters = {}, config.meters
    for name, service in config.services.items():
        if not meters:  # what they have in RAM is only shown
            if service.command or service.container:
                needs[name, ""] = Declared()
        elif devices := config.devices_for(service):
            is_watched = service.emulate is None and not meters.keys().isdisjoint(devices)
            if service.has_size or not is_watched:
                for device, size in (sizes := by_device(service.size)).items():
                    needs[name, device * (len(sizes) > 1)] = Declared(size, 0, is_watched)
            else:
                needs[name, ""] = Declared(0, math.ceil(weights_of(service) / MEGABYTE))
    return needs


def weights_of(service: ServiceConfig) -> int:
    """The bytes of the models' files that its command names, alone or by their folder."""
    sizes: dict[Path, int] = {}
    for path in _paths(service):
        with suppress(OSError, ValueError):
            sizes |= {file.resolve(): file.stat().st_size for file in _files(path)}
    return sum(sizes.values())


def _paths(service: ServiceConfig) -> Iterator[Path]:
    container = service.container
    words = list(
        service.command or service.start_command or (container and container.command) or ()
    )
    if words[1:2] == ["-c"] and words[0].endswith("sh"):
        with suppress(ValueError):
            words = shlex.split(" ".join(words[2:]))
    mounts = [service.mount(each).split(":")[:2] for each in container.volumes] if container else []
    for word in (each.rpartition("=")[2] for each in words[1:]):
        for mount in mounts:
            if Path(word).is_relative_to(mount[-1]):
                yield Path(mount[0], Path(word).relative_to(mount[-1]))
        if word and not container:
            yield service.folder() / os.path.expanduser(word)


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        found = [each for each in islice(path.iterdir(), _MOST_FILES) if each.suffix in _WEIGHTS]
        return [each for each in found if each.suffix == ".safetensors"] or found
    return parts_of(path) if path.suffix in _WEIGHTS else []


def parts_of(path: Path) -> list[Path]:
    """All the files of a model that is split, from its first."""
    if not (part := _PART.search(path.name)):
        return [path]
    stem, count = path.name[: part.start()], part[1]
    return [path.with_name(f"{stem}-{n:05}-of-{count}.gguf") for n in range(1, int(count) + 1)]
