"""The state folder, where an agent keeps the little that must outlast it.

Each file is JSON with a format number, and is replaced whole or not at all.
"""

import hashlib
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import BaseModel, ValidationError

from slotwise.errors import SlotwiseError

log = logging.getLogger(__name__)

_FORMAT = 1
_DRAFT = ".new"


class StateError(SlotwiseError):
    """A file of the state folder could not be read, written or deleted. It is as it was."""


class Stored(BaseModel):
    format: int = _FORMAT


class OfEdge(Stored):
    edge: str


class _Header(BaseModel):
    format: int


_Stored = TypeVar("_Stored", bound=Stored)
_OfEdge = TypeVar("_OfEdge", bound=OfEdge)


def state_path(kind: str, edge: str) -> Path:
    own = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    shared = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(own or f"{shared}/slotwise", kind, file_name(edge))


def file_name(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:24]


def read_state(path: Path, kind: type[_Stored]) -> _Stored | None:
    """Reads a state file, or returns None if there is none. Raises StateError.

    A draft counts as none. So does an empty file, which a full disk made in an earlier release.
    """
    try:
        if path.suffix == _DRAFT or not (data := path.read_bytes()):
            return None
        if (found := _Header.model_validate_json(data).format) != _FORMAT:
            raise StateError(f"{path} has format {found}, and this release reads {_FORMAT}")
        return kind.model_validate_json(data)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise StateError(f"{path} cannot be read: {error.strerror}") from None
    except ValidationError as error:
        raise StateError(f"{path} is damaged: {error.errors()[0]['msg']}") from None


def write_state(path: Path, content: Stored) -> None:
    """Replaces a state file, and blocks until it is on the disk. Raises StateError."""
    draft = Path(f"{path}{_DRAFT}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w", encoding="utf-8") as file:
            print(content.model_dump_json(), file=file, flush=True)
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise _unwritable(path, error) from None
    _sync_folder(path.parent)


def delete_state(path: Path) -> None:
    """Deletes a state file. Raises StateError if the file is still there."""
    try:
        path.unlink()
    except OSError as error:
        if os.path.exists(path):
            raise _unwritable(path, error) from None
    _sync_folder(path.parent)


def _unwritable(path: Path, error: OSError) -> StateError:
    return StateError(f"{path}: {error.strerror}; STATE_DIRECTORY names another folder")


def _sync_folder(folder: Path) -> None:
    """Syncs a folder if its file system can. The change has been made in any case."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class KeptFile(Generic[_OfEdge]):
    """Keeps what an agent has learned, and could learn again.

    A file that cannot be read, such as a later release's, is never written over.
    """

    def __init__(self, kind: str, empty: _OfEdge) -> None:
        self._kind, self._path, self.content = kind, state_path(kind, empty.edge), empty
        self._is_ours, self._has_failed = True, False
        try:
            self.content = read_state(self._path, type(empty)) or empty
        except StateError as error:
            self._is_ours = False
            log.warning("%s are learned anew, and not kept until this is deleted: %s", kind, error)

    def update(self, **changes: object) -> bool:
        """Changes these fields of the content, and says whether it needs a `write`."""
        before, self.content = self.content, self.content.model_copy(update=changes)
        return self._is_ours and (self.content != before or self._has_failed)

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
