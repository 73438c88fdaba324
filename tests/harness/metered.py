"""Services on a stand-in card, and what a live edge has measured of them."""

import subprocess
import sys
from pathlib import Path

from slotwise.config.values import MEGABYTE
from tests.harness import card as stand_in
from tests.harness.programs import backend, until

HOG = "import card, sys; print(card.take(sys.argv[1], int(sys.argv[2])), flush=True); input()"


class Card:
    def __init__(self, folder, megabytes=1000):
        self.folder, self.events, self._hogs = folder, folder / "events", []
        folder.mkdir()
        self.events.touch()
        (folder / "total").write_text(str(megabytes))
        self.meter = {"command": [sys.executable, "-S", stand_in.__file__, folder]}

    def service(self, megabytes, **keys):
        flags = ("--card", self.folder, "--megabytes", megabytes, "--events", self.events)
        return {"command": backend(*flags), **keys}

    def count(self, event):
        return self.events.read_text().count(event)

    def mood(self, text):
        (self.folder / "mood").write_text(text)

    def hog(self, megabytes):
        """Another program takes so much."""
        words = [sys.executable, "-S", "-c", HOG, self.folder, str(megabytes)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._hogs.append(subprocess.Popen(words, cwd=Path(stand_in.__file__).parent, **pipes))
        assert self._hogs[-1].stdout.readline() == b"True\n"

    def free(self):
        self.mood("")
        while self._hogs:
            self._hogs.pop().communicate(b"\n")


def memory(edge, name):
    rows = edge.agent.runtime.account.describe().services
    return next(each for each in rows if each.name == name)


def megabytes(edge, name, key):
    return getattr(memory(edge, name), f"{key}_bytes") // MEGABYTE


def placed(edge):
    return {each.spec.name for each in edge.agent.runtime.scheduler.ledger.placed}


async def measured(edge, *names):
    for name in names:
        await edge.get(name)
        await until(lambda name=name: not memory(edge, name).is_unmeasured)
