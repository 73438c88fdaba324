"""The dashboard: static files, and PlacementService's queries as JSON."""

from importlib.resources import files

import grpc
from aiohttp import web
from google.protobuf import json_format

from controller.rpc.queries import UNARY_QUERIES, Queries
from controller.rpc.status import code_of
from slotwise.errors import SlotwiseError
from slotwise.v1 import placement_pb2 as pb

_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
_STATUSES = {grpc.StatusCode.NOT_FOUND: 404, grpc.StatusCode.INVALID_ARGUMENT: 400}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def dashboard_routes(queries: Queries) -> list[web.RouteDef]:
    assets = {
        file.name: file.read_bytes()
        for file in files(__name__).iterdir()
        if file.name.rpartition(".")[2] in _TYPES
    }

    async def asset(request: web.Request) -> web.Response:
        name = request.path.lstrip("/") or "index.html"
        kind = _TYPES[name.rpartition(".")[2]]
        return web.Response(body=assets[name], content_type=kind, charset="utf-8", headers=_HEADERS)

    async def query(request: web.Request) -> web.Response:
        method = request.path.rpartition("/")[2]
        values = {k: v == "true" if k == "decisions_only" else v for k, v in request.query.items()}
        try:
            asked = json_format.ParseDict(values, getattr(pb, f"{method}Request")())
            answer = await queries.answer(method, asked)
        except json_format.ParseError as error:
            return web.json_response({"error": str(error)}, status=400, headers=_HEADERS)
        except SlotwiseError as error:
            status = _STATUSES.get(code_of(error), 503)
            return web.json_response({"error": str(error)}, status=status, headers=_HEADERS)
        body = json_format.MessageToDict(
            getattr(pb, f"{method}Response").FromString(answer),
            always_print_fields_with_no_presence=True,
            preserving_proto_field_name=True,
        )
        return web.json_response(body, headers=_HEADERS)

    return [
        *(web.get(f"/{name}", asset) for name in ("", *assets)),
        *(web.get(f"/api/{method}", query) for method in UNARY_QUERIES),
    ]
