"""Who may run the box by hand."""

from collections.abc import Callable, Iterable

from aiohttp import web
from aiohttp.typedefs import Handler

from edge_agent.front.hosts import edge_names
from edge_agent.front.origins import foreign_page
from edge_agent.http.replies import HttpError, status_of
from slotwise.config.edge import EdgeConfig
from slotwise.daemon.credentials import Secrets, presented_secret
from slotwise.daemon.hosts import OwnHosts
from slotwise.daemon.pages import HEADERS
from slotwise.refusals import Refusal

_PROXIED = ("Forwarded", "X-Forwarded-For", "X-Real-IP", "Via")
_ASKS = {"WWW-Authenticate": 'Basic realm="Slotwise"'}
_OWN_PAGE = "X-Requested-With"
_CLOSED = (
    "this is closed unless the admin port is on loopback, asked directly, and has no other token; "
    "set security.operator_token_file or SLOTWISE_OPERATOR_TOKEN"
)


def guarded(
    routes: Iterable[web.RouteDef], check: Callable[[web.Request], None]
) -> list[web.RouteDef]:
    """Each request is checked first, and any refusal is answered in JSON."""

    def guard(handler: Handler) -> Handler:
        async def handle(request: web.Request) -> web.StreamResponse:
            try:
                check(request)
                return await handler(request)
            except Refusal as refusal:
                status = status_of(refusal)
                error = {"error": {"message": str(refusal), "code": refusal.code}}
                headers = HEADERS | _ASKS if status == 401 else HEADERS
                return web.json_response(error, status=status, headers=headers)

        return handle

    return [web.route(each.method, each.path, guard(each.handler)) for each in routes]


def check(request: web.Request, config: EdgeConfig, operators: Secrets, readers: Secrets) -> None:
    """Raises HttpError. A browser adds a saved password itself, so no token vouches for a page."""
    headers, host = request.headers, request.headers.get("Host", "")
    if host not in OwnHosts(edge_names(config)):
        advice = "use its address or `localhost`, or make that the host of its `url`"
        raise HttpError(403, "foreign_host", f"{host[:100]!r} is not a name of this edge; {advice}")
    # No preflight is ever granted here, so only our own page can add a header. It cannot to the
    # requests for its own files, which hold no data.
    is_file = request.path.count("/") == 1 and "." in request.path and "Referer" in headers
    own = is_file or _OWN_PAGE in headers
    if foreign_page(lambda name: headers.get(name.decode(), ""), announced=own) is not None:
        raise HttpError(403, "foreign_origin", "a page from another origin may not call this")
    secret = presented_secret(headers.get("Authorization", ""))
    if not operators:
        if readers or not config.admin.is_loopback or any(name in headers for name in _PROXIED):
            raise HttpError(403, "closed", _CLOSED)
    elif not operators.accept(secret):
        raise HttpError(
            401, "token", "give the operator's token, as a bearer token or the password"
        )
