"""What it takes to find a service and to show it, which an edge tells its peers."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, PlainSerializer, PlainValidator

from slotwise.config.json_values import object_in, to_json
from slotwise.config.service import ModelKeys, ServiceConfig
from slotwise.errors import InputError
from slotwise.limits import check_name


def _object(text: object) -> dict[str, Any]:
    if not isinstance(text, str) or (found := object_in(text)) is None:
        raise InputError("should be the text of a JSON object")
    return found


def _as_text(own: ModelKeys) -> str:
    keys = {key: value for key in ModelKeys.model_fields if (value := getattr(own, key))}
    keys |= {"params": dict(own.params)} if own.params else {}
    keys |= {"presets": {n: dict(each) for n, each in own.presets.items()}} if own.presets else {}
    return to_json(keys)


def _model_keys(text: object) -> ModelKeys:
    return _NO_KEYS if text == "{}" else ModelKeys.model_validate(_object(text))


_NO_KEYS = ModelKeys()
_Names = Sequence[Annotated[str, AfterValidator(check_name)]]


class Listing(NamedTuple):
    aliases: _Names
    hosts: _Names
    passive_paths: Sequence[str]
    served_name: str | None
    description: str
    waiting_page: bool
    # These two are sent as JSON within a string, so that no number in them is rounded.
    model_keys: Annotated[ModelKeys, PlainValidator(_model_keys), PlainSerializer(_as_text)]
    metadata: Annotated[Mapping[str, Any], PlainValidator(_object), PlainSerializer(to_json)]
    """What it last said of itself, if it is a model server."""

    @classmethod
    def of(cls, service: ServiceConfig, metadata: Mapping[str, Any]) -> "Listing":
        return cls._make([*(getattr(service, key) for key in cls._fields[:-1]), metadata])


Listed = ServiceConfig | Listing
"""A service of this edge, or of a peer."""
