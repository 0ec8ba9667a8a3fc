"""OpenAPI and AsyncAPI documents, written from the message models."""

from functools import cache
from importlib.metadata import version
from typing import Any, get_args

from pydantic import TypeAdapter

from streamroute.messages import QUERY_MODELS, UPDATE_MODELS, Track
from streamroute.messages.replies import (
    ANSWERS,
    Accepted,
    ErrorReply,
    EventFrame,
    NoRouteReply,
    RejectionFrame,
    ServiceStatus,
    WatchReply,
)

_Document = dict[str, Any]
_ANSWERS = ANSWERS | {"watch": (WatchReply,)}
_REPLIES = [
    *dict.fromkeys(model for models in _ANSWERS.values() for model in models),
    NoRouteReply,
    ErrorReply,
]
_ANY_REPLY = {"$ref": "#/components/schemas/ReplyFrame"}


def _ref(model: Any) -> _Document:
    return {"$ref": f"#/components/schemas/{model.__name__}"}


def _one_or_many(model: type) -> _Document:
    return {"oneOf": [_ref(model), {"type": "array", "items": _ref(model)}]}


def _any_query() -> _Document:
    return {"oneOf": list(map(_ref, QUERY_MODELS.values()))}


@cache
def _common() -> _Document:
    models: list[Any] = [*QUERY_MODELS.values(), *UPDATE_MODELS.values(), Track, *_REPLIES]
    models += [EventFrame, RejectionFrame, Accepted, ServiceStatus]
    schemas: Any = TypeAdapter.json_schemas(
        [(index, "validation", TypeAdapter(model)) for index, model in enumerate(models)],
        ref_template="#/components/schemas/{model}",
    )[1]["$defs"]
    schemas["ReplyFrame"] = {"anyOf": list(map(_ref, _REPLIES))}
    for name, query in QUERY_MODELS.items():
        schemas[query.__name__]["x-reply"] = {"anyOf": list(map(_ref, _ANSWERS[name]))}
    return {
        "info": {"title": "streamroute", "version": version("streamroute")},
        "components": {"schemas": schemas},
    }


def _content(schema: _Document, media: str = "application/json") -> _Document:
    return {"content": {media: {"schema": schema}}}


def openapi() -> _Document:
    def operation(summary: str, status: str, answer: _Document, **more: Any) -> _Document:
        failure = {
            "description": "An error, with its cause.",
            **_content({"anyOf": [_ref(ErrorReply), _ref(Accepted)]}),
        }
        return {
            "summary": summary,
            "responses": {status: {"description": summary, **answer}, "default": failure},
            **more,
        }

    def post(summary: str, body: _Document, status: str, answer: _Document) -> _Document:
        return {
            "post": operation(
                summary, status, _content(answer), requestBody={"required": True, **_content(body)}
            )
        }

    stream = _content(_ref(EventFrame), "text/event-stream")
    watch = {"name": "watch", "in": "path", "required": True, "schema": {"type": "string"}}
    paths = {
        "/queries": post("Ask a query.", _any_query(), "200", _ANY_REPLY),
        **{
            f"/{kind}": post(f"Publish {kind}.", _one_or_many(model), "202", _ref(Accepted))
            for kind, model in UPDATE_MODELS.items()
        },
        "/events": {"get": operation("Every watch's events.", "200", stream)},
        "/events/{watch}": {"get": operation("One watch's events.", "200", stream, parameters=[watch])},
        "/status": {"get": operation("What the service holds.", "200", _content(_ANY_REPLY))},
        "/vehicles": {"get": operation("The vehicles' last fixes.", "200", _content(_ANY_REPLY))},
    }
    components = _common()["components"] | {
        "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}
    }
    return {
        "openapi": "3.1.0",
        **_common(),
        "components": components,
        "paths": paths,
        "security": [{}, {"token": []}],
    }


def asyncapi(prefix: str) -> _Document:
    topics = {
        **{kind: ("receive", _one_or_many(model), None) for kind, model in UPDATE_MODELS.items()},
        "queries": ("receive", _any_query(), None),
        "replies": ("send", _ANY_REPLY, "reply_to"),
        "events": ("send", _ref(EventFrame), "watch"),
        "rejected": ("send", _ref(RejectionFrame), None),
        "tracks": ("send", {"type": "array", "items": _ref(Track)}, None),
        "status": ("send", {"anyOf": list(map(_ref, get_args(ServiceStatus)))}, None),
    }
    channels = {
        name: {"address": f"{prefix}/{name}", "messages": {name: {"payload": payload}}}
        | ({"address": f"{prefix}/{name}/{{{level}}}", "parameters": {level: {}}} if level else {})
        for name, (_, payload, level) in topics.items()
    }
    operations = {
        name: {"action": action, "channel": {"$ref": f"#/channels/{name}"}}
        for name, (action, *_) in topics.items()
    }
    return {
        "asyncapi": "3.0.0",
        **_common(),
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": operations,
    }
