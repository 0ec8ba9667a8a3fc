"""Real replies and events hold to the generated documents, with no field that those leave out."""

import asyncio
import copy
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import openapi_spec_validator
import pytest
from aiohttp.test_utils import make_mocked_request

from streamroute import Engine, build_network
from streamroute.engine import TYPES
from streamroute.messages.replies import ANSWERS
from streamroute_services.gateway.api import Api
from streamroute_services.gateway.documents import asyncapi, openapi
from streamroute_services.gateway.osrm import REPLIES, OsrmApi
from streamroute_services.gateway.osrm.call import Call
from streamroute_services.gateway.osrm.services import Services
from streamroute_services.gateway.server import GatewaySettings, _application
from streamroute_services.monitoring.routes import operation_routes
from tests.gateway.osrm_town import get
from tests.release import scenario

MAPS = Path(__file__).parents[1] / "release" / "maps"


def strict(document):
    """A validator for each schema, or name of one, that allows no unlisted field."""
    components = copy.deepcopy(document["components"])
    for schema in components["schemas"].values():
        if "properties" in schema:
            schema["additionalProperties"] = False
    return lambda schema: jsonschema.Draft202012Validator(
        ({"$ref": f"#/components/schemas/{schema}"} if isinstance(schema, str) else schema)
        | {"components": components}
    )


@cache
def documented(path, method, status):
    """A strict validator for this response of the OpenAPI document; None if it has no body."""
    document = openapi()
    responses = document["paths"][path][method.lower()]["responses"]
    content = responses.get(str(status), responses["default"]).get("content")
    return content and strict(document)(content["application/json"]["schema"])


def names_for(query, reply):
    if reply["status"] == "error":
        return ["ErrorReply"]
    if query["type"] == "watch":
        return ["WatchReply"]
    return (
        [model.__name__ for model in ANSWERS[query["type"]]] if reply["status"] == "ok" else ["NoRouteReply"]
    )


def more_questions(at):
    typed = {"vehicle_type": "truck", "steps": True, "nodes": True, "profile": True}
    return [
        *(scenario.ask(kind, **scenario.trip(**typed)) for kind in ("route", "departures", "alternatives")),
        scenario.ask("route", **scenario.trip(vehicle_type="van", wait=False)),
        scenario.ask("match", fixes=[at(900, 600), at(900, 90_000), at(900, 500)], steps=True, nodes=True),
        scenario.ask("isochrone", to=at(900, 600), max_duration_s=[60, 120], vehicle_type="car"),
        scenario.ask("map", layer="weather", variable="wind_speed"),
        *(scenario.ask("map", layer=layer) for layer in ("speeds", "closures", "trips")),
        scenario.ask("status"),
        scenario.ask("match", fixes=[at(900, 600), at(900, 650), at(900, 700)], steps=True),
        scenario.ask("snap", places=[at(900, 600)], k=3),
        scenario.ask("route", **scenario.trip(segments=True)),
        scenario.ask("matrix", sources=[at(900, 600)], targets=[at(300, 300)], follow=True),
        scenario.ask("nearest", to=at(900, 600), vehicle_type="car"),
    ]


@pytest.mark.parametrize("document", [openapi, lambda: asyncapi("streamroute")], ids=["openapi", "asyncapi"])
def test_every_type_of_reply_holds_to_its_schema(tmp_path, document):
    validator = strict(document())
    build_network(MAPS / "town.osm", tmp_path / "net")
    engine = Engine(tmp_path / "net", clock=lambda: scenario.NOW, timeout_s=60, learn_speeds=True)
    at = scenario.on_earth
    answered = set()
    events = []

    def ask(query):
        reply = engine.query(query)
        errors = [
            jsonschema.exceptions.best_match(validator(name).iter_errors(reply))
            for name in names_for(query, reply)
        ]
        assert None in errors, (query, errors[0].json_path, errors[0].message)
        validator("ReplyFrame").validate(reply)
        answered.update([query["type"]] if reply["status"] == "ok" else [])
        events.extend(engine.events())

    for action, *given in [*scenario.town(), *more_questions(at), *scenario.mistakes()]:
        if action == "update":
            for notice in engine.update(*given).rejected:
                validator("RejectionFrame").validate(notice)
        elif action == "query":
            ask(*given)
    for event in events:
        validator("EventFrame").validate(event)
    assert answered == set(TYPES)
    assert {event["event"] for event in events} >= {"blocked", "leave", "ended"}
    assert not validator("ReplyFrame").is_valid(engine.query({"id": 1, "type": "status"}) | {"new": 1})


def test_the_document_is_valid_openapi():
    openapi_spec_validator.OpenAPIV31SpecValidator(openapi()).validate()


def test_the_documented_paths_are_the_gateways_routes():
    app = _application(SimpleNamespace(prefix="streamroute"), GatewaySettings(), set())
    app.add_routes([*Api(None, None).routes(), *OsrmApi(None).routes(), *operation_routes(None)])

    async def resolved():
        return {
            (await app.router.resolve(make_mocked_request(method.upper(), url))).route
            for path, item in openapi()["paths"].items()
            for method in item.keys() - {"servers", "parameters"}
            for server in item.get("servers", [{"url": "/"}])
            for profile in ("car", "car~token")
            for url in [
                (server["url"].rstrip("/") + path)
                .replace("{profile}", profile)
                .replace("{", "")
                .replace("}", "")
            ]
        }

    # The routes with a `rest` only refuse a malformed OSRM path.
    served = {
        route
        for route in app.router.routes()
        if route.method != "HEAD" and "{rest}" not in route.resource.canonical
    }
    assert asyncio.run(resolved()) == served


def test_the_gateways_own_replies_hold_to_the_document(start, service):
    alone = start("serve", "--role", "gateway", "--bus", service.bus, "--http", "127.0.0.1:0")
    for running in service, alone:
        for path in "/status", "/vehicles", "/settings.json", "/healthz", "/readyz":
            for headers in {}, {"Host": "elsewhere.example"}:
                status, reply, _ = get(running.url + path, **headers)
                assert (status == 403) == bool(headers)
                documented(path, "GET", status).validate(reply)


@pytest.mark.parametrize("name", REPLIES)
def test_the_documented_options_are_those_that_an_osrm_service_reads(name):
    read = {}

    class Finished(Exception):
        pass

    class Recording(Call):
        def value(self, option, *more):
            read[option] = None
            return super().value(option, *more)

        def choice(self, option, *allowed):
            chosen = super().choice(option, *allowed)
            read[option] = {"type": "string", "enum": list(allowed), "default": chosen}
            return chosen

        def switch(self, option, **default):
            chosen = super().switch(option, **default)
            read[option] = {"type": "boolean", "default": chosen}
            return chosen

        def finish(self, *_):
            raise Finished

    with pytest.raises(Finished):
        asyncio.run(getattr(Services(None), name)(Recording("car", "7,45;7,46", [])))
    listed = openapi()["paths"][f"/{name}/v1/{{profile}}/{{coordinates}}"]["parameters"]
    schemas = {one["name"]: one["schema"] for one in listed if one["in"] == "query"}
    assert read == {
        option: schema if "enum" in schema or schema["type"] == "boolean" else None
        for option, schema in schemas.items()
    }
