"""Names for output that the user did not name, which must not replace anything."""

from contextlib import suppress
from pathlib import Path


def make_new(usual: Path) -> Path:
    """Makes an empty file, or a folder if the name has no suffix. Raises OSError.

    If the usual name is taken, a number is added to it.
    """
    path, number = usual, 1
    while True:
        with suppress(FileExistsError):
            path.touch(exist_ok=False) if path.suffix else path.mkdir()
            return path
        number += 1
        path = usual.with_stem(f"{usual.stem}-{number}")
