"""Secrets and certificates. They come from files or the environment, and no message holds one."""

import base64
import hashlib
import hmac
import os
import re
import ssl
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from slotwise.config.text import read_bytes, read_text
from slotwise.errors import InputError

_COMMENT, _NAME = re.compile(r"(?:^|[\s,])#.*"), re.compile(r"^[^:,]*:\s+(?=\S)")
_PLAIN_WORD, _PUNCTUATION = re.compile(r"\W*[A-Za-z']{1,15}\W*"), re.compile(r"[\W_]+")
_REMARK = re.compile(r"[\d./-]{8,10}|\S+@\S+\.[a-z]{2,6}")  # a date or an e-mail address
_WRAPPED = re.compile(r"[\"'].*[\"']|[A-Z_]{4,}=[^=].*")  # as in a shell's or a YAML file
_KEY_LIKE = re.compile(r"\d[^\s:]*[A-Za-z]|[^\s:]{20}")
_MIXING = re.compile(r"(?=\d[A-Za-z]|[A-Za-z]\d|[a-z][A-Z])")  # random text has much of it
_MIXING_IN_NAMES = 3
_OUT_OF_DATE = (9, 10)  # OpenSSL's codes


def read_secrets(path: Path | None, variable: str) -> list[str]:
    """The secrets in a file, or else in a variable. Several may be given, so as to rotate them."""
    return [secret for _, secret in read_named_secrets(path, variable)]


def read_named_secrets(path: Path | None, variable: str) -> list[tuple[str, str]]:
    """Each secret after the name on its line, which may be empty."""
    if path is None and variable not in os.environ:
        return []
    source, text = path or variable, read_text(path) if path else os.environ[variable]
    lines = [_name_and_words(line) for line in text.split("\n")]
    secrets = [word for _, words in lines for word in words]
    if not secrets:
        advice = "" if path else "; give it one, or unset it"
        raise InputError(f"{source}: it holds no secret{advice}")
    has_only_plain_words = all(map(_is_plain, secrets))
    for number, (name, words) in enumerate(lines, 1):
        where = f"{source}:{number}" if path else source
        if not all(word.isascii() and word.isprintable() for word in words):
            raise InputError(f"{where}: a secret must be printable ASCII")
        if _may_be_prose(name, words, has_only_plain_words):
            ways = "write SECRET or `NAME: SECRET` on each line, unquoted, and # before a comment"
            raise InputError(f"{where}: not every word here looks like a secret; {ways}")
        if (
            words
            and len(name.split()) == 1
            and _mixing(name) > max(_MIXING_IN_NAMES, *map(_mixing, words))
        ):
            raise InputError(f"{where}: the name looks like the secret; write `NAME: SECRET`")
    return [(name.strip()[:-1].strip(), word) for name, words in lines for word in words]


def _name_and_words(line: str) -> tuple[str, list[str]]:
    """A line's name, if it has one, and its other words, less its comment."""
    line = _COMMENT.sub("", line)
    name = found[0] if (found := _NAME.match(line)) else ""
    return name, line.removeprefix(name).replace(",", " ").split()


def _is_plain(word: str) -> bool:
    return bool(_PLAIN_WORD.fullmatch(word) or _REMARK.fullmatch(word))


def _mixing(word: str) -> int:
    return len(_MIXING.findall(word))


def _may_be_prose(name: str, words: list[str], are_secrets_plain: bool) -> bool:
    """A heading or a remark with no # would make a key of each of its words.

    So a plain word is a secret only if all the others are plain too. Even then it may not be one
    of several after a name, or follow what looks like the key itself, as in `KEY: laptop`.
    """
    if name.lstrip().startswith("- "):  # an item of a list
        return True
    if any(w.endswith(":") or _PUNCTUATION.fullmatch(w) or _WRAPPED.fullmatch(w) for w in words):
        return True
    is_doubtful = not are_secrets_plain or (name and len(words) > 1) or _KEY_LIKE.search(name)
    return bool(is_doubtful) and any(map(_is_plain, words))


def read_secret(path: Path | None, variable: str) -> str | None:
    """The secret to present: the first, if there are several. To present none opens nothing."""
    return read_secrets(path, variable)[0] if path or os.environ.get(variable) else None


class Secrets:
    """Accepted secrets. A comparison takes the same time whatever is presented."""

    def __init__(self, secrets: Iterable[str] = ()) -> None:
        self._digests = [digest_of(secret) for secret in secrets]

    def __bool__(self) -> bool:
        return bool(self._digests)

    def accept(self, presented: str) -> bool:
        digest = digest_of(presented)
        return sum(hmac.compare_digest(digest, known) for known in self._digests) > 0


def digest_of(secret: str) -> bytes:
    return hashlib.sha256(secret.encode("utf-8", "replace")).digest()


def presented_secret(authorization: str) -> str:
    """The bearer token in an Authorization header, or its password, which a browser can send."""
    scheme, _, value = authorization.strip().partition(" ")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(value).decode().partition(":")[2]
        except ValueError:
            return ""
    return value.strip() if scheme.lower() == "bearer" else ""


def check_tls(cert: Path | None, key: Path | None, ca: Path | None = None) -> ssl.SSLContext:
    """A server's context. It also finds a bad file by name, which gRPC would not."""
    if bool(cert) != bool(key):
        raise InputError("a TLS certificate and its key go together")
    for path in filter(None, (cert, key, ca)):
        read_bytes(path)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        if cert:
            context.load_cert_chain(cert, key, password="")
    except OSError:
        raise InputError(f"{cert} and {key} are not a PEM certificate and its plain key") from None
    try:
        if ca:
            context.load_verify_locations(ca)
    except OSError:
        raise InputError(f"{ca} is not a file of whole PEM certificates") from None
    return context


class ServerTls:
    """A server's context, whose certificate can be replaced while it listens."""

    def __init__(self, cert: Path, key: Path | None, protocols: Sequence[str] = ()) -> None:
        """The `protocols` are those that it agrees to in a handshake."""
        self._protocols = protocols
        self.context = self._current = self._read(cert, key)
        self.context.sni_callback = self._choose  # called at each handshake, with a name or not

    def _read(self, cert: Path | None, key: Path | None) -> ssl.SSLContext:
        context = check_tls(cert, key)
        if self._protocols:
            context.set_alpn_protocols(self._protocols)
        return context

    def _choose(self, connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        connection.context = self._current

    def prepare(self, cert: Path | None, key: Path | None) -> Callable[[], None]:
        """Reads the files again, and returns what puts them in force for new connections."""
        fresh = self._read(cert, key)
        _check_dates(fresh, cert)
        return lambda: setattr(self, "_current", fresh)


def _check_dates(context: ssl.SSLContext, cert: Path | None) -> None:
    """By a handshake in memory, with a client that trusts this very certificate."""
    trusting = ssl.create_default_context(cafile=cert)
    trusting.check_hostname, trusting.verify_flags = False, ssl.VERIFY_X509_PARTIAL_CHAIN
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client, server = trusting.wrap_bio(down, up), context.wrap_bio(up, down, server_side=True)
    for end in (client, server, client):
        try:
            end.do_handshake()
        except ssl.SSLError as error:
            if getattr(error, "verify_code", 0) in _OUT_OF_DATE:
                raise InputError(f"{cert} has expired, or is not valid yet") from None


def all_of(steps: Iterable[Callable[[], None]]) -> Callable[[], None]:
    """A reload first prepares every step, any of which may raise, and only then takes them."""

    def take() -> None:
        for step in steps:
            step()

    return take
