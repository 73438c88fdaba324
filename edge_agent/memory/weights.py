"""Finds the models' files that a service's command names."""

import os
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from slotwise.config.service import ServiceConfig
from slotwise.weights.header import parts_of

_WEIGHTS = (".gguf", ".safetensors", ".onnx", ".onnx_data", ".bin", ".pt", ".pth", ".ckpt")
_REPOSITORY = re.compile(r"\w[\w.-]*/[\w.-]+")
_OLLAMAS_BLOB = re.compile(r"sha256-[0-9a-f]{64}")
_MOST_FILES = 2000


class Weights(NamedTuple):
    named: list[Path]
    """The files that the command itself names."""
    least: int
    most: int
    """In bytes. They differ if it names a folder, whose files may be alternatives."""


def weights_of(service: ServiceConfig) -> Weights:
    """It reads the disk."""
    named, sure, possible = [], dict[Path, int](), dict[Path, int]()
    for path in _paths(service):
        with suppress(OSError, ValueError):
            is_folder = path.is_dir()
            files = _files_in(path) if is_folder else parts_of(path) * _is_weights(path)
            sizes = {file.resolve(): file.stat().st_size for file in files}
            named += [path] * bool(files and not is_folder)
            possible |= sizes
            sure |= sizes if not is_folder or all(f.suffix == ".safetensors" for f in files) else {}
    return Weights(named, sum(sure.values()), sum(possible.values()))


def hub_cache() -> Path:
    """Where Hugging Face's tools keep what they download."""
    env = os.environ.get
    home = env("HF_HOME") or Path(env("XDG_CACHE_HOME") or Path.home() / ".cache", "huggingface")
    return Path(env("HF_HUB_CACHE") or env("HUGGINGFACE_HUB_CACHE") or Path(home, "hub"))


def _is_weights(path: Path) -> bool:
    return path.suffix.lower() in _WEIGHTS or bool(_OLLAMAS_BLOB.fullmatch(path.name))


def _paths(service: ServiceConfig) -> Iterator[Path]:
    container = service.container
    words = list(
        service.command or service.start_command or (container and container.command) or ()
    )
    if words[1:2] == ["-c"] and words[0].endswith("sh"):
        with suppress(ValueError):
            words = shlex.split(" ".join(words[2:]))
    mounts = [service.mount(each).split(":")[:2] for each in container.volumes] if container else []
    mounts += [each.split(":")[:2] for flag, each in pairwise(words) if flag in ("-v", "--volume")]
    folder = service.folder()
    for word in (re.sub(r"^[\w-]+=", "", each) for each in words[1:]):
        for mount in mounts:
            if mount[-1].startswith("/") and Path(word).is_relative_to(mount[-1]):
                yield Path(mount[0], Path(word).relative_to(mount[-1]))
        if word and word[0] != "-" and not container:
            yield folder / os.path.expanduser(word)
        if _REPOSITORY.fullmatch(word):  # as in `vllm serve Qwen/Qwen3-8B`
            with suppress(OSError):
                repository = hub_cache() / f"models--{word.replace('/', '--')}"
                yield repository / "snapshots" / (repository / "refs/main").read_text().strip()


def _files_in(folder: Path) -> list[Path]:
    found = [each for each in islice(folder.iterdir(), _MOST_FILES) if each.suffix in _WEIGHTS]
    # A repository may have the same weights twice, as Mistral's have.
    tensors = [each for each in found if each.suffix == ".safetensors"]
    return (
        [each for each in tensors if not each.name.startswith("consolidated")] or tensors or found
    )
