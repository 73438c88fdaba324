"""Which service a request is for: by its path, its Host, or the `model` in its query or body."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from urllib.parse import quote, unquote, unquote_plus, unquote_to_bytes

from edge_agent.front.bodies import IN_MEMORY, Inflow, Spool, Spools
from edge_agent.front.model_field import ModelFinder
from edge_agent.http.replies import HttpError
from edge_agent.http.upstream import Upstream
from slotwise.wire.news import Listed

_UPSTREAM = b"/upstream/"
_ABSOLUTE = re.compile(rb"[a-zA-Z]+://[^/?]*/?")
_MODEL_IN_QUERY = re.compile(rb"(?:^|&)model=([^&#]*)")


class Route:
    __slots__ = (
        "_instead",
        "_spans",
        "by_model",
        "client",
        "finder",
        "lacks_slash",
        "origin",
        "prefix",
        "read_whole",
        "service",
        "spool",
        "target",
        "turn",
    )

    def __init__(self, service: str, target: bytes, prefix: bytes = b"") -> None:
        self.service, self.prefix = service, prefix
        self.lacks_slash = target[:1] != b"/"
        self.target = b"/" + target if self.lacks_slash else target
        """The raw path and query for the service."""
        self.spool: Spool | None = None
        """What has been read of the body already. Whoever ends the request closes it."""
        self.read_whole = False
        self.origin: Upstream | None = None
        self.by_model = b""
        """If its `model` chose the service: the target as it came."""
        self.client = ""
        """Its hash, if an access log or a peer may want it."""
        self.finder: ModelFinder | None = None
        self.turn = b""
        """If it is going to a peer: the token and the wait so far."""
        self._spans: Sequence[tuple[int, int]] = ()
        self._instead = b""

    def rename(self, name: str | None) -> None:
        """Gives the service this `model`, wherever the client put one; or else the client's own."""
        if not self.by_model:
            return
        self.target, self._spans = self.by_model, ()
        if name is not None:
            path, mark, query = self.target.partition(b"?")
            word = quote(name, "").encode()
            query = _MODEL_IN_QUERY.sub(lambda m: m[0][: m.start(1) - m.start()] + word, query)
            self.target = path + mark + query
            if self.finder is not None:
                self._spans, self._instead = self.finder.spans, self.finder.encode(name)

    def hold(self, body: Inflow | None, spools: Spools) -> None:
        """A client's leaving is seen only after all that it sent before. So that is read now."""
        if body is not None and body.size > IN_MEMORY:
            self.spool = self.spool or Spool(spools)
            with suppress(HttpError):  # with no room, the client has to wait
                self.spool.fill_from(body)

    def held_pieces(self) -> Iterator[bytes]:
        return self.spool.pieces(self._spans, self._instead) if self.spool else iter(())

    def held_length(self) -> int:
        growth = sum(len(self._instead) - (end - begin) for begin, end in self._spans)
        return (self.spool.size if self.spool else 0) + growth

    def close(self) -> None:
        if self.spool is not None:
            self.spool.close()


class Router:
    def __init__(self, edges: Sequence[Mapping[str, Listed]]) -> None:
        """The services of this edge, and then of its peers. The first to claim a word has it."""
        self.listed: dict[str, Listed] = {}
        self.names: dict[str, str] = {}
        self._hosts: dict[bytes, str] = {}
        self.renamed: set[str] = set()
        for name, each in (pair for edge in edges for pair in edge.items()):
            self.listed.setdefault(name, each)
            for word in (name, *each.aliases):
                self.names.setdefault(word, name)
            for host in each.hosts:
                self._hosts.setdefault(host.encode(), name)
            if each.served_name is not None:
                self.renamed.add(name)
        services = self.listed.items()
        self._raw_names = {word.encode(): name for word, name in self.names.items()}
        slashes = max(name.count("/") for name in self.names)
        self._by_path = re.compile(rb"%b([^/?]*(?:/[^/?]*){0,%d})" % (_UPSTREAM, slashes))
        self.passive = {name: _any_of(s.passive_paths) for name, s in services if s.passive_paths}

    def by_address(self, target: bytes, host: bytes) -> Route | None:
        by_path = self._by_path.match(target)
        if by_path is not None:
            raw = by_path[1]
            while raw:  # the longest name first
                if service := self._raw_names.get(unquote_to_bytes(raw) if b"%" in raw else raw):
                    end = len(_UPSTREAM) + len(raw)
                    return Route(service, target[end:], target[:end])
                raw = raw.rpartition(b"/")[0]
        if self._hosts:
            host = host.strip().lower()
            if service := self._hosts.get(host) or self._hosts.get(host.rpartition(b":")[0]):
                return Route(service, target)
        if by_path is not None:
            raise unknown_service(unquote(by_path[1].partition(b"/")[0]))
        return None

    def by_model(self, target: bytes, model: str) -> Route:
        if model not in self.names:
            raise unknown_service(model)
        route = Route(self.names[model], target)
        route.by_model = target
        return route

    def is_passive(self, route: Route) -> bool:
        if (patterns := self.passive.get(route.service)) is None:
            return False
        path = route.target.partition(b"?")[0]
        # With a `..`, the service could take it for a path that is not passive.
        if any(b".." in _steps(segment) for segment in path.split(b"/")):
            return False
        return any(_matches(p, form) for p in patterns for form in (path, unquote_to_bytes(path)))


def _any_of(patterns: Sequence[str]) -> list[list[bytes]]:
    return [pattern.encode().split(b"*") for pattern in patterns]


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


def origin_form(target: bytes) -> bytes:
    """The path and query, also from a client that takes us for a forward proxy."""
    found = _ABSOLUTE.match(target)
    if found is None:
        raise HttpError(400, "bad_path", "the path must begin with /")
    return b"/" + target[found.end() :]


def model_in_query(target: bytes) -> str | None:
    found = _MODEL_IN_QUERY.search(target.partition(b"?")[2])
    return unquote_plus(found[1].decode(errors="replace")) if found else None


def climbs_out(target: bytes) -> bool:
    """Whether some server could take it for a path above the root, however that server decodes."""
    depth = 0
    for segment in target.partition(b"?")[0].split(b"/"):
        steps = _steps(segment)
        depth += -steps.count(b"..") or any(step not in (b"", b".") for step in steps)
        if depth < 0:
            return True
    return False


def _steps(segment: bytes) -> list[bytes]:
    decoded = unquote_to_bytes(unquote_to_bytes(segment)).replace(b"\\", b"/")
    return [re.split(rb"[;#?\0]", step)[0].strip() for step in decoded.split(b"/")]


def unknown_service(name: str) -> HttpError:
    return HttpError(404, "model_not_found", f"there is no service called {name[:200]!r}")
