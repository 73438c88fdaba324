"""The checks that HTTP and gRPC share: API keys, and who may speak for a client behind it."""

from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_address

from slotwise.daemon.credentials import Secrets, presented_secret
from slotwise.refusals import Refusal

_FORWARDING = ("forwarded", "x-real-ip", "x-forwarded-")


def key_headers(api_keys: Secrets, authorization: str, api_key: str) -> list[str]:
    """Which of these two headers hold a key, and so must not reach a service. Raises Refusal."""
    offered = {"authorization": presented_secret(authorization), "x-api-key": api_key.strip()}
    if not (accepted := [name for name, key in offered.items() if api_keys.accept(key)]):
        raise Refusal("invalid_api_key", "the API key is missing or wrong")
    return accepted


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
