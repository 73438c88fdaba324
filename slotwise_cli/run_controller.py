"""A controller as a process."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from controller.server import run_controller
from controller.settings import Settings
from slotwise.config.values import parse_duration
from slotwise.daemon.credentials import read_secrets
from slotwise.daemon.logs import fields
from slotwise.errors import InputError
from slotwise.index.whittle import positive
from slotwise.policies import Truth
from slotwise_cli.lifetime import Reloader, on_hangup, on_interrupt

log = logging.getLogger(__name__)


def tokens(role: str, path: Path | None) -> tuple[str, ...]:
    return tuple(read_secrets(path, f"SLOTWISE_{role}_TOKEN"))


def parse_truths(flags: Sequence[str]) -> dict[str, Truth]:
    truths = {}
    for flag in flags:
        name, _, values = flag.rpartition("=")
        parts = values.split(":")
        if not name or len(parts) not in (2, 3):
            raise InputError(f"--true-rates {flag}: write NAME=ARRIVAL:DELIVERY or add :START")
        rates = positive(f"each rate in --true-rates {flag}", parts[:2]).tolist()
        truths[name] = Truth(*rates, *map(parse_duration, parts[2:]))
    return truths


async def serve(read_settings: Callable[[], Settings]) -> None:
    stopping = asyncio.Event()
    on_interrupt(stopping.set)
    async with run_controller(read_settings()) as controller:

        async def reload() -> None:
            controller.prepare(read_settings())()
            log.info("reloaded the tokens and certificates", extra=fields(event="reloaded"))

        async with on_hangup(Reloader(reload)):
            await stopping.wait()
