"""Calls an agent's admin port."""

import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any
from urllib.parse import urlencode, urlsplit

from slotwise.errors import InputError, SlotwiseError
from slotwise_cli import flags

_AGENT = "127.0.0.1:8081"
_CONNECT_SECONDS = 10.0
_WRONG_PORT = "is it an agent's admin port?"


@dataclass(frozen=True, slots=True)
class AdminClient:
    """Its fields are the flags that say how to reach an agent."""

    agent: Annotated[str, flags.setting("agent", "Its admin port.", metavar="HOST:PORT")] = _AGENT
    token_file: flags.TokenFile = None
    ca: flags.Ca = None

    def get(self, path: str, **query: object) -> Any:
        with self.open("GET", f"{path}?{urlencode(query)}") as answer:
            return json.load(answer)

    def post(self, path: str, **query: object) -> Any:
        given = urlencode({key: each for key, each in query.items() if each not in (None, False)})
        with self.open("POST", path + f"?{given}" * bool(given)) as answer:
            return json.load(answer)

    def open(self, method: str, path: str, host: str | None = None) -> Any:
        """An answer of 200, however long that takes. Raises SlotwiseError."""
        import http.client
        import ssl

        from slotwise.daemon.credentials import check_tls, read_secret

        agent, ca = self.agent, self.ca
        try:
            url = urlsplit(agent if "://" in agent else f"{'https' if ca else 'http'}://{agent}")
            if url.scheme not in ("http", "https") or not url.hostname or url.port == 0:
                raise ValueError
        except ValueError:
            raise InputError(f"--agent {agent}: write HOST:PORT, as in 127.0.0.1:8081") from None
        check_tls(None, None, ca)
        headers = {"Connection": "close"} | ({"Host": host} if host else {})
        token = read_secret(self.token_file, "SLOTWISE_TOKEN")
        if token := token or read_secret(None, "SLOTWISE_OPERATOR_TOKEN"):
            headers["Authorization"] = f"Bearer {token}"
        to = http.client.HTTPConnection(url.netloc, timeout=_CONNECT_SECONDS)
        if url.scheme == "https":
            trust = ssl.create_default_context(cafile=ca)
            to = http.client.HTTPSConnection(url.netloc, timeout=_CONNECT_SECONDS, context=trust)
        try:
            to.connect()
            to.sock.settimeout(None)
            to.request(method, url.path.rstrip("/") + path, headers=headers)
            answer = to.getresponse()
            said = b"" if answer.status == 200 else answer.read(10_000)
        except (OSError, http.client.HTTPException) as error:
            if type(error) is http.client.BadStatusLine:
                raise SlotwiseError(f"{agent} does not speak HTTP; {_WRONG_PORT}") from None
            why = getattr(error, "strerror", None) or error
            problem = f"cannot reach the agent's admin port at {agent}: {why}"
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
            raise SlotwiseError(f"{agent} answered {answer.status}; {_WRONG_PORT}")
        advice = "; use --token-file or SLOTWISE_TOKEN" * (code == "token")
        raise (InputError if answer.status in (400, 404, 409) else SlotwiseError)(message + advice)


def _error_in(body: bytes) -> tuple[str, str]:
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        error = json.loads(body)["error"]
        if error.keys() == {"code", "message"}:  # the request port's errors have more
            return str(error["code"]), str(error["message"])
    return "", ""
