"""status and forget."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from slotwise.errors import InputError, SlotwiseError
from slotwise_cli import flags
from slotwise_cli.admin_client import AdminClient
from slotwise_cli.flags import setting

if TYPE_CHECKING:
    from slotwise.client import Client


@dataclass(frozen=True, slots=True)
class Login:
    """The flags that say how to be let in."""

    token_file: flags.TokenFile = None
    ca: flags.Ca = None
    cert: Annotated[Path | None, setting("cert", "A client certificate, for mutual TLS.")] = None
    key: Annotated[Path | None, setting("key", "The client certificate's key.")] = None

    @contextmanager
    def client(self, controller: str) -> Iterator["Client"]:
        from slotwise.client import Client
        from slotwise.daemon.credentials import read_secret

        token = read_secret(self.token_file, "SLOTWISE_TOKEN")
        try:
            with Client(controller, token=token, ca=self.ca, cert=self.cert, key=self.key) as it:
                yield it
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
    *,
    login: Login,
    as_json: flags.Json = False,
) -> None:
    """Show placements, queues, estimates and recent decisions."""
    from slotwise_cli.output import console
    from slotwise_cli.status import gather, of_agent
    from slotwise_cli.status_tables import show

    if agent and edge:
        raise InputError("--edge picks among a controller's edges, so it cannot go with --agent")
    admin = AdminClient(agent or "", login.token_file, login.ca)
    with nullcontext() if agent else login.client(controller) as client:
        while True:
            edges = [of_agent(admin.get("/services"))] if client is None else gather(client, edge)
            if watch and not as_json:
                console().clear()
            flags.print_result(as_json, {"edges": edges}, lambda report: show(report["edges"]))
            if not watch:
                return
            time.sleep(1)


def forget(
    edge: Annotated[str, Argument(help="An edge whose agent is not connected.")],
    controller: flags.Controller = "127.0.0.1:7070",
    *,
    login: Login,
    as_json: flags.Json = False,
) -> None:
    """Delete all that is known of a retired edge."""
    with login.client(controller) as client:
        client.forget_edge(edge)
    flags.print_result(as_json, {"forgotten": edge}, f"forgot {edge}")
