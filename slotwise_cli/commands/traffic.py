"""load and simulate, which take their requests in the same three ways."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from slotwise.limits import MAX_PEERS
from slotwise_cli import flags
from slotwise_cli.flag_groups import Requests, TraceFlags, WhatIf, column


def load(
    *,
    words: Annotated[
        list[str], Argument(metavar="URL", help="An agent, such as http://127.0.0.1:8080.")
    ],
    requests: Requests,
    seconds: Annotated[
        float | None, Option(help="How long to send. [default: the file's length, or else 30]")
    ] = None,
    speed: Annotated[float, Option(help="Divides every gap, and a trace's durations.")] = 1.0,
    seed: flags.Seed = 1,
    path: Annotated[str, Option(help="What to GET from each service.")] = "/",
    timeout: Annotated[float, Option(help="Seconds until a request is given up.")] = 600.0,
    api_key_file: Annotated[Path | None, Option(help="Or set SLOTWISE_API_KEY.")] = None,
    ca: flags.Ca = None,
    connections: flags.Connections = None,
    trace_flags: TraceFlags,
    as_json: flags.Json = False,
) -> None:
    """Send load to an agent. Exits with 1 if any request fails."""
    from loadgen.generator import Target
    from slotwise.daemon.credentials import read_secret
    from slotwise_cli.lifetime import run
    from slotwise_cli.load import send, show, to_replay
    from slotwise_cli.sources import read_source

    # Real services go cold by themselves, so a log's cold column is not read.
    url, source = read_source(words, requests, trace_flags, cold_column="none")
    source = to_replay(source, connections)
    api_key = read_secret(api_key_file, "SLOTWISE_API_KEY")
    target = Target(url or "", path, api_key, ca, flags.positive("--timeout", timeout))
    seconds = None if seconds is None else flags.positive("--seconds", seconds)
    report = run(send(target, source, seconds, flags.positive("--speed", speed), seed))
    flags.print_result(as_json, report, show)
    if report["failed"]:
        raise Exit(1)


def simulate(
    *,
    words: Annotated[list[str] | None, Argument(metavar="[EDGE.yaml]", help="Optional.")] = None,
    requests: Requests,
    policy: Annotated[
        str, Option(help="With commas, or repeat it. There are also q-whittle and whittle.")
    ] = "ucb-whittle,lru,longest-queue,greedy-dual",
    what_if: WhatIf,
    edges: Annotated[
        int | None,
        Option(min=1, max=MAX_PEERS, help="Copies of the edge, which share their slots."),
    ] = None,
    hop: Annotated[
        str | None, Option(help="What forwarding to a peer adds to a request. [default: 10ms]")
    ] = None,
    alone: Annotated[bool, Option("--alone", help="The edges do not share.")] = False,
    seed: flags.Seed = 1,
    runs: Annotated[int, Option(min=1, help="Seeds to run; several give 95% intervals.")] = 1,
    by_service: Annotated[
        bool, Option("--by-service", help="Also show each service's waits and starts.")
    ] = False,
    plot: Annotated[
        Path | None,
        Option(help="Of wait against capacity. [default: a new capacity.png, for a range]"),
    ] = None,
    trace_flags: TraceFlags,
    cold_column: Annotated[
        str | None,
        column("The further seconds that a row takes after its service has stopped; or none."),
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Compare policies in virtual time, on the same requests."""
    from slotwise_cli.simulate import compare, show, show_services
    from slotwise_cli.sources import read_source
    from slotwise_cli.what_if import peers, scenarios

    file, source = read_source(words or (), requests, trace_flags, cold_column)
    if what_if.seconds is not None:
        flags.positive("--seconds", what_if.seconds)
    cases = scenarios(Path(file) if file else None, source, what_if)
    group = peers(edges, hop, alone, cases[0])
    report = compare(cases, policy, range(seed, seed + runs), plot, group)
    flags.print_result(as_json, report, show)
    if by_service and not as_json:
        show_services(report)
