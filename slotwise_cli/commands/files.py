"""init, check, schema, import and unit, which work on edge files."""

import json
import os
import shlex
import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from slotwise_cli import flags


def init(
    folders: Annotated[
        list[Path] | None,
        Argument(
            metavar="[FOLDER]...",
            help="Where the models are. [default: the caches of llama.cpp, Hugging Face, "
            "LM Studio and Ollama]",
        ),
    ] = None,
    server: flags.LlamaServer = None,
    as_json: flags.Json = False,
) -> None:
    """Print an edge file for the GGUF models in some folders. What is left out goes to stderr."""
    from slotwise_cli.edge_source import EdgeSource
    from slotwise_cli.models.edge_file import edge_file
    from slotwise_cli.output import note

    notes: list[str] = []
    try:
        text = edge_file(EdgeSource(None, folders or (), server).document(), notes.append)
    finally:
        for line in notes:
            note(line)
    _print_edge_file(text, notes, as_json)


def check(
    file: flags.EdgeFile,
    commands: Annotated[
        bool, Option("--commands", help="Also print each service's exact arguments.")
    ] = False,
    as_json: flags.Json = False,
) -> None:
    """Validate an edge file, and warn of what may not do as it seems to."""
    from edge_agent.admission.keys import ApiKeys
    from slotwise.config.kubernetes import POOL_LABEL
    from slotwise.daemon.credentials import read_secrets
    from slotwise.errors import InputError
    from slotwise_cli.edge_source import EdgeSource
    from slotwise_cli.output import note

    config, warnings, *_ = EdgeSource(file).load()
    for key, path in config.security:
        if path is not None and not os.path.exists(path) and not key.startswith("peer_"):
            warnings.append(f"{file}: security.{key}: {path} does not exist here")
    for role in ("api_keys", "agent_token", "reader_token", "operator_token"):
        path = getattr(config.security, f"{role}_file")
        is_readable = path is None or os.access(path, os.R_OK)
        if is_readable and read_secrets(path, f"SLOTWISE_{role.upper()}") and role == "api_keys":
            ApiKeys(config)  # which checks their names
    if config.clients and not (config.security.api_keys_file or "SLOTWISE_API_KEYS" in os.environ):
        warnings.append(f"{file}: `clients` needs keys of those names, in security.api_keys_file")
    if config.peers:
        from edge_agent.peers.trust import Trust

        try:
            Trust(config)
        except InputError as error:  # the agent's environment may differ from this one
            warnings.append(f"{file}: {error}")
    for warning in warnings:
        note(f"warning: {warning}")
    found = {name: each.commands() for name, each in config.services.items() if commands}
    devices = {n: None if config.is_auto(n) else k for n, k in config.spec().room.items()}
    capacity = None if None in devices.values() or config.kubernetes else config.total_capacity
    report = {"valid": True, "name": config.name, "capacity": capacity}
    report |= {"in_megabytes": config.in_megabytes, "services": [*config.services]}
    report["devices"] = {name: each for name, each in devices.items() if name}
    report |= {"warnings": warnings, **({"commands": found} if commands else {})}
    services = f"{len(config.services)} service{'s' * (len(config.services) != 1)}"
    holds = f"{services} in capacity {config.capacity_in_words}"
    if config.kubernetes:
        holds = f"the workloads that are labelled {POOL_LABEL}={config.name}"
    but = f", with {len(warnings)} warning{'s' * (len(warnings) > 1)}" * bool(warnings)
    lines = [f"{file} is valid: {'a front door' if config.is_a_front_door else holds}{but}"]
    for name, own in found.items():
        lines += ["", name, *(f"  {key}: {shlex.join(words)}" for key, words in own.items())]
    flags.print_result(as_json, report, "\n".join(lines))


def schema() -> None:
    """Print the edge file's JSON Schema, with which an editor completes and checks it."""
    from slotwise.config.schema import edge_schema

    print(json.dumps(edge_schema(), indent=2))


def import_file(
    kind: Annotated[Literal["llama-swap"], Argument(help="The program whose file it is.")],
    file: Annotated[Path, Argument(help="Its configuration.")],
    as_json: flags.Json = False,
) -> None:
    """Print another program's configuration as an edge file. What is lost goes to stderr."""
    from slotwise_cli.llama_swap.convert import Conversion
    from slotwise_cli.output import note

    conversion = Conversion(file)
    for line in (*conversion.notes, *(f"warning: {each}" for each in conversion.warnings)):
        note(line)
    _print_edge_file(conversion.text, conversion.notes + conversion.warnings, as_json)


def unit(
    file: flags.OptionalEdgeFile = None,
    models: flags.ModelFolders = None,
    server: flags.LlamaServer = None,
    user: Annotated[bool, Option("--user", help="For systemctl --user, with no root.")] = False,
) -> None:
    """Print a systemd unit that runs this agent as you. How to install it is at its top."""
    from slotwise_cli.edge_source import EdgeSource
    from slotwise_cli.output import note
    from slotwise_cli.unit import unit_for

    text = unit_for(EdgeSource(file, models or (), server), note, for_user=user)
    sys.stdout.buffer.write(os.fsencode(text))


def _print_edge_file(text: str, notes: list[str], as_json: bool) -> None:
    report = {"edge_file": text, "notes": notes}
    # A file is UTF-8, whatever the locale.
    flags.print_result(as_json, report, lambda _: sys.stdout.buffer.write(text.encode()))
