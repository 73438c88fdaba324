"""Tells the models among GGUF files from projectors, drafts and later parts, and names them."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

from slotwise.errors import InputError
from slotwise.weights.header import Header, parts_of
from slotwise_cli.models.model import Model, Say, checked_header, is_projector, left_out
from slotwise_cli.models.survey import Stamp
from slotwise_cli.writing import free_name

_PART = re.compile(r"-(\d{5})-of-\d{5}$")
_NOT_OF_THE_NAME = re.compile(r"mmproj|model|ggml|ud|b?fp?\d\d|mxfp\d|[it]?q\d|[01klms]|x+[sl]|nl")
_DRAFT_NAMES = ("mtp-", "dflash-", "eagle3-", "dspark-")
_DRAFT_ARCHITECTURES = ("dflash", "eagle3", "gemma4-assistant")


def models_in(files: Mapping[str, Stamp], held: Mapping[Path, str], say: Say) -> list[Model]:
    """A file that has `held` a name keeps it, so that no new file takes a model's clients."""
    found: dict[str, Model] = {}  # by the file that it really is
    paths = (path for path in map(Path, files) if not _is_outdated(path))
    for path in sorted(paths, key=lambda path: (path not in held, path.is_symlink(), path)):
        first = path.with_stem(_PART.sub(lambda part: f"-00001{part[0][6:]}", path.stem))
        name, real = _PART.sub("", path.stem).strip(), os.path.realpath(path)
        if first != path and str(first) in files:
            continue
        if (twin := found.get(real)) is not None:
            found[real] = twin._replace(aliases=(*twin.aliases, name))
            continue
        try:
            found[real] = Model(name, path, _header_of(path, first, files))
        except (InputError, OSError) as error:
            say(left_out(path, error))
    ordered = sorted(found.values(), key=lambda each: each.path)
    models = [each for each in ordered if not is_projector(each.header)]
    projectors = [each for each in ordered if is_projector(each.header)]
    return _named(_with_projectors(models, projectors, say), held)


def _is_outdated(path: Path) -> bool:
    """Whether it is in Hugging Face's cache, and the present revision has a file of its name."""
    if "snapshots" not in path.parts[:-2]:
        return False
    at = path.parts.index("snapshots")
    repository, revision, within = Path(*path.parts[:at]), path.parts[at + 1], path.parts[at + 2 :]
    with suppress(OSError, UnicodeError):
        main = (repository / "refs/main").read_text().strip()
        return main != revision and Path(repository, "snapshots", main, *within).exists()
    return False


def _header_of(path: Path, first: Path, files: Mapping[str, Stamp]) -> Header:
    if first != path:
        raise InputError("its first part is missing")
    if any(files.get(str(part), ()) is None for part in parts_of(path)):
        raise InputError("it is still being written")
    header = checked_header(path)
    if path.name.lower().startswith(_DRAFT_NAMES) or header.architecture in _DRAFT_ARCHITECTURES:
        raise InputError(
            "it is a draft for another model; give that one `args: --model-draft PATH`"
        )
    return header


def _with_projectors(models: list[Model], projectors: list[Model], say: Say) -> list[Model]:
    """A projector may be beside its model, or in the folder above, as for several quantisations."""
    within, families = defaultdict(list), defaultdict(set)
    for each in projectors:
        within[each.path.parent].append(each)
    for each in (each for each in models if each.job == "generate" and projectors):
        families[each.path.parent, 0].add(_family(each.name))
        for folder in each.path.parents[:2]:
            families[folder, 1].add(_family(each.name))

    def paired(model: Model) -> Model:
        for level, folder in enumerate(model.path.parents[:2] if model.job == "generate" else ()):
            if best := _best(model, within[folder], is_alone=len(families[folder, level]) == 1):
                return model._replace(projector=best)
        return model

    models = list(map(paired, models)) if projectors else models
    chosen = {each.projector for each in models}
    used = {(each.path.parent, _family(each.name)) for each in projectors if each.path in chosen}
    for each in (each for each in projectors if (each.path.parent, _family(each.name)) not in used):
        say(left_out(each.path, "it is a projector, and no model near it has its name and width"))
    return models


def _best(model: Model, projectors: Iterable[Model], *, is_alone: bool) -> Path | None:
    """One that is named as the model is. One with no name goes with a model that `is_alone`."""
    family, title = _family(model.name), model.header.keys.get("general.name")
    fitting = [
        each.path
        for each in projectors
        if _has_its_width(each.header, model.header)
        and (
            _family(each.name) == family
            or (not _family(each.name) and is_alone)
            or (title and each.header.keys.get("general.name") == title)
        )
    ]
    return min(fitting, key=lambda path: not re.search(r"(?i)\bf16", path.stem), default=None)


def _has_its_width(projector: Header, model: Header) -> bool:
    """What a projector makes takes the place of the model's own embeddings."""
    widths = {projector.count(f"{sense}.projection_dim") for sense in ("vision", "audio")} - {0}
    for name, tensor in projector.tensors.items():
        widths.update(tensor.shape if name.startswith(("mm.", "resampler.", "adapter.")) else ())
    return not widths or model.count("embedding_length") in (0, *widths)


@cache
def _family(name: str) -> tuple[str, ...]:
    """A file's name, less what says how it was quantised."""
    words = re.findall(r"[^\W_]+(?:\.\d\w*)?", name.lower())
    return tuple(word for word in words if not _NOT_OF_THE_NAME.fullmatch(word))


def _named(models: list[Model], held: Mapping[Path, str]) -> list[Model]:
    """Files of one name are told apart by their folders, or else by a number.

    If one of them is in a higher folder than all the others, it has the short name.
    """
    depths, named = defaultdict(list), {held[m.path]: m for m in models if m.path in held}
    for model in models:
        depths[model.name].append(len(model.path.parts))
    for model in (each for each in models if each.path not in held):
        folder, depth = model.path.parent, len(model.path.parts)
        if folder.parent.name == "snapshots":  # Hugging Face's cache
            folder = Path(folder.parents[1].name.removeprefix("models--"))
        is_first = model.name and sum(each <= depth for each in depths[model.name]) == 1
        is_free = is_first and model.name not in named
        wanted = (model.name if is_free else f"{folder.name}-{model.name}")[:120].strip()
        named[free_name(wanted, "-", named) if wanted in named else wanted] = model
    ordered = sorted(named.items(), key=lambda each: each[1].path)
    return [model._replace(name=name) for name, model in ordered]
