"""Writes `docs/messages.md` from the message models and the limits. Run it after changing either."""

import json
from pathlib import Path
from typing import Any

from pydantic.json_schema import models_json_schema

from streamroute.engine.answers.handlers import TYPES
from streamroute.messages.queries import Query
from streamroute.messages.updates import UPDATE_MODELS

PAGE = Path(__file__).parents[1] / "docs" / "messages.md"
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def _kind(schema: dict[str, Any]) -> str:
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return f"[{name}](#{name.lower()})"
    if options := schema.get("anyOf") or schema.get("oneOf"):
        if options[0].get("format") == "date-time":
            return "time"
        return " or ".join(_kind(option) for option in options if option.get("type") != "null")
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{value}`" for value in schema.get("enum") or [schema["const"]])
    if schema.get("type") == "array":
        most = f"up to {schema['maxItems']:,} " if "maxItems" in schema else ""
        return f"list of {most}({_kind(schema.get('items', {}))})"
    if schema.get("title", "").startswith("GeoJSON"):
        return schema["title"]
    bounds = [f"{sign} {schema[key]:,.10g}" for key, sign in _BOUNDS.items() if key in schema]
    return " ".join([{"string": "text"}.get(schema.get("type", ""), schema.get("type", "any")), *bounds])


def _section(title: str, schema: dict[str, Any], shown: set[str]) -> str:
    rows = []
    for name, field in schema["properties"].items():
        if name not in shown:
            default = field.get("default")
            default = "" if default in (None, []) else f"`{json.dumps(default)}`"
            default = "required" if name in schema.get("required", []) else default
            rows.append(f"| `{name}` | {_kind(field)} | {default} | {field.get('description', '')} |\n")
    table = "\n| field | value | default | notes |\n|---|---|---|---|\n" + "".join(rows) if rows else ""
    return f"\n### {title}\n\n{schema.get('description', '')}\n{table}"


def reference() -> str:
    updates, queries = UPDATE_MODELS, {name: model for name, (model, _) in TYPES.items()}
    models = [Query, *updates.values(), *queries.values()]
    schemas = models_json_schema([(model, "validation") for model in models])[1]["$defs"]
    text = "# Message fields\n\nWritten from the models by `tools/write_reference.py`. "
    text += "[The protocol](protocol.md) says what the messages mean.\n\n## Updates\n"
    text += "".join(_section(f"`{name}`", schemas[model.__name__], set()) for name, model in updates.items())
    text += "\n## Queries\n" + _section("Every query", schemas["Query"], set())
    common = set(Query.model_fields)
    text += "".join(_section(f"`{name}`", schemas[model.__name__], common) for name, model in queries.items())
    parts = sorted(schemas.keys() - {model.__name__ for model in models})
    return text + "\n## Parts\n" + "".join(_section(name, schemas[name], set()) for name in parts)


if __name__ == "__main__":
    PAGE.write_text(reference())
