"""Real replies and events hold to the generated documents, with no field that those leave out."""

import copy
from pathlib import Path

import jsonschema
import pytest

from streamroute import Engine, build_network
from streamroute.engine import TYPES
from streamroute.messages.replies import ANSWERS
from streamroute_services.gateway.documents import asyncapi, openapi
from tests.release import scenario

MAPS = Path(__file__).parents[1] / "release" / "maps"


def strict(document):
    """A validator for each named schema, that allows no unlisted field."""
    components = copy.deepcopy(document["components"])
    for schema in components["schemas"].values():
        if "properties" in schema:
            schema["additionalProperties"] = False
    return lambda name: jsonschema.Draft202012Validator(
        {"$ref": f"#/components/schemas/{name}", "components": components}
    )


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
