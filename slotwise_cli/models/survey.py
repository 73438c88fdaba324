"""Which files the folders of models hold now. It opens none but those that have just changed."""

import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from edge_agent.memory.weights import hub_cache
from slotwise_cli.watching import is_open_for_writing

_FRESH_SECONDS = 60.0  # an older file is not asked, since NFS may say that any is being written
_SETTLED_SECONDS = 3.0

Stamp = tuple[int, int] | None
"""A file's size and time of change. None while it is being written."""


class Survey(NamedTuple):
    files: dict[str, Stamp]
    """The GGUF files."""
    manifests: dict[tuple[str, str], Stamp]
    """Those of Ollama, each with the folder of its store."""


def caches() -> list[Path]:
    """Where llama.cpp, Hugging Face, LM Studio and Ollama keep what they download."""
    env, home = os.environ.get, Path.home()
    ollama = [home / ".ollama/models", Path("/usr/share/ollama/.ollama/models")]
    return [
        Path(env("LLAMA_CACHE") or Path(env("XDG_CACHE_HOME") or home / ".cache", "llama.cpp")),
        hub_cache(),
        home / ".lmstudio/models",
        home / ".cache/lm-studio/models",
        *([Path(own)] if (own := env("OLLAMA_MODELS")) else ollama),
    ]


def survey_of(places: Sequence[Path]) -> Survey:
    found, seen = Survey({}, {}), set[str]()
    for place in map(os.path.abspath, places):
        if os.path.isfile(place):
            found.files[place] = _stamp(place)
        for folder, below, names in _walk(place, seen):
            if {"manifests", "blobs"} <= {*below}:
                below.remove("manifests")
                for inner, _, tags in _walk(os.path.join(folder, "manifests"), seen):
                    paths = (os.path.join(inner, tag) for tag in tags if tag[0] != ".")
                    found.manifests.update({(folder, path): _stamp(path) for path in paths})
            if "snapshots" in below or (found.manifests and "blobs" in below):
                below[:] = [name for name in below if name != "blobs"]  # nothing there has a name
            below[:] = [name for name in below if not name.startswith(("datasets--", ".git"))]
            for name in (n for n in names if n[-5:].lower() == ".gguf" and n[0] != "."):
                path = os.path.join(folder, name)
                # aria2 makes the whole file at once, and keeps this one until it has filled it.
                found.files[path] = None if f"{name}.aria2" in names else _stamp(path)
    return found


def _walk(place: str, seen: set[str]) -> Iterator[tuple[str, list[str], set[str]]]:
    """As `os.walk` does, but it follows links, and visits each folder once."""
    for folder, below, names in os.walk(place, followlinks=True):
        below.sort()
        if (real := os.path.realpath(folder)) in seen:
            below.clear()
        else:
            seen.add(real)
            yield folder, below, set(names)


def _stamp(path: str) -> Stamp:
    try:
        found = os.stat(path)
    except OSError:
        return 0, 0  # reading it will say why
    if 0 <= (age := time.time() - found.st_mtime) < _FRESH_SECONDS:
        is_open = is_open_for_writing(Path(path))
        if is_open or (is_open is None and age < _SETTLED_SECONDS):
            return None
    return found.st_size, found.st_mtime_ns
