"""An edge file's text, laid out as a person would write it."""

from collections.abc import Collection
from typing import Any

import yaml

from slotwise.config.json_values import Bare, as_written


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True

    def text(self, value: str) -> yaml.Node:
        """Quotes count only where it is for JSON, and text there may look like a number."""
        style = "|" if "\n" in value else "'" if isinstance(as_written(value), Bare) else None
        return self.represent_scalar("tag:yaml.org,2002:str", value, style)

    def bare(self, value: Bare) -> yaml.Node:
        tag = self.resolve(yaml.ScalarNode, value, (True, False))  # type: ignore[no-untyped-call]
        return self.represent_scalar(tag, str(value))

    def one_line(self, value: list[Any]) -> yaml.Node:
        return self.represent_sequence("tag:yaml.org,2002:seq", value, flow_style=True)

    def mapping(self, value: dict[str, Any]) -> yaml.Node:
        numbers = len(value) > 1 and all(type(each) is int for each in value.values())
        return self.represent_mapping("tag:yaml.org,2002:map", value.items(), flow_style=numbers)


_Dumper.add_representer(str, _Dumper.text)
_Dumper.add_representer(Bare, _Dumper.bare)
_Dumper.add_representer(list, _Dumper.one_line)
_Dumper.add_representer(dict, _Dumper.mapping)


def as_yaml(edge: dict[str, Any]) -> str:
    return yaml.dump(edge, Dumper=_Dumper, allow_unicode=True, width=10_000)


def free_name(stem: str, joint: str, taken: Collection[str]) -> str:
    """The stem, with a number after it if it is taken."""
    names = (stem, *(f"{stem}{joint}{number}" for number in range(2, len(taken) + 2)))
    return next(name for name in names if name not in taken)
