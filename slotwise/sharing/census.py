"""The copies of each service that could run, on this edge's devices and at its peers."""

import math
from collections.abc import Iterable
from functools import lru_cache
from hashlib import blake2b
from typing import Final

from slotwise.sharing.news import CLOSED, PRIVATE, UNUSED, News, State, View, split_key

ABSENCE: Final = 30.0
"""For how long a peer that is lost, or has closed, is expected back."""


class Copy:
    """A place for one run of a service, be there one or not."""

    __slots__ = ("key", "number", "rank", "service", "tag", "terms", "view")

    def __init__(self, view: View, key: str) -> None:
        self.view, self.key, self.terms = view, key, view.terms[key]
        self.service, self.number = split_key(key)
        self.rank = rank_of(self.service, view.name)
        self.tag = tag_of(self.service, view.name, self.number)

    @property
    def state(self) -> State:
        return self.view.states.get(self.key, UNUSED)


class Census:
    def __init__(self, own: View) -> None:
        self.own = own
        self.views = {own.name: own}
        """Of the edges that can be heard."""
        self._lost: dict[str, View] = {}
        self._left_at: dict[str, float] = {}  # of those that are lost or closed
        self._copies: dict[str, list[Copy]] = {}
        self._keys: dict[View, dict[str, list[str]]] = {}
        self._own_terms = own.terms

    def hear(self, peer: str, news: News, now: float) -> View:
        view = self.views.get(peer) or self.views.setdefault(peer, View(peer))
        view.hear(news)
        if news.terms is not None:
            if any(terms.offer is CLOSED for terms in view.terms.values()):
                self._left_at.setdefault(peer, now)
            else:
                self._left_at.pop(peer, None)
            self._lost.pop(peer, None)
            self._copies, self._keys = {}, {}
        return view

    def lose(self, peer: str, now: float) -> View | None:
        if (view := self.views.pop(peer, None)) is not None:
            self._lost[peer], self._left_at[peer], self._copies = view, now, {}
        return view

    def bury(self, peer: str) -> list[str]:
        """A lost peer runs nothing, though it may yet come back. Returns the keys of its runs."""
        if (view := self._lost.get(peer)) is None:
            return []
        ran, view.states, view.held = list(view.states), {}, {}
        return ran

    def of(self, service: str) -> list[Copy]:
        """At the edges that can be heard, and that serve this one. This edge's come first."""
        if self.own.terms is not self._own_terms:
            self._own_terms, self._copies, self._keys = self.own.terms, {}, {}
        if (copies := self._copies.get(service)) is None:
            copies = self._at([v for v in self.views.values() if v.serves(self.own)], service)
            if copies:  # or else strangers' names would pile up
                self._copies[service] = copies
        return copies

    def absent(self, service: str, now: float) -> list[Copy]:
        """At the peers that were lost a short while ago, as they last were."""
        if not self._lost:
            return []
        return self._at([view for view in self._expected(now) if view.serves(self.own)], service)

    def withheld(self, service: str, now: float) -> list[Copy]:
        """At the peers that do not serve this edge. They only count towards max_copies."""
        views = (*self.views.values(), *self._expected(now))
        return self._at([view for view in views if not view.serves(self.own)], service)

    def guard(self, guarded: bool) -> None:
        self.own.guarded, self._copies = guarded, {}

    def _expected(self, now: float) -> list[View]:
        return [view for view in self._lost.values() if now < self.due_back(view)]

    def last_view(self, peer: str, now: float) -> View | None:
        """Of one that can be heard, or that is lost and expected back."""
        lost = self._lost.get(peer)
        return lost if lost is not None and now < self.due_back(lost) else self.views.get(peer)

    def due_back(self, view: View) -> float:
        return self._left_at.get(view.name, -math.inf) + ABSENCE

    def _at(self, views: Iterable[View], service: str) -> list[Copy]:
        if (terms := self.own.terms.get(service)) is not None and terms.offer is PRIVATE:
            return [
                Copy(v, key) for v in views if v is self.own for key in self._listed(v, service)
            ]
        copies = (Copy(view, key) for view in views for key in self._listed(view, service))
        return [copy for copy in copies if copy.terms.offer is not PRIVATE]

    def _listed(self, view: View, service: str) -> list[str]:
        if (keys := self._keys.get(view)) is None:
            keys = self._keys[view] = {}
            for key in view.terms:
                keys.setdefault(split_key(key)[0], []).append(key)
        return keys.get(service, [])


def offered(copies: list[Copy], own: View) -> list[Copy]:
    """A cordoned edge still serves its own clients what no peer offers."""
    return [c for c in copies if c.terms.offer is not CLOSED] or [
        c for c in copies if c.view is own
    ]


def most_copies(copies: Iterable[Copy]) -> int:
    """The least max_copies that any of their edges gives, or 0 if none gives one."""
    return min([copy.terms.max_copies for copy in copies if copy.terms.max_copies], default=0)


@lru_cache(1 << 16)
def rank_of(service: str, edge: str) -> float:
    """Rendezvous hashing: all edges agree on the order, and one's loss moves only its own share."""
    digest = blake2b(f"{service}\0{edge}".encode(), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48


@lru_cache(1 << 16)
def tag_of(service: str, edge: str, number: int) -> str:
    """What stands for a copy in a cookie and between peers."""
    return blake2b(f"{service}\0{edge}\0{number}".encode(), digest_size=6).hexdigest()
