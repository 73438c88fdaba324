"""What the scheduler is told of its copies by whoever counts them, here and among peers."""

from slotwise.scheduling.phases import STOPPED, UNPLACED
from slotwise.scheduling.services import Service


class Rations:
    def __init__(self) -> None:
        self.permits: set[Service] | None = None
        """Those with a max_copies that may start. None if nobody counts, and so all may."""
        self.claims: dict[Service, None] = {}
        """They would be in line, but for a permit."""
        self.further: set[Service] = set()
        """They are wanted for the backlog of other copies."""
        self.spares: set[Service] = set()
        """They are idle, and other copies have room."""
        self.surplus: set[Service] = set()
        """They are on their way out, being over max_copies."""
        self.generations: dict[Service, int] = {}
        """Of each one's run: higher than that of any other that was known when it was permitted."""
        self.asked_only = False
        """Nothing is started ahead or preloaded."""

    def withholds(self, copy: Service) -> bool:
        if not copy.spec.max_copies or self.permits is None:
            return False
        return copy.phase is STOPPED and copy not in self.permits

    def may_start_unasked(self, copy: Service) -> bool:
        if self.asked_only or copy.phase not in UNPLACED:
            return False
        if not copy.spec.max_copies:
            return True
        return copy.number == 1 and not (copy.foremost.placed or self.withholds(copy))
