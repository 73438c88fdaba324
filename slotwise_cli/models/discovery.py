"""Reads an edge file whose `models` names folders, and adds a service for each model in them."""

import copy
import os
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from slotwise.config.document import Document
from slotwise.config.edge import refuse_llama_swap
from slotwise.config.home import Home
from slotwise.errors import InputError
from slotwise.limits import MAX_SERVICES
from slotwise_cli.models import folders, ollama
from slotwise_cli.models.devices import devices_of
from slotwise_cli.models.machine import find_server, machine_of
from slotwise_cli.models.model import Model, Say, left_out
from slotwise_cli.models.services import Writer
from slotwise_cli.models.survey import Survey, caches, survey_of
from slotwise_cli.models.written import Written


class Found(NamedTuple):
    document: Document
    """The edge file, as if its writer had listed the models."""
    places: list[Path]
    survey: Survey
    models: dict[str, Model]
    prefix: str
    """How each of their commands begins."""


def discover(document: Document, say: Say, before: Found | None = None) -> Found:
    """The models that were found `before` keep their names. Raises InputError."""
    refuse_llama_swap(document)
    written, folder = Written(document), Home.of(document.path).folder
    places = _places(written.models.folders, folder, say, is_running=before is not None)
    machine = machine_of(server := find_server(written.models.server, folder))
    if machine.remark:
        say(machine.remark)
    survey = survey_of(places)
    held = before.models if before else {}
    found = folders.models_in(survey.files, {each.path: name for name, each in held.items()}, say)
    found += ollama.models_in(survey.manifests, held, say)
    written.match(models := _with_free_names(found, written.names_taken(), say), say)
    if not found:
        say(f"found no GGUF model in {', '.join(map(str, places))}")

    devices = devices_of(machine, written.meter, written.capacity, folder)
    writer = Writer(server, machine, devices, say)
    try:
        services = writer.services([(each, written.wishes(each)) for each in models.values()])
    except OSError as error:
        raise InputError(f"{error.filename} went while it was read: {error.strerror}") from None
    whole = copy.copy(document)
    whole.data = written.with_found(services, say) | (
        {"meter": devices.meter} if devices.meter else {}
    )
    return Found(whole, places, survey, models, writer.prefix)


def _places(words: Collection[str], folder: Path, say: Say, *, is_running: bool) -> list[Path]:
    """A folder may be on a disk that comes and goes. But to begin with none is surely a mistake."""
    named = [folder / os.path.expanduser(word) for word in words if word != "auto"]
    absent = [place for place in named if not os.access(place, os.R_OK)]
    for place in absent:
        problem = (
            f"{place} cannot be read" if os.path.exists(place) else f"there is no folder {place}"
        )
        if len(absent) == len(words) and not is_running:
            raise InputError(problem)
        say(problem)
    return named + caches() * ("auto" in words)


def _with_free_names(found: list[Model], taken: set[str], say: Say) -> dict[str, Model]:
    models: dict[str, Model] = {}
    for model in found:
        if model.name in taken or model.name in models:
            say(left_out(model.path, f"something else is called {model.name!r}"))
        elif len(models) + len(taken) < MAX_SERVICES:
            models[model.name] = model
        else:
            say(f"an edge has at most {MAX_SERVICES:,} services, so some models are left out")
            break
    taken = taken | models.keys()
    for name, model in models.items():
        aliases = [each for each in dict.fromkeys(model.aliases) if each and each not in taken]
        models[name] = model._replace(aliases=tuple(aliases))
        taken.update(aliases)
    return models
