"""The dashboard: static files, and PlacementService's queries as JSON."""

import grpc
from aiohttp import web
from google.protobuf import json_format

from controller.directory import UNARY_QUERIES, Directory
from controller.errors import code_of
from slotwise.daemon.pages import HEADERS, page_routes
from slotwise.errors import SlotwiseError
from slotwise.v1 import placement_pb2 as pb

_FLAGS = ("decisions_only", "include_cold")
_STATUSES = {grpc.StatusCode.NOT_FOUND: 404, grpc.StatusCode.INVALID_ARGUMENT: 400}


def dashboard_routes(directory: Directory) -> list[web.RouteDef]:
    async def query(request: web.Request) -> web.Response:
        method = request.path.rpartition("/")[2]
        values = {k: v == "true" if k in _FLAGS else v for k, v in request.query.items()}
        try:
            asked = json_format.ParseDict(values, getattr(pb, f"{method}Request")())
            answer = await directory.answer(method, asked)
        except (json_format.ParseError, SlotwiseError) as error:
            status = _STATUSES.get(code_of(error), 503) if isinstance(error, SlotwiseError) else 400
            return web.json_response({"error": str(error)}, status=status, headers=HEADERS)
        body = json_format.MessageToDict(
            getattr(pb, f"{method}Response").FromString(answer),
            always_print_fields_with_no_presence=True,
            preserving_proto_field_name=True,
        )
        return web.json_response(body, headers=HEADERS)

    return [
        *page_routes(__name__),
        *(web.get(f"/api/{method}", query) for method in UNARY_QUERIES),
    ]
