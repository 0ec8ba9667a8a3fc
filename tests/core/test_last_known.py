"""`"unknown": "persist"`, and the warning that `allow` gives in its place."""

from copy import deepcopy
from random import Random

import pytest

from streamroute import Engine
from tests.core.oracle import START
from tests.core.test_newer_forecasts import CALM, GALE, RULES, lattice
from tests.core.worlds import ask, grid_town, random_town, route


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return grid_town(Random(1), 8, spacing=400).build(tmp_path_factory.mktemp("town"))


def at_nodes(series, **fields):
    points = [{"at": {"node": node}, "values": values} for node, values in series.items()]
    return {"variable": "wind_speed", "start": START, "step_s": 600, "points": points} | fields


def status(engine, node, **fields):
    return route(engine, node, node, weather=RULES, **{"unknown": "persist"} | fields)["status"]


def test_the_end_of_a_forecast_is_no_way_into_a_storm(network):
    engine = Engine(network, clock=lambda: START)
    engine.update("weather", lattice("grid", lambda x, y: GALE if x + y > 5000 else CALM))
    trip = {"weather": RULES, "wait": True}
    allowed = route(engine, "0-0", "7-7", **trip)
    assert "last known value broke a rule: wind_speed above 20" in allowed["warnings"][-1]
    assert allowed["routes"][0]["last_known_hazards"][0]["variable"] == "wind_speed"
    engine.update("positions", {"id": "van", "node": "0-0"})
    assert "last known" in ask(engine, "nearest", to={"node": "7-7"}, **trip)["warnings"][-1]
    assert not ask(engine, "nearest", to={"node": "7-7"}, **trip, unknown="persist")["vehicles"]
    refused = route(engine, "0-0", "7-7", **trip, unknown="persist")
    assert (refused["status"], refused["blocked_by"][0]["until"]) == ("no_route", None)
    assert route(engine, "0-0", "7-7", weather=RULES, unknown="persist")["status"] == "no_route"
    for unknown in "allow", "persist":
        later = route(engine, "0-0", "2-2", **trip, depart=START + 9000, unknown=unknown)
        assert later["warnings"] == ["the forecast covers only 0% of the route"]


def test_a_value_holds_after_its_feed_has_died_until_a_newer_one_or_for_a_week(network):
    clock = [START]
    engine = Engine(network, clock=lambda: clock[0])
    engine.update("weather", at_nodes({"0-0": [CALM, GALE, None], "1-1": [GALE, CALM], "2-2": [GALE]}))
    for hours in 0.5, 1.2, 3, 100:
        clock[0] = START + hours * 3600
        engine.update("weather", at_nodes({"5-5": [CALM]}, start=clock[0]))
        assert [status(engine, node) for node in ("0-0", "1-1", "2-2")] == ["no_route", "ok", "no_route"]
        assert "last known" in route(engine, "0-0", "1-0", weather=RULES)["warnings"][-1]
    engine.update("weather", at_nodes({"0-0": [CALM]}, start=clock[0] + 600))
    assert [status(engine, "0-0", depart=clock[0] + delay) for delay in (0, 600, 9000)] == [
        "no_route",
        "ok",
        "ok",
    ]
    clock[0] += 4 * 86_400
    assert (status(engine, "2-2"), engine.status()["forecasts"]) == ("ok", [])


def test_a_forecast_that_arrives_after_its_end_still_gives_last_known_values(network):
    ended = [
        at_nodes({"0-0": [value]}, start=START - hours * 3600) for value, hours in ((CALM, 9), (GALE, 5))
    ]
    for updates in ended, ended[::-1]:
        engine = Engine(network, clock=lambda: START)
        assert [engine.update("weather", update).dropped_values for update in updates] == [1, 1]
        assert (status(engine, "0-0"), status(engine, "0-0", unknown="allow")) == ("no_route", "ok")


def test_a_newer_forecast_on_other_places_ends_a_held_storm(network):
    clock = [START]
    engine = Engine(network, clock=lambda: clock[0])
    engine.update("weather", lattice("grid", GALE))
    clock[0] += 86_400
    ask(
        engine,
        "watch",
        query={
            "type": "route",
            "from": {"node": "0-0"},
            "to": {"node": "7-7"},
            "weather": RULES,
            "unknown": "persist",
        },
    )
    assert status(engine, "3-3") == "no_route"
    engine.update("weather", lattice("grid", CALM, 500, start=clock[0]))
    assert status(engine, "3-3") == status(engine, "3-3", depart=clock[0] + 86_400) == "ok"
    assert [change["event"] for change in engine.events()] == ["available"]


@pytest.mark.parametrize("seed", range(12))
def test_persist_equals_a_forecast_that_repeats_its_last_values(tmp_path, seed):
    random = Random(seed)
    town = random_town(random, tangled=False)
    choices = [CALM] * 6 + [GALE, None, None]
    sent = at_nodes(
        {node: random.choices(choices, k=random.randint(1, 4)) for node in town.nodes}, step_s=300
    )
    repeated = deepcopy(sent)
    for point in repeated["points"]:
        values = point["values"] = point["values"] + [None] * 200
        for step in range(1, len(values)):
            values[step] = values[step - 1] if values[step] is None else values[step]
    engines = [town.engine(tmp_path / name) for name in "ab"]
    for engine, message in zip(engines, (sent, repeated), strict=True):
        engine.update("weather", message)
    for _ in range(12):
        ends, trip = (
            random.sample(list(town.nodes), 2),
            {"weather": RULES, "depart": START + random.randrange(1500)},
        )
        held = route(engines[0], *ends, **trip, wait=True, unknown="persist")
        spelt_out = route(engines[1], *ends, **trip, wait=True)
        if spelt_out["status"] == "no_route" or spelt_out["routes"][0]["duration_s"] > 30_000:
            assert held["status"] == "no_route"
        else:
            assert held["routes"][0]["arrive"] == spelt_out["routes"][0]["arrive"]


def test_a_newer_forecast_s_last_value_hides_no_later_storm_of_an_older_one(network):
    engine = Engine(network, clock=lambda: START)
    engine.update("weather", lattice("grid", GALE, steps=2, issued=START - 600))
    engine.update("weather", lattice("grid", CALM, 500, issued=START))
    statuses = [status(engine, "3-3", depart=START + 3600 * hour) for hour in range(3)]
    assert statuses == ["ok", "no_route", "no_route"]
    assert "last known" in route(engine, "0-0", "3-3", weather=RULES, depart=START + 7200)["warnings"][-1]
