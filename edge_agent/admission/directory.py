"""The services that requests can name, here and at peers, and the words that lead to them."""

import re
from collections.abc import Iterable, Mapping
from urllib.parse import unquote_to_bytes

from edge_agent.transport import mismatch
from slotwise.config.listings import Listed
from slotwise.config.service import ServiceConfig
from slotwise.refusals import Refusal


class Directory:
    """One edge's, or those of several that are `joined`."""

    def __init__(self, services: Mapping[str, Listed]) -> None:
        pairs, self.listed = services.items(), dict(services)
        self.names = {word: name for name, each in pairs for word in (name, *each.aliases)}
        owners = {word: name for name, each in pairs for word in each.model_keys.presets}
        self.presets = {
            word: services[name].model_keys.presets[word]
            for word, name in owners.items()
            if word not in self.names
        }
        self.models = self.names | owners
        """As `names`, and the names of presets too."""
        self.hosts = {host.encode(): name for name, each in pairs for host in each.hosts}
        self.renamed = {name for name, each in pairs if each.served_name is not None}
        self.most_slashes = max((name.count("/") for name in self.names), default=0)
        self.passive = {
            name: [pattern.encode().split(b"*") for pattern in each.passive_paths]
            for name, each in pairs
            if each.passive_paths
        }

    def joined(self, later: "Directory") -> "Directory":
        """The first to use a word has it."""
        both = Directory({})
        both.listed, both.hosts = self.listed | later.listed | self.listed, later.hosts | self.hosts
        both.names, both.models = later.names | self.names, self.models | later.models | self.models
        both.presets = self.presets | {
            w: p for w, p in later.presets.items() if w not in self.models
        }
        both.passive = self.passive | {
            n: p for n, p in later.passive.items() if n not in self.listed
        }
        both.renamed = self.renamed | later.renamed
        both.most_slashes = max(self.most_slashes, later.most_slashes)
        return both

    def only(self, words: Iterable[str]) -> "Directory":
        """Of the services with these names or aliases."""
        services = set(map(self.names.get, words))
        return Directory({name: each for name, each in self.listed.items() if name in services})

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
