"""Groups of flags that a command takes as one value. Typer has no such groups of its own."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from slotwise_cli.flags import Connections, ObjectiveName


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Shows typer each dataclass among a command's parameters as that class's fields."""
    groups: dict[str, Any] = {}
    flat: list[Parameter] = []
    for name, parameter in signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
        flat += signature(groups[name]).parameters.values() if name in groups else [parameter]

    @wraps(command)
    def run(**values: object) -> None:
        for name, group in groups.items():
            values[name] = group(**{each.name: values.pop(each.name) for each in fields(group)})
        command(**values)

    by_keyword = [each.replace(kind=Parameter.KEYWORD_ONLY) for each in flat]
    run.__signature__ = Signature(by_keyword)  # type: ignore[attr-defined]
    return run


def column(text: str = "The heading of this column of a trace.") -> Any:
    return Option(metavar="NAME", help=text)


_UNIT = "If a trace does not say."


@dataclass(frozen=True, slots=True)
class Requests:
    """The three ways of saying which requests to make."""

    rate: Annotated[
        list[str] | None, Option(metavar="NAME=R", help="Poisson arrivals a second. Repeat it.")
    ] = None
    workload: Annotated[Path | None, Option(help="Poisson rates, in phases, and sessions.")] = None
    trace: Annotated[
        list[Path] | None,
        Option(help="Logs of requests: files, a folder, or - for the standard input."),
    ] = None


@dataclass(frozen=True, slots=True)
class TraceFlags:
    """How to read a trace, where that cannot be told from the file."""

    time_column: Annotated[str | None, column()] = None
    end_column: Annotated[str | None, column()] = None
    service_column: Annotated[
        str | None, column("A heading; or host, or path for its first part.")
    ] = None
    duration_column: Annotated[str | None, column()] = None
    count_column: Annotated[
        str | None, column("How many requests each row stands for; or none.")
    ] = None
    session_column: Annotated[
        str | None, column("Rows that share it wait for each other's answers; or client, or none.")
    ] = None
    time_unit: Annotated[Literal["d", "s", "ms", "us", "ns"] | None, Option(help=_UNIT)] = None
    duration_unit: Annotated[Literal["s", "ms", "us", "ns"] | None, Option(help=_UNIT)] = None
    date_order: Annotated[
        Literal["dmy", "mdy"] | None, Option(help="For dates like 01/02/2024.")
    ] = None
    decimal: Annotated[Literal[".", ","] | None, Option(help="For numbers like 1,234.")] = None
    encoding: Annotated[str | None, Option(help="A trace's code page, such as cp1251.")] = None


@dataclass(frozen=True, slots=True)
class WhatIf:
    """What `simulate` is to assume or change, as it was typed."""

    seconds: Annotated[
        float | None, Option(help="Of virtual time. [default: the file's length, or else 600]")
    ] = None
    capacity: Annotated[str | None, Option(help="One, or several: 4, 2-8, 2,4,8 or 4GB,8GB.")] = (
        None
    )
    start_time: Annotated[
        str | None, Option(help="Of every service, such as 20s. Needed unless all are emulated.")
    ] = None
    stop_time: Annotated[str, Option(help="Of every service, as a pod takes to end.")] = "0s"
    delivery_time: Annotated[
        str | None, Option(help="The mean, where nothing else gives it. [default: 1s, for rates]")
    ] = None
    evict: Annotated[
        Literal["stop", "pause", "sleep"] | None, Option(help="For every service.")
    ] = None
    wake_time: Annotated[
        str | None, Option(help="Every service sleeps, and wakes in this: 2s, or 10% of its start.")
    ] = None
    sleep_capacity: Annotated[
        int | None, Option(min=0, help="Every service sleeps, and this much may be asleep.")
    ] = None
    max_wait: Annotated[str | None, Option(help="For every service.")] = None
    max_concurrency: Annotated[int | None, Option(min=1, help="For every service.")] = None
    objective: Annotated[ObjectiveName | None, Option(help="What cost measures.")] = None
    connections: Connections = None
