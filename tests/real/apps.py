"""Small applications for uvicorn and gunicorn. As a script, a one-connection server."""

import asyncio
import os
import signal
import sys
import time
from http.server import BaseHTTPRequestHandler, HTTPServer


async def asgi(scope, receive, send):
    if scope["type"] == "websocket":
        await receive()
        await send({"type": "websocket.accept", "headers": [(b"set-cookie", b"seen=1")]})
        while (message := await receive())["type"] == "websocket.receive":
            if message.get("text") == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            elif message.get("text") == "bye":
                await send({"type": "websocket.close", "code": 4001, "reason": "so long"})
            else:
                await send(message | {"type": "websocket.send"})
        print("closed with", message["code"], flush=True)
    elif scope["type"] == "http":
        while (await receive()).get("more_body"):
            pass
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": b"first ", "more_body": True})
        if scope["path"] == "/die":
            await asyncio.sleep(0.2)
            os.kill(os.getpid(), signal.SIGKILL)
        await send({"type": "http.response.body", "body": b"last"})
        if scope["path"] == "/raise":
            await asyncio.sleep(0.002)
            raise RuntimeError("uvicorn now closes a connection that it had offered to keep")


def wsgi(environ, start_response):
    status = "413 Too Large" if int(environ.get("CONTENT_LENGTH") or 0) > 1000 else "200 OK"
    start_response(status, [("Content-Length", "2")])
    return [b"ok"]


class OneAtATime(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    timeout = 30

    def do_GET(self):
        self.send_response(200)
        if self.path == "/die":  # its answer would have ended at the close
            self.end_headers()
            self.wfile.write(b"first ")
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.05)
        self.send_header("Content-Length", "2")
        self.end_headers()
        self.wfile.write(b"ok")

    do_POST = do_GET


if __name__ == "__main__":
    HTTPServer(("127.0.0.1", int(sys.argv[1])), OneAtATime).serve_forever()
