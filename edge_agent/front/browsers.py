"""Tells what a person asked for from what a page does by itself."""

from urllib.parse import urlsplit

from edge_agent.admission.carrier import Intent
from edge_agent.front.origins import is_same_origin
from edge_agent.http.messages import RequestHead

NORMAL, PASSIVE = Intent.NORMAL, Intent.PASSIVE  # a look-up on an Enum class is slow enough to show


def is_browser(head: RequestHead) -> bool:
    return head.fields.get(b"user-agent", b"").startswith(b"Mozilla/")


def opens_a_page(head: RequestHead) -> bool:
    """Browsers send Sec-Fetch-Mode only over TLS and loopback."""
    if head.method != b"GET" or b"text/html" not in head.fields.get(b"accept", b""):
        return False
    return head.fields.get(b"sec-fetch-mode", b"navigate") == b"navigate"


def is_event_feed(head: RequestHead) -> bool:
    wants_events = head.fields.get(b"accept") == b"text/event-stream"
    return wants_events and head.method == b"GET" and is_browser(head)


def _is_from_its_own_page(head: RequestHead, prefix: bytes) -> bool:
    """A GET that one of the service's pages made, and no person."""
    if head.method not in (b"GET", b"HEAD"):
        return False
    referer = head.text(b"referer")
    try:
        source = urlsplit(referer or head.text(b"origin"))
    except ValueError:
        return False
    same_site = is_same_origin(head.text, source.netloc)
    return same_site and (not referer or f"{prefix.decode('latin-1')}/" in (source.path or "/"))


def intent_of(head: RequestHead, prefix: bytes) -> Intent:
    """Of a request that came by path or by host."""
    if b"accept" in head.fields and opens_a_page(head):
        return Intent.INTERACTIVE
    return Intent.BACKGROUND if is_browser(head) and _is_from_its_own_page(head, prefix) else NORMAL
