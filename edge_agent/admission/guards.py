"""Who may speak for a client behind it, in HTTP and in gRPC."""

from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_address

_FORWARDING = ("forwarded", "x-real-ip", "x-forwarded-")


def is_forwarding_header(name: str) -> bool:
    """Whether a header, named in lower case, tells of a client behind a proxy.

    CGI and WSGI servers read an underscore as a hyphen.
    """
    return name.replace("_", "-").startswith(_FORWARDING)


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
