"""A JSON file in the state folder, for what an agent has learned and could learn again."""

import json
import logging
import os
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import BaseModel

from edge_agent.services.state_folder import state_path

log = logging.getLogger(__name__)


class Content(BaseModel):
    format: int
    edge: str


_Content = TypeVar("_Content", bound=Content)


class KeptFile(Generic[_Content]):
    """One that cannot be read, such as a later release's, is left as it is."""

    def __init__(self, kind: str, empty: _Content) -> None:
        self._kind, self._path, self.content = kind, state_path(kind, empty.edge), empty
        self._is_ours, self._has_failed = True, False
        try:
            stored = json.loads(self._path.read_bytes())
            if isinstance(stored, dict) and (found := stored.get("format")) != empty.format:
                raise ValueError(f"its format is {found!r}, and this release reads {empty.format}")
            self.content = empty.model_validate(stored)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError) as error:
            self._is_ours, why = False, str(error).partition("\n")[0]
            message = "%s are learned anew, and not kept until %s is deleted: %s"
            log.warning(message, kind, self._path, why)

    def update(self, content: _Content) -> bool:
        """Whether there is news to `write`."""
        before, self.content = self.content, content
        return self._is_ours and (content != before or self._has_failed)

    def write(self) -> None:
        """It blocks."""
        draft = Path(f"{self._path}.new")
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("w", encoding="utf-8") as file:
                print(self.content.model_dump_json(), file=file, flush=True)
                os.fsync(file.fileno())
            draft.replace(self._path)
        except OSError as error:
            if not self._has_failed:
                message = "%s will not outlast a restart: %s; STATE_DIRECTORY names a folder"
                log.warning(message, self._kind, error)
            self._has_failed = True
        else:
            self._has_failed = False
