"""The edge's API keys: whose each one is, and how to keep them out of what is shown."""

import json
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain
from urllib.parse import quote

from slotwise.clients.keys import KeySpec
from slotwise.config.edge import EdgeConfig
from slotwise.daemon.credentials import digest_of, presented_secret, read_named_secrets
from slotwise.errors import InputError, suggestion
from slotwise.limits import check_name
from slotwise.refusals import Refusal

_VARIABLE = "SLOTWISE_API_KEYS"
_SHORTEST_SECRET = 8  # a shorter word in a header is taken for none, as "Bearer" is


class ApiKeys:
    """It is false if the edge has none."""

    def __init__(self, config: EdgeConfig, before: "ApiKeys | None" = None) -> None:
        """Reads them. `before` has those from before a reload. Raises InputError."""
        source = config.security.api_keys_file or _VARIABLE
        named, specs = (
            read_named_secrets(config.security.api_keys_file, _VARIABLE),
            config.key_specs(),
        )
        self._specs: dict[bytes, KeySpec] = {}
        for written, key in named:
            try:
                name = written and check_name(unicodedata.normalize("NFC", written))
            except InputError:
                raise InputError(f"{source}: a key's name is too long, or is not text") from None
            spec = specs.get(name) or KeySpec(name)
            if (other := self._specs.setdefault(digest_of(key), spec)).name != name:
                names = " and ".join(
                    repr(each) if each else "no name" for each in (other.name, name)
                )
                raise InputError(f"{source}: one key is given twice, with {names}")
        self.named = {spec.name: spec for spec in self._specs.values() if spec.name}
        self._revoked = set[str]() if before is None else before._names_revoked_in(self)
        self.warnings = list(self._check_clients(specs))
        secrets = chain((key for _, key in named), _in_headers(config))
        self._secrets = {form for secret in secrets for form in _forms(secret)}
        if before is not None:  # a request from before the reload may still be shown
            self._secrets |= before._secrets

    def _names_revoked_in(self, later: "ApiKeys") -> set[str]:
        """A name is not revoked if one of its keys is still good, under another name or none."""
        kept = {spec.name for digest, spec in self._specs.items() if digest in later._specs}
        return {*self._revoked, *self.named} - kept

    def _check_clients(self, clients: Iterable[str]) -> Iterator[str]:
        """A misspelt name would leave its key with no limits. But keys must stay revocable."""
        for name in (name for name in clients if name not in self.named):
            problem = f"`clients` has {name!r}, but no API key has that name"
            if name not in self._revoked:
                advice = f"write `{name}: KEY` in security.api_keys_file"
                raise InputError(f"{problem}; {advice}{suggestion(name, self.named)}")
            yield f"{problem} any more; remove it before the agent's next start"

    def __bool__(self) -> bool:
        return bool(self._specs)

    def find(self, authorization: str, api_key: str) -> tuple[KeySpec | None, list[str]]:
        """Whose key is in these two headers, and which hold one and so must not reach a service."""
        offered = {"authorization": presented_secret(authorization), "x-api-key": api_key.strip()}
        found = {name: self._specs.get(digest_of(key)) for name, key in offered.items() if key}
        return next(filter(None, found.values()), None), [name for name in found if found[name]]

    def hide(self, text: str, presented: bytes = b"") -> str:
        """Takes out every key, and what its client `presented` as one, which may be a service's."""
        secrets = chain(self._secrets, _long_words([presented.decode("latin-1")]))
        for secret in sorted(filter(text.__contains__, secrets), key=len, reverse=True):
            text = text.replace(secret, "[key]")
        return text


def wrong_key() -> Refusal:
    return Refusal("invalid_api_key", "the API key is missing or wrong")


def _in_headers(config: EdgeConfig) -> Iterator[str]:
    for service in config.services.values():
        for headers in (service.headers, service.origin.headers if service.origin else {}):
            yield from _long_words(headers.values())


def _long_words(values: Iterable[str]) -> Iterator[str]:
    return (word for value in values for word in value.split() if len(word) >= _SHORTEST_SECRET)


def _forms(secret: str) -> tuple[str, ...]:
    """As it is, in JSON, and in a URL."""
    in_json = json.dumps(secret)[1:-1]
    return secret, in_json, in_json.replace("/", "\\/"), quote(secret), quote(secret, "")
