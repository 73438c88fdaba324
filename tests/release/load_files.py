"""Prints, as JSON, how the Slotwise that is first on the path reads each file that is named."""

import json
import sys
from pathlib import Path

import yaml

import slotwise
from slotwise.config.edge import load_edge
from slotwise.workload.poisson import load_workload


def reading(path):
    """Each service's command, or the error if the file is refused."""
    try:
        if "services" in yaml.safe_load(path.read_text()):
            return {name: each.command for name, each in load_edge(path).services.items()}
        load_workload(path)
    except slotwise.InputError as error:
        return str(error)
    return {}


if __name__ == "__main__":
    found = [reading(Path(argument)) for argument in sys.argv[1:]]
    print(json.dumps({"file": slotwise.__file__, "found": found}))
