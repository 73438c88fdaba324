"""The most CPU that one pass of the agent's loop takes, while it translates a request of Ollama's.

It is measured as in `bodies.py`. The service speaks OpenAI's API, and answers at once.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from benchmarks.bodies import longest_pass
from benchmarks.figures import Figure
from benchmarks.ports import free_port
from edge_agent.agent import run_agent
from slotwise.config.edge import EdgeConfig
from slotwise.config.values import Address
from slotwise.daemon.logs import configure_logs
from slotwise.wire.channels import Identity
from slotwise_cli.lifetime import run

_LARGE = 20_000_000


class _Service(BaseHTTPRequestHandler):
    def log_message(self, *_: object) -> None:
        pass

    def do_GET(self) -> None:
        self._reply({"data": []})

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        vectors = [{"index": n, "embedding": [0.1234567890123456] * 1000} for n in range(1000)]
        chat = {"choices": [{"message": {"content": "Hello"}}]}
        self._reply({"data": vectors} if self.path.endswith("embeddings") else chat)

    def _reply(self, document: object) -> None:
        self.send_response(200)
        self.send_header("Content-Length", str(len(body := json.dumps(document).encode())))
        self.end_headers()
        self.wfile.write(body)


def _bodies() -> Iterator[tuple[str, str, dict[str, object]]]:
    short = {"role": "user", "content": 'a "b"'}
    yield "20 MB of text", "generate", {"prompt": "é" * (_LARGE // 6)}
    yield "an image of 20 MB", "chat", {"messages": [short | {"images": ["A" * _LARGE]}]}
    yield "20 MB of short messages", "chat", {"messages": [short] * (_LARGE // 40)}
    yield "the most that the loop translates itself", "chat", {"messages": [short] * 1600}
    yield "a prompt whose context has a megabyte", "generate", {"prompt": "a" * 1_000_000}
    yield "an answer of 20 MB", "embed", {"input": ["a"] * 1000}


async def _measure(file: Path) -> list[Figure]:
    service = {"command": [sys.executable, "-m", __name__, "${PORT}"], "pinned": True}
    keys = {"capacity": 1, "listen": "127.0.0.1:0", "admin": "127.0.0.1:0"}
    config, figures = EdgeConfig.model_validate(keys | {"services": {"a": service}}), []
    async with run_agent(config, [Address("127.0.0.1", free_port())], Identity()) as agent:
        for name, route, body in _bodies():
            file.write_text(json.dumps({"model": "a", "stream": False} | body))
            url, header = f"http://{agent.address}/api/{route}", "Content-Type: application/json"
            passes = [await longest_pass(url, file, header) for _ in range(3)]
            figures.append(Figure(f"{name}, ms", 1000 * max(passes), at_most=50))
        agent.hurry.set()
    return figures


def measure() -> list[Figure]:
    configure_logs("text", "critical")
    with tempfile.TemporaryDirectory() as folder:
        return run(_measure(Path(folder, "body")))


if __name__ == "__main__":
    ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), _Service).serve_forever()
