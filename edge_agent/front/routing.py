"""Which service a request is for: by its path, its Host, or the `model` in its query or body."""

import re
from collections.abc import Callable, Mapping, Sequence
from urllib.parse import quote, unquote, unquote_plus, unquote_to_bytes

from edge_agent.front.bodies import WholeBody
from edge_agent.front.browsers import PLAIN
from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import RequestHead
from edge_agent.http.replies import HttpError
from edge_agent.http.upstream import Upstream
from edge_agent.transport import mismatch
from slotwise.config.service import Origin, ServiceConfig
from slotwise.wire.updates import Listed

_UPSTREAM = b"/upstream/"
_ABSOLUTE = re.compile(rb"[a-zA-Z]+://[^/?]*/?")
_ICON = re.compile(rb"/(?:favicon|apple-touch-icon)[\w-]*\.(?:ico|png|svg)(?:\?|$)")
_MODEL_IN_QUERY = re.compile(rb"(?:^|&)model=([^&#]*)")


class Route:
    def __init__(self, service: str, target: bytes, prefix: bytes = b"") -> None:
        self.service, self.prefix, self.kind = service, prefix, PLAIN
        self.lacks_slash = target[:1] != b"/"
        self.target = b"/" + target if self.lacks_slash else target
        self.origin: tuple[Origin, Upstream] | None = None
        self.by_model = b""
        """If its `model` chose the service: the target as it came."""
        self.needs_it_loaded = False
        """It is for a model that it may not load, as with `?autoload=false`."""
        self.model: str | None = None
        """For a service with no `served_name`, if the client's word would mean nothing to it."""
        self.client = ""
        """Its hash, if an access log or a peer may want it."""
        self.affinity = ""
        """The tag of the copy that its client last used."""
        self.on_answer: Callable[[bool], bytes] | None = None
        """Told whether its copy has answered well. It returns headers for that answer."""
        self.hand_back: Callable[[str], None] | None = None
        """Takes it back, with the reason, if its copy cannot be reached."""


def rename(exchange: Exchange, route: Route, name: str | None) -> None:
    """Gives the service this `model`, wherever the client put one; or else the client's own."""
    route.target, name = route.by_model or route.target, route.model if name is None else name
    if isinstance(exchange.held, WholeBody):
        exchange.held.rename(name)
    if route.by_model and name is not None:
        path, mark, query = route.target.partition(b"?")
        word = quote(name, "").encode()
        query = _MODEL_IN_QUERY.sub(lambda m: m[0][: m.start(1) - m.start()] + word, query)
        route.target = path + mark + query


class Directory:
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
        slashes = max((name.count("/") for name in self.names), default=0)
        self._by_path = re.compile(rb"%b([^/?]*(?:/[^/?]*){0,%d})" % (_UPSTREAM, slashes))
        self.passive = {name: _any_of(s.passive_paths) for name, s in services if s.passive_paths}

    def by_address(self, target: bytes, host: bytes, of_port: str = "") -> Route | None:
        """On a port that is one service's own, neither the path nor the host has a say."""
        if of_port:
            if of_port not in self.listed:
                raise unknown_service(of_port)
            return Route(of_port, target)
        by_path = self._by_path.match(target)
        if by_path is not None:
            raw = by_path[1]
            while raw:  # the longest name first
                if service := self.names.get(
                    unquote(raw) if b"%" in raw else raw.decode(errors="replace")
                ):
                    end = len(_UPSTREAM) + len(raw)
                    return Route(service, target[end:], target[:end])
                raw = raw.rpartition(b"/")[0]
        if self._hosts and (service := self.by_host(host)):
            return Route(service, target)
        if by_path is not None:
            raise unknown_service(unquote(by_path[1].partition(b"/")[0]))
        return None

    def by_host(self, host: bytes) -> str | None:
        host = host.strip().lower()
        return self._hosts.get(host) or self._hosts.get(host.rpartition(b":")[0])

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


def is_an_icon(head: RequestHead, route: Route) -> bool:
    """Browsers and bookmarks fetch a site's icon by themselves, so that is no demand."""
    is_named_so = b"icon" in route.target and _ICON.match(route.target) is not None
    return is_named_so and head.method in (b"GET", b"HEAD")


def origin_form(target: bytes) -> bytes:
    """The path and query, also from a client that takes us for a forward proxy."""
    found = _ABSOLUTE.match(target)
    if found is None:
        raise HttpError(400, "bad_path", "the path must begin with /")
    return b"/" + target[found.end() :]


def model_in_query(target: bytes) -> str | None:
    query = target.partition(b"?")[2]
    found = query and _MODEL_IN_QUERY.search(query)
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


def wrong_protocol(name: str, config: ServiceConfig, heard: str) -> HttpError:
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
    return HttpError(400, "wrong_protocol", advice)
