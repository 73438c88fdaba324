"""What peers present to each other, and whom an agent believes."""

import ssl
from functools import cache

from slotwise.config.edge import EdgeConfig
from slotwise.daemon.credentials import Secrets, check_tls, read_secrets
from slotwise.errors import InputError

_ADVICE = "set security.peer_token_file or SLOTWISE_PEER_TOKEN, to the same secret at each"


class Trust:
    def __init__(self, config: EdgeConfig) -> None:
        """Raises InputError if the file's peers could be posed as."""
        security = config.security
        tokens = read_secrets(security.peer_token_file, "SLOTWISE_PEER_TOKEN")
        keys = read_secrets(security.api_keys_file, "SLOTWISE_API_KEYS")
        if config.peers and not tokens and (why := _exposure(config, has_keys=bool(keys))):
            raise InputError(f"peers need a token, since {why}: {_ADVICE}")
        if set(tokens) & set(keys):
            raise InputError("the peer token is also an API key, so a client could pose as a peer")
        self.token = next(iter(tokens), None)
        self._accepted = Secrets(tokens)
        check_tls(None, None, security.peer_ca)
        self._tls = security.peer_ca and ssl.create_default_context(cafile=security.peer_ca)

    @property
    def tls(self) -> ssl.SSLContext:
        return self._tls or _system_trust()

    def accepts(self, secret: str, *, on_loopback: bool) -> bool:
        return self._accepted.accept(secret) if self._accepted else on_loopback


@cache
def _system_trust() -> ssl.SSLContext:
    return ssl.create_default_context()


def _exposure(config: EdgeConfig, *, has_keys: bool) -> str | None:
    if has_keys:
        return "the edge has API keys"
    if not config.listen.is_loopback:
        return f"the edge listens on {config.listen}"
    return next((f"{url} is not on loopback" for url in config.remote_peers), None)
