"""What backend.py is unless it speaks gRPC. Each path is a way to behave."""

import gzip
import hashlib
import json
import os
import select
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

from conduct import PROTOCOL, grow_to, mood, option, record, try_to_grow


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        while PROTOCOL == "wyoming" and b'"describe"' in self.rfile.readline():
            record("described")
            data = json.dumps({"tts": [{"name": option("--voice", "é" * 40_000)}]}).encode()
            self.wfile.write(b'{"type": "info", "data_length": %d}\n%b' % (len(data), data))
        super().handle()

    def handle_any(self):
        path, _, query = self.path.partition("?")
        self.query = dict(parse_qsl(query))
        getattr(self, "on_" + path.strip("/").replace("/", "_"), self.on_echo)()

    do_GET = do_HEAD = do_POST = do_PUT = handle_any

    def pieces(self):
        if self.headers.get("Transfer-Encoding") == "chunked":
            while size := int(self.rfile.readline(), 16):
                yield self.rfile.read(size)
                self.rfile.readline()
            self.rfile.readline()
        left = int(self.headers.get("Content-Length", 0))
        while left and (piece := self.rfile.read(min(left, 1 << 20))):
            left -= len(piece)
            yield piece

    def head(self, status, headers):
        self.send_response(status)
        for name, value in headers:
            self.send_header(name, str(value))
        self.end_headers()

    def reply(self, body, status=200, headers=()):
        self.head(status, [("Content-Length", len(body)), *headers])
        if self.command != "HEAD":
            self.wfile.write(body)

    def stream(self, pieces):
        self.head(200, [("Content-Type", "text/event-stream"), ("Transfer-Encoding", "chunked")])
        for piece in pieces:
            self.wfile.write(b"%x\r\n%s\r\n" % (len(piece), piece))
        self.wfile.write(b"0\r\n\r\n")

    def wait_for_gate(self):
        """Holds the request until the test makes the file, or the client leaves."""
        while "gate" in self.query and not os.path.exists(self.query["gate"]):
            if select.select([self.connection], [], [], 0.01)[0]:
                record("closed")
                raise ConnectionError

    def on_echo(self):
        digest, size = hashlib.sha256(), 0
        for piece in self.pieces():
            digest.update(piece)
            size += len(piece)
            time.sleep(float(self.query.get("lag", 0)))
        record(self.query.get("mark", "request"))
        while mood() == "hang":
            if select.select([self.connection], [], [], 0.01)[0]:
                raise ConnectionError
        if mood() == "fail" or "poison" in self.query:
            self.reply(b"{}", 500)
            return
        if "allocate" in self.query and not try_to_grow(int(self.query["allocate"])):
            self.reply(b"{}", 500)
            return
        if "megabytes" in self.query:
            grow_to(int(self.query["megabytes"]))
        self.wait_for_gate()
        time.sleep(float(self.query.get("seconds", 0)))
        seen = {"pid": os.getpid(), "port": self.server.server_port, "path": self.path}
        seen |= {"headers": self.headers.items(), "size": size, "sha256": digest.hexdigest()}
        seen |= {"cwd": os.getcwd(), "env": dict(os.environ) if "env" in self.query else None}
        self.reply(json.dumps(seen).encode(), headers=[("Content-Type", "application/json")])

    def on_keyed(self):
        self.reply(b"", 200 if self.headers.get("Authorization") == "Bearer own" else 401)

    def on_ready(self):
        self.reply(b"", 503 if "--unready" in sys.argv else 200)

    def on_events(self):
        def events():
            b"".join(self.pieces())
            yield b"data: first\n\n"
            self.wait_for_gate()
            if "die" in self.query:
                os._exit(9)
            if "only" not in self.query:
                yield b"data: last\n\n"
            if "endless" in self.query:
                self.rfile.read(1)

        self.stream(events())

    def on_crash(self):
        record("request")
        self.wait_for_gate()
        os._exit(7)

    def on_drop(self):
        record("dropped")
        self.close_connection = True

    def on_odd(self):
        headers = [("Content-Encoding", "gzip"), ("Set-Cookie", "a=1"), ("Set-Cookie", "b=2")]
        headers += [("Location", "/elsewhere"), ("Connection", "X-Private"), ("X-Private", "1")]
        self.reply(gzip.compress(b"hello" * 100, mtime=0), 302, headers)

    def on_raw(self):
        self.wfile.write(bytes.fromhex(self.query["hex"]))
        self.close_connection = True

    def on_tunnel(self):
        self.head(101, [("Connection", "Upgrade"), ("Upgrade", "echo")])
        while piece := self.rfile.read1(65536):
            self.wait_for_gate()
            self.wfile.write(piece)
        self.close_connection = True

    def on_refuse(self):
        self.reply(b"too large", 413)
        time.sleep(0.5)
        self.close_connection = True

    def on_large(self):
        count = int(self.query["mib"])
        self.head(200, [("Content-Length", count << 20)])
        for _ in range(count):
            self.wfile.write(bytes(1 << 20))
        self.close_connection |= "close" in self.query

    def on_api_version(self):
        self.reply(b'{"version": "1"}', 200 if "--ollama" in sys.argv else 404)

    def on_v1_models(self):
        entry = {
            "id": "/secret/a.gguf",
            "root": "/secret",
            "max_model_len": int(option("--ctx", 0)),
        }
        entry["meta"] = {"n_params": 7, "file": "/secret/a.gguf", "name": "secret.gguf"}
        self.reply(json.dumps({"data": [entry] * ("--ctx" in sys.argv)}).encode())

    def on_v1_completions(self):
        """It answers with the body that it was sent, in the way that its query asks for."""
        body, headers = b"".join(self.pieces()), [("X-Path", self.path)]
        self.wait_for_gate()
        time.sleep(float(self.query.get("seconds", 0)))
        if "gzip" in self.query:
            body, headers = gzip.compress(body), [("Content-Encoding", "gzip")]
        self.reply(body, int(self.query.get("status", 200)), headers)

    def on_v1_messages(self):
        def events():
            yield b'event: ping\ndata: {"type": "ping"}\n\nevent: ping\ndata: {"ty'
            os._exit(9)

        b"".join(self.pieces())
        self.stream(events())

    def on_v1_chat_completions(self):
        model = json.loads(b"".join(self.pieces()))["model"]
        chunk = {"id": "1", "object": "chat.completion.chunk", "created": 0, "model": model}
        words = [{"index": 0, "delta": {"content": word}} for word in ("I am ", model)]
        words[-1]["finish_reason"] = "stop"
        lines = [*(json.dumps(chunk | {"choices": [word]}) for word in words), "[DONE]"]
        self.stream(f"data: {line}\n\n".encode() for line in lines)


class Server(ThreadingHTTPServer):
    request_queue_size = 1024

    def handle_error(self, *_):
        pass


def serve(port):
    Server((option("--host", "127.0.0.1"), port), Handler).serve_forever()
