"""Results on stdout; progress and notes on stderr. Users' text is never read as markup."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

_PLAIN_EVERY = 3.0  # seconds between lines of progress, where there is no terminal


def console(*, stderr: bool = False) -> Console:
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 400
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    if isinstance(value, int):
        return f"{value:,}"
    return "-" if value is None else str(value)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for at, heading in enumerate(headings):
        words = any(isinstance(value := row[at], str) and "±" not in value for row in rows)
        table.add_column(heading, justify="left" if words else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(cell, row))
    console().print(table)


@contextmanager
def progress() -> Iterator[Callable[[float, str], None]]:
    """Gives a function to call with the share that is done and a few words."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def say(share: float, text: str) -> None:
            nonlocal last
            if time.monotonic() > last + _PLAIN_EVERY:
                last = time.monotonic()
                note(f"{min(share, 1):4.0%}  {text}")

        yield say
        return
    text = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(20), TaskProgressColumn(), TimeElapsedColumn(), text)
    with Progress(
        *columns, console=console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda share, words: bar.update(task, completed=min(share, 0.999), description=words)


def make_new(usual: Path) -> Path:
    """Makes an empty file, or a folder if the name has no suffix. Raises OSError.

    It replaces nothing: if the usual name is taken, a number is added to it.
    """
    path, number = usual, 1
    while True:
        with suppress(FileExistsError):
            path.touch(exist_ok=False) if path.suffix else path.mkdir()
            return path
        number += 1
        path = usual.with_stem(f"{usual.stem}-{number}")
