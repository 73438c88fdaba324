"""These tests do without tests/conftest.py, which needs a browser and much else."""

import pytest

from tests.harness.programs import Programs


@pytest.fixture
def programs(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    with Programs(tmp_path) as running:
        yield running
