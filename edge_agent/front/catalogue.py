"""The agent's own routes, which list its services."""

from urllib.parse import unquote

from edge_agent.front.browsers import opens_a_page
from edge_agent.front.pages import service_list
from edge_agent.front.routing import Directory, unknown_service
from edge_agent.http.messages import RequestHead
from edge_agent.http.replies import HttpError, Reply, json_reply
from edge_agent.turns.runtime import Runtime


def describe(head: RequestHead, runtime: Runtime, directory: Directory) -> Reply:
    """The services of this edge and of the peers that it reaches. Raises HttpError."""
    config, group, path = runtime.config, runtime.router, unquote(head.target.partition(b"?")[0])
    listed = {
        name: each
        for name, each in directory.listed.items()
        if name in config.services or group.is_listed_by_a_peer(name)
    }
    names = {word: name for word, name in directory.names.items() if name in listed}

    def whereabouts(name: str) -> str:
        own = runtime.scheduler.by_name[name].foremost if name in config.services else None
        if (own is None or not own.placed) and (holders := group.holders(name)):
            return f"{holders[0].state.phase.value} on {holders[0].view.name}"
        return "stopped" if own is None else own.phase.value

    def model(word: str) -> dict[str, object]:
        entry = {"id": word, "object": "model", "created": 0, "owned_by": "slotwise"}
        description = listed[names[word]].description
        return entry | {"description": description} if description else entry

    if path == "/" and opens_a_page(head):
        _, colon, port = head.text(b"host").rpartition(":")
        return service_list(config.name, listed, whereabouts, (colon + port) * port.isdigit())
    if path.rstrip("/") in ("", "/models", "/v1/models"):
        return json_reply({"object": "list", "data": list(map(model, names))})
    for prefix in ("/models/", "/v1/models/"):
        if path.startswith(prefix):
            if (word := path.removeprefix(prefix)) not in names:
                raise unknown_service(word)
            return json_reply(model(word))
    raise no_service_named()


def no_service_named() -> HttpError:
    ways = "use /upstream/NAME/..., a service's host name, or a `model` in the query or the body"
    return HttpError(404, "not_found", f"the request names no service; {ways}")
