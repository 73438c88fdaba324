"""The agent's own answer to a passive request that its service cannot take."""

from edge_agent.admission.carrier import Presence
from edge_agent.front.routing import Route, is_an_icon
from edge_agent.http.messages import RequestHead
from edge_agent.http.replies import HttpError, Reply, json_reply
from slotwise.refusals import Refusal


def passive_reply(head: RequestHead, route: Route, presence: Presence, refusal: Refusal) -> Reply:
    """A monitor is told the service's state. Any other request is told that it was not run."""
    name, is_broken = route.service, refusal.code == "crashed" and presence.is_running
    error = str(refusal).removeprefix(f"{name}: ") if is_broken else ""
    if route.needs_it_loaded and not error:
        return HttpError(400, "model_not_loaded", f"{name}: the model is not loaded").reply()
    if head.method not in (b"GET", b"HEAD") or head.upgrade or is_an_icon(head, route):
        message = error or f"it is {presence.phase}, and a request for this path does not start it"
        return HttpError(503, "passive", f"{name}: {message}").reply()
    state = {"service": name, "placed": presence.is_placed, "phase": presence.phase}
    # A service that is stopped or asleep is not down, unless its last run failed.
    status = 503 if presence.has_failed or error else 200
    return json_reply(state | ({"trouble": error} if error else {}), status)
