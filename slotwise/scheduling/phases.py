"""A replica's life cycle, as one table."""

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
    FALLING_ASLEEP = "falling_asleep"
    ASLEEP = "asleep"
    WAKING = "waking"

    __hash__ = object.__hash__  # Enum's own is written in Python, and shows in the hot path


# Plain names, for the same reason.
STOPPED, STARTING, RUNNING, DRAINING, STOPPING, PAUSING, PAUSED, RESUMING = list(Phase)[:8]
FALLING_ASLEEP, ASLEEP, WAKING = list(Phase)[8:]

NEXT: Final = {
    STOPPED: {STARTING, STOPPED},
    STARTING: {RUNNING, STOPPING},
    RUNNING: {DRAINING, STOPPING, PAUSING, PAUSED, FALLING_ASLEEP},
    DRAINING: {RUNNING, STOPPING, FALLING_ASLEEP},
    STOPPING: {STOPPED},
    PAUSING: {PAUSED, STOPPING},
    PAUSED: {RESUMING, RUNNING, STOPPED},
    RESUMING: {RUNNING, STOPPING},
    FALLING_ASLEEP: {ASLEEP, STOPPING},
    ASLEEP: {WAKING, STOPPED},
    WAKING: {RUNNING, STOPPING},
}
"""The phases that may follow each. An instant freeze skips PAUSING and RESUMING. What takes no
capacity skips STOPPING: it is STOPPED at once, and again when it is known to be gone."""

UNPLACED: Final = frozenset({STOPPED, PAUSED, ASLEEP})
"""The phases that take no capacity."""
LEAVING: Final = frozenset({STOPPING, PAUSING, FALLING_ASLEEP})
"""The phases whose capacity is about to be free, whatever is decided."""
COMING: Final = frozenset({STARTING, RESUMING, WAKING})
"""The phases that end when the replica is ready, or at start_timeout."""
