"""What the dashboard and an agent's page share: a style, helpers, and the serving of files."""

from importlib.resources import files
from typing import Final

from aiohttp import web

HEADERS: Final = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}


def page_routes(package: str) -> list[web.RouteDef]:
    """That package's files, and these. Its index.html is also at the root."""
    assets = {
        file.name: file.read_bytes()
        for file in (*files(__name__).iterdir(), *files(package).iterdir())
        if file.name.rpartition(".")[2] in _TYPES
    }

    async def asset(request: web.Request) -> web.Response:
        name = request.path.lstrip("/") or "index.html"
        kind = _TYPES[name.rpartition(".")[2]]
        return web.Response(body=assets[name], content_type=kind, charset="utf-8", headers=HEADERS)

    return [web.get(f"/{name}", asset) for name in ("", *assets)]
