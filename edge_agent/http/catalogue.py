"""The agent's own routes, which list its services."""

from collections.abc import Mapping
from urllib.parse import unquote

from edge_agent.http.browsers import opens_a_page
from edge_agent.http.messages import RequestHead
from edge_agent.http.pages import service_list
from edge_agent.http.replies import HttpError, Reply, json_reply
from edge_agent.http.routing import unknown_service
from edge_agent.runtime import Runtime


def describe(head: RequestHead, runtime: Runtime, names: Mapping[str, str]) -> Reply:
    """`names` leads from each name and alias to its service. Raises HttpError."""
    config, path = runtime.config, unquote(head.target.partition(b"?")[0])

    def model(word: str) -> dict[str, object]:
        entry: dict[str, object] = {"id": word, "object": "model", "created": 0}
        description = config.services[names[word]].description
        return (
            entry | {"owned_by": "slotwise"} | ({"description": description} if description else {})
        )

    if path == "/" and opens_a_page(head):
        phases = {name: service.phase.value for name, service in runtime.scheduler.by_name.items()}
        _, colon, port = head.text(b"host").rpartition(":")
        return service_list(config, phases, colon + port if port.isdigit() else "")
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
