"""Random faults under load, and then a check that no request failed and no count was lost.

python -m tests.faults sqlite|etcd|peers [--seed N] [--seconds S | --faults N]

The seed fixes which faults come and the pauses between them, though not how they meet the traffic.
"""

import argparse
import random
import shutil
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tests.faults.peers import PeerStage
from tests.faults.stage import Stage
from tests.harness.etcd import Cluster
from tests.harness.programs import Programs


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("stage", choices=["sqlite", "etcd", "peers"])
    flags.add_argument("--seed", type=int, default=random.SystemRandom().randrange(10**6))
    flags.add_argument("--seconds", type=float, default=60)
    flags.add_argument("--faults", type=int, help="in place of --seconds")
    given, folder = flags.parse_args(), Path(tempfile.mkdtemp(prefix="slotwise-faults-"))
    print(f"{given.stage}, seed {given.seed}; the logs are in {folder}", flush=True)
    with ExitStack() as stack:
        cluster = stack.enter_context(Cluster(folder, 3)).wait() if given.stage == "etcd" else None
        programs, rng = stack.enter_context(Programs(folder)), random.Random(given.seed)
        stage = (
            PeerStage(programs, rng) if given.stage == "peers" else Stage(programs, cluster, rng)
        )
        stack.callback(stage.stop_load)
        began, count = time.monotonic(), 0
        while count < given.faults if given.faults else time.monotonic() < began + given.seconds:
            count += 1
            for step in stage.next_fault():
                print(f"{time.monotonic() - began:7.1f} s  {count:4}  {step}", flush=True)
        problems = stage.finish()
    print(f"{count} faults, {stage.summary()}", *problems, sep="\n")
    if not problems:
        shutil.rmtree(folder)
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
