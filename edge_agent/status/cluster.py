"""What an edge knows of its cluster. No other part of the status reads the node."""

from collections.abc import Mapping
from itertools import islice
from time import monotonic
from typing import Any, NamedTuple

from slotwise.limits import MAX_HOLDINGS
from slotwise.scheduling.phases import STOPPED, Phase
from slotwise.scheduling.services import Replica
from slotwise.sharing.cluster import ReplicaView
from slotwise.sharing.node import Node
from slotwise.sharing.peers import Peer
from slotwise.sharing.updates import EJECTED
from slotwise.v1 import types_pb2 as pb
from slotwise.wire.reports import PHASE_NUMBERS


class RemoteReplica(NamedTuple):
    edge: str
    phase: Phase
    is_awaited: bool
    """It is not placed, and waits for a slot."""
    has_failed: bool


class ClusterStatus:
    def __init__(self, node: Node) -> None:
        self._node, self._router = node, node.router

    def is_ejected(self, replica: Replica) -> bool:
        return self._router.outliers.record(replica).health is EJECTED

    def replicas(self, service: str) -> list[RemoteReplica]:
        """The service's replicas at the peers that take this edge's requests for it."""
        router = self._router
        return [
            RemoteReplica(each.view.name, _phase(each), each.state.wanted, each.state.failures > 0)
            for each in (router.at_peers(service) if len(router.views) > 1 else ())
        ]

    def is_only_here(self, service: str) -> bool:
        return service in self._router.publisher.bound or not self.replicas(service)

    def metadata(self, service: str) -> Mapping[str, Any]:
        """What a model has said of itself, at the first peer that has asked it."""
        listings = (
            peer.view.listings.get(service) for peer in self._node.peers.others if peer.view
        )
        return next((each.metadata for each in listings if each and each.metadata), {})

    def peers(self) -> list[pb.Peer]:
        return list(map(self._peer, self._node.peers.others))

    def passed_over(self) -> list[tuple[str, int]]:
        """For each peer's URL, the requests that went elsewhere since it refused or was lost."""
        return [(peer.url, peer.passed_over) for peer in self._node.peers.others]

    @property
    def referrals(self) -> int:
        return self._node.host.referrals

    @property
    def unserved(self) -> int:
        return self._node.lost_counts

    def _peer(self, peer: Peer) -> pb.Peer:
        shown = pb.Peer(
            url=peer.url,
            edge=peer.hello.edge,
            connected=peer.is_up,
            trouble=peer.last_error,
            warning=self._node.peers.warning_of(peer),
            forwarded=peer.forwarded,
            received=self._node.callers.received[peer.hello.edge],
            failed=peer.failed,
            last_failure=peer.last_failure,
            queued=len(peer.awaited_by),
        )
        if (view := self._router.cluster.last_view(peer.hello.edge, monotonic())) is not None:
            held = islice(view.held, MAX_HOLDINGS)
            shown.holdings.extend(_holding(ReplicaView(view, key)) for key in held)
            if peer.is_up:
                shown.hop_seconds = view.hop
                shown.closed = view.closed
        return shown


def _phase(replica: ReplicaView) -> Phase:
    return STOPPED if replica.is_down else replica.state.phase


def _holding(replica: ReplicaView) -> pb.Holding:
    return pb.Holding(
        service=replica.service,
        copy=replica.number,
        phase=PHASE_NUMBERS[_phase(replica)],
        requests=replica.state.present + replica.state.jobs,
        shunned=replica.state.record.health is EJECTED,
    )
