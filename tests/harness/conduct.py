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


def try_to_grow(megabytes):
    """On the stand-in that --card names, or else in RAM."""
    if folder := option("--card"):
        import card

        if not card.take(folder, megabytes):
            record("lacked")
            print("CUDA error: out of memory", flush=True)
            return False
    else:
        BALLAST[:] = [b"x" * megabytes * 10**6]
    return True


def grow_to(megabytes):
    if not try_to_grow(megabytes):
        os._exit(1)
