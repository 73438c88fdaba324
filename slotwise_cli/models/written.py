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
_OURS_YIELD = (*USUAL_KEYS, "max_concurrency", "metadata")  # to those in the file's `defaults`
_NAMES = ("aliases", "presets")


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


class _Changes(ServiceConfig, _OwnKeys):
    pass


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
            taken |= {word for key in _NAMES for word in _listed(keys.get(key))} - {name}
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
            document.validate(_Changes, without_variables(keys), where)
            document.validate(_OwnKeys, keys, where)
            del self._services[word]
            if name := owners.get(word):
                self._changes[name] = merged(self._changes.get(name, {}), keys)
            else:
                message = "no model of that name is found, and it has no `command`"
                say(str(document.error(where, message + suggestion(word, owners))))

    def wishes(self, model: Model) -> Wishes:
        """A `context` in the defaults is for conversations, and not for what embeds or ranks."""
        usual = self._defaults | ({} if model.job == "generate" else {"context": None})
        keys = usual | self._changes.get(model.name, {})
        own = _OwnKeys.model_validate(keys)
        pinned, keeps = _is_on(keys.get("pinned")), _is_on(keys.get("keep_prompts", True))
        return Wishes(own.context or 0, own.args, pinned, keeps)

    def with_found(self, found: Mapping[str, Keys], say: Say) -> Keys:
        """The file's data, with these services and its changes to them."""
        defaults, services = _less_own_keys(self._defaults), {}
        for name, keys in found.items():
            own, keys = _less_own_keys(self._changes.get(name, {})), USUAL_KEYS | keys
            keys = merged(keys, {key: defaults[key] for key in _OURS_YIELD if key in defaults})
            services[name] = merged(keys, own) | ({"size": own["size"]} if "size" in own else {})
            if aliases := [*keys.get("aliases", ()), *_listed(own.get("aliases"))]:
                services[name]["aliases"] = aliases
        data = self._document.data | {"defaults": defaults, "services": services | self._services}
        return data if data.get("peers") else data | self._among(data["services"], say)

    def _among(self, services: Mapping[str, Keys], say: Say) -> Keys:
        """`choices` and `default_model`, less any model that is absent, which may yet come."""
        more = (_listed(keys.get(key)) for keys in services.values() for key in _NAMES)
        known = {*services, *(name for names in more for name in names)}

        def is_there(word: str, *where: str) -> bool:
            if word not in known:
                message = f"no model called {word!r} is found{suggestion(word, known)}"
                say(str(self._document.error(where, message)))
            return word in known

        choices: dict[str, list[str]] = {}
        for name, members in self._choices.items():
            there = [
                m for m in _listed(members) if m in self._choices or is_there(m, "choices", name)
            ]
            choices |= {name: there} if there or not members else {}
        known, default = known | choices.keys(), self._document.data.get("default_model")
        is_absent = isinstance(default, str) and not is_there(default, "default_model")
        return {"choices": choices, "default_model": None if is_absent else default}


def _is_on(value: object) -> bool:
    return str(value).lower() in ("true", "t", "yes", "y", "on", "1")


def _listed(value: object) -> list[str]:
    if isinstance(value, list | dict):
        return [str(each) for each in value]
    return [str(value)] if value else []


def _less_own_keys(keys: Keys) -> Keys:
    return {key: value for key, value in keys.items() if key not in _OWN_KEYS}
