"""The workloads' server: server.py http|grpc|tcp [SECONDS TO LOAD] [deaf]

Each answer names its pod. A `deaf` one ignores SIGTERM.
"""

import os
import signal
import socket
import socketserver
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qsl

PORT, POD = 8000, socket.gethostname().encode()
protocol, loaded_at = sys.argv[1], time.monotonic() + float(sys.argv[2])


class Http(socketserver.StreamRequestHandler):
    def handle(self):
        line = self.rfile.readline().decode()
        while self.rfile.readline().strip():
            pass
        if not line:
            return
        query = dict(parse_qsl(line.split()[1].partition("?")[2]))
        status = b"200 OK" if time.monotonic() > loaded_at else b"503 Loading"
        if "say" in query:
            print(query["say"], flush=True)
        hoard = [b"x" * 2**20 for _ in range(int(query.get("mib", 0)))]
        time.sleep(float(query.get("seconds", 0)))
        head = b"HTTP/1.1 %b\r\nConnection: close\r\nContent-Length: %d\r\n\r\n"
        self.wfile.write(head % (status, len(POD)) + POD)
        del hoard


class Tcp(socketserver.StreamRequestHandler):
    def handle(self):
        for _ in self.rfile:
            self.wfile.write(POD + b"\n")


signal.signal(signal.SIGTERM, signal.SIG_IGN if "deaf" in sys.argv else lambda *_: os._exit(0))
print("listening", flush=True)
if protocol == "grpc":
    import grpc

    methods = {"Name": grpc.unary_unary_rpc_method_handler(lambda *_: POD)}
    server = grpc.server(
        ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("t.Pod", methods)]
    )
    server.add_insecure_port(f"0.0.0.0:{PORT}")
    server.start()
    server.wait_for_termination()
socketserver.ThreadingTCPServer.request_queue_size = 128
socketserver.ThreadingTCPServer.allow_reuse_address = True
socketserver.ThreadingTCPServer(("", PORT), Http if protocol == "http" else Tcp).serve_forever()
