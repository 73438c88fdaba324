import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.harness.programs import ROOT, need
from tests.release.changes import RELEASES


class Tree:
    """A checkout. Give `options` to whatever starts a program, and it is that checkout's."""

    def __init__(self, name, root):
        self.name, self.root = name, root

    @property
    def options(self):
        """They are made anew for each use, since each test has a state folder of its own."""
        return {"env": os.environ | {"PYTHONPATH": str(self.root), "PYTHONSAFEPATH": "1"}}

    @property
    def manual(self):
        """The text of each page, by its path."""
        pages = [self.root / "README.md", *sorted(self.root.glob("docs/**/*.md"))]
        return {str(page.relative_to(self.root)): page.read_text() for page in pages}

    def report(self, script, *arguments):
        """What one of this folder's scripts finds when it imports this checkout's code."""
        command = [sys.executable, Path(__file__).with_name(script), *arguments]
        output = json.loads(subprocess.check_output(command, **self.options))
        assert Path(output["file"]).is_relative_to(self.root)
        return output["found"]


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    archive = subprocess.run([need("git"), "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs the release {request.param}, which this clone's history lacks")
    root = tmp_path_factory.mktemp(request.param)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(root)
    return Tree(request.param, root)


@pytest.fixture(scope="session")
def today():
    return Tree("today", ROOT)
