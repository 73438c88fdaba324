import os
import signal
from functools import partial

import pytest

from slotwise.errors import InputError, SlotwiseError
from slotwise_cli.parallel import run_all
from tests.harness.programs import ROOT, run_json

WHAT_IF = ("simulate", "--trace", ROOT / "examples/planning/requests.csv", "--start-time=20s")
SEVERAL_CORES = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")


@SEVERAL_CORES
def test_a_what_if_gives_the_same_results_on_one_core_as_on_all():
    flags = (*WHAT_IF, "--capacity=2", "--runs=2", "--policy=ucb-whittle,lru")
    one = partial(os.sched_setaffinity, 0, {min(os.sched_getaffinity(0))})
    assert run_json(*flags) == run_json(*flags, preexec_fn=one)


@SEVERAL_CORES
def test_an_error_or_a_death_in_one_run_ends_them_all():
    def forever(_):
        signal.pause()

    def refuse(_):
        raise InputError("the cause")

    with pytest.raises(InputError, match="the cause"):
        run_all([forever, refuse])
    with pytest.raises(SlotwiseError, match="was killed"):
        run_all([forever, lambda _: os.kill(os.getpid(), signal.SIGKILL)])
