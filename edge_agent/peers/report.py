"""What an agent says of its peers, to the controller and to `status`."""

from collections.abc import Iterator
from itertools import islice
from time import monotonic

from slotwise.limits import MAX_HOLDINGS
from slotwise.sharing.node import Node
from slotwise.sharing.updates import CLOSED, EJECTED, EdgeView, split_key
from slotwise.v1 import types_pb2 as pb
from slotwise.wire.reports import PHASE_NUMBERS


def describe_peers(node: Node) -> Iterator[pb.Peer]:
    for link in node.peers.others:
        peer = pb.Peer(
            url=link.url,
            edge=link.hello.edge,
            connected=link.is_up,
            trouble=link.last_error,
            warning=node.peers.warning_of(link),
            forwarded=link.forwarded,
            received=node.callers.received[link.hello.edge],
            failed=link.failed,
            last_failure=link.last_failure,
            queued=len(link.awaited_by),
        )
        if (view := node.router.cluster.last_view(link.hello.edge, monotonic())) is not None:
            peer.holdings.extend(islice(_holdings(view), MAX_HOLDINGS))
            if peer.connected:
                peer.hop_seconds = view.hop
                peer.closed = any(spec.offer is CLOSED for spec in view.specs.values())
        yield peer


def _holdings(view: EdgeView) -> Iterator[pb.Holding]:
    for key, state in view.held.items():
        name, number = split_key(key)
        yield pb.Holding(
            service=name,
            copy=number,
            phase=PHASE_NUMBERS[state.phase],
            requests=state.present + state.jobs,
            shunned=state.record.health is EJECTED,
        )
