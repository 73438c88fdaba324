"""The agent's own requests to a service."""

import asyncio
from collections.abc import Mapping
from urllib.parse import quote

from edge_agent.http.connection import Listener
from edge_agent.http.messages import AnswerHead, End, Malformed
from edge_agent.http.readers import AnswerEvent
from edge_agent.http.upstream import Upstream

_BODY_SECONDS = 0.2


async def ask(
    upstream: Upstream,
    path: str,
    headers: Mapping[str, str],
    most: int = 0,
    document: bytes | None = None,
) -> tuple[int, bytes]:
    """A GET, or a POST of this JSON `document`.

    Returns the status, and the `most` bytes that are wanted of the body. Raises OSError.
    """
    connection, probe = await upstream.connect(queues=False), _Probe(most)
    try:
        target = upstream.path + quote(path, "/?&=%:").encode()
        own = {"Host": upstream.host.decode()} | {k.title(): v for k, v in headers.items()}
        if document is not None:
            own |= {"Content-Type": "application/json", "Content-Length": str(len(document))}
        lines = "".join(f"{name}: {value}\r\n" for name, value in own.items()).encode()
        method = b"GET" if document is None else b"POST"
        head = b"%b %b HTTP/1.1\r\n%bConnection: close\r\n\r\n" % (method, target, lines)
        connection.ask(method, head + (document or b""), probe)
        await probe.over.wait()
    finally:
        connection.close()
    if not probe.status:
        raise ConnectionError(probe.problem)
    return probe.status, probe.body


class _Probe(Listener):
    def __init__(self, most: int) -> None:
        self._most, self.body = most, b""
        self.status, self.problem = 0, "it gave no answer"
        self.over = asyncio.Event()

    def on_answer(self, events: list[AnswerEvent]) -> None:
        for event in events:
            if isinstance(event, AnswerHead) and event.status >= 200:
                self.status = event.status
                # Hanging up before the body has come would put an error in the service's log.
                if not self._most:
                    asyncio.get_running_loop().call_later(_BODY_SECONDS, self.over.set)
            elif isinstance(event, bytes):
                self.body += event[: self._most - len(self.body)]
            elif isinstance(event, Malformed):
                self.problem = f"its answer is not valid HTTP: {event.why}"
            if isinstance(event, End | Malformed):
                self.over.set()

    def on_closed(self, error: Exception | None, *, heard: bool) -> None:
        self.over.set()
