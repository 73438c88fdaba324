"""Who may run the box by hand."""

from aiohttp import web

from edge_agent.front.hosts import edge_names
from edge_agent.front.origins import foreign_page
from edge_agent.http.replies import HttpError
from slotwise.config.edge import EdgeConfig
from slotwise.daemon.credentials import Secrets, presented_secret
from slotwise.daemon.hosts import OwnHosts

_PROXIED = ("Forwarded", "X-Forwarded-For", "X-Real-IP", "Via")
_OWN_PAGE = "X-Requested-With"
_CLOSED = (
    "this is closed unless the admin port is on loopback, asked directly, and has no other token; "
    "set security.operator_token_file or SLOTWISE_OPERATOR_TOKEN"
)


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
