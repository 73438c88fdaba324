"""A model that has been found, and what its header says that it is for."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from slotwise.errors import InputError
from slotwise.weights.header import Header, parts_of, read_header

Say = Callable[[str], object]
"""Is given a line for each thing that is left out or cut."""

_RANK_POOLING, _LAST_POOLING = 4, 3


class Model(NamedTuple):
    name: str
    path: Path
    """Of its first part."""
    header: Header
    projector: Path | None = None
    adapters: tuple[Path, ...] = ()
    aliases: tuple[str, ...] = ()
    context: int = 0
    """The tokens that its maker asks for, if any."""
    flags: tuple[str, ...] = ()
    keys: Mapping[str, Any] = {}
    """Further keys of its service."""

    @property
    def files(self) -> list[Path]:
        return [*parts_of(self.path), *filter(None, [self.projector]), *self.adapters]

    @property
    def pools(self) -> bool:
        return bool(self.header.of_model("pooling_type"))

    @property
    def job(self) -> Literal["generate", "embed", "rerank"]:
        ranks = not self.header.tensors.keys().isdisjoint(("cls.weight", "cls.output.weight"))
        if ranks or self.header.of_model("pooling_type") == _RANK_POOLING:
            return "rerank"
        return "embed" if self.pools or self.header.is_encoder else "generate"

    @property
    def needs_one_batch(self) -> bool:
        """Whether llama-server must take each input whole."""
        pools_last = self.header.of_model("pooling_type") == _LAST_POOLING
        return self.job == "rerank" or (self.job == "embed" and not pools_last)


def is_projector(header: Header) -> bool:
    return header.architecture == "clip"


def checked_header(path: Path) -> Header:
    """Of a model or a projector. Raises InputError or OSError."""
    if "${" in str(path) or not str(path).isprintable():
        raise InputError("its path cannot be written in an edge file")
    if not path.is_file():
        raise InputError("it is not a file, or is a link that leads nowhere")
    if missing := next((part for part in parts_of(path) if not part.exists()), None):
        raise InputError(f"its part {missing.name} is missing")
    header = read_header(path)
    if not (is_projector(header) or "tokenizer.ggml.model" in header.keys):
        raise InputError("it has no tokenizer, so llama-server cannot serve it by itself")
    return header


def left_out(what: object, error: Exception | str) -> str:
    return f"{what} is left out: {getattr(error, 'strerror', None) or error}"
