"""Which service a request is for: by its path, its Host, or the `model` in its body."""

import asyncio
import json
from dataclasses import dataclass
from email.parser import BytesHeaderParser
from typing import Final
from urllib.parse import unquote

from aiohttp import web

from edge_agent.http.errors import HttpError
from slotwise.config.edge import EdgeConfig

BODY_LIMIT: Final = 32 * 2**20
"""Of one body that is read to find its model. Bodies routed by path or Host have no limit."""
ALL_BODIES_LIMIT: Final = 256 * 2**20
_BODY_SECONDS = 60.0
_UPSTREAM = "/upstream/"


@dataclass(slots=True)
class Route:
    service: str
    target: str
    """The raw path and query for the service."""
    prefix: str = ""
    body: bytes | None = None
    """If it has been read already."""


class Router:
    def __init__(self, config: EdgeConfig) -> None:
        self.held_bytes = 0
        self.configure(config)

    def configure(self, config: EdgeConfig) -> None:
        services = config.services.items()
        self.names = {word: name for name, s in services for word in (name, *s.aliases)}
        self._hosts = {host: name for name, service in services for host in service.hosts}
        self._deepest = max(name.count("/") for name in self.names) + 1

    def by_address(self, request: web.BaseRequest) -> Route | None:
        target = request.raw_path
        if not target.startswith("/"):
            target = request.rel_url.raw_path_qs  # a client that takes us for a forward proxy
        by_path = target.startswith(_UPSTREAM)
        if by_path:
            path, mark, query = target.partition("?")
            parts = path[len(_UPSTREAM) :].split("/", self._deepest)
            for depth in range(min(len(parts), self._deepest), 0, -1):
                raw = "/".join(parts[:depth])
                if service := self.names.get(unquote(raw)):
                    return Route(
                        service, f"/{'/'.join(parts[depth:])}{mark}{query}", _UPSTREAM + raw
                    )
        if self._hosts:
            host = request.headers.get("Host", "").lower()
            if service := self._hosts.get(host) or self._hosts.get(host.rpartition(":")[0]):
                return Route(service, target)
        if by_path:
            raise unknown_service(unquote(parts[0]))
        return None

    async def by_model(self, request: web.BaseRequest) -> Route:
        """The route holds the body. Give it to `release` when the request is over."""
        body = await self._read(request)
        route = Route("", request.rel_url.raw_path_qs, body=body)
        model = _find_model(body, request.headers.get("Content-Type", ""))
        if not isinstance(model, str) or model not in self.names:
            self.release(route)
            if isinstance(model, str):
                raise unknown_service(model)
            raise HttpError(400, "model_missing", "the body must be JSON or a form with a `model`")
        route.service = self.names[model]
        return route

    def release(self, route: Route) -> None:
        if route.body is not None:
            self.held_bytes -= len(route.body)
            route.body = None

    async def _read(self, request: web.BaseRequest) -> bytes:
        chunks: list[bytes] = []
        size = 0
        try:
            self._check_room(request.content_length or 0, request.content_length or 0)
            await send_continue(request)
            async with asyncio.timeout(_BODY_SECONDS):
                while chunk := await request.content.readany():
                    self._check_room(size + len(chunk), len(chunk))
                    chunks.append(chunk)
                    size += len(chunk)
                    self.held_bytes += len(chunk)
        except BaseException as error:
            self.held_bytes -= size
            if isinstance(error, TimeoutError):
                raise HttpError(408, "body_timeout", "the body took too long to arrive") from None
            raise
        return b"".join(chunks)

    def _check_room(self, size: int, more: int) -> None:
        advice = "send it to /upstream/NAME/..., where bodies stream and have no limit"
        if size > BODY_LIMIT:
            message = f"a body routed by its model may have {BODY_LIMIT >> 20} MiB; {advice}"
            raise HttpError(413, "body_too_large", message)
        if self.held_bytes + more > ALL_BODIES_LIMIT:
            message = (
                f"bodies routed by their model may total {ALL_BODIES_LIMIT >> 20} MiB; {advice}"
            )
            raise HttpError(503, "too_many_bodies", message)


def unknown_service(name: str) -> HttpError:
    return HttpError(404, "model_not_found", f"there is no service called {name[:200]!r}")


async def send_continue(request: web.BaseRequest) -> None:
    """Asks for the body of a client that is waiting to be asked."""
    if request.headers.get("Expect", "").lower() == "100-continue" and request.version >= (1, 1):
        await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        request.writer.output_size = 0


def _find_model(body: bytes, content_type: str) -> object:
    if content_type.lower().startswith("multipart/"):
        return _form_field(body, content_type)
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        return None
    return document.get("model") if isinstance(document, dict) else None


def _form_field(body: bytes, content_type: str) -> str | None:
    """Only the parts' headers are parsed, so an uploaded file is neither decoded nor copied."""
    parser = BytesHeaderParser()
    boundary = parser.parsebytes(
        f"Content-Type: {content_type}".encode(errors="replace")
    ).get_boundary()
    mark = f"--{boundary}".encode(errors="replace")
    begin = body.find(mark)
    for _ in range(1000):
        end = body.find(b"\r\n" + mark, begin + 1)
        if begin < 0 or end < 0:
            break
        split = body.find(b"\r\n\r\n", begin, min(end + 2, begin + 8192))
        headers = parser.parsebytes(body[begin + len(mark) : max(split, 0)].lstrip())
        if headers.get_param("name", header="content-disposition") == "model":
            return body[split + 4 : min(end, split + 4096)].decode(errors="replace").strip()
        begin = end + 2
    return None
