"""`slotwise init`: what `models` would make, as an edge file."""

from typing import Any

from slotwise.config.document import Document
from slotwise.errors import InputError
from slotwise_cli.models.discovery import discover
from slotwise_cli.models.model import Say
from slotwise_cli.models.services import HOW_TO_CHANGE, USUAL_KEYS
from slotwise_cli.models.survey import caches
from slotwise_cli.writing import as_yaml


def edge_file(document: Document, say: Say) -> str:
    notes: list[str] = []
    found = discover(document, notes.append)
    data = found.document.data
    for note in notes[: None if found.models else -1]:
        say(note.replace(HOW_TO_CHANGE, "its --ctx-size and its context_length change that"))
    if not found.models:
        raise InputError(notes[-1] + "; name a folder" * (found.places == caches()))
    defaults = {"command": f"{found.prefix} ${{flags}}", **USUAL_KEYS}
    services = {name: _own_keys(keys, found.prefix) for name, keys in data["services"].items()}
    return as_yaml({"meter": data["meter"], "defaults": defaults, "services": services})


def _own_keys(keys: dict[str, Any], prefix: str) -> dict[str, Any]:
    own = {key: keys[key] for key in keys if key not in ("command", *USUAL_KEYS)}
    return {"vars": {"flags": keys["command"].removeprefix(prefix).strip()}, **own}
