"""The requests that this edge has sent to others, and that their updates cannot show yet."""

from collections import deque

from slotwise.sharing.updates import UPDATE_GAP, EdgeView


class AssumedRequests:
    """Replicas go by their keys."""

    def __init__(self) -> None:
        self._arrivals: dict[EdgeView, dict[str, deque[float]]] = {}  # by when each is surely there

    def add(self, view: EdgeView, key: str, now: float) -> None:
        self.count(view, key, now)
        times = self._arrivals.setdefault(view, {}).setdefault(key, deque())
        times.append(now + 1.5 * view.hop)

    def heard(self, view: EdgeView, key: str, now: float) -> None:
        """An update on it has come, which shows all that had arrived."""
        self.count(view, key, now + UPDATE_GAP)

    def count(self, view: EdgeView, key: str, now: float) -> int:
        if (sent := self._arrivals.get(view)) is None or (times := sent.get(key)) is None:
            return 0
        while times and times[0] + UPDATE_GAP <= now:
            times.popleft()
        if not times:
            del sent[key]
        return len(times)

    def keys(self, view: EdgeView, now: float) -> list[str]:
        return [each for each in list(self._arrivals.get(view, ())) if self.count(view, each, now)]

    def forget(self, view: EdgeView) -> None:
        self._arrivals.pop(view, None)
