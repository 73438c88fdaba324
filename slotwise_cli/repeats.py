"""A flag that is given twice. Left to itself, the parser keeps the last and says nothing."""

import sys
from typing import Any

from typer.core import TyperCommand

_LISTS = {("simulate", "--policy"), ("simulate", "--capacity"), ("agent", "--controllers")}


class Command(TyperCommand):
    """The values of a flag that takes a list with commas add up. For any other, it warns."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        takes_one = {
            name: not parameter.multiple
            for parameter in self.params
            for name in parameter.opts
            if name.startswith("--") and not getattr(parameter, "is_flag", False)
        }
        given: dict[str, list[str]] = {}
        end = args.index("--") if "--" in args else len(args)
        words = iter(args[:end])
        for word in words:
            name, equals, value = word.partition("=")
            if name in takes_one:
                given.setdefault(name, []).append(value if equals else next(words, ""))
        joined = []
        for name, values in given.items():
            if (self.name, name) in _LISTS and len(values) > 1:
                joined.append(f"{name}={','.join(values)}")
            elif takes_one[name] and len(set(values)) > 1:
                print(f"warning: {name} takes one value, so only the last counts", file=sys.stderr)
        return super().parse_args(ctx, [*args[:end], *joined, *args[end:]])
