import os
import subprocess
import sys

import pytest

from tests.harness.docker import docker, need_engine
from tests.harness.programs import missing
from tests.real.servers import LLAMA

del os.environ["SSL_CERT_FILE"]  # the SDKs refuse an empty one


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    """A folder of tiny models with random weights."""
    folder = tmp_path_factory.mktemp("models")
    subprocess.run(
        [sys.executable, LLAMA / "make_models.py", folder], check=True, capture_output=True
    )
    return folder


@pytest.fixture(scope="session")
def python_image():
    need_engine()
    name = "slotwise-stand-in-python"
    return name if docker("images", "-q", name) else missing("scripts/build-stand-ins to be run")
