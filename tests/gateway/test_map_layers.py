import pytest

from streamroute import Engine
from streamroute_services.gateway.documents import openapi
from tests.gateway.test_documents import strict

NOW = 1_800_000_000


@pytest.fixture
def engine(town):
    return Engine(town, clock=lambda: NOW)


def layer(engine, name, **terms):
    reply = engine.query({"id": "m", "type": "map", "layer": name, **terms})
    assert reply["status"] == "ok", reply
    strict(openapi())(f"{name.title()}Layer").validate(reply)
    return reply


def test_speeds_show_while_they_are_in_force(engine):
    assert layer(engine, "speeds")["counts"] == []
    jam = {"id": "jam", "edges": [["3-3", "3-4"]], "speed_kmh": 2, "end": NOW + 60}
    later = {"id": "later", "edges": [["9-3", "9-4"]], "speed_kmh": 200, "start": NOW + 600}
    engine.update("roads", [jam, later])
    now, then = (layer(engine, "speeds", time=NOW + ahead) for ahead in (0, 900))
    assert (now["speeds_kmh"], now["sent"], then["speeds_kmh"]) == ([2], [1], [200])
    assert now["percent"][0] < 100 < then["percent"][0]
    assert now["bounds"][0] + now["unit"] * now["points"][0] == pytest.approx(300, abs=25)
    assert layer(engine, "speeds", bounds=[1500, 1500, 2000, 2000])["counts"] == []
    engine.update("roads", {"id": "jam", "delete": True})
    assert layer(engine, "speeds")["counts"] == []


def test_closures_are_listed_until_they_end(engine):
    road = {"edges": [["3-3", "3-4"]]}
    closures = [{"id": "old"}, {"id": "ended", "end": NOW - 1}, {"id": "new", "start": NOW + 60}]
    engine.update("roads", [road | one | {"closed": True} for one in closures])
    engine.update("roads", road | {"id": "wet", "keywords": ["flooded"]})
    assert sorted(layer(engine, "closures")["ids"]) == ["new", "old"]
    assert layer(engine, "closures", prefix="ne")["ids"] == ["new"]


def test_trips_are_what_the_watches_reported_with_the_gravest_first(engine):
    def cut_off(name, *neighbours, **validity):
        return {"id": name, "edges": [[name, other] for other in neighbours], "closed": True, **validity}

    engine.update("roads", [cut_off("0-0", "0-1", "1-0"), cut_off("0-24", "0-23", "1-24", end=NOW + 3000)])
    engine.update(
        "positions", [{"id": name, "node": "12-12", "destination": {"node": "5-5"}} for name in "abcde"]
    )
    told = {}
    for name, to in zip("bcde", ("12-15", "0-24", "12-15", "0-0"), strict=True):
        query = {"type": "route", "from": {"vehicle": name}, "to": {"node": to}, "wait": True}
        told[name] = engine.query({"id": f"w{name}", "type": "watch", "query": query})
    engine.update("positions", {"id": "d", "delete": True})
    engine.events()
    reply = layer(engine, "trips")
    states = {"e": "no_route", "d": "error", "c": "held_up", "b": "clear", "a": "unwatched"}
    assert [(trip["vehicle"], trip["state"]) for trip in reply["trips"]] == list(states.items())
    assert (reply["total"], reply["at_risk"]) == (5, 3)
    (trip,), (route,) = layer(engine, "trips", vehicle="c")["trips"], told["c"]["routes"]
    for field in "arrive", "arrive_range", "geometry":
        assert trip[field] == route[field]
    assert len(trip["waits_until"]) == len(route["waits"]) == 1
