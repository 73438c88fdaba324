"""Finds the models in some folders, and tells what each is for by its header."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from edge_agent.memory.declared import parts_of
from slotwise.errors import InputError
from slotwise_cli.init.gguf import Header, read_header
from slotwise_cli.writing import free_name

_PART = re.compile(r"-(\d{5})-of-\d{5}$")
_NOT_OF_THE_NAME = re.compile(r"mmproj|model|ggml|ud|b?fp?\d\d|mxfp\d|[it]?q\d|[01klms]|x+[sl]|nl")
_RANK_POOLING = 4

Say = Callable[[str], object]


class Model(NamedTuple):
    path: Path
    """Of its first part."""
    header: Header
    projector: Path | None = None

    @property
    def name(self) -> str:
        return _PART.sub("", self.path.stem).strip()

    @property
    def weights(self) -> int:
        files = [*parts_of(self.path), *filter(None, [self.projector])]
        return sum(file.stat().st_size for file in files)

    @property
    def pools(self) -> bool:
        return bool(self.header.of_model("pooling_type"))

    @property
    def is_encoder(self) -> bool:
        return self.header.of_model("attention.causal") is False

    @property
    def job(self) -> Literal["generate", "embed", "rerank"]:
        ranks = not self.header.tensors.isdisjoint(("cls.weight", "cls.output.weight"))
        if ranks or self.header.of_model("pooling_type") == _RANK_POOLING:
            return "rerank"
        return "embed" if self.pools or self.is_encoder else "generate"


def caches() -> list[Path]:
    """Where llama.cpp, Hugging Face and LM Studio keep what they download."""
    env, home = os.environ.get, Path.home()
    cache = Path(env("XDG_CACHE_HOME") or home / ".cache")
    hub = Path(env("HF_HOME") or cache / "huggingface", "hub")
    return [
        Path(env("LLAMA_CACHE") or cache / "llama.cpp"),
        Path(env("HF_HUB_CACHE") or env("HUGGINGFACE_HUB_CACHE") or hub),
        home / ".lmstudio/models",
        home / ".cache/lm-studio/models",
    ]


def find_models(places: Sequence[Path], say: Say) -> dict[str, Model]:
    """By a name for each. `say` hears of each file that is left out."""
    found: dict[Path, Model] = {}
    for path in (path for place in places for path in _files(place.absolute())):
        try:
            if path.resolve() not in found:
                found[path.resolve()] = Model(path, _checked_header(path))
        except (InputError, OSError, RuntimeError) as error:
            say(f"{path} is left out: {getattr(error, 'strerror', None) or error}")
    projectors = [each for each in found.values() if _is_projector(each.header)]
    models = [each for each in found.values() if not _is_projector(each.header)]
    models = [each._replace(projector=_projector(each, models, projectors)) for each in models]
    chosen = {each.projector for each in models}
    used = {(each.path.parent, _family(each)) for each in projectors if each.path in chosen}
    for each in (each for each in projectors if (each.path.parent, _family(each)) not in used):
        say(f"{each.path} is left out: it is a projector, and no model beside it has its name")
    return _by_name(models)


def _files(place: Path) -> Iterator[Path]:
    """Less the later parts of a model that has its first."""
    paths, seen = [place] * place.is_file(), set()
    for folder, below, names in os.walk(place, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            below.clear()
        else:
            seen.add(real)
            paths += [Path(folder, n) for n in names if n[-5:].lower() == ".gguf" and n[0] != "."]
    for path in sorted(paths):
        first = path.with_stem(_PART.sub(lambda part: f"-00001{part[0][6:]}", path.stem))
        if first == path or not first.exists():
            yield path


def _checked_header(path: Path) -> Header:
    if "${" in str(path) or not str(path).isprintable():
        raise InputError("its path cannot be written in an edge file")
    if not path.is_file():
        raise InputError("it is not a file, or is a link that leads nowhere")
    if (part := _PART.search(path.stem)) and int(part[1]) != 1:
        raise InputError("its first part is missing")
    if missing := [part for part in parts_of(path) if not part.exists()]:
        raise InputError(f"its part {missing[0].name} is missing")
    header, *others = map(read_header, parts_of(path))
    if not (_is_projector(header) or "tokenizer.ggml.model" in header.keys):
        raise InputError("it has no tokenizer, so llama-server cannot serve it by itself")
    return header._replace(tensors=header.tensors.union(*(each.tensors for each in others)))


def _is_projector(header: Header) -> bool:
    return header.keys.get("general.architecture") == "clip"


def _family(model: Model) -> tuple[str, ...]:
    """Its file's name, less what says how it was quantised."""
    words = re.findall(r"[^\W_]+(?:\.\d\w*)?", model.name.lower())
    return tuple(word for word in words if not _NOT_OF_THE_NAME.fullmatch(word))


def _projector(model: Model, models: list[Model], projectors: list[Model]) -> Path | None:
    """One that is named as it is. One with no name goes with a folder that has a single model."""
    folder, family = model.path.parent, _family(model)
    title = model.header.keys.get("general.name")
    beside = {_family(m) for m in models if m.path.parent == folder and m.job == "generate"}
    fitting = [
        each.path
        for each in projectors
        if each.path.parent == folder
        and (
            _family(each) == family
            or (not _family(each) and len(beside) == 1)
            or (title and each.header.keys.get("general.name") == title)
        )
    ]
    best = min(fitting, key=lambda path: not re.search(r"(?i)\bf16", path.stem), default=None)
    return best if model.job == "generate" else None


def _by_name(models: list[Model]) -> dict[str, Model]:
    """Two of one name are told apart by their folders, or else by a number."""
    names, named = [each.name for each in models], dict[str, Model]()
    for model in models:
        folder = model.path.parent
        if folder.parent.name == "snapshots":  # Hugging Face's cache
            folder = Path(folder.parents[1].name.removeprefix("models--"))
        is_own = model.name and names.count(model.name) == 1
        wanted = (model.name if is_own else f"{folder.name}-{model.name}")[:120].strip()
        named[free_name(wanted, "-", named)] = model
    return named
