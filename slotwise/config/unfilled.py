"""Finds variables that nothing would fill in. A password left empty so would open its service."""

import os
import re
from collections.abc import Mapping
from typing import Any

from slotwise.config.commands import unset_variables
from slotwise.config.document import Problems
from slotwise.config.service import ServiceConfig
from slotwise.config.variables import RESERVED

_WHOLE_WORD = re.compile(r"(?:\S*=|Bearer )?\$\{([\w-]+)\}\S*")


def unfilled(service: ServiceConfig, written: Mapping[str, Any]) -> Problems:
    """Finds a service's unfilled variables. `written` has its keys as the file gives them."""
    for key, command in service.commands().items():
        if isinstance(written.get(key), str):
            for variable in unset_variables(command, {*os.environ, *service.env, *RESERVED[:-1]}):
                name = variable.strip("${}")
                ways = f"set it, or write ${{{name}:-}} if it may be empty"
                yield key, f"{variable} is not in `vars`, `env` or this environment; {ways}"
    read_by_no_shell = {
        "command": service.command or () if isinstance(written.get("command"), list) else (),
        "env": service.env.values(),
        "headers": service.headers.values(),
        "probe_headers": service.probe_headers.values(),
        "origin": service.origin.headers.values() if service.origin else (),
    }
    for key, words in read_by_no_shell.items():
        for found in filter(None, map(_WHOLE_WORD.fullmatch, words)):
            if (name := found[1]) not in RESERVED and not (name == "PROMPTS" and key == "command"):
                ways = f"add it to `vars`, or write ${{env.{name}}} for the agent's environment"
                yield key, f"no shell reads this, so ${{{name}}} would stay as it is; {ways}"
