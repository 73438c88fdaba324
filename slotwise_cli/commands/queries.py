"""status and forget."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from slotwise.errors import InputError, SlotwiseError
from slotwise_cli import flags

if TYPE_CHECKING:
    from slotwise.client import Client


@contextmanager
def _client(
    controller: str, token_file: Path | None, ca: Path | None, cert: Path | None, key: Path | None
) -> Iterator["Client"]:
    from slotwise.client import Client
    from slotwise.daemon.credentials import read_secret

    token = read_secret(token_file, "SLOTWISE_TOKEN")
    try:
        with Client(controller, token=token, ca=ca, cert=cert, key=key) as client:
            yield client
    except SlotwiseError as error:
        if not str(error).startswith("cannot reach"):
            raise
        ways = "--controller HOST:PORT names its gRPC port, and `status --agent` asks an agent"
        raise SlotwiseError(f"{error}; {ways}") from None


def status(
    controller: flags.Controller = "127.0.0.1:7070",
    agent: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Ask this agent's admin port instead.")
    ] = None,
    edge: Annotated[list[str] | None, Option(help="Only this edge. Repeat it.")] = None,
    watch: Annotated[bool, Option("--watch", help="Again every second, until Ctrl-C.")] = False,
    token_file: flags.TokenFile = None,
    ca: flags.Ca = None,
    cert: flags.Cert = None,
    key: flags.Key = None,
    as_json: flags.Json = False,
) -> None:
    """Show placements, queues, estimates and recent decisions."""
    from slotwise_cli.admin_client import AdminClient
    from slotwise_cli.output import console, print_json
    from slotwise_cli.status import gather, of_agent
    from slotwise_cli.status_tables import show

    if agent and edge:
        raise InputError("--edge picks among a controller's edges, so it cannot go with --agent")
    with nullcontext() if agent else _client(controller, token_file, ca, cert, key) as client:
        while True:
            if client is None:
                with AdminClient(agent or "", token_file, ca).open("GET", "/services") as answer:
                    edges = [of_agent(json.load(answer))]
            else:
                edges = gather(client, edge)
            if as_json:
                print_json({"edges": edges})
            else:
                if watch:
                    console().clear()
                show(edges)
            if not watch:
                return
            time.sleep(1)


def forget(
    edge: Annotated[str, Argument(help="An edge whose agent is not connected.")],
    controller: flags.Controller = "127.0.0.1:7070",
    token_file: flags.TokenFile = None,
    ca: flags.Ca = None,
    cert: flags.Cert = None,
    key: flags.Key = None,
    as_json: flags.Json = False,
) -> None:
    """Delete all that is known of a retired edge."""
    with _client(controller, token_file, ca, cert, key) as client:
        client.forget_edge(edge)
    flags.print_result(as_json, {"forgotten": edge}, f"forgot {edge}")
