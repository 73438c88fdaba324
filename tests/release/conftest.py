import io
import os
import subprocess
import tarfile

import pytest

from tests.harness.programs import ROOT, need

RELEASES = [
    "e55d043",
    "ce5108a",
]


class Tree:
    """A checkout. Give `options` to whatever starts a program, and it is that checkout's."""

    def __init__(self, root):
        self.root = root
        self.options = {"env": os.environ | {"PYTHONPATH": str(root), "PYTHONSAFEPATH": "1"}}


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    archive = subprocess.run([need("git"), "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs the release {request.param}, which this clone's history lacks")
    root = tmp_path_factory.mktemp(request.param)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(root)
    return Tree(root)


@pytest.fixture(scope="session")
def today():
    return Tree(ROOT)
