"""Truck routes on real extracts are lawful by the raw tags, says a checker that can be seen to fail."""

from itertools import islice
from random import Random

import pytest

from streamroute import Engine, build_network
from streamroute.messages import collector_paused
from tests.core.worlds import ask
from tests.maps.support import node, osm_xml, restriction, way, write
from tests.samples import sample
from tests.times import seconds
from tests.trucks.checker import Checker
from tests.trucks.trips import NOW, trips


def drive(engine, query, vehicle_type="truck"):
    reply = ask(engine, "route", vehicle_type=vehicle_type, wait=True, steps=True, **query)
    assert reply["status"] in ("ok", "no_route"), query
    return reply["routes"][0] if reply["status"] == "ok" else None


@pytest.fixture
def without_collector():
    """It would scan the checker's million tuples again and again."""
    with collector_paused():
        yield


@pytest.mark.usefixtures("without_collector")
@pytest.mark.parametrize(
    ("name", "time_zone", "broken_by_cars"),
    [
        ("porto.osm.pbf", "Europe/Lisbon", {"access", "maxheight", "maxweight", "maxwidth", "speed"}),
        ("rhein-neckar.osm.pbf", "Europe/Berlin", {"access", "maxweight", "short cut", "speed"}),
        ("north-bayreuth.osm.gz", "Europe/Berlin", {"maxweight", "speed"}),
    ],
)
def test_a_thousand_truck_routes_are_lawful_and_a_cars_are_not(built, name, time_zone, broken_by_cars):
    checker = Checker(sample(f"data/roads/{name}"), time_zone)
    engine = Engine(built(name), clock=lambda: NOW, timeout_s=60)
    queries = trips(checker, Random(1))
    replayed = 0
    while replayed < 1000:
        query = next(queries)
        if route := drive(engine, query):
            assert checker.faults(route) == [], query
            replayed += 1
        else:
            assert not checker.has_open_route(query), query
    by_car = filter(None, (drive(engine, query, "car") for query in islice(queries, 150)))
    assert {fault.rule for route in by_car for fault in checker.faults(route)} >= broken_by_cars


# A street 1-2-3-4-5 of four ways, with a way round from 2 to 4 and a side street at 3.
PLACES = {1: (0, 0), 2: (2, 0), 3: (4, 0), 4: (6, 0), 5: (8, 0), 6: (2, 3), 7: (6, 3), 8: (4, -2), 9: (3, 0)}
WAYS = {1: [1, 2], 2: [2, 9, 3], 3: [3, 4], 4: [4, 5], 5: [2, 6, 7, 4], 6: [3, 8]}
TUESDAY_MORNING = seconds("2026-03-24T08:00:00+01:00")


def street_map(folder, *, on_way="", on_node="", relation=None):
    nodes = [node(id, *place, on_node if id == 9 else "") for id, place in PLACES.items()]
    ways = [way(id, refs, f"highway=primary {on_way if id == 2 else ''}") for id, refs in WAYS.items()]
    relations = [restriction(1, *relation)] if relation else []
    return write(folder, {"map.osm": osm_xml(*nodes, *ways, *relations)})[0]


def drive_through(path):
    build_network(path, path.with_suffix(".net"), time_zone="Europe/Berlin")
    engine = Engine(path.with_suffix(".net"), clock=lambda: NOW, timeout_s=60)
    query = {"from": {"node": 1}, "to": {"node": 5}, "depart": TUESDAY_MORNING}
    return drive(engine, query)


def broken(path, route):
    return {fault.rule for fault in Checker(path, "Europe/Berlin").faults(route)}


@pytest.fixture(scope="module")
def straight_through(tmp_path_factory):
    return drive_through(street_map(tmp_path_factory.mktemp("street")))


AT_NODE = "from:w1 via:n2 to:w2"


@pytest.mark.parametrize(
    ("rule", "signs"),
    [
        ("oneway", {"on_way": "oneway=-1"}),
        ("oneway", {"on_way": "oneway:hgv=-1"}),
        (None, {"on_way": "oneway=-1 oneway:hgv=no"}),
        ("access", {"on_way": "hgv=no"}),
        ("access", {"on_way": "access=yes motor_vehicle:forward=agricultural"}),
        (None, {"on_way": "access=no hgv=yes"}),
        ("short cut", {"on_way": "hgv=delivery"}),
        ("short cut", {"on_way": "maxweight=7.5 maxweight:conditional=none~@~destination"}),
        ("short cut", {"on_node": "barrier=gate access=private"}),
        ("barrier", {"on_node": "barrier=bollard"}),
        (None, {"on_node": "barrier=lift_gate"}),
        ("maxheight", {"on_node": "maxheight=12'6\""}),
        ("maxweight", {"on_way": "maxweight:forward=30"}),
        (None, {"on_way": "maxweight:backward=30 maxheight=4"}),
        ("maxwidth", {"on_way": "maxwidth=2.5~m"}),
        ("maxlength", {"on_way": "maxlength=12"}),
        ("maxaxleload", {"on_way": "maxaxleload=10"}),
        ("access", {"on_way": "hgv:conditional=no~@~(Mo-Fr~07:30-09:00)"}),
        ("access", {"on_way": "access:conditional=no~@~(Mo~22:00-08:30~AND~weight>7.5)"}),
        (None, {"on_way": "hgv:conditional=no~@~(06:30-07:30);~no~@~(We-Mo)"}),
        ("restriction", {"relation": (AT_NODE, "restriction=no_straight_on")}),
        ("restriction", {"relation": (AT_NODE, "restriction:hgv=no_straight_on")}),
        ("restriction", {"relation": (AT_NODE, "restriction:conditional=no_straight_on~@~(07:00-09:00)")}),
        (None, {"relation": (AT_NODE, "restriction=no_straight_on except=psv;hgv")}),
        ("restriction", {"relation": ("from:w1 via:n2 to:w5", "restriction=only_left_turn")}),
        ("restriction", {"relation": ("from:w1 via:w2 via:w3 to:w4", "restriction=no_straight_on")}),
        ("restriction", {"relation": ("from:w1 via:w2 to:w6", "restriction=only_right_turn")}),
        (None, {"relation": ("from:w1 via:w2 to:w6", "restriction=no_right_turn")}),
        ("speed", {"on_way": "maxspeed=20"}),
        ("speed", {"on_way": "maxspeed:hgv=20"}),
    ],
    ids=str,
)
def test_a_route_that_ignores_a_sign_is_caught(tmp_path, straight_through, rule, signs):
    path = street_map(tmp_path, **signs)
    assert broken(path, straight_through) == {rule} - {None}
    assert broken(path, drive_through(path)) == set()


@pytest.mark.parametrize(
    ("nodes", "rules"),
    [([2, 6, 2], {"u-turn"}), ([3, 8, 3], set()), ([4, 3, 4], set()), ([1, 6], {"off the road"})],
)
def test_a_line_keeps_to_the_roads_and_turns_round_only_at_junctions_and_dead_ends(tmp_path, nodes, rules):
    line = [[degrees / 1000 for degrees in PLACES[id]] for id in nodes]
    step = {"time": NOW, "duration_s": 600, "geometry_range": [0, len(line) - 1]}
    assert broken(street_map(tmp_path), {"geometry": {"coordinates": line}, "steps": [step]}) == rules


@pytest.mark.parametrize(("sign", "is_open"), [("hgv=yes", True), ("hgv=no", False)])
def test_a_needless_refusal_is_caught(tmp_path, sign, is_open):
    query = {"from": {"lon": 0.001, "lat": 0}, "to": {"lon": 0.0035, "lat": 0}, "depart": NOW}
    assert Checker(street_map(tmp_path, on_way=sign), "Europe/Berlin").has_open_route(query) == is_open
