"""Calls to etcd's JSON gateway, moving on to the next member when one fails."""

import base64
from collections.abc import Sequence
from typing import Any

from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import ConnectionFailedError, Etcd3Exception

from controller.stores.base import StoreError
from slotwise.config.values import parse_address
from slotwise.service.credentials import check_tls
from slotwise.wire.channels import Identity

Json = dict[str, Any]
_TIMEOUT = 1.5


def b64(data: str | bytes) -> str:
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()


class Gateway:
    def __init__(self, endpoints: Sequence[str], identity: Identity, *, tls: bool) -> None:
        check_tls(identity.cert, identity.key, identity.ca)
        self._members = []
        for endpoint in endpoints:
            address = parse_address(endpoint)
            member = Etcd3Client(
                host=address.host,
                port=address.port,
                protocol="https" if tls or identity.ca or identity.cert else "http",
                ca_cert=str(identity.ca) if identity.ca else None,
                cert_cert=str(identity.cert) if identity.cert else None,
                cert_key=str(identity.key) if identity.key else None,
                timeout=_TIMEOUT,
                api_path="/v3/",
            )
            member.session.trust_env = False  # no proxy, and no CA bundle in place of ours
            self._members.append(member)
        self._current = 0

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
        raise StoreError(f"no etcd member took the call: {reason}")

    def close(self) -> None:
        for member in self._members:
            member.session.close()
