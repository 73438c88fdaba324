"""Which edge must serve a request that is addressed by its path, its Host or a port.

Each edge's replica of a service may keep data of its own, such as an app's notes. So unless every
edge that lists the service says that its replicas are interchangeable, such a request does not
choose: it stays at the edge that it entered, or goes to the only one that lists the service.
"""

from slotwise.refusals import Refusal
from slotwise.scheduling.services import Service
from slotwise.sharing.peers import Peers

_CONSENT = "if any edge's copy may serve any request, give it `share: true` at each"


def edge_for(name: str, own: Service | None, peers: Peers) -> str:
    """The edge's name, or empty if any may serve it. Raises Refusal where it would be a guess.

    A peer that is away counts with what it last listed, since its data is still there.
    """
    here = peers.hello.edge
    if own is not None and not own.spec.interchangeable:
        return here
    listers = [view for view in map(peers.offer_of, peers.others) if view and view.shares(name)]
    if all(view.specs[name].interchangeable for view in listers):
        return ""
    if own is not None:
        return here
    if len(edges := sorted({view.name for view in listers})) > 1:
        raise Refusal(
            "several_edges",
            f"{name}: {' and '.join(edges)} each list it, and may each have data of their own; "
            f"send the request to one of them, or list the service on only one; or, {_CONSENT}",
        )
    if unheard := [each.url for each in peers.others if each.view is None]:
        raise Refusal(
            "no_peer",
            f"{name}: {edges[0]} lists it, but so may {unheard[0]}, which has never answered "
            f"{here}; send the request to {edges[0]}, or start that peer, or take it out of "
            f"`peers`; or, {_CONSENT}",
        )
    return edges[0]
