"""Prints, as JSON, all that a program could rely on in the Slotwise that is first on the path."""

import inspect
import json
from enum import Enum

import typer

import slotwise
from slotwise.config.edge import EdgeConfig
from slotwise.workload import poisson
from slotwise_cli.main import app


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        for parameter in command.params:
            words = [arguments.index(parameter)] if parameter in arguments else parameter.opts
            yield from (
                f"command {name} {word}" for word in (*words, parameter.envvar) if word is not None
            )
            if parameter.required:
                yield f"required {name} {words[0]}"


def keys(model, prefix):
    for name, field in model.model_fields.items():
        yield f"key {prefix}{name}"
        if field.is_required():
            yield f"required {prefix}{name}"
        yield from nested_keys(field.annotation, f"{prefix}{name}.")


def nested_keys(annotation, prefix):
    if hasattr(annotation, "model_fields") and isinstance(annotation, type):
        yield from keys(annotation, prefix)
    for argument in getattr(annotation, "__args__", ()):
        yield from nested_keys(argument, prefix)


def names(name, thing):
    yield f"name {name}"
    if inspect.isclass(thing):
        yield from (f"name {name} is a {base.__name__}" for base in thing.__mro__)
        for member, value in vars(thing).items():
            if member in ("__init__", "__enter__") or not member.startswith("_"):
                yield from names(f"{name}.{member}", value)
    elif isinstance(thing, Enum):
        yield f"name {name} = {thing.value}"
    elif inspect.isfunction(thing):
        for position, parameter in enumerate(inspect.signature(thing).parameters.values()):
            place = "" if parameter.kind is parameter.KEYWORD_ONLY else position
            yield f"name {name}({place} {parameter})".partition(":")[0]
            default = parameter.default
            kind = "required" if default is parameter.empty else "name"
            yield f"{kind} {name} {parameter.name} {default!r}"


if __name__ == "__main__":
    found = [*commands(), *keys(EdgeConfig, "edge: ")]
    for thing in vars(poisson).values():
        if getattr(thing, "__module__", "") == poisson.__name__:
            found += nested_keys(thing, "workload: ")
    for exported in slotwise.__all__:
        found += names(exported, getattr(slotwise, exported))
    print(json.dumps({"file": slotwise.__file__, "found": found}))
