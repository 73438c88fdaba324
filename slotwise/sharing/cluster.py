"""The replicas of each service that could run, on this edge's devices and at its peers."""

import math
from collections.abc import Iterable
from functools import lru_cache
from hashlib import blake2b

from slotwise.model import NO_ROOM
from slotwise.sharing.updates import UNUSED, EdgeView, ReplicaState, Update, split_key


class ReplicaView:
    """A place for one run of a service, be there one or not."""

    __slots__ = ("key", "number", "rank", "service", "spec", "tag", "view")

    def __init__(self, view: EdgeView, key: str) -> None:
        self.view, self.key, self.spec = view, key, view.specs[key]
        self.service, self.number = split_key(key)
        self.rank = rank_of(self.service, view.name)
        self.tag = tag_of(self.service, view.name, self.number)

    @property
    def state(self) -> ReplicaState:
        return self.view.states.get(self.key, UNUSED)

    @property
    def is_closed(self) -> bool:
        """Its edge would rather that its requests went to another."""
        return self.view.closed and self.spec.shared

    @property
    def is_down(self) -> bool:
        """As `Replica.is_down`."""
        return self.state.failures > 0 and self.spec.allocs == NO_ROOM


class ClusterView:
    def __init__(self, own: EdgeView, absence: float) -> None:
        """For `absence` seconds, a peer that is lost or has closed is expected back."""
        self.own, self._absence = own, absence
        self.views = {own.name: own}
        """Of the edges that can be heard."""
        self._lost: dict[str, EdgeView] = {}
        self._left_at: dict[str, float] = {}  # of those that are lost or closed
        self._replicas: dict[str, list[ReplicaView]] = {}
        self._keys: dict[EdgeView, dict[str, list[str]]] = {}
        self._own_specs = own.specs

    def apply(self, peer: str, update: Update, now: float) -> EdgeView:
        view = self.views.get(peer) or self.views.setdefault(peer, EdgeView(peer))
        view.apply(update)
        if view.closed:
            self._left_at.setdefault(peer, now)
        else:
            self._left_at.pop(peer, None)
        if update.specs is not None:
            self._lost.pop(peer, None)
            self._keys = {}
        if update.specs is not None or update.resized:
            self._replicas = {}
        return view

    def lose(self, peer: str, now: float) -> EdgeView | None:
        if (view := self.views.pop(peer, None)) is not None:
            self._lost[peer], self._left_at[peer], self._replicas = view, now, {}
        return view

    def bury(self, peer: str) -> list[str]:
        """A lost peer runs nothing, though it may yet come back. Returns the keys of its runs."""
        if (view := self._lost.get(peer)) is None:
            return []
        ran, view.states, view.held = list(view.states), {}, {}
        return ran

    def of(self, service: str) -> list[ReplicaView]:
        """At the edges that can be heard, and that serve this one. This edge's come first."""
        if self.own.specs is not self._own_specs:
            if self.own.specs.keys() != self._own_specs.keys():
                self._keys = {}
            self._own_specs, self._replicas = self.own.specs, {}
        if (replicas := self._replicas.get(service)) is None:
            replicas = self._at([v for v in self.views.values() if v.serves(self.own)], service)
            if replicas:  # or else strangers' names would pile up
                self._replicas[service] = replicas
        return replicas

    def absent(self, service: str, now: float) -> list[ReplicaView]:
        """At the peers that were lost a short while ago, as they last were."""
        if not self._lost:
            return []
        return self._at([view for view in self._expected(now) if view.serves(self.own)], service)

    def withheld(self, service: str, now: float) -> list[ReplicaView]:
        """At the peers that do not serve this edge. They only count towards max_copies."""
        views = (*self.views.values(), *self._expected(now))
        return self._at([view for view in views if not view.serves(self.own)], service)

    def guard(self, guarded: bool) -> None:
        self.own.guarded, self._replicas = guarded, {}

    def _expected(self, now: float) -> list[EdgeView]:
        return [view for view in self._lost.values() if now < self.due_back(view)]

    def last_view(self, peer: str, now: float) -> EdgeView | None:
        """Of one that can be heard, or that is lost and expected back."""
        lost = self._lost.get(peer)
        return lost if lost is not None and now < self.due_back(lost) else self.views.get(peer)

    def due_back(self, view: EdgeView) -> float:
        return self._left_at.get(view.name, -math.inf) + self._absence

    def _at(self, views: Iterable[EdgeView], service: str) -> list[ReplicaView]:
        is_private = service in self.own.specs and not self.own.shares(service)
        views = [v for v in views if v is self.own or (not is_private and v.shares(service))]
        return [ReplicaView(view, key) for view in views for key in self._listed(view, service)]

    def _listed(self, view: EdgeView, service: str) -> list[str]:
        if (keys := self._keys.get(view)) is None:
            keys = self._keys[view] = {}
            for key in view.specs:
                keys.setdefault(split_key(key)[0], []).append(key)
        return keys.get(service, [])


def offered(replicas: list[ReplicaView], own: EdgeView) -> list[ReplicaView]:
    """A cordoned edge still serves its own clients what no peer offers."""
    return [c for c in replicas if not c.is_closed] or [c for c in replicas if c.view is own]


def most_copies(replicas: Iterable[ReplicaView]) -> int:
    """The least max_copies that any of their edges gives, or 0 if none gives one."""
    return min(
        [replica.spec.max_copies for replica in replicas if replica.spec.max_copies], default=0
    )


@lru_cache(1 << 16)
def rank_of(service: str, edge: str) -> float:
    """Rendezvous hashing: all edges agree on the order, and one's loss moves only its own share."""
    digest = blake2b(f"{service}\0{edge}".encode(), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48


@lru_cache(1 << 16)
def tag_of(service: str, edge: str, number: int) -> str:
    """What stands for a replica in a cookie and between peers."""
    return blake2b(f"{service}\0{edge}\0{number}".encode(), digest_size=6).hexdigest()
