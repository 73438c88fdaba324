"""The services that requests can name, here and at peers, and the words that lead to them."""

import re
from collections.abc import Mapping, Sequence
from urllib.parse import unquote_to_bytes

from edge_agent.transport import mismatch
from slotwise.config.params import Params
from slotwise.config.service import ServiceConfig
from slotwise.refusals import Refusal
from slotwise.wire.updates import Listed


class Directory:
    def __init__(self, edges: Sequence[Mapping[str, Listed]]) -> None:
        """The services of this edge, and then of its peers. The first to use a word has it."""
        self.listed: dict[str, Listed] = {}
        self.names: dict[str, str] = {}
        self.models: dict[str, str] = {}
        """As `names`, and the names of presets too."""
        self.presets: dict[str, Params] = {}
        self.hosts: dict[bytes, str] = {}
        self.renamed: set[str] = set()
        for name, each in (pair for edge in edges for pair in edge.items()):
            self.listed.setdefault(name, each)
            for word in (name, *each.aliases):
                self.names.setdefault(word, name)
                self.models.setdefault(word, name)
            for word, preset in each.model_keys.presets.items():
                if word not in self.models:
                    self.models[word], self.presets[word] = name, preset
            for host in each.hosts:
                self.hosts.setdefault(host.encode(), name)
            if each.served_name is not None:
                self.renamed.add(name)
        self.most_slashes = max((name.count("/") for name in self.names), default=0)
        self.passive = {
            name: [pattern.encode().split(b"*") for pattern in each.passive_paths]
            for name, each in self.listed.items()
            if each.passive_paths
        }

    def by_host(self, host: bytes) -> str | None:
        host = host.strip().lower()
        return self.hosts.get(host) or self.hosts.get(host.rpartition(b":")[0])

    def is_passive(self, service: str, target: bytes) -> bool:
        if (patterns := self.passive.get(service)) is None:
            return False
        path = target.partition(b"?")[0]
        # With a `..`, the service could take it for a path that is not passive.
        if any(b".." in steps_of(segment) for segment in path.split(b"/")):
            return False
        return any(_matches(p, form) for p in patterns for form in (path, unquote_to_bytes(path)))


def _matches(parts: list[bytes], path: bytes) -> bool:
    """Whether it is these parts with anything between. A regular expression could backtrack."""
    if len(parts) == 1 or not path.startswith(parts[0]):
        return path == parts[0] and len(parts) == 1
    at = len(parts[0])
    for part in parts[1:-1]:
        if (at := path.find(part, at)) < 0:
            return False
        at += len(part)
    return path.endswith(parts[-1], at)


def steps_of(segment: bytes) -> list[bytes]:
    """The steps that some server could read in one segment of a path."""
    decoded = unquote_to_bytes(unquote_to_bytes(segment)).replace(b"\\", b"/")
    return [re.split(rb"[;#?\0]", step)[0].strip() for step in decoded.split(b"/")]


def unknown_service(name: str) -> Refusal:
    return Refusal("model_not_found", f"there is no service called {name[:200]!r}")


def wrong_protocol(name: str, config: ServiceConfig, heard: str) -> Refusal:
    """For a request that names a service of another protocol. The log is told too."""
    shared = "the edge's `listen`" if config.is_http else "`grpc_listen`"
    advice = (
        f"{name} has `protocol: {config.protocol}`, so its clients call "
        f"{'its own `listen`' if config.listen else shared}; "
        f"if its server speaks {heard}, set `protocol: {heard.lower()}`"
    )
    mismatch.tell_once(
        (name, heard), f"a client spoke {heard} to a service that does not; {advice}"
    )
    return Refusal("wrong_protocol", advice)
