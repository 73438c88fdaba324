"""check and import, which work on edge files."""

import os
import shlex
import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from slotwise_cli.commands import options as flags


def check(
    file: flags.EdgeFile,
    commands: Annotated[
        bool, Option("--commands", help="Also print each service's exact arguments.")
    ] = False,
    as_json: flags.Json = False,
) -> None:
    """Validate an edge file, and warn of what may not do as it seems to."""
    from slotwise.config.edge import load_edge
    from slotwise.errors import InputError
    from slotwise_cli.output import note, print_json

    warnings: list[str] = []
    config = load_edge(file, warnings.append)
    for key, path in config.security:
        if path is not None and not os.path.exists(path) and not key.startswith("peer_"):
            warnings.append(f"{file}: security.{key}: {path} does not exist here")
    if config.peers:
        from edge_agent.peers.trust import Trust

        try:
            Trust(config)
        except InputError as error:  # the agent's environment may differ from this one
            warnings.append(f"{file}: {error}")
    for warning in warnings:
        note(f"warning: {warning}")
    found = {name: each.commands() for name, each in config.services.items() if commands}
    if as_json:
        report = {"valid": True, "name": config.name, "capacity": config.total_capacity}
        report |= {"services": [*config.services], "devices": dict(config.spec().devices)}
        print_json(report | {"warnings": warnings} | ({"commands": found} if commands else {}))
        return
    print(f"{file} is valid: {len(config.services)} services in capacity {config.total_capacity}")
    for name, own in found.items():
        print(
            f"\n{name}", *(f"  {key}: {shlex.join(words)}" for key, words in own.items()), sep="\n"
        )


def import_file(
    kind: Annotated[Literal["llama-swap"], Argument(help="The program whose file it is.")],
    file: Annotated[Path, Argument(help="Its configuration.")],
    as_json: flags.Json = False,
) -> None:
    """Print another program's configuration as an edge file. What is lost goes to stderr."""
    from slotwise_cli.llama_swap.convert import Conversion
    from slotwise_cli.output import note, print_json

    conversion = Conversion(file)
    for line in (*conversion.notes, *(f"warning: {each}" for each in conversion.warnings)):
        note(line)
    if as_json:
        print_json({"edge_file": conversion.text, "notes": conversion.notes + conversion.warnings})
    else:
        sys.stdout.buffer.write(conversion.text.encode())  # a file is UTF-8, whatever the locale
