"""Where an edge's configuration comes from: its file, the folders of its `models`, and flags."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from slotwise.config.absent import absent_programs
from slotwise.config.document import Document
from slotwise.config.edge import EdgeConfig, read_edge
from slotwise.errors import InputError

if TYPE_CHECKING:
    from slotwise_cli.models.discovery import Found


class Loaded(NamedTuple):
    config: EdgeConfig
    warnings: list[str]
    document: Document
    """As it was written."""
    found: "Found | None" = None


class EdgeSource(NamedTuple):
    file: Path | None
    """With none, the edge is `models: auto`."""
    folders: Sequence[Path] = ()
    server: Path | None = None
    """These two take the place of those in the file's `models`."""

    def document(self) -> Document:
        if self.file and self.file.is_dir():
            raise InputError(
                f"{self.file} is a folder; to serve its models, give --models {self.file}"
            )
        document = Document(self.file) if self.file else Document(Path("models"), "models: auto")
        given: dict[str, object] = {"server": _whole(self.server)} if self.server else {}
        if self.folders:
            given["folders"] = [os.path.abspath(each) for each in self.folders]
        if given or document.data.get("models", "") is None:
            own = document.data.get("models") or "auto"
            document.data["models"] = (own if isinstance(own, dict) else {"folders": own}) | given
        return document

    def load(self, before: Loaded | None = None, *, reads_file: bool = True) -> Loaded:
        """Reads the file and then its folders, or else only those. Raises InputError."""
        document = before.document if before and not reads_file else self.document()
        warnings, found = list[str](), None
        if "models" in document.data:
            from slotwise_cli.models.discovery import discover  # slow

            found = discover(document, warnings.append, before.found if before else None)
        config = read_edge(found.document if found else document, warnings.append)
        warnings += (f"{document.path}: {line}" for line in absent_programs(config))
        return Loaded(config, warnings, document, found)


def _whole(program: Path) -> str:
    """A bare name that is no file here is left for the PATH."""
    return os.path.abspath(program) if program.exists() or program.parent.parts else str(program)
