"""Writes `docs/messages.md` from the message models and the limits. Run it after changing either."""

import json
from itertools import groupby
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from streamroute.engine.answers.handlers import TYPES
from streamroute.messages.fleet_queries import DispatchQuery
from streamroute.messages.queries import (
    DrivingQuery,
    ObstacleQuery,
    Query,
    RoutingQuery,
    TripQuery,
    VehicleQuery,
)
from streamroute.messages.updates import UPDATE_MODELS, Temporary
from streamroute.messages.values import Located

Schema = dict[str, Any]

PAGE = Path(__file__).parents[1] / "docs" / "messages.md"
# Base models whose fields are given once. Each comes after those that it extends.
SHARED: dict[type[BaseModel], str] = {
    Query: "Query",
    VehicleQuery: "Vehicle",
    ObstacleQuery: "Obstacles",
    DrivingQuery: "Driving",
    DispatchQuery: "Dispatch",
    TripQuery: "Trip",
    RoutingQuery: "Routing",
    Temporary: "Validity",
    Located: "Point",
}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_HEADER = """# Message fields

Written from the models by `tools/write_reference.py`. [The protocol](protocol.md) says what the messages
mean. **Bold** fields are required, `=` gives a default, and a list's greatest length is in brackets.
Every query has the [Query](#query) fields, and "takes" names more shared ones.
"""


def _link(title: str) -> str:
    return f"[{title}](#{title.lower()})"


def _kind(schema: Schema) -> str:
    if "$ref" in schema:
        return _link(schema["$ref"].rpartition("/")[2])
    if options := schema.get("anyOf") or schema.get("oneOf"):
        if options[0].get("format") == "date-time":
            return "time"
        return ", or ".join(_kind(option) for option in options if option.get("type") != "null")
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{value}`" for value in schema.get("enum") or [schema["const"]])
    if schema.get("type") == "array":
        most = f"[{schema['maxItems']:,}]" if "maxItems" in schema else ""
        return f"list{most} of {_kind(schema.get('items', {}))}"
    if schema.get("title", "").startswith("GeoJSON"):
        return schema["title"]
    bounds = [f"{sign}{schema[key]:,.10g}" for key, sign in _BOUNDS.items() if key in schema]
    if "maximum" in schema and schema.get("minimum") == -schema["maximum"]:
        bounds = [f"±{schema['maximum']:,.10g}"]
    return " ".join([{"string": "text"}.get(schema.get("type", ""), schema.get("type", "any")), *bounds])


def _fields(schema: Schema) -> dict[str, str]:
    """Each field's name with its default, and its value with its notes."""
    fields = {}
    for name, field in schema["properties"].items():
        if name == "type" and "const" in field:
            continue  # the section's title
        default = field.get("default")
        label = f"`{name}`" if default in (None, []) else f"`{name}={json.dumps(default)}`"
        if name in schema.get("required", []):
            label = f"**{label}**"
        fields[label] = f"{_kind(field)}. {field.get('description', '')}".strip()
    return fields


def _section(title: str, schema: Schema, bases: dict[str, Schema], description: str = "") -> str:
    """A model, less the fields that it takes unchanged from `bases`."""
    inherited = {item for base in bases.values() for item in _fields(base).items()}
    own = [item for item in _fields(schema).items() if item not in inherited]
    if nearest := [name for name in bases if name != SHARED[Query]][-1:]:
        description += f" Takes {_link(*nearest)}."
    lines = [
        f"- {', '.join(label for label, _ in alike)}: {text}"
        for text, alike in groupby(own, key=lambda item: item[1])
    ]
    return "".join(f"\n{part}\n" for part in (f"### {title}", description.strip(), "\n".join(lines)) if part)


def _models_under(model: type[BaseModel]) -> dict[str, type[BaseModel]]:
    found = {model.__name__: model}
    for subclass in model.__subclasses__():
        found |= _models_under(subclass)
    return found


def reference() -> str:
    queries = {name: model for name, (model, _) in TYPES.items()}
    models = [*SHARED, *UPDATE_MODELS.values(), *queries.values()]
    schemas = models_json_schema([(model, "validation") for model in models])[1]["$defs"]

    def section(title: str, model: type[BaseModel]) -> str:
        schema = schemas[model.__name__]
        bases = {name: schemas[base.__name__] for base, name in SHARED.items() if base in model.__mro__[1:]}
        return _section(title, schema, bases, "" if model in SHARED else schema.get("description", ""))

    # Query's base is the strict model and Located's the lenient one; every part extends one of them.
    known = _models_under(Query.__mro__[1]) | _models_under(Located.__mro__[1])
    parts = sorted(schemas.keys() - {model.__name__ for model in models})
    chapters = {
        "Shared fields": {name: model for model, name in SHARED.items()},
        "Updates": {f"`{name}`": model for name, model in UPDATE_MODELS.items()},
        "Queries": {f"`{name}`": model for name, model in queries.items()},
        "Parts": {name: known[name] for name in parts},
    }
    return _HEADER + "".join(
        f"\n## {chapter}\n" + "".join(section(title, model) for title, model in members.items())
        for chapter, members in chapters.items()
    )


if __name__ == "__main__":
    PAGE.write_text(reference())
