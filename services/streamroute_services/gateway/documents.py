"""OpenAPI and AsyncAPI documents, written from the message models."""

from functools import cache
from importlib.metadata import version
from typing import Any, NotRequired, get_args, get_type_hints

from pydantic import TypeAdapter
from typing_extensions import TypedDict

from streamroute.messages import QUERY_MODELS, UPDATE_MODELS, Track
from streamroute.messages.replies import (
    ANSWERS,
    Accepted,
    ErrorReply,
    EventFrame,
    Health,
    Holdings,
    NoRouteReply,
    RejectionFrame,
    ServiceStatus,
    StatusReply,
    VehiclesLayer,
    WatchReply,
)
from streamroute_services.gateway import osrm

_Document = dict[str, Any]
_ANSWERS = ANSWERS | {"watch": (WatchReply,)}
_REPLIES = [
    *dict.fromkeys(model for models in _ANSWERS.values() for model in models),
    NoRouteReply,
    ErrorReply,
]
_ANY_REPLY = {"$ref": "#/components/schemas/ReplyFrame"}


# A service's health without its holdings. A gateway that runs alone has only the first two fields.
ProcessHealth: Any = TypedDict(  # type: ignore[misc]
    "ProcessHealth",
    {
        field: kind if field in ("state", "ready") else NotRequired[kind]
        for field, kind in get_type_hints(Health).items()
        if field not in get_type_hints(Holdings)
    },
)


class PageSettings(TypedDict):
    tiles: str | None
    credit: str | None
    notice: str | None
    start: dict[str, Any] | None
    prefix: str


def _ref(model: Any) -> _Document:
    return {"$ref": f"#/components/schemas/{model.__name__}"}


def _one_or_many(model: type) -> _Document:
    return {"oneOf": [_ref(model), {"type": "array", "items": _ref(model)}]}


def _any_query() -> _Document:
    return {"oneOf": list(map(_ref, QUERY_MODELS.values()))}


@cache
def _common(*more: Any) -> _Document:
    models: list[Any] = [*QUERY_MODELS.values(), *UPDATE_MODELS.values(), Track, *_REPLIES]
    models += [EventFrame, RejectionFrame, Accepted, ServiceStatus, *more]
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


def _json(*models: Any) -> _Document:
    return _content({"anyOf": list(map(_ref, models))})


def _operation(summary: str, answer: _Document, status: str = "200", **more: Any) -> _Document:
    failure = {"description": "An error, with its cause.", **_json(ErrorReply, Accepted)}
    responses = {status: {"description": summary, **answer}, "default": failure}
    return {"summary": summary, "responses": responses | more.pop("responses", {}), **more}


def _get(summary: str, answer: _Document, **more: Any) -> _Document:
    return {"get": _operation(summary, answer, **more)}


def _post(summary: str, body: _Document, status: str, answer: _Document) -> _Document:
    request = {"required": True, **_content(body)}
    return {"post": _operation(summary, _content(answer), status, requestBody=request)}


def _in_path(name: str) -> list[_Document]:
    return [{"name": name, "in": "path", "required": True, "schema": {"type": "string"}}]


def _bus_paths() -> _Document:
    stream = _content(_ref(EventFrame), "text/event-stream")
    resume = {"name": "Last-Event-ID", "in": "header", "schema": {"type": "integer", "minimum": 0}}
    return {
        "/queries": _post("Ask a query.", _any_query(), "200", _ANY_REPLY),
        **{
            f"/{kind}": _post(f"Publish {kind}.", _one_or_many(model), "202", _ref(Accepted))
            for kind, model in UPDATE_MODELS.items()
        },
        "/events": _get("Every watch's events.", stream),
        "/events/{watch}": _get("One watch's events.", stream, parameters=[*_in_path("watch"), resume]),
        "/status": _get("What the service holds.", _json(StatusReply, ErrorReply)),
        "/vehicles": _get("The vehicles' last fixes.", _json(VehiclesLayer, ErrorReply)),
    }


def _osrm_path(service: str) -> _Document:
    refusal = {"default": {"description": "The gateway's own error.", **_json(osrm.OsrmRefusal)}}
    failure = {"description": "An error, with its cause.", **_json(osrm.OsrmFailure, osrm.OsrmRefusal)}
    with_token = {"url": "/token/{token}", "variables": {"token": {"default": "TOKEN"}}}
    return {
        "servers": [{"url": "/"}, with_token],
        "parameters": osrm.parameters(service),
        **_get(f"OSRM's {service}.", _json(osrm.REPLIES[service]), responses={"400": failure, **refusal}),
        "options": _operation("A browser's preflight.", {}, "204", responses=refusal),
    }


def _own_paths() -> _Document:
    text = {"type": "string"}
    file = _content({}, "*/*")
    document = _content({"type": "object"})
    health = _json(ProcessHealth)
    unready = {"503": {"description": "Not ready.", **health}}
    return {
        "/": _get("The page.", _content(text, "text/html"), security=[]),
        "/page/{file}": _get("A file of the page.", file, parameters=_in_path("file"), security=[]),
        "/leaflet/{file}": _get("A file of Leaflet.", file, parameters=_in_path("file"), security=[]),
        "/settings.json": _get("The page's settings.", _json(PageSettings), security=[]),
        "/openapi.json": _get("This document.", document),
        "/asyncapi.json": _get("The bus's AsyncAPI document.", document),
        "/healthz": _get("The process is alive.", health, security=[]),
        "/readyz": _get("The process is ready.", health, security=[], responses=unready),
        "/metrics": _get("Metrics for Prometheus.", _content(text, "text/plain")),
    }


def openapi() -> _Document:
    common = _common(*osrm.REPLIES.values(), osrm.OsrmFailure, osrm.OsrmRefusal, ProcessHealth, PageSettings)
    services = {f"/{name}/v1/{{profile}}/{{coordinates}}": _osrm_path(name) for name in osrm.REPLIES}
    schemes = {"token": {"type": "http", "scheme": "bearer"}}
    return {
        "openapi": "3.1.0",
        **common,
        "components": common["components"] | {"securitySchemes": schemes},
        "paths": _bus_paths() | services | _own_paths(),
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
