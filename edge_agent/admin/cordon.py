"""Takes an edge out of its group and puts it back. A file makes that last over a restart."""

import logging
from time import monotonic

from edge_agent.http.replies import HttpError
from edge_agent.runtime.runtime import Runtime
from edge_agent.services.state_file import (
    StateError,
    Stored,
    delete_state,
    read_state,
    write_state,
)
from edge_agent.services.state_folder import state_path
from slotwise.daemon.logs import fields

log = logging.getLogger(__name__)


class _File(Stored):
    edge: str


class Cordon:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._path = runtime, state_path("cordoned", runtime.config.name)
        try:
            was_cordoned = read_state(self._path, _File) is not None
        except StateError as error:
            log.warning("%s; the edge counts as cordoned until `slotwise uncordon`", error)
            was_cordoned = True
        if was_cordoned:
            self._apply(cordoned=True)

    def set(self, *, cordoned: bool) -> None:
        """Raises HttpError, and then nothing has changed."""
        name = self._runtime.config.name
        if cordoned and not self._runtime.config.peers:
            message = f"{name} has no peers to take its requests; `unload --for` frees its devices"
            raise HttpError(409, "no_peers", message)
        try:
            if cordoned:
                write_state(self._path, _File(edge=name))
            else:
                delete_state(self._path)
        except StateError as error:
            message = f"it would not last over a restart: {error}"
            raise HttpError(500, "state_folder", message) from None
        self._apply(cordoned=cordoned)
        self._runtime.carry_out(self._runtime.scheduler.reconsider((), monotonic()))
        self._runtime.node.publish(monotonic())
        self._runtime.flush()

    def _apply(self, *, cordoned: bool) -> None:
        runtime, event = self._runtime, "cordoned" if cordoned else "uncordoned"
        runtime.router.cordon(cordoned, monotonic())
        runtime.journal.placement_changed = True
        log.info("edge %s is %s", runtime.config.name, event, extra=fields(event=event))
