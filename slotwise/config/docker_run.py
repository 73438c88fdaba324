"""A `command` that runs a container through Docker's or Podman's own program."""

import re
from typing import Any

from slotwise.config.service import ServiceConfig

_ENGINE = r"(?:sudo )?(?:\S*/)?(?:docker|podman|nerdctl)"
_RUN = re.compile(rf"(?:^|(?<=[\s;&(]))({_ENGINE}) (?:container )?run(?= )")
_OTHER = re.compile(rf"(?:^|[\s;&(]){_ENGINE}(?:-compose| compose| start)\b")
_LABEL = "slotwise.port=${PORT}"


def runs_a_container(service: ServiceConfig) -> bool:
    """If so, its port is the engine's, and not that of a process which the command started."""
    text = " ".join(service.command or ())
    return bool(_RUN.search(text) or _OTHER.search(text))


def with_a_way_to_stop(service: ServiceConfig) -> dict[str, Any]:
    """Keys that label the container and stop it, since it would outlive a kill of `docker run`."""
    command = service.command or ()
    if service.stop_command or service.address or not (found := _RUN.search(" ".join(command))):
        return {}
    if any(map(_RUN.search, command)):  # it is in a script for a shell
        command = tuple(_RUN.sub(rf"\g<0> --label {_LABEL}", word) for word in command)
    else:
        after = next(
            n for n in range(len(command)) if len(" ".join(command[: n + 1])) >= found.end()
        )
        command = (*command[: after + 1], "--label", _LABEL, *command[after + 1 :])
    engine, seconds = found[1], max(round(service.stop_timeout), 1)
    script = f"{engine} ps -q --filter label={_LABEL} | xargs -r {engine} stop -t {seconds}"
    return {"command": command, "stop_command": ("/bin/sh", "-c", script)}
