"""What an edge file names and this machine lacks. The file may be meant for another machine."""

import os
import shutil
from collections.abc import Iterator
from functools import cache

from slotwise.config.commands import program_of
from slotwise.config.edge import EdgeConfig


def absent_programs(config: EdgeConfig) -> Iterator[str]:
    """Yields a line for each program that could not be run here, at its first mention."""
    is_there, named = cache(_is_there), set[str]()
    for name, service in config.services.items():
        path = service.env.get("PATH", os.environ.get("PATH", os.defpath))
        for key, command in service.commands().items():
            program = None if key == "container.command" else program_of(command)
            if program is None or program in named or "$" in program + path:
                continue
            if not is_there(program, str(service.cwd), path):
                named.add(program)
                where = "is no program here" if "/" in program else "is not on the PATH here"
                yield f"services.{name}.{key}: {program!r} {where}, so it could not be run"


def _is_there(program: str, folder: str, path: str) -> bool:
    if "/" in program:
        program = os.path.join(folder, os.path.expanduser(program))
    places = os.pathsep.join(os.path.join(folder, each) for each in path.split(os.pathsep))
    return shutil.which(program, path=places) is not None
