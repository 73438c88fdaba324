"""The one way to read and write a file of the agent's state: JSON, with a format, whole or not."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from slotwise.errors import SlotwiseError

_FORMAT = 1
_DRAFT = ".new"


class StateError(SlotwiseError):
    """A file of the state folder could not be read, written or deleted. It is as it was."""


class Stored(BaseModel):
    format: int = _FORMAT


class _Header(BaseModel):
    format: int


_Stored = TypeVar("_Stored", bound=Stored)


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
