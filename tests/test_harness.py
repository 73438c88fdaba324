import subprocess
import sys

from benchmarks.ports import free_port
from tests.harness.programs import ROOT


def test_no_port_is_given_twice_though_nothing_listens_on_it_yet():
    ours = [free_port() for _ in range(100)]
    draw = "from benchmarks.ports import free_port; print(*(free_port() for _ in range(900)))"
    theirs = subprocess.check_output([sys.executable, "-c", draw], cwd=ROOT).split()
    assert len({*ours, *map(int, theirs)}) == 1000
