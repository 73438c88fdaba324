"""What backend.py is when it speaks gRPC: a grpcio server, whose methods are named as its paths.

A call's `query` header says how it is to behave, as a query does over HTTP.
"""

import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qsl

import grpc
from conduct import mood, record

SERVING, NOT_SERVING = b"\x08\x01", b"\x08\x02"


class Methods(grpc.GenericRpcHandler):
    def __init__(self, port):
        self.port = port

    def service(self, details):
        method = getattr(self, "on_" + details.method.rpartition("/")[2].lower(), None)
        query = dict(parse_qsl(dict(details.invocation_metadata).get("query", "")))
        return method and grpc.stream_stream_rpc_method_handler(
            lambda messages, context: method(messages, context, query)
        )

    def wait_for_gate(self, context, query):
        while "gate" in query and not os.path.exists(query["gate"]):
            if not context.is_active():
                record("closed")
                context.abort(grpc.StatusCode.CANCELLED, "")
            time.sleep(0.01)

    def on_echo(self, messages, context, query):
        size = sum(map(len, messages))
        record(query.get("mark", "request"))
        if mood() == "fail":
            context.abort(grpc.StatusCode.INTERNAL, "it is in a bad mood")
        self.wait_for_gate(context, query)
        time.sleep(float(query.get("seconds", 0)))
        seen = {"pid": os.getpid(), "port": self.port, "size": size}
        seen |= {"headers": context.invocation_metadata(), "seconds_left": context.time_remaining()}
        yield json.dumps(seen, default=bytes.hex).encode()

    def on_events(self, messages, context, query):
        yield b"data: first\n\n"
        self.wait_for_gate(context, query)
        if "die" in query:
            os._exit(9)
        yield b"data: last\n\n"

    def on_large(self, messages, context, query):
        yield bytes(int(query["mib"]) << 20)

    def on_mirror(self, messages, context, query):
        yield from messages

    def on_crash(self, messages, context, query):
        record("request")
        self.wait_for_gate(context, query)
        os._exit(7)

    def on_check(self, messages, context, query):
        yield NOT_SERVING if "--unready" in sys.argv or mood() == "fail" else SERVING


def serve(port):
    server = grpc.server(ThreadPoolExecutor(64), [Methods(port)])
    server.add_insecure_port(f"127.0.0.1:{port}")
    server.start()
    server.wait_for_termination()
