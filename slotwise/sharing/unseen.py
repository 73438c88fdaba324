"""The requests that this edge has sent to others, and that their news cannot show yet."""

from collections import deque

from slotwise.sharing.news import NEWS_GAP, View


class Unseen:
    """Copies go by their keys."""

    def __init__(self) -> None:
        self._arrivals: dict[View, dict[str, deque[float]]] = {}  # by when each is surely there

    def add(self, view: View, key: str, now: float) -> None:
        self.count(view, key, now)
        times = self._arrivals.setdefault(view, {}).setdefault(key, deque())
        times.append(now + 1.5 * view.hop)

    def heard(self, view: View, key: str, now: float) -> None:
        """News of it has come, which shows all that had arrived."""
        self.count(view, key, now + NEWS_GAP)

    def count(self, view: View, key: str, now: float) -> int:
        if (sent := self._arrivals.get(view)) is None or (times := sent.get(key)) is None:
            return 0
        while times and times[0] + NEWS_GAP <= now:
            times.popleft()
        if not times:
            del sent[key]
        return len(times)

    def keys(self, view: View, now: float) -> list[str]:
        return [each for each in list(self._arrivals.get(view, ())) if self.count(view, each, now)]

    def forget(self, view: View) -> None:
        self._arrivals.pop(view, None)
