"""The requests that this edge has sent to others, and that their news cannot show yet."""

from collections import deque

from slotwise.sharing.news import NEWS_GAP, View


class Unseen:
    def __init__(self) -> None:
        self._arrivals: dict[View, dict[str, deque[float]]] = {}  # by when each is surely there

    def add(self, view: View, service: str, now: float) -> None:
        self.count(view, service, now)
        times = self._arrivals.setdefault(view, {}).setdefault(service, deque())
        times.append(now + 1.5 * view.hop)

    def heard(self, view: View, service: str, now: float) -> None:
        """News of it has come, which shows all that had arrived."""
        self.count(view, service, now + NEWS_GAP)

    def count(self, view: View, service: str, now: float) -> int:
        if (sent := self._arrivals.get(view)) is None or (times := sent.get(service)) is None:
            return 0
        while times and times[0] + NEWS_GAP <= now:
            times.popleft()
        if not times:
            del sent[service]
        return len(times)

    def services(self, view: View, now: float) -> list[str]:
        return [each for each in list(self._arrivals.get(view, ())) if self.count(view, each, now)]

    def forget(self, view: View) -> None:
        self._arrivals.pop(view, None)
