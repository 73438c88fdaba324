"""Runs a shell script in a network namespace with no route out, since Ollama may call home."""

import os
import subprocess
import sys
from pathlib import Path

from tests.harness.programs import need


def offline(script, folder, **env):
    """`folder` is its working folder and its home. Returns what it prints."""
    programs = (need("ollama"), need("ip"), sys.executable)
    path = ":".join([*(str(Path(each).parent) for each in programs), os.environ["PATH"]])
    words = ["unshare", "--map-root-user", "--net", "sh", "-ec", f"ip link set lo up\n{script}"]
    env = {"HOME": str(folder), "PATH": path, **env}
    done = subprocess.run(
        words,
        cwd=folder,
        env=env,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
