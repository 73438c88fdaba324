"""warm, unload and logs, which talk to one agent."""

import codecs
import json
import re
import sys
from typing import Annotated
from urllib.parse import quote, urlencode

from typer import Argument, Option

from slotwise_cli.commands import options as flags

Agent = Annotated[str, flags.setting("agent", "Its admin port.", metavar="HOST:PORT")]
Name = Annotated[str, Argument(help="A service.")]
_AGENT = "127.0.0.1:8081"
# Colours are let through, and nothing else that could drive a terminal.
_CONTROLS = re.compile(r"\x1b(?!\[[0-9;]*m)|[\x00-\x08\x0b\x0c\x0e-\x1a\x1c-\x1f\x7f-\x9f]")


def warm(
    name: Name,
    agent: Agent = _AGENT,
    token_file: flags.TokenFile = None,
    ca: flags.Ca = None,
    as_json: flags.Json = False,
) -> None:
    """Place a service now, and return when it is ready."""
    from slotwise_cli.admin_client import AdminClient

    with AdminClient(agent, token_file, ca).open(
        "POST", f"/services/{quote(name, '')}/warm"
    ) as answer:
        report = json.load(answer)
    print(
        json.dumps(report)
        if as_json
        else "{service} is ready, after {seconds:.1f} s".format(**report)
    )


def unload(
    name: Annotated[str | None, Argument(help="A service. [default: all of them]")] = None,
    duration: Annotated[
        str | None, Option("--for", help="Keep it stopped this long, or until `warm`: 10m, 1h.")
    ] = None,
    agent: Agent = _AGENT,
    token_file: flags.TokenFile = None,
    ca: flags.Ca = None,
    as_json: flags.Json = False,
) -> None:
    """Drain and stop a service, or all of them, and return when they are gone."""
    from slotwise_cli.admin_client import AdminClient

    path = "/unload" if name is None else f"/services/{quote(name, '')}/unload"
    query = "" if duration is None else f"?{urlencode({'for': duration})}"
    with AdminClient(agent, token_file, ca).open("POST", path + query) as answer:
        report = json.load(answer)
    if as_json:
        print(json.dumps(report))
        return
    print(
        f"unloaded {', '.join(report['unloaded'])}" if report["unloaded"] else "nothing was running"
    )
    if report["for_seconds"]:
        print(f"requests for {name or 'any service'} are refused for {duration}, or until `warm`")
    if again := ", ".join(report["starting_again"]):
        print(f"starting again, for a pin or for waiting requests: {again}; --for prevents that")


def logs(
    name: Name,
    follow: Annotated[bool, Option("--follow", "-f", help="Go on, until Ctrl-C.")] = False,
    agent: Agent = _AGENT,
    token_file: flags.TokenFile = None,
    ca: flags.Ca = None,
    as_json: Annotated[
        bool, Option("--json", help="One JSON object; with --follow, one a line.")
    ] = False,
) -> None:
    """Print a service's recent output."""
    from slotwise_cli.admin_client import AdminClient

    path = f"/services/{quote(name, '')}/logs{'?follow=true' * follow}"
    with AdminClient(agent, token_file, ca).open("GET", path) as answer:
        if not as_json:
            decode = codecs.getincrementaldecoder("utf-8")("replace").decode
            text = "\n"
            while data := answer.read1():
                text = _CONTROLS.sub(lambda found: f"\\x{ord(found[0]):02x}", decode(data))
                redraw = "\r\x1b[K" if sys.stdout.isatty() else "\n"
                print(text.replace("\r", redraw), end="", flush=True)
            print(end="\n" * (not text.endswith("\n")))
            return
        lines = (line.decode(errors="replace").removesuffix("\n") for line in answer)
        drawn = (line.rpartition("\r")[2] for line in lines)
        if not follow:
            print(json.dumps({"service": name, "lines": list(drawn)}))
        for line in drawn:
            print(json.dumps({"service": name, "line": line}), flush=True)
