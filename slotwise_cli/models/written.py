"""What an edge file says beside its `models`: services of its own, and changes to found ones."""

import shlex
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator

from slotwise.config.document import Document
from slotwise.config.drivers import DRIVER_KEYS
from slotwise.config.edge import without_variables
from slotwise.config.edge_keys import Models, ModelsKey
from slotwise.config.json_values import merged
from slotwise.config.kinds import Count, Text
from slotwise.config.memory import Capacities, Meters
from slotwise.config.service import ServiceConfig
from slotwise.errors import suggestion
from slotwise_cli.models.model import Model, Say
from slotwise_cli.models.services import USUAL_KEYS, Wishes

Keys = dict[str, Any]
_OWN_KEYS = ("context", "args")  # which only a found model has


class _Edge(BaseModel):
    """The keys that say which services there are to be. `read_edge` checks the rest."""

    models: ModelsKey
    meter: Meters | None = None
    capacity: Capacities | None = None
    defaults: Keys | None = None
    services: dict[str, Keys | None] | None = None
    choices: Keys | None = None


def _as_text(value: object) -> object:
    return shlex.join(map(str, value)) if isinstance(value, list) else value


class _OwnKeys(BaseModel):
    context: Count | None = None
    args: Annotated[Text, BeforeValidator(_as_text)] = ""


class Written:
    def __init__(self, document: Document) -> None:
        """Raises InputError."""
        self._document, edge = document, document.validate(_Edge, document.data)
        self.models, self.meter, self.capacity = edge.models or Models(), edge.meter, edge.capacity
        self._defaults, self._choices = edge.defaults or {}, edge.choices or {}
        self._services = {name: keys or {} for name, keys in (edge.services or {}).items()}
        self._changes: dict[str, Keys] = {}
        document.validate(_OwnKeys, self._defaults, ("defaults",))

    def names_taken(self) -> set[str]:
        """Those that no found model may have."""
        taken = {*self._choices}
        for name, keys in self._services.items():
            taken |= {*_listed(keys.get("aliases")), *_listed(keys.get("presets"))} - {name}
            taken |= {name} if keys.keys() & DRIVER_KEYS else set()
        return taken

    def match(self, models: Mapping[str, Model], say: Say) -> None:
        """Takes out of `services` what is for a model. That for an absent one waits for it."""
        owners = {word: name for name, model in models.items() for word in (name, *model.aliases)}
        for word, keys in list(self._services.items()):
            runs_by_default = self._defaults.keys() & DRIVER_KEYS and not keys.keys() & _OWN_KEYS
            if keys.keys() & DRIVER_KEYS or (runs_by_default and word not in owners):
                continue
            where, document = ("services", word), self._document
            document.validate(ServiceConfig, without_variables(_less_own_keys(keys)), where)
            document.validate(_OwnKeys, keys, where)
            del self._services[word]
            if name := owners.get(word):
                self._changes[name] = merged(self._changes.get(name, {}), keys)
            else:
                message = "no model of that name is found, and it has no `command`"
                say(str(document.error(where, message + suggestion(word, owners))))

    def wishes(self, name: str) -> Wishes:
        keys = self._defaults | self._changes.get(name, {})
        own, pinned = _OwnKeys.model_validate(keys), str(keys.get("pinned")).lower()
        return Wishes(own.context or 0, own.args, pinned in ("true", "yes", "on"))

    def with_found(self, found: Mapping[str, Keys]) -> Keys:
        """The file's data, with these services and its changes to them."""
        usual = {key: value for key, value in USUAL_KEYS.items() if key not in self._defaults}
        services = {}
        for name, keys in found.items():
            own = _less_own_keys(self._changes.get(name, {}))
            services[name] = merged(usual | keys, own) | (
                {"size": own["size"]} if "size" in own else {}
            )
            if aliases := [*keys.get("aliases", ()), *_listed(own.get("aliases"))]:
                services[name]["aliases"] = aliases
        defaults = _less_own_keys(self._defaults)
        return self._document.data | {"defaults": defaults, "services": services | self._services}


def _listed(value: object) -> list[str]:
    if isinstance(value, list | dict):
        return [str(each) for each in value]
    return [str(value)] if value else []


def _less_own_keys(keys: Keys) -> Keys:
    return {key: value for key, value in keys.items() if key not in _OWN_KEYS}
