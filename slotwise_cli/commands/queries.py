"""status and forget."""

import time
from typing import Annotated

from typer import Argument, Option

from slotwise_cli.commands import options as flags


def status(
    controller: flags.Controller = "127.0.0.1:7070",
    edge: Annotated[list[str] | None, Option(help="Only this edge. Repeat it.")] = None,
    watch: Annotated[bool, Option("--watch", help="Again every second, until Ctrl-C.")] = False,
    token_file: flags.TokenFile = None,
    ca: flags.Ca = None,
    cert: flags.Cert = None,
    key: flags.Key = None,
    as_json: flags.Json = False,
) -> None:
    """Show placements, queues, estimates and recent decisions."""
    from slotwise.client import Client
    from slotwise.daemon.credentials import read_secret
    from slotwise_cli.output import console, print_json
    from slotwise_cli.status import gather, show

    token = read_secret(token_file, "SLOTWISE_TOKEN")
    with Client(controller, token=token, ca=ca, cert=cert, key=key) as client:
        while True:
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
    from slotwise.client import Client
    from slotwise.daemon.credentials import read_secret
    from slotwise_cli.output import print_json

    token = read_secret(token_file, "SLOTWISE_TOKEN")
    with Client(controller, token=token, ca=ca, cert=cert, key=key) as client:
        client.forget_edge(edge)
    if as_json:
        print_json({"forgotten": edge})
    else:
        print(f"forgot {edge}")
