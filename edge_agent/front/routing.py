"""Which service a request is for: by its path, its Host, or the `model` in its query or body."""

import re
from dataclasses import dataclass
from urllib.parse import quote, unquote, unquote_plus

from edge_agent.admission.carrier import Intent
from edge_agent.admission.directory import Directory, steps_of, unknown_service
from edge_agent.front.bodies import WholeBody
from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import RequestHead
from edge_agent.http.replies import HttpError, Reply, error_reply, json_reply
from edge_agent.http.upstream import Upstream
from slotwise.config.service import Origin

_UPSTREAM = b"/upstream/"
_ABSOLUTE = re.compile(rb"[a-zA-Z]+://[^/?]*/?")
_ICON = re.compile(rb"/(?:favicon|apple-touch-icon)[\w-]*\.(?:ico|png|svg)(?:\?|$)")
_MODEL_IN_QUERY = re.compile(rb"(?:^|&)model=([^&#]*)")


@dataclass(slots=True, eq=False)
class Route:
    service: str
    target: bytes
    prefix: bytes = b""
    lacks_slash: bool = False
    intent: Intent = Intent.NORMAL
    origin: tuple[Origin, Upstream] | None = None
    by_model: bytes = b""
    """If its `model` chose the service: the target as it came."""
    needs_it_loaded: bool = False
    """It is for a model that it may not load, as with `?autoload=false`."""
    counts: bool = True
    """False for a question of the agent's own, which may start the service but is no demand."""
    model: str | None = None
    """For a service with no `served_name`, if the client's word would mean nothing to it."""
    shows_pages: bool = False
    """A person's browser sent it, and is to get a page where a program would get JSON."""
    token: bytes = b""
    """With which a peer has sent it."""

    def __post_init__(self) -> None:
        if self.target[:1] != b"/":
            self.target, self.lacks_slash = b"/" + self.target, True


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


def by_address(directory: Directory, target: bytes, host: bytes, of_port: str) -> Route | None:
    """Raises Refusal. On a port that is one service's own, neither path nor host has a say."""
    if of_port:
        if of_port not in directory.listed:
            raise unknown_service(of_port)
        return Route(of_port, target)
    steps: list[bytes] = []
    if target.startswith(_UPSTREAM):
        steps = target[len(_UPSTREAM) :].partition(b"?")[0].split(b"/", directory.most_slashes + 1)
        for count in range(directory.most_slashes + 1, 0, -1):  # the longest name first
            raw = b"/".join(steps[:count])
            word = unquote(raw) if b"%" in raw else raw.decode(errors="replace")
            if service := directory.names.get(word):
                end = len(_UPSTREAM) + len(raw)
                return Route(service, target[end:], target[:end])
    if directory.hosts and (service := directory.by_host(host)):
        return Route(service, target)
    if steps:
        raise unknown_service(unquote(steps[0]))
    return None


def not_loaded(name: str, target: bytes, advice: str = "") -> Reply:
    """On llama.cpp's own routes it is what its router says, since plug-ins compare the words."""
    if target.startswith(b"/v1/"):
        message = f"{name}: the model is not loaded{advice}"
        return error_reply(HttpError(400, "model_not_loaded", message))
    error = {"code": 400, "message": "model is not loaded", "type": "invalid_request_error"}
    return json_reply({"error": error}, 400)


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
    depth: int = 0
    for segment in target.partition(b"?")[0].split(b"/"):
        steps = steps_of(segment)
        depth += -steps.count(b"..") or any(step not in (b"", b".") for step in steps)
        if depth < 0:
            return True
    return False
