"""ps, warm, unload, reload, cordon, uncordon and logs, which talk to one agent."""

import codecs
import json
import re
import sys
from typing import Annotated
from urllib.parse import quote

from typer import Argument, Option

from slotwise.errors import InputError, SlotwiseError
from slotwise_cli import flags
from slotwise_cli.admin_client import AdminClient

Name = Annotated[str, Argument(help="A service.")]
Group = Annotated[
    bool, Option("--group", help="Wherever it is among the peers, or is best placed.")
]
# Colours are let through, and nothing else that could drive a terminal.
_CONTROLS = re.compile(r"\x1b(?!\[[0-9;]*m)|[\x00-\x08\x0b\x0c\x0e-\x1a\x1c-\x1f\x7f-\x9f]")


def _path(name: str, verb: str) -> str:
    if not name:
        raise InputError("the service's name is empty")
    return f"/services/{quote(name, '')}/{verb}"


def ps(agent: AdminClient, as_json: flags.Json = False) -> None:
    """Show what is loaded, and who waits for what."""
    from slotwise_cli.ps import report_of, show

    flags.print_result(as_json, report_of(agent.get("/services"), agent.get("/requests")), show)


def warm(
    name: Name, group: Group = False, *, agent: AdminClient, as_json: flags.Json = False
) -> None:
    """Place a service now, and return when it is ready."""
    report = agent.post(_path(name, "warm"), group=group)
    where = f" on {report['edge']}" if group and "edge" in report else ""
    told = f"{report['service']} is ready{where}, after {report['seconds']:.1f} s"
    flags.print_result(as_json, report, told)


def unload(
    name: Annotated[str | None, Argument(help="A service. [default: all of them]")] = None,
    duration: Annotated[
        str | None, Option("--for", help="Keep it stopped this long, or until `warm`: 10m, 1h.")
    ] = None,
    group: Annotated[bool, Option("--group", help="At the agent's peers too.")] = False,
    *,
    agent: AdminClient,
    as_json: flags.Json = False,
) -> None:
    """Drain and stop a service, or all of them, and return when they are gone."""
    path = "/unload" if name is None else _path(name, "unload")
    report = agent.post(path, **{"for": duration, "group": group})
    by_edge = {f" on {edge}": names for edge, names in report.get("edges", {}).items()}
    places = (by_edge if group else {"": report["unloaded"]}).items()
    lines = [f"unloaded {', '.join(names)}{where}" for where, names in places if names]
    told = "\n".join(lines) or "nothing was running"
    if report["for_seconds"]:
        until = f"for {duration}, or until `warm{' --group' * group}`"
        told += f"\nrequests for {name or 'any service'} are refused {until}"
    if again := ", ".join(report["starting_again"]):
        told += f"\nstarting again, for a pin or for waiting requests: {again}; --for prevents that"
    flags.print_result(as_json, report, told)
    if failed := report.get("failed"):
        raise SlotwiseError("; ".join(f"not done on {edge}: {why}" for edge, why in failed.items()))


def reload(agent: AdminClient, as_json: flags.Json = False) -> None:
    """Have an agent reread its file and its secrets, and say whether that worked."""
    report = agent.post("/reload")
    told = "{edge} is reloaded; services: {services}".format(**report)
    told += "".join(f"\nwarning: {each}" for each in report["warnings"])
    flags.print_result(as_json, report, told)


def cordon(agent: AdminClient, as_json: flags.Json = False) -> None:
    """Take a box out of its group, until `uncordon`. It finishes what it has begun."""
    report = agent.post("/cordon")
    told = "{edge} is cordoned; requests still in service: {in_service}".format(**report)
    if own := ", ".join(report["only_here"]):
        told += "\nno peer can stand in for these, so it still serves them to its own clients: "
    flags.print_result(as_json, report, told + own)


def uncordon(agent: AdminClient, as_json: flags.Json = False) -> None:
    """Put a box back in its group."""
    report = agent.post("/uncordon")
    flags.print_result(as_json, report, "{edge} is back in its group".format(**report))


def logs(
    name: Name,
    follow: Annotated[bool, Option("--follow", "-f", help="Go on, until Ctrl-C.")] = False,
    *,
    agent: AdminClient,
    as_json: Annotated[
        bool, Option("--json", help="One JSON object; with --follow, one a line.")
    ] = False,
) -> None:
    """Print a service's recent output."""
    path = _path(name, "logs") + "?follow=true" * follow
    with agent.open("GET", path) as answer:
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
