"""YAML files, checked against a model, with errors that name the file and the line.

Every scalar is read as text and the model converts it. So a service may be called `007`, `1.10` or
`no`, which YAML itself would turn into numbers and booleans.
"""

import hashlib
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import yaml
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from slotwise.config.home import Home
from slotwise.config.json_values import as_written
from slotwise.config.text import ODD_SPACE, read_text
from slotwise.config.values import parse_duration
from slotwise.errors import InputError, suggestion
from slotwise.limits import check_name

Where = tuple[str | int, ...]
Problems = Iterator[tuple[str, ...]]
"""What a check yields: the keys at fault, and then what is wrong. Only the first is ever read, so
each check may assume that those before it have passed."""
Model = TypeVar("Model", bound=BaseModel)

Name = Annotated[str, AfterValidator(check_name)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
PositiveDuration = Annotated[Duration, Field(gt=0)]

_MOST_NODES = 2_000_000  # aliases can make a small file enormous
# Such spaces come with text that is copied from a web page. YAML takes them for letters.
_ODD_SPACE = re.compile(rf"(?m)^ *(?:-|(?:- )?[\w.-]+: *)?({ODD_SPACE})")
_NULL, _MERGE = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Document:
    def __init__(self, path: Path, text: str | None = None) -> None:
        """With a `text`, the path only names it."""
        self.path = path
        self.quoted: set[Where] = set()
        """The values that are text in any reading."""
        self._lines: dict[Where, int] = {}
        self._nodes = 0
        self._home = Home.of(path)
        text = read_text(path) if text is None else text
        self.digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()
        if odd := _ODD_SPACE.search(text):
            line, name = text.count("\n", 0, odd.end()) + 1, unicodedata.name(odd[1]).lower()
            raise InputError(f"{path}:{line}: this line has a {name}; type a plain space instead")
        try:
            root = yaml.compose(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
            if not isinstance(root, yaml.MappingNode):
                raise InputError(f"{path}:1: expected lines of `key: value`")
            self.data: dict[str, Any] = self._mapping(root, ())
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark
            problem = ", ".join(filter(None, (error.context, error.problem)))
            line = mark.line if mark else 0
            written = "".join(text.split("\n")[line : line + 1])
            if re.match(r"[ -]*\t", written):
                problem = "this line is indented with a tab; YAML allows only spaces"
            elif "flow" in problem and "${" in written:
                problem += "; to use ${...} within { } or [ ], put it in quotes"
            raise InputError(f"{path}:{line + 1}: bad YAML: {problem}") from None
        except yaml.YAMLError as error:
            raise InputError(f"{path}: bad YAML: {str(error).splitlines()[0]}") from None
        except RecursionError:
            raise InputError(f"{path}: an alias holds itself, or it is nested too deeply") from None

    def line_of(self, where: Where) -> int:
        known = [where[:n] for n in range(len(where) + 1) if where[:n] in self._lines]
        return self._lines[known[-1]] if known else 1

    def error(self, where: Where, message: str) -> InputError:
        line = self.line_of(where)
        keys = ".".join(_short(str(key)) for key in where if key != "[key]")
        return InputError(f"{self.path}:{line}: {keys + ': ' if keys else ''}{message}")

    def validate(self, model: type[Model], data: object, where: Where = ()) -> Model:
        try:
            return model.model_validate(data, context=self._home)
        except ValidationError as failure:
            # A misspelt key also makes the right one missing; the misspelling is the cause.
            first = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
        at = (*where, *first["loc"])
        if first["type"] == "extra_forbidden":
            keys = _keys(model, first["loc"][:-1])
            raise self.error(at, f"unknown key{suggestion(str(at[-1]), keys)}")
        if first["type"] == "missing":
            raise self.error(at, "this key is required")
        if first["type"] == "value_error":
            raise self.error(at, str(first["ctx"]["error"]))
        if first["type"] in ("model_type", "dict_type"):
            raise self.error(at, "should hold keys and values")
        given = f", not {first['input'][:40]!r}" if isinstance(first["input"], str) else ""
        text = first["msg"].removeprefix("Input ").partition(", unable to")[0]
        raise self.error(at, text.replace("tuple", "list") + given)

    def _value(self, node: yaml.Node, where: Where) -> Any:
        self._nodes += 1
        if self._nodes > _MOST_NODES:
            raise self.error(where[:1], "the file is too large once its aliases are filled in")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, where)
        if isinstance(node, yaml.SequenceNode):
            for position, item in enumerate(node.value):
                self._lines[*where, position] = item.start_mark.line + 1
            return [self._value(item, (*where, i)) for i, item in enumerate(node.value)]
        if node.tag == _NULL:
            return None
        if getattr(node, "style", None):
            self.quoted.add(where)
            return node.value
        return as_written(node.value)

    def _mapping(self, node: yaml.MappingNode, where: Where) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            if key.tag == _MERGE:
                for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(source, yaml.MappingNode):
                        raise self.error(where, "only keys and values can be merged with <<")
                    merged = self._mapping(source, where) | merged
                continue
            if not isinstance(key, yaml.ScalarNode):
                raise self.error(where, "a key must be plain text")
            at = (*where, key.value)
            earlier, self._lines[at] = self._lines.get(at), key.start_mark.line + 1
            if key.value in own:
                raise self.error(at, f"duplicate key; it is also on line {earlier}")
            own[key.value] = self._value(value, at)
        return merged | own


def _keys(model: type[BaseModel], where: Where) -> list[str]:
    for key in where:
        if isinstance(key, str) and key in model.model_fields:
            model = next(_models(model.model_fields[key].annotation), model)
    return list(model.model_fields)


def _models(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models(argument)


def _short(key: str) -> str:
    return key if len(key) <= 80 else f"{key[:77]}..."
