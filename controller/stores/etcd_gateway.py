"""Calls to etcd's JSON gateway, moving on to the next member when one fails."""

import base64
import ssl
from collections.abc import Callable, Sequence
from typing import Any

from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import ConnectionFailedError, Etcd3Exception
from requests.adapters import HTTPAdapter

from controller.stores.base import StoreError
from slotwise.config.values import parse_address
from slotwise.daemon.credentials import check_tls
from slotwise.wire.channels import Identity

Json = dict[str, Any]
_TIMEOUT = 1.5
_HINTS = {
    "404 page not found": (
        "Slotwise needs etcd 3.4 or later with its JSON gateway on. In a configuration file it is "
        "off unless that has `enable-grpc-gateway: true`"
    ),
    "user name is empty": "etcd's own user accounts are not supported",
    "HTTP request to an HTTPS server": "use etcds://",
    "WRONG_VERSION_NUMBER": "this member does not speak TLS",
    "space exceeded": "compact and defragment it, and then run `etcdctl alarm disarm`",
}


def b64(data: str | bytes) -> str:
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()


class _FixedTls(HTTPAdapter):
    """requests would read the files at each connection, and so meet them half replaced."""

    def __init__(self, identity: Identity) -> None:
        check_tls(identity.cert, identity.key, identity.ca)
        self._context = ssl.create_default_context(cafile=identity.ca)
        if identity.cert:
            self._context.load_cert_chain(identity.cert, identity.key)
        super().__init__()

    def init_poolmanager(self, *arguments: Any, **options: Any) -> None:
        super().init_poolmanager(*arguments, ssl_context=self._context, **options)

    def cert_verify(self, *_: Any, **__: Any) -> None:
        """The context does that."""


class Gateway:
    def __init__(self, endpoints: Sequence[str], identity: Identity, *, tls: bool) -> None:
        self._tls = tls or bool(identity.ca or identity.cert or identity.key)
        self._members = []
        for address in map(parse_address, endpoints):
            protocol = "https" if self._tls else "http"
            member = Etcd3Client(*address, protocol, timeout=_TIMEOUT, api_path="/v3/")
            member.session.trust_env = False  # no proxy, and no CA bundle in place of ours
            self._members.append(member)
        self._current = 0
        self.prepare(identity)()

    def prepare(self, identity: Identity) -> Callable[[], None]:
        if not self._tls:
            return lambda: None
        adapter = _FixedTls(identity)

        def adopt() -> None:
            for member in self._members:
                member.session.adapters["https://"] = adapter

        return adopt

    def call(self, path: str, body: Json) -> Json:
        """A call may reach etcd twice, so each one that we make is safe to repeat."""
        first, reason = self._current, ""
        for offset in range(len(self._members)):
            position = (first + offset) % len(self._members)
            member = self._members[position]
            try:
                answer: Json = member.post(member.get_url(path), json=body)
            except (Etcd3Exception, OSError, ValueError) as error:
                detail = str(getattr(error, "detail_text", None) or error)
                # What a member said is worth more than that another could not be reached.
                if not reason or not isinstance(error, ConnectionFailedError):
                    reason = " ".join(detail.rpartition("Caused by ")[2].split())[:300]
                continue
            if "error" not in answer:  # a stream reports its error with status 200
                self._current = position
                return answer
            reason = str(answer["error"])
        hint = next((f"; {hint}" for sign, hint in _HINTS.items() if sign in reason), "")
        raise StoreError(f"no etcd member took the call: {reason}{hint}")

    def close(self) -> None:
        for member in self._members:
            member.session.close()
