"""Keys that a service needs and its file need not give, such as a well-known server's probe."""

import os
import re
import shlex
import shutil
import signal
from itertools import pairwise
from typing import Any

from slotwise.config.docker_run import with_a_way_to_stop
from slotwise.config.json_values import Bare, to_json
from slotwise.config.llama_server import context_of_a_slot, safe_concurrency
from slotwise.config.service import ServiceConfig

_AS_USER = ("-u", "-U", "--user", "su", "gosu", "su-exec")  # the next word is a user's name
_NEVER_GREET = {"postgres", "redis", "redis-server", "valkey", "valkey-server", "memcached"}


def completed(service: ServiceConfig) -> ServiceConfig:
    """Returns the service with the keys that it lacks.

    Those that its file gives stay, but for a `max_concurrency` or a `context_length` that
    llama-server cannot honour.
    """
    programs, keys = programs_of(service), dict[str, Any]()
    if not (service.ready or service.ready_command):
        keys |= _probe(service, programs)
    has_a_way_to_stop = service.stop_signal or service.stop_command
    if is_postgresql(service) and not has_a_way_to_stop:
        keys["stop_signal"] = signal.SIGINT  # at SIGTERM it waits for its sessions
    if (limit := safe_concurrency(service)) != service.max_concurrency:
        keys["max_concurrency"] = limit
    promised = int(to_json(service.metadata.get("context_length", 0)))
    if promised and 0 < (length := context_of_a_slot(service)) < promised:
        keys["metadata"] = service.metadata | {"context_length": Bare(length)}
    keys |= with_a_way_to_stop(service)
    if service.headers:
        given = {name: value for name, value in service.headers.items() if value}
        keys["probe_headers"] = given | service.probe_headers
    return service.model_copy(update=keys) if keys else service


def is_postgresql(service: ServiceConfig) -> bool:
    return service.protocol == "tcp" and "postgres" in programs_of(service)


def never_greets(service: ServiceConfig) -> bool:
    """Whether the service's clients speak first, so that a silent connection is no demand."""
    return not _NEVER_GREET.isdisjoint(programs_of(service))


def programs_of(service: ServiceConfig) -> dict[str, str]:
    """The words of its command or image that may name a program, by their last parts."""
    words = [word for before, word in pairwise(["", *_words(service)]) if before not in _AS_USER]
    return {os.path.basename(word).partition(":")[0]: word for word in words if "=" not in word}


def _words(service: ServiceConfig) -> list[str]:
    return re.findall(r"""[^\s'";]+""", " ".join(service.server_command))


def _probe(service: ServiceConfig, programs: dict[str, str]) -> dict[str, Any]:
    """The readiness probe for a server that opens its port before it has loaded its data."""
    is_llama_cpp = "llama-server" in programs or ":server" in programs.get("llama.cpp", "")
    if service.is_http and is_llama_cpp:
        prefix = "" if service.address else dict(pairwise(_words(service))).get("--api-prefix", "")
        return {"ready": f"{prefix}/health"}
    if service.protocol != "tcp" or service.address:
        return {}
    if "postgres" in programs and (tool := _beside(programs["postgres"], "pg_isready")):
        return {"ready_command": (tool, "-h", "127.0.0.1", "-p", "${PORT}")}
    for name in ("redis", "valkey"):
        server = programs.get(f"{name}-server") or (service.container and programs.get(name))
        if server and (tool := _beside(server, f"{name}-cli")):
            # One that wants a password says only that, and so is taken to be ready.
            script = f"! {shlex.quote(tool)} -p ${{PORT}} dbsize 2>&1 | grep -q LOADING"
            return {"ready_command": ("/bin/sh", "-c", script)}
    return {}


def _beside(server: str, tool: str) -> str | None:
    """Finds a server's own tool, in the server's folder or on the PATH."""
    path = shutil.which(os.path.join(os.path.dirname(server), tool)) or shutil.which(tool)
    return path and os.path.abspath(path)
