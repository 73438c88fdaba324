"""The JSON Schema of an edge file, with which an editor completes keys and marks misspelt ones.

It is made from the models that check the file. Those read every scalar as text, and fill in
variables, so the schema is looser than their types. `slotwise check` has the last word.
"""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema as core

from slotwise.config.edge_keys import EdgeConfig

_SCALAR = {"type": ["string", "number", "boolean"]}
_NULL = {"type": "null"}
_WITH_A_VARIABLE = {"type": "string", "pattern": r"\$\{"}
_QUOTED_NUMBER = {"type": "string", "pattern": r"^[\d._eE+-]+$"}
_TRUTHS = "true|false|yes|no|on|off"
_FOUND_MODELS_KEYS = {"context": _SCALAR, "args": {"type": ["string", "array"]}}


class _AsPeopleWriteIt(GenerateJsonSchema):
    def str_schema(self, schema: core.StringSchema) -> JsonSchemaValue:
        return dict(_SCALAR)

    def int_schema(self, schema: core.IntSchema) -> JsonSchemaValue:
        return {"anyOf": [super().int_schema(schema), _QUOTED_NUMBER, _WITH_A_VARIABLE]}

    def float_schema(self, schema: core.FloatSchema) -> JsonSchemaValue:
        return {"anyOf": [super().float_schema(schema), _QUOTED_NUMBER, _WITH_A_VARIABLE]}

    def bool_schema(self, schema: core.BoolSchema) -> JsonSchemaValue:
        words = {"type": "string", "pattern": f"^({_TRUTHS}|{_TRUTHS.title()}|{_TRUTHS.upper()})$"}
        return {"anyOf": [super().bool_schema(schema), words, _WITH_A_VARIABLE]}

    def literal_schema(self, schema: core.LiteralSchema) -> JsonSchemaValue:
        return {"anyOf": [super().literal_schema(schema), _WITH_A_VARIABLE]}

    def function_plain_schema(self, schema: core.PlainValidatorFunctionSchema) -> JsonSchemaValue:
        return {}

    def function_before_schema(self, schema: core.BeforeValidatorFunctionSchema) -> JsonSchemaValue:
        """Such a key has a short form too, as one item for a list, or `2m` for a number."""
        short = {"type": "array", "items": _SCALAR}
        return {"anyOf": [self.generate_inner(schema["schema"]), _SCALAR, short]}

    def default_schema(self, schema: core.WithDefaultSchema) -> JsonSchemaValue:
        default = schema.get("default")
        is_shown = type(default) in (str, int, float, bool)
        inner = {"anyOf": [self.generate_inner(schema["schema"]), _NULL]}
        return inner | ({"default": default} if is_shown else {})

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def edge_schema() -> dict[str, Any]:
    schema = EdgeConfig.model_json_schema(schema_generator=_AsPeopleWriteIt)
    for section in schema["$defs"].values():
        section.pop("description", None)  # a docstring, which is for developers
        section.pop("required", None)  # `defaults` may give it
    schema["$defs"]["ServiceConfig"]["properties"] |= _FOUND_MODELS_KEYS
    service = {"anyOf": [{"$ref": "#/$defs/ServiceConfig"}, _NULL]}
    services = {"type": ["object", "null"], "additionalProperties": service}
    schema["properties"] |= {"defaults": service, "services": services}
    del schema["required"]  # each of them may follow from `models` or `peers`
    return {"$schema": GenerateJsonSchema.schema_dialect} | schema | {"title": "Slotwise edge file"}
