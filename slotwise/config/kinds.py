"""The kinds of value that an edge file's keys take."""

import re
import signal
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Annotated, TypeVar
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, ValidationInfo

from slotwise.config.commands import parse_command
from slotwise.config.values import Address, parse_address, parse_size
from slotwise.errors import InputError

_Item = TypeVar("_Item")
_STOP_SIGNALS = ("TERM", "INT", "QUIT", "HUP", "USR1", "USR2", "WINCH", "KILL")
_GRPC_SERVICE = r"(?a)[A-Za-z_]\w*(\.\w+)*"
_DEVICE = r"[A-Za-z0-9_.:/-]{1,64}"  # few characters, as it is put into commands with no quoting


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    return (info.context.folder if info.context else Path()) / path.expanduser()


def matching(pattern: str, message: str) -> AfterValidator:
    """Refuses text that the pattern does not match as a whole. `message` may quote it as {!r}."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise InputError(message.format(text))
        return text

    return AfterValidator(check)


def _http_url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise InputError("should be a URL that begins with http:// or https://")
    if parts.query or parts.fragment or parts.username:
        raise InputError("should be a URL with no query, fragment or user name")
    return text.rstrip("/")


def _service_url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme in ("http", "https"):
        return _http_url(text)
    if parts.scheme != "tcp":
        raise InputError("should be a URL that begins with http://, https:// or tcp://")
    if not (parts.hostname and parts.port) or parts.username or any(parts[2:]):
        raise InputError("should be tcp://HOST:PORT, and no more")
    return text


def _stop_signal(value: object) -> signal.Signals:
    name = str(value).upper().removeprefix("SIG")
    if name not in _STOP_SIGNALS:
        raise InputError(f"should be one of {', '.join(_STOP_SIGNALS)}; not {str(value)[:40]!r}")
    return signal.Signals[f"SIG{name}"]


def _web_origin(text: str) -> str:
    """Returns the origin as a browser writes it in an Origin header."""
    if text in ("*", "null"):
        return text
    parts = urlsplit(text.lower().removesuffix("/"))
    if not (parts.scheme and parts.hostname) or any(parts[2:]) or {*"*@, "} & {*parts.netloc}:
        raise InputError(
            f"{text!r} is not an origin; write * or SCHEME://HOST[:PORT], with no path"
        )
    usual = parts.port == {"http": 80, "https": 443}.get(parts.scheme, 0)
    return f"{parts.scheme}://{parts.netloc.rpartition(':')[0] if usual else parts.netloc}"


def _network(value: object) -> IPv4Network | IPv6Network:
    try:
        return ip_network(str(value), strict=False)
    except ValueError:
        message = f"should be an address or a network, as in 10.0.0.0/8; not {str(value)[:40]!r}"
        raise InputError(message) from None


def _header_name(text: str) -> str:
    if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", text, re.ASCII):
        raise InputError(f"{text!r} cannot be the name of a header")
    if text.lower() in ("connection", "content-length", "transfer-encoding"):
        raise InputError("the agent sets this header itself")
    return text


def _header_value(text: str) -> str:
    """The value may be a secret, so the error does not quote it."""
    if re.search(r"[\0-\x1f\x7f]", text.strip()):
        raise InputError("a header's value must be one line, with no control characters")
    return text.strip()


def _one_or_many(value: object) -> object:
    return [value] if isinstance(value, str) else value or []


Many = Annotated[tuple[_Item, ...], BeforeValidator(_one_or_many)]
File = Annotated[Path, AfterValidator(_beside_the_file)]
Where = Annotated[Address, PlainValidator(parse_address)]
Command = Annotated[tuple[str, ...], PlainValidator(parse_command)]
UrlPath = Annotated[str, matching(r"(?s)/.*", "should be a path that begins with /, not {!r}")]
Url = Annotated[str, AfterValidator(_http_url)]
ServiceUrl = Annotated[str, AfterValidator(_service_url)]
StopSignal = Annotated[signal.Signals, PlainValidator(_stop_signal)]
GrpcService = Annotated[
    str, matching(_GRPC_SERVICE, "{!r} should be a package and a service, as in shop.v1.Ranker")
]
WebOrigin = Annotated[str, AfterValidator(_web_origin)]
Network = Annotated[IPv4Network | IPv6Network, PlainValidator(_network)]
Count = Annotated[int, Field(ge=1, le=2**31 - 1)]
Port = Annotated[int, Field(ge=1, le=65535)]
Size = Annotated[int, BeforeValidator(parse_size), Field(gt=0)]
Text = Annotated[
    str, BeforeValidator(lambda value: value or ""), matching(r"[^\0]*", "holds a NUL character")
]
HeaderName = Annotated[str, AfterValidator(_header_name)]
HeaderValue = Annotated[str, AfterValidator(_header_value)]
Device = Annotated[
    str, matching(_DEVICE, "a device's name has letters, digits and _ . : / - only, not {!r}")
]
