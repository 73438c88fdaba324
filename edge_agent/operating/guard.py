"""Who may run the box by hand."""

import ipaddress
import socket
from urllib.parse import urlsplit

from aiohttp import web

from slotwise.config.edge import EdgeConfig
from slotwise.config.values import Address
from slotwise.daemon.credentials import Secrets, presented_secret

_PROXIED = ("Forwarded", "X-Forwarded-For", "X-Real-IP", "Via")
_CLOSED = (
    "this is closed unless the admin port is on loopback, asked directly, and has no other token; "
    "set security.operator_token_file or SLOTWISE_OPERATOR_TOKEN"
)


class Refusal(Exception):
    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status, self.code = status, code


def check(request: web.Request, config: EdgeConfig, operators: Secrets, readers: Secrets) -> None:
    """Raises Refusal. A browser adds a saved password by itself, so no token vouches for a page."""
    headers, host = request.headers, request.headers.get("Host", "")
    if not _is_own(host, config):
        advice = "use its address or `localhost`, or make that the host of its `url`"
        raise Refusal(403, "foreign_host", f"{host[:100]!r} is not a name of this edge; {advice}")
    origin, site = headers.get("Origin"), headers.get("Sec-Fetch-Site", "none")
    follows_a_link = request.path == "/" and headers.get("Sec-Fetch-Dest") == "document"
    foreign = site not in ("none", "same-origin") and not follows_a_link
    if foreign or (origin is not None and origin.partition("://")[2].lower() != host.lower()):
        raise Refusal(403, "foreign_origin", "a page from another origin may not call this")
    secret = presented_secret(headers.get("Authorization", ""))
    if not operators:
        if readers or not config.admin.is_loopback or any(name in headers for name in _PROXIED):
            raise Refusal(403, "closed", _CLOSED)
    elif not operators.accept(secret):
        raise Refusal(401, "token", "give the operator's token, as a bearer token or the password")


def _is_own(host: str, config: EdgeConfig) -> bool:
    """Any other name could be a stranger's, which its owner has pointed at this machine."""
    try:
        name = urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return False
    try:
        ipaddress.ip_address(name)
    except ValueError:
        own = (
            socket.gethostname(),
            config.name,
            config.admin.host,
            urlsplit(config.url or "").hostname,
        )
        return Address(name, 0).is_loopback or name in [each.lower() for each in own if each]
    return True
