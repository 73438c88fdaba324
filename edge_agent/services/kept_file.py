"""A JSON file in the state folder, for what an agent has learned and could learn again."""

import logging
from typing import Generic, TypeVar

from edge_agent.services.state_file import StateError, Stored, read_state, write_state
from edge_agent.services.state_folder import state_path

log = logging.getLogger(__name__)


class Content(Stored):
    edge: str


_Content = TypeVar("_Content", bound=Content)


class KeptFile(Generic[_Content]):
    """A file that cannot be read, such as a later release's, is never written over."""

    def __init__(self, kind: str, empty: _Content) -> None:
        self._kind, self._path, self.content = kind, state_path(kind, empty.edge), empty
        self._is_ours, self._has_failed = True, False
        try:
            self.content = read_state(self._path, type(empty)) or empty
        except StateError as error:
            self._is_ours = False
            log.warning("%s are learned anew, and not kept until this is deleted: %s", kind, error)

    def update(self, content: _Content) -> bool:
        """Replaces the content, and says whether it needs a `write`."""
        before, self.content = self.content, content
        return self._is_ours and (content != before or self._has_failed)

    def write(self) -> None:
        """Blocks until the content is on the disk. A failure is logged once."""
        try:
            write_state(self._path, self.content)
        except StateError as error:
            if not self._has_failed:
                log.warning("%s will not outlast a restart: %s", self._kind, error)
            self._has_failed = True
        else:
            self._has_failed = False
