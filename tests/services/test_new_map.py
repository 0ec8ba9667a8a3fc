"""Stored closures move to a map on which their roads have other ids."""

import json
import random
import sqlite3
from contextlib import closing

import pytest

from streamroute import Client, build_network
from streamroute.bus import bus_settings
from streamroute.engine import ServiceEngine
from streamroute_services.mqtt import running_router
from streamroute_services.mqtt.state.database import FILE_NAME, StateError
from tests.services.messages import NOW_S, next_on, outsider
from tests.services.test_state import Stored

# A ladder: 1 to 4 from west to east, 5 to 8 north of them, and a rung at each pair.
PLACES = {n + 1: (41 + 0.002 * (n // 4), -8 + 0.003 * (n % 4)) for n in range(8)}
REST = {20: [5, 6, 7, 8], 21: [1, 5], 22: [2, 6], 23: [3, 7], 24: [4, 8]}
OLD = {10: [1, 2, 3], 11: [3, 4]}
SOUTH = [(1, 2), (2, 3), (3, 4)]
OTHERS = [(5, 6), (6, 7), (7, 8), (1, 5), (2, 6), (3, 7), (4, 8)]


def build(path, ways, first_id=0, shift_m=0):
    chance = random.Random(first_id)
    text = '<osm version="0.6">'
    for n, place in PLACES.items():
        lat, lon = (value + chance.uniform(-1, 1) * shift_m / 111_000 for value in place)
        text += f'<node id="{first_id + n}" lat="{lat:.7f}" lon="{lon:.7f}"/>'
    for way, nodes in sorted((ways | REST).items()):
        refs = "".join(f'<nd ref="{first_id + n}"/>' for n in nodes)
        text += f'<way id="{way}">{refs}<tag k="highway" v="residential"/></way>'
    path.with_suffix(".osm").write_text(text + "</osm>")
    build_network(path.with_suffix(".osm"), path)
    return path


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    return {
        "old": build(folder / "old.net", OLD),
        "split": build(folder / "split.net", {10: [1, 2], 12: [2, 3], 11: [3, 4]}),
        "renamed": build(folder / "renamed.net", {10: [1, 2, 3], 13: [3, 4]}),
        "redrawn": build(folder / "redrawn.net", {14: [4, 3, 2, 1]}, first_id=100, shift_m=3),
        "cut": build(folder / "cut.net", {10: [1, 2, 3]}),
    }


def barred(engine, first_id=0):
    """The pairs of neighbours between which a route must go round."""
    found = set()
    for pair in SOUTH + OTHERS:
        for tail, head in pair, pair[::-1]:
            ends = {"from": {"node": str(first_id + tail)}, "to": {"node": str(first_id + head)}}
            reply = engine.query({"id": 1, "type": "route", **ends, "avoid": ["mud"]})
            if reply["status"] == "no_route" or reply["routes"][0]["distance_m"] > 300:
                found.add((tail, head))
    return found


@pytest.fixture
def stored(maps, tmp_path):
    stored = Stored(maps["old"], tmp_path / "state")
    stored.send("roads", {"id": "-", "delete": True, "keywords": ["mud"]})
    yield stored
    stored.store.close()


@pytest.mark.parametrize(
    ("update", "pairs"),
    [
        ({"osm_ways": [10], "closed": True}, {(1, 2), (2, 1), (2, 3), (3, 2)}),
        ({"osm_ways": [11, 22], "keywords": ["mud"]}, {(3, 4), (4, 3), (2, 6), (6, 2)}),
        ({"edges": [["3", "2"]], "oneway": True, "closed": True, "outline": 1, "carried": 1}, {(3, 2)}),
    ],
)
def test_just_the_same_roads_stay_barred_on_each_new_map(stored, maps, update, pairs):
    stored.send("roads", {"id": "works"} | update)
    for name in "old", "split", "renamed", "redrawn", "redrawn", "old":
        stored.network = maps[name]
        stored.restart()
        assert barred(stored.engine, 100 * (name == "redrawn")) == pairs, name


def test_what_does_not_fit_is_named_and_refuses_the_start_until_it_ends(stored, maps):
    stored.send("roads", {"id": "works", "osm_ways": [10, 11], "closed": True, "end": NOW_S + 60})
    stored.network = maps["cut"]
    with pytest.raises(StateError, match=r"'works'.*at lat 41\.0000.*lon -7\.992.*no way 11"):
        stored.restart()
    stored.now += 60
    stored.restart()


def test_a_state_with_no_shapes_opens_and_gains_them_on_its_own_map(stored, maps):
    closure = {"id": "works", "osm_ways": [10, 11], "closed": True}
    stored.send("roads", closure)
    stored.store.close()
    with closing(sqlite3.connect(stored.folder / FILE_NAME)) as database, database:
        database.execute("UPDATE obstacles SET item = ? WHERE name LIKE '%works%'", (json.dumps(closure),))
    stored.network = maps["renamed"]
    with pytest.raises(StateError, match=r"'works'.*no way 11"):
        stored.restart()
    for name in "old", "renamed":
        stored.network = maps[name]
        stored.restart()
    assert {(3, 4), (1, 2)} < barred(stored.engine)


async def test_an_unknown_way_is_reported_and_the_rest_carries_over(maps, mosquitto, tmp_path):
    url, state = mosquitto.url, tmp_path / "state"
    trip = {"type": "route", "from": {"node": "3"}, "to": {"node": "4"}}
    async with Client(url) as client, outsider(url, "streamroute/rejected") as other:
        async with running_router(ServiceEngine(maps["old"]), bus_settings(url), state=state) as router:
            await client.publish("roads", {"id": "works", "osm_ways": [22, 11, 99], "closed": True})
            error = (await next_on(other, "#"))["error"]
            assert (error["code"], "no way 99;" in error["message"]) == ("partly_applied", True)
            assert router.health()["updates"]["applied"] == 1
        async with running_router(ServiceEngine(maps["renamed"]), bus_settings(url), state=state):
            assert (await client.ask(trip))["routes"][0]["distance_m"] > 600
