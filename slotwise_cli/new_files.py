"""Names for output that the user did not name, which must not replace anything."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


def new_file(usual: Path) -> Path:
    """Makes an empty file with the usual name, or with a number added to it. Raises OSError."""
    return _first_free(usual, lambda path: path.touch(exist_ok=False))


def new_folder(usual: Path) -> Path:
    """Makes an empty folder in the same way."""
    return _first_free(usual, Path.mkdir)


def _first_free(usual: Path, make: Callable[[Path], None]) -> Path:
    path, number = usual, 1
    while True:
        with suppress(FileExistsError):
            make(path)
            return path
        number += 1
        path = usual.with_stem(f"{usual.stem}-{number}")
