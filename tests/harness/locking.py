"""A server that holds a file lock for each of its devices, as a model holds a GPU's memory.

python locking.py PORT FOLDER DEVICES UNITS. It takes that many of the files DEVICE.N on each
device, or exits with 3. POST /sleep gives them up, and POST /wake_up takes them again.
"""

import fcntl
import json
import os
import sys
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

FOLDER, DEVICES, UNITS = Path(sys.argv[2]), sys.argv[3].split(","), int(sys.argv[4])
held = []


def take():
    with (FOLDER / "turn").open("w") as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)
        for number, device in enumerate(DEVICES, 1):
            for path in FOLDER.glob(f"{device}.*"):
                with suppress(BlockingIOError):
                    if len(held) < number * UNITS:
                        fcntl.flock(file := path.open(), fcntl.LOCK_EX | fcntl.LOCK_NB)
                        held.append(file)
    if len(held) < len(DEVICES) * UNITS:
        print("out of memory", flush=True)
        os._exit(3)


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        time.sleep(float(self.path.partition("seconds=")[2] or 0))
        self.send_response(200 if held else 500)
        body = json.dumps({"pid": os.getpid(), "devices": DEVICES}).encode()
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        if self.path == "/wake_up":
            take()
        while self.path.startswith("/sleep") and held:
            held.pop().close()
        self.send_response(204)
        self.end_headers()


take()
ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
