"""Where an agent keeps the little that must outlast it."""

import hashlib
import os
from pathlib import Path


def state_path(kind: str, edge: str) -> Path:
    own = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    shared = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(own or f"{shared}/slotwise", kind, file_name(edge))


def file_name(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:24]
