"""The settings of each way to run a service. `ServiceConfig.driver` picks one by the flat keys."""

import re
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, PlainValidator

from slotwise.config.document import Duration, Section
from slotwise.config.kinds import Command, Many, Port, matching
from slotwise.errors import InputError

COMMAND_KEYS = tuple(f"{w}_command" for w in ("start", "ready", "stop", "sleep", "wake", "busy"))
DRIVER_KEYS = {
    "command": ("start_command",),
    "container": ("port", "start_command", "stop_command"),
    "emulate": ("port", "ready", "probe_headers", "health", "stop_signal", *COMMAND_KEYS),
    "address": ("port",),
}
"""Each key that chooses a driver, and the keys that have no effect beside it."""


def _gpus(value: object) -> bool | tuple[str, ...]:
    """Reads `gpus` as True for all of them, False for none, or else their ids."""
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if text.lower() in ("all", "true", "yes", "on", "t", "y"):
        return True
    if text.lower() in ("", "none", "false", "no", "off", "f", "n"):
        return False
    if isinstance(value, str) and text.isdigit() and int(text):
        ways = f"write [{text}] for the card of that number, or list the cards, as in 0,1"
        raise InputError(f"{text} could be a count, as it is to Docker, or a card; {ways}")
    devices = tuple(word.strip() for word in text.removeprefix("device=").split(","))
    if not all(
        re.fullmatch(r"\d+(:\d+)?|(GPU|MIG)-[\w/-]+|\$\{DEVICE\}", device) for device in devices
    ):
        raise InputError(f"should be all, or the GPUs' numbers or UUIDs, as in 0,1; not {text!r}")
    return devices


_VOLUME = matching(
    r"([^:]+:)?/[^:]*(:[\w,]+)?", "{!r} should be HOST_PATH:/CONTAINER_PATH, perhaps with :ro"
)


class Emulate(Section):
    delivery_time: Duration = 0.2
    start_time: Duration = 0.0
    wake_time: Duration | None = None


class Container(Section):
    image: Annotated[str, Field(min_length=1)]
    port: Port
    command: Command | None = None
    volumes: Many[Annotated[str, _VOLUME]] = ()
    gpus: Annotated[bool | tuple[str, ...], PlainValidator(_gpus)] = False


@dataclass(frozen=True, slots=True)
class Process:
    command: tuple[str, ...]
    address: str | None
    """Where the server listens, if the command runs it elsewhere, as `ssh` does."""


@dataclass(frozen=True, slots=True)
class Outside:
    """A service that something else runs, and that the agent starts and stops by commands."""

    address: str
    start_command: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class AlwaysThere:
    address: str


@dataclass(frozen=True, slots=True)
class Workload:
    """A Deployment or a StatefulSet. It is found by its label, and is never written in a file."""

    kind: str
    namespace: str
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {self.namespace}/{self.name}"


DriverSettings = Process | Container | Outside | AlwaysThere | Emulate | Workload
