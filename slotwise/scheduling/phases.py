"""A service's life cycle, as one table."""

from enum import Enum
from typing import Final


class Phase(Enum):
    STOPPED = "stopped"
    STARTING = "starting"
    RUNNING = "running"
    DRAINING = "draining"
    STOPPING = "stopping"
    PAUSING = "pausing"
    PAUSED = "paused"
    RESUMING = "resuming"

    __hash__ = object.__hash__  # Enum's own is written in Python, and shows in the hot path


# Plain names, for the same reason.
STOPPED, STARTING, RUNNING, DRAINING, STOPPING, PAUSING, PAUSED, RESUMING = Phase

NEXT: Final = {
    STOPPED: {STARTING, STOPPED},
    STARTING: {RUNNING, STOPPING},
    RUNNING: {DRAINING, STOPPING, PAUSING, PAUSED},
    DRAINING: {RUNNING, STOPPING},
    STOPPING: {STOPPED},
    PAUSING: {PAUSED, STOPPING},
    PAUSED: {RESUMING, RUNNING, STOPPED},
    RESUMING: {RUNNING, STOPPING},
}
"""The phases that may follow each. An instant freeze skips PAUSING and RESUMING. What takes no
capacity skips STOPPING: it is STOPPED at once, and again when it is known to be gone."""

UNPLACED: Final = frozenset({STOPPED, PAUSED})
"""All the others take capacity."""
LEAVING: Final = frozenset({STOPPING, PAUSING})
"""Their capacity is about to be free, whatever is decided."""
