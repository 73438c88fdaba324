"""/api/tags, /api/ps and /api/show, from what is known of each model with no start."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from typing import Any

from pydantic import BaseModel, ValidationError

from edge_agent.http.replies import JSON, Reply, json_reply
from edge_agent.models.catalogue import Catalogue, Status
from edge_agent.models.metadata import OF_ITS_FILE, OF_ITS_TEMPLATE, is_count
from edge_agent.models.names import Names
from edge_agent.ollama.answers import timestamp
from edge_agent.ollama.plan import encoded
from edge_agent.status.edge import EdgeStatus
from slotwise.config.values import MEGABYTE
from slotwise.daemon.tasks import paced

LATEST = ":latest"
_CAPABILITIES = ("completion", "embedding", "tools", "insert", "vision", "thinking")
_FOREVER = timedelta(days=36500)  # as `ollama ps` shows it


class Facts(BaseModel):
    """Of a model. What is not known is empty or 0."""

    family: str = ""
    parameters: int = 0
    file_type: str = ""
    bytes: int = 0
    modified_at: datetime = datetime.fromtimestamp(0, UTC)
    counts: dict[str, int] = {}
    can: dict[str, bool] = {}
    fim: list[int] = []
    """The tokens that come before a prefix, a suffix, and what is to go between them."""
    context: int = 0
    """The tokens that one request may have."""

    @classmethod
    def of(cls, metadata: Mapping[str, Any]) -> "Facts":
        facts, length = cls(), metadata.get("context_length")
        with suppress(ValidationError):
            facts = cls.model_validate(metadata.get(OF_ITS_FILE, {}))
        if isinstance(said := metadata.get(OF_ITS_TEMPLATE), dict):
            facts.can |= {each: said[each] is True for each in _CAPABILITIES if each in said}
        if isinstance(given := metadata.get("capabilities"), list):
            facts.can |= {each: True for each in _CAPABILITIES if each in given}
        if "image" in str(metadata.get("architecture", "")):
            facts.can["vision"] = True
        facts.context = int(str(length)) if is_count(length) else facts.context
        return facts

    @property
    def capabilities(self) -> list[str]:
        """A model of which nothing is known is taken to write text."""
        can = {"completion": not self.can.get("embedding")} | self.can
        return [each for each in _CAPABILITIES if can.get(each)]

    def details(self) -> dict[str, object]:
        return {
            "parent_model": "",
            "format": "gguf" if self.family else "",
            "family": self.family,
            "families": [self.family] * bool(self.family),
            "parameter_size": _in_short(self.parameters),
            "quantization_level": self.file_type,
        }


def _in_short(count: int) -> str:
    for unit, size, decimals in (("B", 1e9, 1), ("M", 1e6, 2), ("K", 1e3, 0)):
        if count >= size:
            return f"{round(count / size, decimals):g}{unit}"
    return str(count or "")


class Descriptions:
    def __init__(self, catalogue: Catalogue, edge: EdgeStatus) -> None:
        self._catalogue, self._edge = catalogue, edge

    def facts(self, services: Sequence[str]) -> Facts:
        """Of several, as behind a choice, what holds for them all."""
        first, *others = each = [Facts.of(self._catalogue.metadata(name)) for name in services]
        if not others:
            return first
        can = {name: all(name in f.capabilities for f in each) for name in _CAPABILITIES}
        return Facts(can=can, context=min(facts.context for facts in each))

    async def tags(self, names: Names) -> Reply:
        entries: dict[str, bytes] = {}
        async for word in paced(await self._catalogue.words(names)):
            if services := self._catalogue.services_behind(names, word):
                facts = self.facts(services)
                entry = _entry(word, services, facts) | {
                    "modified_at": timestamp(facts.modified_at)
                }
                entries.setdefault(_tagged(word), encoded(entry))
        return _listing(list(entries.values()))

    async def loaded(self, names: Names) -> Reply:
        """Aliases, presets and choices are left out, or one model would seem to be several."""
        entries = []
        async for name in paced(list(names.directory.listed)):
            services = self._catalogue.services_behind(names, name)
            if services == [name] and self._catalogue.status(name) >= Status.LOADING:
                facts = self.facts(services)
                entry = _entry(name, services, facts) | {"context_length": facts.context}
                entries.append(encoded(entry | self._in_memory(name, facts)))
        return _listing(entries)

    def _in_memory(self, name: str, facts: Facts) -> dict[str, object]:
        """With no meter, or at a peer, its size is that of its file."""
        config, sizes, stay = self._edge.config, dict[str, int](), _FOREVER
        if (own := config.services.get(name)) is not None:
            sizes = self._edge.service(name).allocation if config.in_megabytes else {}
            stay = timedelta(seconds=min(own.idle_timeout or 9e9, stay.total_seconds()))
        cards = [device for device, each in config.meters.items() if each.kind in ("nvidia", "amd")]
        return {
            "size": sum(sizes.values()) * MEGABYTE or facts.bytes,
            "size_vram": sum(sizes.get(device, 0) for device in cards) * MEGABYTE,
            "expires_at": timestamp(datetime.now(UTC) + stay),
        }

    def show(self, services: Sequence[str]) -> Reply:
        """Its context is the one that a request can have here, since clients ask for that much."""
        facts = self.facts(services)
        family, length = facts.family or "unknown", {"context_length": facts.context}
        counts = facts.counts | (length if facts.context else {})
        info: dict[str, object] = {"general.architecture": family}
        info |= {"general.parameter_count": facts.parameters} if facts.parameters else {}
        info |= {f"{family}.{key}": count for key, count in counts.items()}
        return json_reply(
            dict.fromkeys(("modelfile", "parameters", "template"), "")
            | {"details": facts.details(), "model_info": info, "capabilities": facts.capabilities}
            | {"modified_at": timestamp(facts.modified_at)}
        )


def _tagged(word: str) -> str:
    return word if ":" in word else word + LATEST


def _entry(word: str, services: Sequence[str], facts: Facts) -> dict[str, object]:
    """No file is hashed. A service's names share a digest, which changes with its file."""
    digest = sha256(encoded([services, facts.bytes, str(facts.modified_at)])).hexdigest()
    name = _tagged(word)
    return {"name": name, "model": name, "size": facts.bytes, "digest": digest} | {
        "details": facts.details()
    }


def _listing(entries: list[bytes]) -> Reply:
    return Reply(200, b'{"models":[%b]}' % b",".join(entries), JSON)
