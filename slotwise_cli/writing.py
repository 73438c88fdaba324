"""An edge file's text, laid out as a person would write it."""

from typing import Any

import yaml


class _Dumper(yaml.SafeDumper):
    """Every scalar of an edge file is read as text, so a number needs no quotes."""

    def ignore_aliases(self, data: object) -> bool:
        return True

    def text(self, value: str) -> yaml.Node:
        kind = "int" if value.isascii() and value.isdigit() and value[0] != "0" else "str"
        return self.represent_scalar(
            f"tag:yaml.org,2002:{kind}", value, "|" if "\n" in value else None
        )

    def one_line(self, value: list[Any]) -> yaml.Node:
        return self.represent_sequence("tag:yaml.org,2002:seq", value, flow_style=True)

    def mapping(self, value: dict[str, Any]) -> yaml.Node:
        numbers = len(value) > 1 and all(type(each) is int for each in value.values())
        return self.represent_mapping("tag:yaml.org,2002:map", value.items(), flow_style=numbers)


_Dumper.add_representer(str, _Dumper.text)
_Dumper.add_representer(list, _Dumper.one_line)
_Dumper.add_representer(dict, _Dumper.mapping)


def as_yaml(edge: dict[str, Any]) -> str:
    return yaml.dump(edge, Dumper=_Dumper, allow_unicode=True, width=10_000)
