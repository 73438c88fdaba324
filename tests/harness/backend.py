"""A small server that can misbehave on request. It needs only the standard library.

python backend.py PORT [--delay SECONDS] [--ignore-term] [--flood] [--unready] [--events FILE]

It speaks what BACKEND_PROTOCOL names. To the agent its HTTP does as plain TCP too, and behind one
Wyoming event as Wyoming. See http_backend.py and grpc_backend.py.

With --mood FILE, it answers 500 while that file says `fail`, and nothing while it says `hang`.
With --locks PATH:N,... it takes one of N file locks at each path, or records that there was none.
"""

import fcntl
import os
import signal
import sys
import threading
import time
from contextlib import suppress

from conduct import PROTOCOL, grow_to, option, record


def take_a_lock(path, count):
    for number in range(int(count)):
        with suppress(BlockingIOError):
            own = os.open(f"{path}.{number}", os.O_CREAT | os.O_RDWR)
            return fcntl.flock(own, fcntl.LOCK_EX | fcntl.LOCK_NB)
    return record(f"over-{os.path.basename(path)}")


def flood():
    while True:
        os.write(1, b"a line that says nothing at all\n" * 1000 + b"x" * 100_000)


if __name__ == "__main__":
    record("started")
    for locks in filter(None, option("--locks", "").split(",")):
        take_a_lock(*locks.split(":"))
    if option("--megabytes"):
        grow_to(int(option("--megabytes")))
    if "--ignore-term" in sys.argv:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if "--flood" in sys.argv:
        threading.Thread(target=flood, daemon=True).start()
    time.sleep(float(option("--delay", 0)))
    while (gate := option("--gate")) and not os.path.exists(gate):
        time.sleep(0.01)
    sys.modules["ssl"] = None  # each server would import it, and it is started a thousand times
    if PROTOCOL == "grpc":
        import site

        site.main()
        from grpc_backend import serve
    else:
        from http_backend import serve
    serve(int(sys.argv[1]))
