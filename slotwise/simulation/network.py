"""The network between simulated edges, which can delay, lose and cut.

A hop is what forwarding adds to a request, which is four messages: the ask, the grant, the request
and its answer. So any message takes a quarter of a hop. As over TCP, the messages of a connection
keep their order, wait while they cannot pass, and are lost only together with their connection.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count

Work = Callable[[], None]
Direction = tuple[str, str]
"""From one edge to another, by their names."""


class Network:
    def __init__(self, hop: float) -> None:
        self.now, self.delay = 0.0, hop / 4
        self.extra_delays: defaultdict[Direction, float] = defaultdict(float)
        self.connections: dict[Connection, None] = {}
        self._mail: list[tuple[float, int, Work]] = [(math.inf, 0, lambda: None)]
        self._numbers = count(1)
        self._last_at: dict[Direction, float] = {}
        self._cuts: defaultdict[Direction, int] = defaultdict(int)
        self._held: defaultdict[Direction, list[Work]] = defaultdict(list)

    @property
    def next_at(self) -> float:
        return self._mail[0][0]

    def step(self) -> None:
        heappop(self._mail)[2]()

    def after(self, seconds: float, work: Work) -> None:
        heappush(self._mail, (self.now + seconds, next(self._numbers), work))

    def send(self, way: Direction, arrive: Work) -> None:
        def unless_cut() -> None:
            self._held[way].append(arrive) if self._cuts[way] else arrive()

        at = max(self.now + self.delay + self.extra_delays[way], self._last_at.get(way, 0.0))
        self._last_at[way] = at
        heappush(self._mail, (at, next(self._numbers), unless_cut))

    def cut(self, way: Direction) -> None:
        """Nothing passes that way until it is mended, as often as it was cut."""
        self._cuts[way] += 1

    def mend(self, way: Direction) -> None:
        self._cuts[way] -= 1
        for arrive in () if self._cuts[way] else self._held.pop(way, ()):
            arrive()

    def lose(self, edge: str, other: str | None = None) -> None:
        """Breaks an edge's connections, or those with one `other`. What is on its way is lost."""
        for each in list(self.connections):
            if edge in each.ends and other in (None, *each.ends):
                each.close(edge, is_lost=True)


class Connection:
    def __init__(self, network: Network, caller: str, called: str) -> None:
        self._network, self.ends = network, (caller, called)
        self.on_close: dict[str, Work] = {}
        """By end, for as long as that has it open."""
        self._is_lost = False
        network.connections[self] = None

    def send(self, sender: str, arrive: Work) -> None:
        def unless_lost() -> None:
            if not self._is_lost:
                arrive()

        if sender in self.on_close:
            self._network.send(self._way_from(sender), unless_lost)

    def close(self, closer: str, *, is_lost: bool = False) -> None:
        """Each end is told once: this one now, and the other behind what was sent to it."""
        self._is_lost |= is_lost
        way = self._way_from(closer)
        self._network.send(way, lambda: self._tell(way[1]))
        self._tell(closer)

    def _tell(self, end: str) -> None:
        tell = self.on_close.pop(end, None)
        if not self.on_close:
            self._network.connections.pop(self, None)
        if tell is not None:
            tell()

    def _way_from(self, end: str) -> Direction:
        return self.ends if end == self.ends[0] else (self.ends[1], self.ends[0])
