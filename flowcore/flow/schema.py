"""The JSON Schema of flow files, and parameter tables, both from the plugins' own models."""

import inspect
import json
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from flowcore.flow.model import Settings
from flowcore.registry import registry

_VARIABLE = {"type": "string", "pattern": r"\$\{[^{}]+\}"}
# An editor's YAML 1.1 parser takes 1e-3 for text; flowcore does not.
_EXPONENT = {"type": "string", "pattern": r"^[-+]?[0-9.]+[eE][-+]?[0-9]+$"}
_SWEEP = {
    "type": "object",
    "description": "A sweep: {from, to, count}, logarithmic, or {values: [...]}.",
    "properties": {"from": {}, "to": {}, "count": {}, "values": {}},
    "additionalProperties": False,
}


def flow_schema() -> dict[str, Any]:
    solvers, stages = registry().classes["solver"], registry().classes["stage"]
    borrowed = dict.fromkeys(model for stage in stages.values() for model in stage.borrowed())
    models = [Settings, *solvers.values(), *stages.values(), *borrowed]
    references, shared = models_json_schema([(model, "validation") for model in models])
    definitions = shared["$defs"]
    for definition in definitions.values():
        _admit_variables(definition)

    def of(model: type[BaseModel]) -> dict[str, Any]:
        return definitions[references[model, "validation"]["$ref"].rpartition("/")[2]]

    for stage in filter(lambda stage: stage.borrowed(), stages.values()):
        for model in stage.borrowed():
            of(stage)["properties"] = of(model).get("properties", {}) | of(stage)["properties"]
        of(stage)["additionalProperties"] = False
    complete = of(stages["complete"])
    complete["properties"]["solver"] = {
        "anyOf": [{"enum": sorted(solvers)}, _VARIABLE],
        "default": "auto",
    }
    complete["allOf"] = [
        {
            "if": {
                "properties": {"solver": {"const": name}},
                "required": ["solver"] * (name != "auto"),
            },
            "then": {
                "properties": {key: {} for key in complete["properties"]}
                | {
                    key: {"anyOf": [field, _SWEEP], "description": field.get("description", "")}
                    for key, field in of(solver).get("properties", {}).items()
                },
                "additionalProperties": False,
            },
        }
        for name, solver in solvers.items()
    ]
    with_parameters = {
        "type": "object",
        "minProperties": 1,
        "maxProperties": 1,
        "additionalProperties": False,
        "properties": {
            name: {
                "anyOf": [references[stage, "validation"], {"type": "null"}],
                "description": summary(stage),
            }
            for name, stage in stages.items()
        },
    }
    bare = [name for name, stage in stages.items() if not of(stage).get("required")]
    top: dict[str, Any] = of(Settings) | {"title": "flowcore flow"}
    listed = {"type": "array", "minItems": 1, "items": {"anyOf": [{"enum": bare}, with_parameters]}}
    top["properties"] = top["properties"] | {"stages": listed}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **top, "$defs": definitions}


def _admit_variables(schema: Any) -> None:
    """Let "${name}" stand for any value, in place."""

    def widened(field: Any) -> Any:
        if not isinstance(field, dict) or not field:
            return field
        _admit_variables(field)
        shown = {key: field[key] for key in ("description", "default") if key in field}
        return {"anyOf": [field, _VARIABLE, _EXPONENT], **shown}

    for member in schema.get("anyOf", ()):
        _admit_variables(member)
    if "properties" in schema:
        schema["properties"] = {key: widened(field) for key, field in schema["properties"].items()}
    if "prefixItems" in schema:
        schema["prefixItems"] = [widened(field) for field in schema["prefixItems"]]
    for key in schema.keys() & {"items", "additionalProperties"}:
        schema[key] = widened(schema[key])


def summary(model: type) -> str:
    """The first paragraph of a plugin's own docstring."""
    return " ".join(inspect.cleandoc(model.__doc__ or "").split("\n\n")[0].split())


def parameter_rows(model: type[BaseModel]) -> list[tuple[str, str, str, str]]:
    """Each parameter's key, type, default and meaning; the required ones first."""
    rows: dict[str, tuple[str, str, str, str]] = {}
    for each in (model, *getattr(model, "borrowed", tuple)()):
        schema = each.model_json_schema()
        for key, field in schema.get("properties", {}).items():
            default = json.dumps(field.get("default")).strip('"')
            default = "required" if key in schema.get("required", ()) else default
            meaning = " ".join(field.get("description", "").split())
            rows.setdefault(key, (key, _kind(field, schema.get("$defs", {})), default, meaning))
    return sorted(rows.values(), key=lambda row: row[2] != "required")


def _kind(field: dict[str, Any], definitions: dict[str, Any]) -> str:
    field = definitions[field["$ref"].rpartition("/")[2]] if "$ref" in field else field
    if "anyOf" in field:
        kinds = dict.fromkeys(_kind(member, definitions) for member in field["anyOf"])
        return " or ".join(kind for kind in kinds if kind != "null")
    if "enum" in field or "const" in field:
        return ", ".join(map(str, field.get("enum") or [field["const"]]))
    if field.get("format") == "path":
        return "path"
    kind = str(field.get("type", "any"))
    return {"array": "list", "object": "mapping", "string": "text", "boolean": "true, false"}.get(
        kind, kind
    )
