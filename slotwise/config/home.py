"""The folder from which a file's relative paths start."""

import os
from pathlib import Path
from typing import NamedTuple

_MOST_LINKS = 40


class Home(NamedTuple):
    file: Path
    folder: Path

    @classmethod
    def of(cls, file: Path) -> "Home":
        """Follows links to the file, but not links to folders, which an update may repoint."""
        target = file = file.absolute()
        for _ in range(_MOST_LINKS):
            if not target.is_symlink():
                break
            target = target.parent / os.readlink(target)
        moves_up = ".." in target.parts  # only the disk can tell where that leads
        return cls(file, target.parent.resolve() if moves_up else target.parent)

    def relative(self, path: Path) -> Path:
        return path.relative_to(self.folder) if path.is_relative_to(self.folder) else path

    def today(self, path: Path) -> Path:
        """Where a path of this file's leads now, when the file's own link may have been moved."""
        return Path(os.path.realpath(Home.of(self.file).folder / self.relative(path)))
