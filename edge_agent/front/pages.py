"""What the agent itself shows a browser."""

from collections.abc import Callable, Mapping
from html import escape
from urllib.parse import quote

from edge_agent.http.replies import Reply
from slotwise.config.listings import Listed

_HEADERS = (
    b"Content-Type: text/html; charset=utf-8\r\nCache-Control: no-store\r\n"
    b"Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; img-src data:\r\n"
)
_STYLE = """
:root { color-scheme: light dark; font: 17px/1.5 system-ui, sans-serif }
body { max-width: 36rem; margin: 18vh auto 2rem; padding: 0 1.25rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin: 0 }
p, dd { margin: .3rem 0 1rem }
dt { font-weight: 600 }
.quiet { opacity: .65; font-weight: 400 }
progress { width: 100% }
"""


def page(status: int, title: str, body: str, *, reloads: bool = False) -> Reply:
    """`body` is HTML. The empty icon keeps the browser from asking the service for one."""
    refresh = '<meta http-equiv="refresh" content="1">' * reloads
    text = (
        f'<!doctype html><html lang="en"><meta charset="utf-8">{refresh}'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{_STYLE}</style>'
        f"<h1>{escape(title)}</h1>{body}</html>"
    )
    return Reply(status, text.encode(errors="replace"), _HEADERS + b"Retry-After: 1\r\n" * reloads)


def paragraph(text: str, *, quiet: bool = False) -> str:
    return f"<p{' class=quiet' * quiet}>{escape(text)}</p>" if text else ""


def link_to(name: str, service: Listed, base: str, scheme: str, port: str) -> str:
    for host in service.hosts:
        return f"{scheme}//{host}{port * (':' not in host)}/"
    return f"{base}upstream/{quote(name)}/"


def service_list(
    edge: str, listed: Mapping[str, Listed], phase: Callable[[str], str], port: str
) -> Reply:
    """`port` is as the browser gave it, with its colon."""
    rows = []
    for name, service in listed.items():
        link = link_to(name, service, "", "", port)
        rows.append(
            f'<dt><a href="{escape(link)}">{escape(name)}</a> <span class=quiet>'
            f"{escape(phase(name))}</span></dt><dd>{escape(service.description)}</dd>"
        )
    about = paragraph("A service that is stopped starts when you open it.", quiet=True)
    return page(200, edge, f"{about}<dl>{''.join(rows)}</dl>")
