"""Which edge must serve a request that is addressed by its path, its Host or a port.

Each edge's copy of a service may keep data of its own, such as an app's notes. So unless every edge
that lists the service says that its copies are interchangeable, such a request does not choose: it
stays at the edge that it entered, or goes to the only one that lists the service.
"""

from collections.abc import Sequence

from edge_agent.http.replies import HttpError
from edge_agent.peers.link import PeerLink
from slotwise.config.edge import EdgeConfig

_CONSENT = "if any edge's copy may serve any request, give it `share: true` at each"


def edge_for(service: str, config: EdgeConfig, peers: Sequence[PeerLink]) -> str:
    """The edge's name, or empty if any may serve it. Raises HttpError where it would be a guess.

    A peer that is away counts with what it last listed, since its data is still there.
    """
    own = config.services.get(service)
    if own is not None and not own.is_interchangeable:
        return config.name
    listers = [link for link in peers if service in link.listings]
    if all(link.listings[service].is_interchangeable for link in listers):
        return ""
    if own is not None:
        return config.name
    if len(edges := sorted({link.edge for link in listers})) > 1:
        message = (
            f"{service}: {' and '.join(edges)} each list it, and may each have data of their own; "
            f"send the request to one of them, or list the service on only one; or, {_CONSENT}"
        )
        raise HttpError(409, "several_edges", message)
    if unheard := [link.url for link in peers if not link.has_listed]:
        message = (
            f"{service}: {edges[0]} lists it, but so may {unheard[0]}, which has never answered "
            f"{config.name}; send the request to {edges[0]}, or start that peer, or take it out of "
            f"`peers`; or, {_CONSENT}"
        )
        raise HttpError(503, "no_peer", message)
    return edges[0]
