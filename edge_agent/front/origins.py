"""Which pages may call the agent."""

from collections.abc import Callable, Collection
from urllib.parse import urlsplit

from edge_agent.http.messages import RequestHead
from edge_agent.http.replies import HttpError, Reply
from slotwise.config.values import Address

_FORM_TYPES = ("", "application/x-www-form-urlencoded", "multipart/form-data", "text/plain")


class Cors:
    def __init__(self, origins: Collection[str] | None) -> None:
        """With None, the loopback origins."""
        self._origins = origins

    def allows(self, origin: str) -> bool:
        if self._origins is not None:
            return "*" in self._origins or origin in self._origins
        try:
            parts = urlsplit(origin)
        except ValueError:
            return False
        host = parts.hostname or ""
        loopback = Address(host, 0).is_loopback or host.endswith(".localhost")
        return loopback and parts.scheme in ("http", "https")

    def headers(self, head: RequestHead) -> bytes:
        """For an answer to a request that has an Origin."""
        origin = head.text(b"origin").strip()
        if not self.allows(origin):
            return b"Vary: Origin\r\n"
        lines = b"Access-Control-Allow-Origin: %b\r\n" % origin.encode("latin-1")
        if "*" not in (self._origins or ()):  # or any page could use a saved password
            lines += b"Access-Control-Allow-Credentials: true\r\n"
        return lines + b"Vary: Origin\r\nAccess-Control-Expose-Headers: *, Server-Timing\r\n"

    def check(self, head: RequestHead) -> None:
        """Raises HttpError if a page sent it that may not call this edge."""
        if is_preflight(head):
            page: str | None = head.text(b"origin").strip()
        else:
            page = foreign_page(head.text, announced=_needs_a_preflight(head))
            if page is not None and page.partition("://")[0] not in ("http", "https", "null"):
                return  # an app's, or an extension's
        if page is not None and not self.allows(page):
            message = f"pages from {page[:200]} may not call this edge; add that to its `cors`"
            if page == "null":
                message = "a page that does not give its origin may not call this edge"
            raise HttpError(403, "origin_not_allowed", message)


def is_preflight(head: RequestHead) -> bool:
    return head.method == b"OPTIONS" and b"access-control-request-method" in head.fields


def preflight_reply(head: RequestHead) -> Reply:
    lines = b"Access-Control-Max-Age: 600\r\n"
    for asked, allowed in (
        (b"method", b"Methods"),
        (b"headers", b"Headers"),
        (b"private-network", b"Private-Network"),
    ):
        if value := head.fields.get(b"access-control-request-" + asked):
            lines += b"Access-Control-Allow-%b: %b\r\n" % (allowed, value)
    return Reply(204, b"", lines)


def _needs_a_preflight(head: RequestHead) -> bool:
    kind = head.text(b"content-type").partition(";")[0].strip().lower()
    scheme = head.text(b"authorization").partition(" ")[0].lower()
    return kind not in _FORM_TYPES or scheme not in ("", "basic")  # a saved password needs none


def may_be_a_page(head: RequestHead) -> bool:
    return b"sec-fetch-site" in head.fields or b"referer" in head.fields


def is_blind(head: RequestHead) -> bool:
    """Whether a page asks with no wish to read the answer, as an image does."""
    mode = head.fields.get(b"sec-fetch-mode")
    if mode is None:
        return b"origin" not in head.fields and b"text/html" not in head.fields.get(b"accept", b"")
    return mode == b"no-cors"


def foreign_page(header: Callable[[bytes], str], *, announced: bool) -> str | None:
    """The origin of another site's page that sent it, or "null" if that is kept from us.

    One is `announced` if it would have needed a preflight. Since it still came, it is from our own
    site behind a proxy that has replaced its Host. A link that a person follows is no page's doing.
    """
    origin, site = header(b"origin").strip(), header(b"sec-fetch-site")
    if not origin:
        if site == "none" or header(b"sec-fetch-dest") == "document":
            return None
        # A proxy, which drops `keep-alive`, may have made our own Referer look foreign.
        direct = header(b"connection") == "keep-alive" and "text/html" not in header(b"accept")
        if site or (direct and header(b"user-agent").startswith("Mozilla/")):
            origin = "/".join(header(b"referer").split("/", 3)[:3])
    if not site and (announced or not origin):
        return None
    return None if is_same_origin(header, origin.partition("://")[2].lower()) else origin or "null"


def is_same_origin(header: Callable[[bytes], str], host: str) -> bool:
    """`host` is the page's. Browsers send Sec-Fetch-Site only over TLS and loopback."""
    if site := header(b"sec-fetch-site"):
        return site == "same-origin"
    return bool(host) and host in (header(b"host").lower(), header(b"x-forwarded-host").lower())
