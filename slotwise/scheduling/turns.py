"""Deals a replica's turns fairly among the clients that wait, in proportion to their weights.

This is self-clocked fair queueing (Golestani, INFOCOM 1994). Each client has a lane, whose next
turn is due at some virtual time. The lane that is due first is served, and is then due 1 / weight
later. A newcomer with a single request is due after half of that, so it goes before a backlog.
"""

from collections import Counter, OrderedDict, deque
from heapq import heappop, heappush, heapreplace
from itertools import count, takewhile
from operator import attrgetter, itemgetter
from typing import Generic, Protocol, TypeVar


class Queued(Protocol):
    client: str
    weight: float


_Request = TypeVar("_Request", bound=Queued)


class _Lane(Generic[_Request]):
    """One client's requests. Some may have left the queue."""

    def __init__(self, first: _Request, clock: float) -> None:
        self._head_start = 0.5 / first.weight
        self.requests, self.due = deque([first]), clock + self._head_start

    def add(self, request: _Request) -> None:
        self.requests.append(request)
        self.due, self._head_start = self.due + self._head_start, 0.0

    @property
    def step(self) -> float:
        return 1 / self.requests[-1].weight


class Turns(Generic[_Request]):
    """It follows a queue by itself, so requests may join its end and leave it at any time."""

    def __init__(self, queue: OrderedDict[_Request, None]) -> None:
        self._queue = queue
        self._lanes: dict[str, _Lane[_Request]] = {}
        self._due: list[tuple[float, int, str]] = []  # a heap. A lane may be due later than it says
        self._in_lanes: set[_Request] = set()
        self._clock, self._order = 0.0, count()

    def take(self) -> _Request:
        """The request whose turn is next, which the caller removes from the queue."""
        self._catch_up()
        while True:
            due, order, client = self._due[0]
            if (lane := self._lanes[client]).due > due:
                heapreplace(self._due, (lane.due, order, client))
                continue
            self._in_lanes.discard(request := lane.requests.popleft())
            is_queued = request in self._queue
            if not lane.requests:
                heappop(self._due)
                del self._lanes[client]
            elif is_queued:
                lane.due += lane.step
            if is_queued:
                self._clock = due if self._due else 0.0
                return request

    def in_order(self) -> list[_Request]:
        """The queue as it would be served, if no other request came."""
        self._catch_up()
        turns = [
            (lane.due + number * lane.step, order, request)
            for _, order, client in self._due
            for lane in [self._lanes[client]]
            for number, request in enumerate(filter(self._queue.__contains__, lane.requests))
        ]
        return [request for *_, request in sorted(turns, key=itemgetter(0, 1))]

    def _catch_up(self) -> None:
        new = list(takewhile(lambda each: each not in self._in_lanes, reversed(self._queue)))
        self._in_lanes.update(new)
        for request in reversed(new):
            if (lane := self._lanes.get(request.client)) is None:
                lane = self._lanes[request.client] = _Lane(request, self._clock)
                heappush(self._due, (lane.due, next(self._order), request.client))
            else:
                lane.add(request)


def surplus_beside(newcomer: _Request, queue: OrderedDict[_Request, None]) -> _Request | None:
    """The last request of the client that has most in the queue, unless that is about as many."""
    if not queue or next(reversed(queue)).client == newcomer.client:  # so a flood is soon refused
        return None
    counts = Counter(map(attrgetter("client"), queue))
    client, most = counts.most_common(1)[0]
    if most <= 2 * counts[newcomer.client] + 1:
        return None
    return next(each for each in reversed(queue) if each.client == client)
