"""Plots, in one style. matplotlib is optional."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REMEDY = "plots need: pip install 'slotwise[plot]'"

_STYLES = {
    "ucb-whittle": ("#0072b2", "-"),
    "q-whittle": ("#009e73", "-"),
    "whittle": ("#000000", ":"),
    "lru": ("#d55e00", "--"),
    "longest-queue": ("#cc79a7", ":"),
    "greedy-dual": ("#e69f00", "-."),
    "epsilon-greedy": ("#d55e00", "--"),
    "printed-ucb": ("#cc79a7", "-."),
}


def available() -> bool:
    return find_spec("matplotlib") is not None


def load() -> None:
    """The imports take as long as a plot does, so they can be done while others work."""
    for module in ("figure", "backends.backend_agg"):
        import_module(f"matplotlib.{module}")
    import_module("PIL.Image").preinit()


def style(policy: str) -> dict[str, Any]:
    colour, line = _STYLES[policy]
    return {"color": colour, "linestyle": line, "label": policy}


@contextmanager
def figure(path: Path, panels: int = 1, *, quick: bool = False) -> Iterator[list["Axes"]]:
    """Gives panels side by side, and saves them at the end of the block.

    Fitting the margins to the labels takes as long as drawing, so a `quick` one has fixed margins.
    """
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(1.2 + 4.4 * panels, 3.8), layout=None if quick else "constrained")
    if quick:
        canvas.subplots_adjust(left=0.08, right=0.985, bottom=0.13, top=0.97, wspace=0.22)
    row = list(canvas.subplots(1, panels, squeeze=False)[0])
    for axes in row:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    yield row
    canvas.savefig(path, dpi=110)
