"""Calls an agent's admin port."""

import http.client
import json
import ssl
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from slotwise.daemon.credentials import check_tls, read_secret
from slotwise.errors import InputError, SlotwiseError

_CONNECT_SECONDS = 10.0
_WRONG_PORT = "is it an agent's admin port?"


class AdminClient:
    def __init__(self, agent: str, token_file: Path | None, ca: Path | None) -> None:
        try:
            url = urlsplit(agent if "://" in agent else f"{'https' if ca else 'http'}://{agent}")
            if url.scheme not in ("http", "https") or not url.hostname or url.port == 0:
                raise ValueError
        except ValueError:
            raise InputError(f"--agent {agent}: write HOST:PORT, as in 127.0.0.1:8081") from None
        check_tls(None, None, ca)
        self._agent, self._url, self._ca = agent, url, ca
        token = read_secret(token_file, "SLOTWISE_TOKEN") or read_secret(
            None, "SLOTWISE_OPERATOR_TOKEN"
        )
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def open(self, method: str, path: str, host: str | None = None) -> http.client.HTTPResponse:
        """An answer of 200, however long that takes. Raises SlotwiseError."""
        url = self._url
        if url.scheme == "https":
            trust = ssl.create_default_context(cafile=self._ca)
            to: http.client.HTTPConnection = http.client.HTTPSConnection(
                url.netloc, timeout=_CONNECT_SECONDS, context=trust
            )
        else:
            to = http.client.HTTPConnection(url.netloc, timeout=_CONNECT_SECONDS)
        headers = self._headers | {"Connection": "close"} | ({"Host": host} if host else {})
        try:
            to.connect()
            to.sock.settimeout(None)
            to.request(method, url.path.rstrip("/") + path, headers=headers)
            answer = to.getresponse()
            said = b"" if answer.status == 200 else answer.read(10_000)
        except (OSError, http.client.HTTPException) as error:
            if type(error) is http.client.BadStatusLine:
                raise SlotwiseError(f"{self._agent} does not speak HTTP; {_WRONG_PORT}") from None
            why = getattr(error, "strerror", None) or error
            problem = f"cannot reach the agent's admin port at {self._agent}: {why}"
            advice = "--agent names another"
            if isinstance(error, ConnectionResetError) and url.scheme == "http":
                advice = f"if it has a certificate, give --ca or https://, or else {advice}"
            raise SlotwiseError(f"{problem}; {advice}") from None
        if answer.status == 200:
            return answer
        code, message = _error_in(said)
        if code == "foreign_host" and host is None:
            return self.open(method, path, "localhost")  # that check is for browsers
        if not code:
            raise SlotwiseError(f"{self._agent} answered {answer.status}; {_WRONG_PORT}")
        advice = "; use --token-file or SLOTWISE_TOKEN" * (code == "token")
        raise (InputError if answer.status in (400, 404, 409) else SlotwiseError)(message + advice)


def _error_in(body: bytes) -> tuple[str, str]:
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        error = json.loads(body)["error"]
        if error.keys() == {"code", "message"}:  # the request port's errors have more
            return str(error["code"]), str(error["message"])
    return "", ""
