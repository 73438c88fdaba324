"""Random exchanges, drawn from a seed. As a script, a server that plays its half of them.

python scripted.py PORT FOLDER. What h11 made of each request is saved in the folder.
"""

import pickle
import random
import socket
import socketserver
import sys
import time
from contextlib import suppress
from pathlib import Path

import h11

SIZES = [0, 1, 17, 4096, 65536, 70_000, 400_000]


def headers(rng):
    values = [b"", b"1", b"a, b", b"caf\xe9", b'"q\\"', b"x" * 5000]
    names = [b"X-One", b"x-one", b"X-Two", b"Set-Cookie", b"Cookie", b"Content-Type"]
    return [(rng.choice(names), rng.choice(values)) for _ in range(rng.randrange(5))]


def split(rng, data, most=4):
    cuts = sorted(rng.randrange(min(len(data), rng.choice([200, 10**6])) + 1) for _ in range(most))
    return [piece for a, b in zip([0, *cuts], [*cuts, None], strict=True) if (piece := data[a:b])]


def message(rng, first_line, fields, body, framing, trailers=b""):
    if framing == "chunked":
        fields = [*fields, (rng.choice([b"Transfer-Encoding", b"transfer-encoding"]), b"chunked")]
        sizes = rng.choice([b"%x", b"%X", b"0%x", b"%x;name=value"])
        body = b"".join(sizes % len(p) + b"\r\n%b\r\n" % p for p in split(rng, body))
        body += b"0\r\n%b\r\n" % trailers
    elif framing == "length":
        fields = [*fields, (b"Content-Length", b"%d" % len(body))]
    return b"%b\r\n%b\r\n" % (first_line, b"".join(b"%b: %b\r\n" % f for f in fields)), body


class Script:
    """Only the last exchange on a connection may be odd in a way that ends it."""

    def __init__(self, seed, last):
        self.rng = rng = random.Random(seed)
        oddities = ["", "", "old client", "old server", "cut request", "cut answer", "to close"]
        self.oddity = rng.choice([*oddities, "upgrade", "no upgrade"]) if last else ""
        self.name = f"{seed}-{int(last)}"
        self.method = rng.choice([b"GET", b"GET", b"HEAD", b"POST", b"POST", b"PUT", b"DELETE"])
        if "upgrade" in self.oddity:
            self.method = b"GET"

    def request(self, prefix, run):
        rng = random.Random(f"{self.name} request")
        old, fields = (
            self.oddity == "old client",
            [(b"Host", b"localhost"), (b"Run", run), *headers(rng)],
        )
        body, framing = b"", ""
        if "upgrade" in self.oddity:
            fields += [(b"Connection", b"Upgrade"), (b"Upgrade", b"echo")]
        elif rng.random() < (0.9 if self.method in (b"POST", b"PUT") else 0.1):
            body = rng.randbytes(rng.choice(SIZES))
            framing = "length" if old else rng.choice(["length", "chunked"])
            if rng.random() < 0.2 and not old:
                fields += [(b"Connection", b"Upgrade"), (b"Upgrade", b"h2c")]
        target = b"%b/%b?%b" % (prefix, self.name.encode(), rng.choice([b"", b"a=%2F+&b=%zz"]))
        line = b"%b %b HTTP/1.%d" % (self.method, target, not old)
        data = b"".join(message(rng, line, fields, body, framing))
        return data[: -rng.randint(1, len(body) + 4)] if self.oddity == "cut request" else data

    def answer(self):
        rng = random.Random(f"{self.name} answer")
        modern, fields = not self.oddity.startswith("old"), headers(rng)
        body = rng.randbytes(rng.choice(SIZES))
        if self.oddity == "upgrade":
            fields += [(b"Connection", b"upgrade"), (b"Upgrade", b"echo")]
            return b"".join(message(rng, b"HTTP/1.1 101 Switching", fields, body, ""))
        status = rng.choice([200, 200, 200, 204, 304, 404, 500])
        framing = rng.choice(["length", "chunked" if modern else ""])
        if self.oddity == "to close" or status == 204:
            framing = ""
        line = b"HTTP/1.%d %d %b" % (self.oddity != "old server", status, rng.choice([b"", b"A b"]))
        head, body = message(rng, line, fields, body, framing, rng.choice([b"", b"Sum: 1\r\n"]))
        data = head + body * (status not in (204, 304) and self.method != b"HEAD")
        if self.oddity == "cut answer":
            return data[: rng.randrange(len(data))]
        hints = modern and rng.random() < 0.2
        return b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" * hints + data


class Player(socketserver.BaseRequestHandler):
    def handle(self):
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError, h11.RemoteProtocolError):
            unread = b""
            while (unread := self.play(unread)) is not None:
                pass

    def play(self, unread):
        judge, head, body = h11.Connection(h11.SERVER, 10**6), None, b""
        if unread:
            judge.receive_data(unread)
        while not isinstance(event := judge.next_event(), h11.EndOfMessage):
            if event is h11.NEED_DATA:
                judge.receive_data(self.request.recv(65536))
            elif isinstance(event, h11.Request):
                head = event
            elif isinstance(event, h11.Data):
                body += event.data
            else:
                return None
        seed, last = map(int, head.target[1:].partition(b"?")[0].split(b"-"))
        script, seen = (
            Script(seed, last),
            (head.method, head.target, head.headers.raw_items(), body),
        )
        with Path(sys.argv[2], f"{script.name}-{dict(head.headers)[b'run'].decode()}").open(
            "xb"
        ) as f:
            pickle.dump(seen, f)
        for piece in split(script.rng, script.answer()):
            self.request.sendall(piece)
            time.sleep(0.0005)  # so that the pieces are seldom merged
        if script.oddity == "upgrade":
            self.request.sendall(judge.trailing_data[0])
            while piece := self.request.recv(65536):
                self.request.sendall(piece)
            self.request.sendall(b"after the client's end")
        return None if last else judge.trailing_data[0]


if __name__ == "__main__":
    socketserver.ThreadingTCPServer.request_queue_size = 64
    socketserver.ThreadingTCPServer(("127.0.0.1", int(sys.argv[1])), Player).serve_forever()
