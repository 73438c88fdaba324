"""Runs simulations on all the cores, with one progress bar."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, MutableSequence, Sequence
from concurrent.futures import FIRST_EXCEPTION, BrokenExecutor, ProcessPoolExecutor, wait
from typing import Any, TypeVar

from slotwise.errors import SlotwiseError
from slotwise_cli.output import progress

_Result = TypeVar("_Result")
Job = Callable[[Callable[[float], None]], _Result]
"""It is given a function to tell what share of it is done."""

_LOOK_SECONDS = 0.2

# Workers are forked, so they have these without a trace's being pickled or a library imported anew.
_jobs: Sequence[Job[Any]] = ()
_shares: MutableSequence[float] = []


def run_all(jobs: Sequence[Job[_Result]], meanwhile: Callable[[], object] = int) -> list[_Result]:
    """Their results, in order. `meanwhile` is called here once they are under way."""
    workers = min(len(os.sched_getaffinity(0)), len(jobs)) or 1
    forks, others = multiprocessing.get_context("fork"), set(multiprocessing.active_children())
    shares = forks.RawArray("d", len(jobs))
    with ProcessPoolExecutor(workers, forks, _become_a_worker, (jobs, shares)) as pool:
        try:
            futures = [pool.submit(_work, number) for number in range(len(jobs))]
            with progress() as update:  # its thread must begin after the forks
                meanwhile()
                while (state := wait(futures, _LOOK_SECONDS, FIRST_EXCEPTION)).not_done:
                    for future in state.done:
                        future.result()
                    done = f"{len(state.done):,} of {len(jobs):,} runs done"
                    update(sum(shares) / len(jobs), done)
            return [future.result() for future in futures]
        except BrokenExecutor:
            raise SlotwiseError("a simulation was killed, perhaps for lack of memory") from None
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            raise


def _become_a_worker(jobs: Sequence[Job[Any]], shares: MutableSequence[float]) -> None:
    global _jobs, _shares
    _jobs, _shares = jobs, shares
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to act on
    threading.Thread(target=_end_with_the_parent, daemon=True).start()


def _end_with_the_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _work(number: int) -> Any:
    def report(share: float) -> None:
        _shares[number] = min(share, 1.0)

    result = _jobs[number](report)
    report(1.0)
    return result
