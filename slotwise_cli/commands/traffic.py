"""load and simulate, which take their requests in the same three ways."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Exit, Option

from slotwise.limits import MAX_PEERS
from slotwise_cli.commands import options as flags


def load(
    words: Annotated[
        list[str], Argument(metavar="URL", help="An agent, such as http://127.0.0.1:8080.")
    ],
    rate: flags.Rates = None,
    workload: flags.WorkloadFile = None,
    trace: flags.TraceFile = None,
    seconds: Annotated[
        float | None, Option(help="How long to send. [default: the file's length, or else 30]")
    ] = None,
    speed: Annotated[float, Option(help="Divides every gap, and a trace's durations.")] = 1.0,
    seed: flags.Seed = 1,
    path: Annotated[str, Option(help="What to GET from each service.")] = "/",
    timeout: Annotated[float, Option(help="Seconds until a request is given up.")] = 600.0,
    api_key_file: Annotated[Path | None, Option(help="Or set SLOTWISE_API_KEY.")] = None,
    ca: flags.Ca = None,
    time_column: flags.Column = None,
    end_column: flags.Column = None,
    service_column: flags.ServiceColumn = None,
    duration_column: flags.Column = None,
    count_column: flags.CountColumn = None,
    session_column: flags.SessionColumn = None,
    connections: flags.Connections = None,
    time_unit: flags.TimeUnit = None,
    duration_unit: flags.Unit = None,
    date_order: flags.DateOrder = None,
    decimal: flags.DecimalMark = None,
    encoding: flags.Encoding = None,
    as_json: flags.Json = False,
) -> None:
    """Send load to an agent. Exits with 1 if any request fails."""
    from loadgen.generator import Target
    from slotwise.daemon.credentials import read_secret
    from slotwise_cli.lifetime import run
    from slotwise_cli.load import send, show, to_replay
    from slotwise_cli.output import print_json
    from slotwise_cli.sources import one_argument, read_source, trace_format

    columns = (
        time_column,
        end_column,
        service_column,
        duration_column,
        count_column,
        session_column,
        "none",  # real services go cold by themselves
    )
    form = trace_format(columns, time_unit, duration_unit, date_order, decimal, encoding)
    url, traces = one_argument(words, trace or ())
    source = to_replay(read_source(rate, workload, traces, form), connections)
    api_key = read_secret(api_key_file, "SLOTWISE_API_KEY")
    target = Target(url or "", path, api_key, ca, flags.positive("--timeout", timeout))
    seconds = None if seconds is None else flags.positive("--seconds", seconds)
    report = run(send(target, source, seconds, flags.positive("--speed", speed), seed))
    (print_json if as_json else show)(report)
    if report["failed"]:
        raise Exit(1)


def simulate(
    words: Annotated[list[str] | None, Argument(metavar="[EDGE.yaml]", help="Optional.")] = None,
    rate: flags.Rates = None,
    workload: flags.WorkloadFile = None,
    trace: flags.TraceFile = None,
    policy: Annotated[
        str, Option(help="With commas, or repeat it. There are also q-whittle and whittle.")
    ] = "ucb-whittle,lru,longest-queue,greedy-dual",
    seconds: Annotated[
        float | None, Option(help="Of virtual time. [default: the file's length, or else 600]")
    ] = None,
    capacity: Annotated[
        str | None, Option(help="One, or several: 4, 2-8, 2,4,8 or 4GB,8GB.")
    ] = None,
    start_time: Annotated[
        str | None, Option(help="Of every service, such as 20s. Needed unless all are emulated.")
    ] = None,
    delivery_time: Annotated[
        str | None, Option(help="The mean, where nothing else gives it. [default: 1s, for rates]")
    ] = None,
    evict: Annotated[
        Literal["stop", "pause", "sleep"] | None, Option(help="For every service.")
    ] = None,
    wake_time: Annotated[
        str | None, Option(help="Every service sleeps, and wakes in this: 2s, or 10% of its start.")
    ] = None,
    sleep_capacity: Annotated[
        int | None, Option(min=0, help="Every service sleeps, and this much may be asleep.")
    ] = None,
    max_wait: Annotated[str | None, Option(help="For every service.")] = None,
    max_concurrency: Annotated[int | None, Option(min=1, help="For every service.")] = None,
    objective: Annotated[flags.ObjectiveName | None, Option(help="What cost measures.")] = None,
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
    time_column: flags.Column = None,
    end_column: flags.Column = None,
    service_column: flags.ServiceColumn = None,
    duration_column: flags.Column = None,
    count_column: flags.CountColumn = None,
    session_column: flags.SessionColumn = None,
    cold_column: flags.ColdColumn = None,
    connections: flags.Connections = None,
    time_unit: flags.TimeUnit = None,
    duration_unit: flags.Unit = None,
    date_order: flags.DateOrder = None,
    decimal: flags.DecimalMark = None,
    encoding: flags.Encoding = None,
    as_json: flags.Json = False,
) -> None:
    """Compare policies in virtual time, on the same requests."""
    from slotwise_cli.output import print_json
    from slotwise_cli.simulate import compare, show, show_services
    from slotwise_cli.sources import one_argument, read_source, trace_format
    from slotwise_cli.what_if import WhatIf, peers, scenarios

    columns = (
        time_column,
        end_column,
        service_column,
        duration_column,
        count_column,
        session_column,
        cold_column,
    )
    form = trace_format(columns, time_unit, duration_unit, date_order, decimal, encoding)
    file, traces = one_argument(words or (), trace or ())
    source = read_source(rate, workload, traces, form)
    seconds = None if seconds is None else flags.positive("--seconds", seconds)
    what_if = WhatIf(
        seconds,
        capacity,
        start_time,
        delivery_time,
        evict,
        max_wait,
        max_concurrency,
        objective,
        wake_time,
        sleep_capacity,
        connections,
    )
    cases = scenarios(Path(file) if file else None, source, what_if)
    group = peers(edges, hop, alone, cases[0])
    report = compare(cases, policy, range(seed, seed + runs), plot, group)
    (print_json if as_json else show)(report)
    if by_service and not as_json:
        show_services(report)
