"""Takes an edge out of its group and puts it back. A file makes that last over a restart."""

import json
import logging
import os
from time import monotonic

from edge_agent.http.replies import HttpError
from edge_agent.services.state_folder import state_path
from edge_agent.turns.runtime import Runtime
from slotwise.daemon.logs import fields

log = logging.getLogger(__name__)

_FORMAT = 1


class Cordon:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._path = runtime, state_path("cordoned", runtime.config.name)
        if os.path.exists(self._path):
            self._apply(cordoned=True)

    def set(self, *, cordoned: bool) -> None:
        """Raises HttpError, and then nothing has changed."""
        name = self._runtime.config.name
        if cordoned and not self._runtime.config.peers:
            message = f"{name} has no peers to take its requests; `unload --for` frees its devices"
            raise HttpError(409, "no_peers", message)
        try:
            if cordoned:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                with self._path.open("w", encoding="utf-8") as file:
                    print(json.dumps({"format": _FORMAT, "edge": name}), file=file, flush=True)
                    os.fsync(file.fileno())
            elif os.path.exists(self._path):
                self._path.unlink()
        except OSError as error:
            why = f"{self._path}: {error.strerror}; STATE_DIRECTORY names another folder"
            raise HttpError(
                500, "state_folder", f"it would not last over a restart: {why}"
            ) from None
        self._apply(cordoned=cordoned)
        self._runtime.carry_out(self._runtime.scheduler.reconsider((), monotonic()))

    def _apply(self, *, cordoned: bool) -> None:
        runtime, event = self._runtime, "cordoned" if cordoned else "uncordoned"
        runtime.router.cordon(cordoned, monotonic())
        runtime.journal.placement_changed = True
        log.info("edge %s is %s", runtime.config.name, event, extra=fields(event=event))
