import json

import pytest

from streamroute import Engine
from streamroute.messages import limits
from tests.core.oracle import START
from tests.core.worlds import Town, route

POINT = {"at": {"node": "a"}, "values": [5]}
FORECAST = {"variable": "wind_speed", "start": START, "step_s": 600, "points": [POINT]}
ROUTE = {"id": "q", "type": "route", "from": {"node": "a"}, "to": {"node": "b"}}


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    town = Town({"a": (0, 0), "b": (1000, 0)}, [("a", "b", 100, 1000, False, ["gravel"])])
    engine = town.engine(tmp_path_factory.mktemp("street"))
    engine.update("weather", FORECAST)
    return engine


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        ({"avod": ["toll"]}, "invalid", "avod: unknown field; did you mean 'avoid'?"),
        ({"avoid": ["gravle"]}, "unknown_keyword", "did you mean 'gravel'?"),
        ({"type": "rout"}, "unknown_type", "did you mean 'route'?"),
        ({"type": ["route"]}, "unknown_type", "unknown type"),
        ({"to": {"node": "z"}}, "unknown_node", "to: the network has no node 'z'"),
        ({"to": {"x": 0, "y": 5000}}, "off_map", "5.00 km from the nearest road"),
        ({"to": {"lat": 1, "lon": 2}}, "invalid", "takes x and y"),
        ({"to": {"x": 1}}, "invalid", "x needs y"),
        ({"to": {"x": float("nan"), "y": 0}}, "invalid", "to.x: input should be a finite number"),
        ({"to": {"x": 10**400, "y": 0}}, "invalid", "to.x"),
        ({"to": {"node": "\ud800"}}, "invalid", "to.node"),
        ({"depart": "2026-01-10T08:00:00"}, "invalid", "no offset"),
        ({"depart": START * 1000}, "invalid", "milliseconds"),
        ({"reply_to": "../weather"}, "invalid", "plain name"),
        (
            {"weather": [{"variable": "windspeed", "above": 1}]},
            "unknown_variable",
            "did you mean 'wind_speed'?",
        ),
        (
            {"weather": [{"variable": "wind_speed", "above": 1, "unit": "K"}]},
            "unknown_unit",
            "weather[0]: cannot convert",
        ),
        ({"weather": [{"variable": "wind_speed"}]}, "invalid", "exactly one of above and below"),
        ({"weather": [{"variable": "wind_speed", "above": True}]}, "invalid", "weather[0].above"),
    ],
)
def test_a_bad_query_gets_its_cause(engine, change, code, words):
    reply = engine.query(json.dumps(ROUTE | change))
    assert (reply["id"], reply["status"], reply["error"]["code"]) == ("q", "error", code)
    assert words in reply["error"]["message"]


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        (b'{"id": ', "broken JSON"),
        (b"\xff\xfe\x00", "broken JSON"),
        (b"", "broken JSON"),
        (b"[" * 100_000 + b"]" * 100_000, "nested too deeply"),
        (b" " * (limits.MESSAGE_BYTES + 1), "the limit is"),
        (b"7", "JSON object"),
    ],
    ids=range(6),
)
def test_an_unreadable_message_gets_its_cause(engine, payload, words):
    assert words in engine.query(payload)["error"]["message"]
    assert words in engine.update("weather", payload).rejected[0]["error"]["message"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"unit": "furlongs"}, "unit 'furlongs'"),
        ({"step_s": 10}, "step_s"),
        ({"issued": START + 10**8}, "issued"),
        ({"points": [POINT | {"values": [float("nan")]}]}, "points[0].values[0]"),
        ({"points": [POINT | {"confidence": [1, 1]}]}, "1 values but 2 confidences"),
        ({"points": [POINT, POINT | {"at": {"node": "z"}}]}, "points[1].at"),
        (
            {"points": None, "grid": {"x": [0, 1], "y": [0]}, "values": [[1]]},
            "values[0]: 1 numbers for 2 sites",
        ),
    ],
)
def test_a_bad_forecast_is_refused_and_the_rest_of_its_list_applies(engine, change, words):
    result = engine.update("weather", json.dumps([FORECAST | {"extra": 1}, FORECAST | change, FORECAST]))
    assert (result.applied, [notice["index"] for notice in result.rejected]) == (2, [1])
    assert words in result.rejected[0]["error"]["message"]


def test_swapped_coordinates_are_pointed_out(demo_network):
    engine = Engine(demo_network)
    reply = route(engine, {"lat": -71.25, "lon": -29.95}, {"lat": -29.95, "lon": -71.34})
    assert "swapping lat and lon would fit" in reply["error"]["message"]
