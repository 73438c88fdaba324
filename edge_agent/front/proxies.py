"""Which clients are believed when they say whom they forward a request for."""

from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_address

from edge_agent.http.headers import without
from edge_agent.http.messages import RequestHead

_CLAIMS = ("forwarded", "x-real-ip", "x-forwarded-")


def is_a_claim(header: str) -> bool:
    """Whether a header, named in lower case, tells of a client behind a proxy.

    CGI and WSGI servers read an underscore as a hyphen.
    """
    return header.replace("_", "-").startswith(_CLAIMS)


class TrustedProxies:
    def __init__(self, networks: Iterable[IPv4Network | IPv6Network]) -> None:
        self._networks = tuple(networks)
        self.trusts = lru_cache(1024)(self._trusts)

    def _trusts(self, address: bytes) -> bool:
        try:
            client = ip_address(address.decode())
        except ValueError:
            return False
        client = getattr(client, "ipv4_mapped", None) or client
        return any(client in network for network in self._networks)


def drop_claims(head: RequestHead) -> None:
    """For a request whose client is not trusted."""
    if claims := [name for name in head.fields if is_a_claim(name.decode("latin-1"))]:
        head.lines = without(head.lines, claims)
        for name in claims:
            del head.fields[name]
