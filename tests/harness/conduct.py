"""What backend.py does in any protocol, as its flags say."""

import os
import sys

PROTOCOL = os.environ.get("BACKEND_PROTOCOL")
BALLAST = []


def option(name, default=None):
    return sys.argv[sys.argv.index(name) + 1] if name in sys.argv else default


def record(event):
    if path := option("--events"):
        with open(path, "a") as file:
            file.write(f"{event} {os.getpid()}\n")


def mood():
    if (path := option("--mood")) is None or not os.path.exists(path):
        return ""
    with open(path) as file:
        return file.read()


def grow_to(megabytes):
    """On the stand-in that --card names, or else in RAM."""
    if folder := option("--card"):
        import card

        if not card.take(folder, megabytes):
            record("lacked")
            print("CUDA error: out of memory", flush=True)
            os._exit(1)
    else:
        BALLAST[:] = [b"x" * megabytes * 10**6]
