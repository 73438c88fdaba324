"""Flags that several commands share."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from slotwise.errors import InputError


def setting(name: str, text: str, **options: Any) -> Any:
    """A flag that can also be given as a SLOTWISE_ variable."""
    variable = "SLOTWISE_" + name.upper().replace("-", "_")
    return Option(f"--{name}", envvar=variable, help=text, **options)


def positive(flag: str, value: float) -> float:
    if not 0 < value < 1e15:
        raise InputError(f"{flag} must be a positive, finite number, not {value:g}")
    return value


def print_result(as_json: bool, report: Any, told: str | Callable[[Any], object]) -> None:
    """Prints a report as JSON, or else as `told`, which is its text or a function to show it."""
    if as_json or isinstance(told, str):
        print(json.dumps(report, allow_nan=False) if as_json else told, flush=True)
    else:
        told(report)


EdgeFile = Annotated[Path, Argument(metavar="EDGE.yaml", help="The edge file.")]
OptionalEdgeFile = Annotated[
    Path | None,
    Argument(
        metavar="[EDGE.yaml]",
        help="The edge file. With none, the models in the caches of llama.cpp, Hugging Face, "
        "LM Studio and Ollama are served.",
    ),
]
ModelFolders = Annotated[
    list[Path] | None, setting("models", "Serve the GGUF models in it.", metavar="FOLDER")
]
LlamaServer = Annotated[
    Path | None, Option("--server", help="llama-server, if it is not on the PATH.", metavar="PATH")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Seed = Annotated[int, Option(min=0, help="The same seed gives the same requests.")]
ObjectiveName = Literal["per-request", "per-service"]
LogFormat = Annotated[Literal["text", "json"], setting("log-format", "How to write the log.")]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"], setting("log-level", "The least that is logged.")
]

Controller = Annotated[str, setting("controller", "Its gRPC address.", metavar="HOST:PORT")]
TokenFile = Annotated[Path | None, setting("token-file", "Holds the token; or set SLOTWISE_TOKEN.")]
Ca = Annotated[Path | None, setting("ca", "Use TLS, and trust this certificate authority.")]
EtcdCa = Annotated[Path | None, setting("etcd-ca", "Use TLS for etcd, and trust this authority.")]
EtcdCert = Annotated[Path | None, setting("etcd-cert", "A client certificate for etcd.")]
EtcdKey = Annotated[Path | None, setting("etcd-key", "That certificate's key.")]

Connections = Annotated[
    Literal["idle", "busy"] | None,
    Option(help="What a trace's WebSockets and TCP connections were, while they were open."),
]
