"""The whole file. It returns the edge file's text, and says what it dropped or approximated."""

import os
import re
from collections.abc import Container, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from slotwise.config.document import Document, Where
from slotwise.config.edge import read_edge
from slotwise.config.json_values import as_written
from slotwise.config.variables import REFERENCE, RESERVED
from slotwise.errors import InputError
from slotwise_cli.llama_swap import commands, model_api, rivals
from slotwise_cli.llama_swap.devices import divide
from slotwise_cli.llama_swap.model_api import given
from slotwise_cli.llama_swap.models import Model, dropped, timeouts, whole_number
from slotwise_cli.writing import as_yaml, free_name

KEYS_FILE = "api-keys.txt"
_TAKEN = (
    "models",
    "macros",
    "groups",
    "matrix",
    "routing",
    "hooks",
    "peers",
    "selectors",
    "apiKeys",
    "security",
)
_NEEDED_NOW = (
    "ttl",
    "globalTTL",
    "healthCheckTimeout",
    "unloadTimeout",
    "concurrencyLimit",
    "proxy",
)
_EMPTY: tuple[object, ...] = (None, "", [], {})


class Conversion:
    def __init__(self, path: Path) -> None:
        """Raises InputError, with the line, if the file is wrong or cannot be kept safely."""
        self._document = Document(path)
        self._alike: dict[tuple[str, str], list[Where]] = {}
        self._defaults: dict[str, Any] = {"ready": "/health"}
        self._services: dict[str, dict[str, Any]] = {}
        self._edge: dict[str, Any] = {}
        self._start_seconds = 120
        if not self._section("models") and not self._section("peers"):
            raise InputError(f"{path} has no `models`, so it is not a llama-swap file")
        self._peers_models: set[str] = set()
        self._take_settings()
        self._take_security()
        self._has_pools = self._section("routing", "router").get("use") == "capacity"
        self._take_models()
        self._take_placement()
        self._take_peers()
        self._take_selectors()
        self.text = self._text_with(self._services)
        self.warnings: list[str] = []
        """Those of `check`, and the variables that the agent will need."""
        try:
            self._check()
        except InputError as error:
            why = str(error).partition(": ")[2]
            raise InputError(f"{path} cannot become an edge file: {why}") from None

    def _text_with(self, services: dict[str, dict[str, Any]]) -> str:
        return as_yaml(self._edge | {"defaults": self._defaults, "services": services})

    def _check(self) -> None:
        """Reads the edge file as the agent will, though its environment may not be this one."""
        services = {
            name: keys | {"address": "http://peer"} if "${env." in keys.get("address", "") else keys
            for name, keys in self._services.items()
        }
        text = commands.ENVIRONMENT.sub(
            lambda found: found[0] if os.environ.get(found[1]) else found[1],
            self._text_with(services),
        )
        read_edge(Document(Path("the edge file"), text), self.warnings.append)
        variables = set(commands.ENVIRONMENT.findall(self.text))
        if unset := sorted(name for name in variables if not os.environ.get(name)):
            self.warnings.append(f"set {', '.join(unset)} wherever the edge file is read")

    @property
    def notes(self) -> list[str]:
        """One for each kind, where it is first met."""
        notes, line_of = [], self._document.line_of
        for (_, message), places in self._alike.items():
            first, *more = sorted(places, key=line_of)
            text = f"{self._document.error(first, message)}"
            notes.append((line_of(first), text + f" (and {len(more)} more)" * bool(more)))
        return [text for _, text in sorted(notes)]

    def _say(self, where: Where, message: str | None) -> None:
        if message:
            self._alike.setdefault((str(where[-1]), message), []).append(where)

    def _known(self, where: tuple[str, ...], names: Container[str]) -> list[str]:
        """The words of a list that are among `names`. The others are said to be dropped."""
        for word in (word for word in self._list(*where) if word not in names):
            self._say(where, f"dropped {word!r}: there is no such model")
        return [word for word in self._list(*where) if word in names]

    def _drop_other_keys(self, where: tuple[str, ...], *known: str) -> None:
        for key in self._section(*where).keys() - set(known):
            self._say((*where, key), dropped(key))

    @contextmanager
    def _at(self, *where: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self._document.error(where, str(error)) from None

    def _section(self, *where: str) -> dict[str, Any]:
        """Less the keys that are empty."""
        found: Any = self._document.data
        for depth, key in enumerate(where, 1):
            if not isinstance(found := found.get(key) or {}, dict):
                raise self._document.error(where[:depth], "should hold keys and values")
        return {key: value for key, value in found.items() if value not in _EMPTY}

    def _list(self, *where: str) -> list[str]:
        found = self._section(*where[:-1]).get(where[-1], [])
        if not isinstance(found, list) or not all(isinstance(each, str) for each in found):
            raise self._document.error(where, "should be a list of names")
        return found

    def _macros(self, *where: str) -> dict[str, str]:
        macros = {}
        self._section(*where, "macros")
        for name, value in self._section(*where).get("macros", {}).items():  # empty ones too
            if isinstance(value, dict | list):
                self._say((*where, "macros", name), "dropped: it is not text")
            elif (*where, "macros", name) in self._document.quoted:
                macros[name] = value
            else:
                macros[name] = commands.as_go_prints(value or "")
        return macros

    def _settled(self, *where: str) -> dict[str, Any]:
        """A section, with the macros filled in where a number or a URL must be read."""
        keys, macros = self._section(*where), self._macros() | self._macros(*where)
        for key in (key for key in _NEEDED_NOW if isinstance(keys.get(key), str)):
            with self._at(*where, key):
                text = commands.expand(keys[key], where[-1] if where else "", macros)
                keys[key] = commands.with_environment(text, partial(self._say, (*where, key)))
        return keys

    def _take_settings(self) -> None:
        for key, value in self._settled().items():
            with self._at(key):
                if key == "healthCheckTimeout":
                    self._start_seconds = whole_number(value)
                    self._defaults |= timeouts(self._start_seconds)
                elif key in ("globalTTL", "unloadTimeout"):
                    if (seconds := whole_number(value)) > 0:
                        ours = "idle_timeout" if key == "globalTTL" else "stop_timeout"
                        self._defaults[ours] = f"{seconds}s"
                elif key == "sendLoadingState":
                    if model_api.is_on(value):
                        self._defaults["heartbeat"] = model_api.HEARTBEAT
                elif key == "maxRequestBodyMB":
                    if (mebibytes := whole_number(value)) > 0:
                        self._edge["max_body"] = f"{mebibytes}MiB"
                elif key not in _TAKEN:
                    self._say((key,), dropped(key, value))

    def _take_security(self) -> None:
        """The agent does not start until the file of keys is written, so its port is never open."""
        self._drop_other_keys(("security",), "cors")
        self._drop_other_keys(("security", "cors"), "allowedOrigins")
        if origins := self._list("security", "cors", "allowedOrigins"):
            self._edge["cors"] = origins
        if self._list("apiKeys"):
            self._edge["security"] = {"api_keys_file": KEYS_FILE}
            advice = f"put them in {KEYS_FILE} beside it, one a line"
            self._say(("apiKeys",), f"an edge file holds no secret: {advice}")

    def _take_models(self) -> None:
        shared, models = self._macros(), self._document.data.get("models") or {}
        with self._at("startPort"):
            port = whole_number(self._section().get("startPort", 5800))
        services = {}
        for name in sorted(models):  # the order in which llama-swap gives out ports
            own, keys = self._macros("models", name), self._settled("models", name)
            macros = shared | own
            if "cmd" not in keys and "proxy" not in keys:
                raise self._document.error(("models", name), "it has neither a cmd nor a proxy")
            keep_vars = not any(macro in RESERVED for macro in macros)
            model = Model(name, macros, port, keep_vars and "NAME=" not in str(keys.get("env")))
            for key in sorted(keys, key=lambda each: (each != "cmd", each == "description")):
                with self._at("models", name, key):
                    self._say(("models", name, key), self._take_key(model, key, keys[key]))
            port += "${PORT}" in commands.expand(
                commands.without_comments(keys.get("cmd", "")), name, macros
            )
            used = _used([model.keys.get("command"), model.keys.get("stop_command")], macros)
            if "cmd" not in keys:
                self._say(("models", name), model.without_a_command())
            services[name] = _as_vars(own, used) | model.keys
            if inherited := _as_vars(shared, used - own.keys()):
                self._defaults["vars"] = self._defaults.get("vars", {}) | inherited["vars"]
            for key in ("idle_timeout", "heartbeat"):  # null only undoes a default
                if services[name].get(key, "") is None and key not in self._defaults:
                    del services[name][key]
        self._services = {name: services[name] for name in models}

    def _take_key(self, model: Model, key: str, value: Any) -> str | None:
        if key == "healthCheckTimeout":
            if (seconds := whole_number(value)) < self._start_seconds:
                return "dropped: llama-swap too gives it the global one, which is longer"
            model.keys |= timeouts(seconds)
        elif key != "macros" and not (key == "capacities" and self._has_pools):
            return model.take(key, value)
        return None

    def _take_placement(self) -> None:
        self._drop_other_keys(("routing",), "router")
        capacity, keys, lasting = self._by_pools() if self._has_pools else self._by_rivals()
        self._edge = {"capacity": capacity} | self._edge
        for name, service in self._services.items():
            service |= keys[name] if "command" in service else {}
        self._take_hooks(lasting)

    def _amounts(self, *where: str) -> dict[str, int]:
        amounts = self._section(*where)
        with self._at(*where):
            return {key: n for key, value in amounts.items() if (n := whole_number(value))}

    def _by_pools(self) -> tuple[Any, dict[str, dict[str, Any]], set[str]]:
        pools = self._amounts("routing", "router", "settings", "capacity", "pools")
        sizes = {name: self._amounts("models", name, "capacities") for name in self._services}
        if free := [name for name, size in sizes.items() if not size]:
            pools["unpooled"] = len(free)
        keys = {name: {"size": size or {"unpooled": 1}} for name, size in sizes.items()}
        return pools, keys, set()

    def _by_rivals(self) -> tuple[Any, dict[str, dict[str, Any]], set[str]]:
        """The capacity, each service's keys, and those that nothing can unload."""
        router = self._section("routing", "router")
        place = ("routing", "router", "settings") if router else ()
        models, matrix = list(self._services), self._section(*place, "matrix")
        groups: dict[str, rivals.Group] = {}
        limits: list[rivals.Limit] = []
        if matrix and router.get("use", "matrix") == "matrix":
            where = (*place, "matrix")
            self._drop_other_keys(where, "vars", "sets")
            self._section(*where, "vars"), self._section(*where, "sets")
            with self._at(*where):
                apart, limits = rivals.by_matrix(models, matrix)
        else:
            where = (*place, "groups")
            groups = {name: self._group(*where, name) for name in self._section(*where)}
            apart = rivals.by_groups(models, groups, lambda text: self._say(where, text))
        lasting = {m for g in groups.values() if g.persistent for m in g.members if not apart[m]}
        return *divide(apart, groups, limits), lasting

    def _group(self, *where: str) -> rivals.Group:
        keys, flags = self._section(*where), rivals.Group._field_defaults
        self._drop_other_keys(where, "members", *flags)
        members = self._known((*where, "members"), self._services)
        chosen = {k: model_api.is_on(v) for k, v in keys.items() if k in flags}
        return rivals.Group(members, **chosen)

    def _take_hooks(self, lasting: set[str]) -> None:
        """What is preloaded, and then never unloaded, is pinned."""
        profile = self._section("hooks", "on_startup").get("profile")
        if profile is not None and self._section("profiles", str(profile)).get("pins"):
            raise self._document.error(
                ("hooks", "on_startup", "profile"),
                "there are no profiles here, and without its pins requests would reach other "
                "models; give each pin as an alias, delete what it turns off, and remove this key",
            )
        self._drop_other_keys(("hooks",), "on_startup")
        self._drop_other_keys(("hooks", "on_startup"), "preload")
        names = self._names()
        for word in self._known(("hooks", "on_startup", "preload"), names):
            service = self._services[names[word]]
            expires = service.get("idle_timeout", self._defaults.get("idle_timeout"))
            service["pinned" if names[word] in lasting and not expires else "preload"] = True

    def _take_peers(self) -> None:
        """PEER/MODEL always leads to one, and its own name does if no other has that."""
        taken = set(self._names())
        variables = set(commands.ENVIRONMENT.findall(str(self._document.data)))
        for peer in sorted(self._section("peers")):  # In this order llama-swap gives out names.
            keys, headers = self._section("peers", peer), self._headers_of_peer(peer, variables)
            self._drop_other_keys(("peers", peer), "proxy", "apiKey", "models", "filters")
            address = self._text_of_peer(peer, "proxy")
            with self._at("peers", peer, "filters"):
                expand = partial(commands.expand, model=peer, macros=self._macros())
                filters, note = model_api.of_filters(keys.get("filters"), expand)
                self._say(("peers", peer, "filters"), note)
            for model in self._list("peers", peer, "models"):
                name = f"{peer}/{model}" if model in taken else model
                aliases = [f"{peer}/{model}"] if name == model else []
                taken.add(model)
                self._peers_models.add(name)
                further = given(headers=headers, params=filters.get("params"), aliases=aliases)
                self._services[name] = {"address": address, "served_name": model} | further

    def _text_of_peer(self, peer: str, key: str) -> str:
        """With the macros filled in. ${env.X} stays, since its value may be a secret."""
        value, macros = self._section("peers", peer).get(key, ""), self._macros()
        with self._at("peers", peer, key):
            return commands.expand(value, peer, macros)

    def _headers_of_peer(self, peer: str, variables: set[str]) -> dict[str, str]:
        """A peer gets its own key. If it has none, it gets a client's only if that is not ours."""
        key = self._text_of_peer(peer, "apiKey")
        if commands.ENVIRONMENT.sub("", key):  # some of it is written in the file
            variables.add(variable := _key_variable(peer, variables))
            advice = f"put it in the agent's environment as {variable}"
            self._say(("peers", peer, "apiKey"), f"an edge file holds no secret: {advice}")
            key = f"${{env.{variable}}}"
        if key:  # llama-swap puts it in both headers, in place of the client's
            return {"Authorization": f"Bearer {key}", "X-API-Key": key}
        return {"Authorization": "", "X-API-Key": ""} if self._list("apiKeys") else {}

    def _take_selectors(self) -> None:
        names, choices = self._names(), dict[str, list[str]]()
        for name in self._section("selectors"):
            keys, targets = self._section("selectors", name), ("selectors", name, "targets")
            self._drop_other_keys(("selectors", name), "strategy", "targets")
            words = self._known(targets, names)
            if keys.get("strategy") == "pin":
                del words[1:]
            else:
                words = self._without_spilling(targets, words, names)
                self._say(("selectors", name), "it now goes to the target that will answer soonest")
            choices |= {name: words} if words else {}
        self._edge |= given(choices=choices)

    def _without_spilling(self, where: Where, words: list[str], names: dict[str, str]) -> list[str]:
        """A selector that begins with a local model loses its peers' models.

        llama-swap turns to those only under load, or never. A choice would send them every prompt
        while the local model is not loaded, and would never load it.
        """
        remote = [word for word in words if names[word] in self._peers_models]
        if not remote or words[0] in remote:
            return words
        for word in remote:
            why = "it would get every prompt while the local models are not loaded"
            self._say(where, f"dropped {word!r}: {why}; add it to `choices` if it may")
        return [word for word in words if word not in remote]

    def _names(self) -> dict[str, str]:
        """Each word that leads to a service."""
        return {
            word: name
            for name, keys in self._services.items()
            for word in (name, *keys.get("aliases", ()), *keys.get("presets", ()))
        }


def _key_variable(peer: str, taken: set[str]) -> str:
    """A name for the variable that will hold a peer's key.

    It is no provider's usual one, such as OPENAI_API_KEY, which may hold a key for another server.
    """
    stem = "_".join(["PEER", *re.findall(r"[A-Z0-9]+", peer.upper()), "KEY"])
    return free_name(stem, "_", taken)


def _used(texts: list[Any], macros: dict[str, str]) -> set[str]:
    used: set[str] = set()
    while texts:
        text = commands.without_comments(str(texts.pop() or ""))
        new = set(REFERENCE.findall(text)) & macros.keys() - used
        used |= new
        texts += [macros[name] for name in new]
    return used


def _as_vars(macros: dict[str, str], used: set[str]) -> dict[str, Any]:
    chosen = {
        name: as_written(commands.as_vars(text).rstrip("\n"))
        for name, text in macros.items()
        if name in used
    }
    return given(vars=chosen)
