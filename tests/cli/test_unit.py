"""`slotwise unit`, read by systemd's own parser."""

import os
import shlex
import subprocess

from slotwise_cli.unit import SETTINGS
from tests.harness.programs import ROOT, need, run


def test_the_unit_runs_this_program_on_this_file_and_holds_no_secret(tmp_path):
    (file := tmp_path / 'a "b" 100% $HOME/edge.yaml').parent.mkdir()
    file.write_text("capacity: 1\nservices: {a: {command: 'true ${env.HF_TOKEN}'}}")
    env = {
        "PATH": os.environ["PATH"],
        "HF_TOKEN": "hush",
        "LLAMA_API_KEY": "hush",
        "SLOTWISE_API_KEYS": "hush-hush-hush",
    }
    done = run("unit", file.name, cwd=file.parent, env=env | {"HF_HOME": "/my 50% disk"})
    assert (
        "hush" not in done.stdout + done.stderr
        and "HF_TOKEN, LLAMA_API_KEY, SLOTWISE_API_KEYS" in done.stderr
    )
    assert "\nEnvironmentFile=/" in done.stdout

    (unit := tmp_path / "slotwise.service").write_text(done.stdout)
    words, env = [need("systemd-analyze"), "verify", unit], {"SYSTEMD_LOG_LEVEL": "debug"}
    read = subprocess.run(words, env=env, capture_output=True, text=True)
    assert read.returncode == 0 and f"{unit}:" not in read.stderr  # as it would name a bad line
    for line in (
        f"WorkingDirectory: {file.parent}",
        "Environment: HF_HOME=/my 50% disk",
        "OOMPolicy: continue",
    ):
        assert line in read.stdout
    start = read.stdout.partition("ExecStart:")[2].partition("Command Line: ")[2].splitlines()[0]
    *program, _, path = shlex.split(start.replace("\\$", "$"))
    assert path.replace("$$", "$") == str(file)
    assert subprocess.run([*program, "--version"], capture_output=True).returncode == 0


def test_the_unit_that_is_shipped_has_the_same_settings():
    shipped = (ROOT / "deploy/systemd/slotwise-agent.service").read_text()
    assert SETTINGS in shipped and "SupplementaryGroups=render video" in shipped
