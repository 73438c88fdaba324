"""One of llama-swap's models, as a service's keys."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from slotwise.config.json_values import merged
from slotwise.config.service import ModelKeys
from slotwise.errors import InputError
from slotwise_cli.llama_swap import commands, model_api

_LOCAL = ("localhost", "127.0.0.1", "0.0.0.0")
_WHY_NOT = {
    "timeouts": "a request that is being served has no time limit",
    "startPort": "a free port is picked for each start",
    "logLevel": "give the agent --log-level",
    "evict_costs": "start times are measured, and `weight` sets importance",
    "includeAliasesInList": "aliases are always listed",
    "evict_cost": "start times are measured, and `weight` sets importance",
}


def dropped(key: str, value: object = None) -> str | None:
    if key == "includeAliasesInList" and str(value).lower() == "true":
        return None
    return f"dropped: {_WHY_NOT.get(key, 'it has no counterpart')}"


def whole_number(value: object) -> int:
    if not re.fullmatch(r"-?\d{1,9}", str(value)):
        raise InputError(f"should be a whole number, not {str(value)[:40]!r}")
    return int(str(value))


class Model:
    """Takes the keys of one model in turn, and builds up the `keys` of its service."""

    def __init__(self, name: str, macros: Mapping[str, str], port: int, keep_vars: bool) -> None:
        """`port` is the one that llama-swap would give it."""
        self._name, self._macros, self._port, self._keep_vars = name, macros, port, keep_vars
        self.keys: dict[str, Any] = {}
        self._url = ""

    def take(self, key: str, value: Any) -> str | None:
        """Returns what was dropped or approximated. Raises InputError."""
        note = None
        match key:
            case "cmd":
                return self._cmd(value)
            case "cmdStop":
                self.keys["stop_command"] = self._command(value)
            case "proxy":
                return self._proxy(value)
            case "checkEndpoint":
                if (path := self._text(value).strip()) != "/health":
                    self.keys["ready"] = None if path == "none" else "/" + path.lstrip("/")
            case "ttl":
                if (seconds := whole_number(value)) >= 0:
                    self.keys["idle_timeout"] = f"{seconds}s" if seconds else None
            case "unloadTimeout":
                if (seconds := whole_number(value)) > 0:
                    self.keys["stop_timeout"] = f"{seconds}s"
            case "env":
                if not isinstance(value, list) or not all("=" in str(each)[1:] for each in value):
                    raise InputError("should be a list of NAME=value")
                self.keys["env"] = dict(self._text(entry).split("=", 1) for entry in value)
            case "aliases":
                return self._aliases(value)
            case "filters":
                keys, note = model_api.of_filters(value, self._text)
                self.keys |= keys
            case "capabilities":
                metadata = model_api.of_capabilities(value, self._text)
                self.keys = merged(self.keys, {"metadata": metadata})
            case "metadata":
                metadata, note = model_api.of_metadata(value, self._text)
                self.keys = merged(self.keys, {"metadata": metadata})
            case "unlisted":
                self.keys |= {"unlisted": True} if model_api.is_on(value) else {}
            case "sendLoadingState":
                self.keys["heartbeat"] = model_api.HEARTBEAT if model_api.is_on(value) else None
            case "useModelName":
                self.keys["served_name"] = self._text(value)
            case "name" | "description":
                text, before = self._text(value).strip(), self.keys.get("description")
                self.keys["description"] = f"{before}: {text}" if before else text
            case "concurrencyLimit":
                if (limit := whole_number(value)) > 0:
                    self.keys["max_concurrency"] = limit
                    return "requests beyond it now queue, rather than getting a 429"
            case _:
                return dropped(key, value)
        return note

    def without_a_command(self) -> str:
        """Once its keys are taken. Returns what was approximated."""
        kept = ("aliases", "served_name", "description", "max_concurrency", *ModelKeys.model_fields)
        self.keys = {"address": self._url} | {k: v for k, v in self.keys.items() if k in kept}
        return "with no cmd, it is taken to be always there at its proxy, and takes no room"

    def _text(self, value: object) -> str:
        return commands.expand(value, self._name, self._macros)

    def _command(self, value: object) -> str | list[str]:
        if not isinstance(value, str):
            raise InputError("should be a command line")
        return commands.convert(value, self._name, self._macros, self._keep_vars)

    def _cmd(self, value: object) -> str | None:
        self.keys["command"] = self._command(value)
        words = commands.split(self._text(commands.without_comments(str(value))))
        if words[0] not in ("docker", "podman") and any(map(_is_relative_path, words)):
            return "its relative paths now start at the edge file's folder; `cwd` changes that"
        return None

    def _proxy(self, value: object) -> str | None:
        text = self._text(value).strip()
        url = urlsplit(text.replace("${PORT}", str(self._port)))
        try:
            port = url.port or 80
        except ValueError:
            raise InputError(f"{text!r} has no port that can be read") from None
        self._url = url.geturl()
        if url.scheme != "http" or url.hostname not in _LOCAL or url.path.strip("/"):
            self.keys["address"] = url.geturl()
            if "${PORT}" in text:
                return "its port is now fixed, at the one that llama-swap gave it"
        elif "${PORT}" not in text:
            self.keys["port"] = port
        return None

    def _aliases(self, value: object) -> str | None:
        entries = value if isinstance(value, list) else [value]
        names = [self._text(each.get("id") if isinstance(each, dict) else each) for each in entries]
        if names := [name for name in dict.fromkeys(names) if name != self._name]:
            self.keys["aliases"] = names
        rich = any(isinstance(each, dict) and len(each) > 1 for each in entries)
        return "only each one's id is kept" if rich else None


def timeouts(health_check_seconds: int) -> dict[str, str]:
    """A request must be able to wait for a slot and then for the start."""
    start = max(health_check_seconds, 15)
    return {"start_timeout": f"{start}s", "queue_timeout": f"{max(start + 400, 600)}s"}


def _is_relative_path(word: str) -> bool:
    is_file = re.fullmatch(r"[\w.][^:=]*\.(gguf|py|sh|bin|jinja|safetensors)", word)
    return word.startswith(("./", "../")) or bool(is_file)
