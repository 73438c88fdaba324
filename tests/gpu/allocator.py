"""allocator.py PORT MEGABYTES: a server that holds so much on a CUDA card, by PyTorch.

A GET of /N makes it hold N megabytes. If the card has no room, it says so and answers 500.
"""

import sys
import traceback
from http.server import BaseHTTPRequestHandler, HTTPServer

import torch

held = []


def hold(megabytes):
    held.clear()
    torch.cuda.empty_cache()
    held.append(torch.ones(megabytes * 10**6, dtype=torch.uint8, device="cuda"))
    torch.cuda.synchronize()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status = 200
        try:
            if self.path[1:]:
                hold(int(self.path[1:]))
        except torch.cuda.OutOfMemoryError:
            traceback.print_exc()
            status = 500
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()


hold(int(sys.argv[2]))
HTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
