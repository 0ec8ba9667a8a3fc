"""Turn-by-turn directions on small maps, and what holds for them on real ones."""

import math
from collections import Counter
from itertools import pairwise
from random import Random

import numpy as np
import pytest
from pyproj import Geod

from streamroute import Engine, build_network
from streamroute.messages.replies.routes import Step
from streamroute.network import Spot
from streamroute_services.cli.route_text import summarise
from tests.core.worlds import route
from tests.maps.support import node, osm_xml, restriction, way, write
from tests.times import seconds

GEOD = Geod(ellps="WGS84")
MOTORWAY = "highway=motorway oneway=yes name=M"
RAMP = "highway=motorway_link oneway=yes"
CROSS = {1: (0, -1), 2: (0, 0), 3: (0, 1), 4: (1, 0), 5: (-1, 0)}


def street(name, more=""):
    return f"highway=residential name={name} {more}"


@pytest.fixture
def town(tmp_path):
    def build(places, *ways, more=()):
        nodes = [node(id, *place) for id, place in places.items()]
        roads = [way(id, *one) for id, one in enumerate(ways, 1)]
        build_network(write(tmp_path, {"map.osm": osm_xml(*nodes, *roads, *more)}), tmp_path / "map.net")
        return Engine(tmp_path / "map.net", clock=lambda: 0)

    return build


def check_sums(found):
    steps = found["steps"]
    line = np.asarray(found["geometry"]["coordinates"]).tolist()
    assert sum(step["distance_m"] for step in steps) == pytest.approx(found["distance_m"], abs=1e-6)
    assert sum(step["duration_s"] for step in steps) == pytest.approx(found["duration_s"], abs=1e-6)
    assert (steps[0]["time"], steps[-1]["time"]) == (found["depart"], found["arrive"])
    assert steps[0]["geometry_range"][0] == 0
    assert line[steps[-1]["geometry_range"][1]] == line[-1]
    for step, following in pairwise(steps):
        assert step["geometry_range"][1] == following["geometry_range"][0]
        assert seconds(following["time"]) - seconds(step["time"]) == pytest.approx(
            step["duration_s"], abs=1e-4
        )
    for step in steps:
        assert step.keys() == Step.__annotations__.keys()
        place = step["maneuver"]["location"]
        xy = [place["lon"], place["lat"]] if "lon" in place else [place["x"], place["y"]]
        assert line[step["geometry_range"][0]] == xy
    waits = [(step["time"], step["duration_s"]) for step in steps if step["type"] == "wait"]
    assert waits == [(wait["start"], wait["duration_s"]) for wait in found["waits"]]


def steps_of(engine, origin, target, **fields):
    ends = (str(end) if isinstance(end, int) else end for end in (origin, target))
    [found] = route(engine, *ends, steps=True, **fields)["routes"]
    check_sums(found)
    return found["steps"]


def turns(engine, origin, target, **fields):
    """What lies between `depart` and `arrive`."""
    depart, *between, arrive = steps_of(engine, origin, target, **fields)
    assert (depart["type"], arrive["type"]) == ("depart", "arrive")
    return [(step["type"], step["modifier"], step["name"]) for step in between]


def test_steps_come_only_when_asked_for_and_the_summary_prints_them(town):
    engine = town(CROSS, ([1, 2, 3], street("Main")), ([5, 2, 4], street("Cross")))
    assert "steps" not in route(engine, "1", "4")["routes"][0]
    reply = route(engine, "1", "4", steps=True)
    assert reply["routes"][0]["steps"][1]["maneuver"] == {
        "type": "turn",
        "modifier": "right",
        "location": {"lat": 0, "lon": 0},
        "bearing_before": 0,
        "bearing_after": 90,
    }
    assert summarise(reply, {}).splitlines()[-3:] == [
        "Steps      1. Head north on Main, 111 m",
        "           2. Turn right onto Cross, 111 m",
        "           3. Arrive at your destination",
    ]
    assert turns(engine, 1, 5) == [("turn", "left", "Cross")]
    assert turns(engine, 1, 3) == []


@pytest.mark.parametrize(
    ("place", "modifier"), [((0.6, 1), "slight right"), ((-1, 0.3), "left"), ((0.8, -1), "sharp right")]
)
def test_the_modifier_follows_the_angle(town, place, modifier):
    engine = town(CROSS | {4: place}, ([1, 2, 3], street("Main")), ([2, 4], street("Side")))
    assert turns(engine, 1, 4) == [("turn", modifier, "Side")]
    assert turns(engine, 1, 3) == []


@pytest.mark.parametrize(
    "ahead",
    [
        None,
        street("Main", "oneway=-1"),
        street("Main", "access=private"),
        street("Main", "maxheight=3"),
        "highway=service service=driveway",
        "highway=service service=parking_aisle",
    ],
)
def test_no_step_where_there_is_no_choice(town, ahead):
    others = [([2, 3], ahead)] if ahead else []
    engine = town(CROSS, ([1, 2], street("Main")), ([2, 4], street("Side")), *others)
    assert turns(engine, 1, 4, height_m=4) == []


def test_a_banned_turn_is_no_choice_but_an_avoided_road_is(town):
    ways = ([1, 2], street("Main")), ([2, 4], street("Side")), ([2, 3], street("Main", "toll=yes"))
    assert turns(town(CROSS, *ways), 1, 4, avoid=["toll"]) == [("turn", "right", "Side")]
    ban = restriction(1, "from:w1 via:n2 to:w3", "restriction=no_straight_on")
    assert turns(town(CROSS, *ways, more=[ban]), 1, 4) == []


def test_a_tee_a_road_that_turns_and_a_new_name(town):
    engine = town(CROSS, ([1, 2], street("Main")), ([5, 2, 4], street("Cross")))
    assert turns(engine, 1, 5) == [("end of road", "left", "Cross")]
    engine = town(CROSS, ([1, 2, 4], street("Main")), ([2, 3], street("Other")))
    assert turns(engine, 1, 4) == [("continue", "right", "Main")]
    assert turns(engine, 1, 3) == [("turn", "straight", "Other")]
    engine = town(CROSS, ([1, 2], street("Main")), ([2, 3], street("Other")), ([2, 4], street("Side")))
    assert turns(engine, 1, 3) == [("new name", "straight", "Other")]


def test_a_bridge_with_its_own_name_does_not_rename_the_road(town):
    places = CROSS | {6: (0, 2), 7: (1, 1)}
    ways = ([1, 2], street("Main")), ([2, 3], street("Bridge")), ([3, 6], street("Main"))
    assert turns(town(places, *ways, ([3, 7], street("Side"))), 1, 6) == []


def test_signs_are_read_in_the_direction_of_travel(town):
    engine = town(
        CROSS,
        ([1, 2], street("Main", "ref=B~1;E~5")),
        ([2, 3], street("High", "ref=E5")),
        ([4, 2], street("Side", "ref=B~2 destination:forward=Centre destination:backward=Harbour")),
    )
    turn = steps_of(engine, 1, 4)[1]
    assert (turn["ref"], turn["destinations"]) == ("B 2", "Harbour")
    assert turn["instruction"] == "Turn right onto Side (B 2) toward Harbour"
    assert turns(engine, 1, 3) == []


def test_a_fork_is_told_by_the_order_of_its_roads(town):
    places = CROSS | {3: (0.1, 1), 4: (0.4, 1)}
    engine = town(places, ([1, 2], street("Stem")), ([2, 3], street("A")), ([2, 4], street("B")))
    assert turns(engine, 1, 3) == [("fork", "slight left", "A")]
    assert turns(engine, 1, 4) == [("fork", "slight right", "B")]


def test_a_kink_of_half_a_metre_is_no_turn(town):
    places = CROSS | {6: (0.004, 0), 7: (0, 0.004)}
    ways = ([1, 2], street("Main")), ([2, 6], street("Main")), ([6, 3], street("Main"))
    engine = town(places, *ways, ([2, 7], street("Side")), ([7, 5], street("Side")))
    assert turns(engine, 1, 3) == []
    assert turns(engine, 1, 5) == [("turn", "left", "Side")]


@pytest.mark.parametrize(("east", "near", "far"), [(1, "right", "left"), (-1, "left", "right")])
def test_ramps_and_merges(town, east, near, far):
    places = {id: (0, 5 * id) for id in range(1, 6)}
    places |= {6: (east, 3), 7: (east, 6), 8: (2 * east, 9), 9: (east, 24), 10: (0, 17)}
    engine = town(
        places,
        ([1, 2, 3, 10, 4, 5], MOTORWAY),
        ([6, 7, 8], street("Town")),
        ([7, 2], RAMP),
        ([3, 8], RAMP),
        ([4, 9], RAMP),
    )
    assert turns(engine, 1, 5) == []
    assert [turn[:2] for turn in turns(engine, 6, 9)] == [
        ("on ramp", f"slight {far}"),
        ("merge", f"slight {far}"),
        ("off ramp", f"slight {near}"),
    ]


def test_a_u_turn_through_a_gap_is_one_step(town):
    places = {1: (0, -1), 2: (0, 0), 3: (0, 1), 4: (-0.1, 1), 5: (-0.1, 0), 6: (-0.1, -1), 7: (-1, 0)}
    one_way = street("Avenue", "oneway=yes")
    engine = town(places, ([1, 2, 3], one_way), ([4, 5, 6], one_way), ([2, 5, 7], street("Side")))
    assert turns(engine, 1, 6) == [("continue", "uturn", "Avenue")]
    assert turns(engine, 1, 7) == [("turn", "left", "Side")]


@pytest.mark.parametrize(
    ("first_arm", "counts"),
    [
        (street("East"), 1),
        (street("East", "maxheight=3"), 1),
        (street("East", "hgv=no"), 1),
        (street("East", "hgv=private"), 1),
        (street("East", "hgv=no oneway=-1"), 0),
        ("highway=service", 1),
        (street("East", "oneway=-1"), 0),
        (street("East", "access=private"), 0),
        ("highway=service service=parking_aisle", 0),
    ],
)
@pytest.mark.parametrize("east", [1, -1])
def test_roundabout_exits_are_counted_as_a_driver_counts_them(town, first_arm, counts, east):
    side = "driving_side=left" if east < 0 else "driving_side=right"
    ring = {1: (0, -0.2), 2: (0.2, 0), 3: (0, 0.2), 4: (-0.2, 0)}
    places = ring | {10 + id: (8 * x, 8 * y) for id, (x, y) in ring.items()} | {15: (-1.5, -1)}
    engine = town(
        {id: (east * x, y) for id, (x, y) in places.items()},
        ([1, 2, 3, 4, 1], f"highway=residential junction=roundabout {side}"),
        ([11, 1], street("South", side)),
        ([2, 12], first_arm),
        ([3, 13], street("North", side)),
        ([4, 14], street("West", side)),
        ([4, 15], street("Last", side)),
    )
    for target, name, number in (13, "North", 1), (14, "West", 2), (15, "Last", 3):
        _, enter, leave, _ = steps_of(engine, 11, target, vehicle_type="truck")
        assert (enter["type"], leave["type"]) == ("roundabout", "exit roundabout")
        assert {(step["name"], step["maneuver"]["exit"]) for step in (enter, leave)} == {
            (name, number + counts)
        }
    assert enter["instruction"] == f"At the roundabout, take the {('3rd', '4th')[counts]} exit onto Last"
    assert [(step["type"], step["exit"]) for step in steps_of(engine, 11, 3)[1:-1]] == [("roundabout", None)]
    assert [turn[0] for turn in turns(engine, 3, 14)] == ["exit roundabout"]


def test_a_ferry_changes_the_mode(town):
    places = {id: (0, id) for id in range(1, 5)}
    ferry = "route=ferry motorcar=yes name=Swan"
    engine = town(places, ([1, 2], street("Quay")), ([2, 3], ferry), ([3, 4], street("Pier")))
    assert [(step["type"], step["mode"], step["instruction"]) for step in steps_of(engine, 1, 4)[1:3]] == [
        ("notification", "ferry", "Take the ferry Swan"),
        ("notification", "driving", "Leave the ferry onto Pier"),
    ]


@pytest.mark.parametrize("via", [{"node": "2"}, {"lat": -0.0005, "lon": 0}, {"node": "1"}, {"node": "3"}])
def test_each_via_is_arrived_at_and_departed_from(town, via):
    engine = town(CROSS, ([1, 2, 3], street("Main")), ([5, 2, 4], street("Cross")))
    steps = steps_of(engine, 1, 3, via=[via, via])
    assert [(step["type"], step["leg"]) for step in steps] == [
        (type, leg) for leg in range(3) for type in ("depart", "arrive")
    ]
    assert steps[3]["instruction"] == "Arrive at stop 2"
    assert turns(engine, via, via) == []


@pytest.mark.parametrize("origin", [1, 2, {"lat": -0.0005, "lon": 0}])
@pytest.mark.parametrize("target", [3, 4])
def test_a_wait_is_a_step(town, origin, target):
    engine = town(CROSS, ([1, 2, 3], street("Main")), ([5, 2, 4], street("Cross")))
    closure = {"id": "works", "edges": [["2", str(target)]], "closed": True, "end": 600}
    assert not engine.update("roads", closure).rejected
    steps = steps_of(engine, origin, target, wait=True)
    [wait] = [step for step in steps if step["type"] == "wait"]
    assert wait["distance_m"] == 0
    assert wait["duration_s"] > 400
    assert wait["instruction"].startswith(f"Wait here for {math.ceil(wait['duration_s']) // 60} min")
    assert steps[steps.index(wait) + 1]["distance_m"] > 0


def test_the_drive_goes_on_after_a_wait_on_the_way(town):
    engine = town(CROSS, ([1, 2, 3], street("Main")), ([2, 4], street("Side", "oneway=-1")))
    behind = {"id": "behind", "edges": [["1", "2"]], "closed": True, "start": 30}
    ahead = {"id": "ahead", "edges": [["2", "3"]], "closed": True, "end": 600}
    assert not engine.update("roads", [behind, ahead]).rejected
    depart, wait, onward, _ = steps_of(engine, 1, 3, wait=True)[-4:]
    assert (depart["type"], wait["type"], onward["instruction"]) == ("depart", "wait", "Continue on Main")
    assert wait["maneuver"]["location"] == {"lat": 0, "lon": 0}
    assert seconds(onward["time"]) == pytest.approx(600, abs=0.01)


def test_a_plane_map_has_steps(tmp_path):
    nodes = "id,x,y\n" + "".join(f"{id},{100 * x},{100 * y}\n" for id, (x, y) in CROSS.items())
    edges = "from,to,name,duration_s\n1,2,Main,9\n2,3,Main,9\n2,4,Cross,9\n2,5,Cross,9\n"
    write(tmp_path, {"nodes.csv": nodes, "edges.csv": edges})
    build_network([tmp_path], tmp_path / "map.net")
    engine = Engine(tmp_path / "map.net")
    assert turns(engine, 1, 5) == [("turn", "left", "Cross")]
    assert turns(engine, 1, 3) == []


@pytest.mark.parametrize("name", ["andorra.osm.pbf", "harrisburg.osm.pbf"])
def test_steps_agree_with_the_line_and_the_map(built, name):
    engine = Engine(built(name))
    network = engine._world.network
    random = Random(1)
    seen = Counter()
    open_links = np.flatnonzero(network.roads.link_duration >= 0)
    ways_out = Counter(network.xy(Spot(int(tail))) for tail in network.roads.link_tail[open_links])
    for _ in range(60):
        roads = random.choices(np.flatnonzero(network.road_on_mainland).tolist(), k=3)
        origin, via, target = (network.place(Spot(-1, road, random.random())) for road in roads)
        for found in route(engine, origin, target, via=[via], steps=True).get("routes", ()):
            check_sums(found)
            line = np.asarray(found["geometry"]["coordinates"])
            for step in found["steps"]:
                seen[step["type"]] += 1
                first, last = step["geometry_range"]
                length = GEOD.line_length(*line[first : last + 1].T)
                assert step["distance_m"] == pytest.approx(length, rel=0.01, abs=1)
                if step["type"] in ("turn", "fork", "end of road", "new name", "on ramp", "off ramp"):
                    assert ways_out[tuple(line[first])] >= 2
                    bearings, _, gaps = GEOD.inv(*line[first - 1 : first + 1].T, *line[first : first + 2].T)
                    angle = (bearings[1] - bearings[0] + 180) % 360 - 180
                    if min(gaps) > 20 and abs(angle) > 50:
                        seen["clear turns"] += 1
                        assert step["modifier"].endswith("right" if angle > 0 else "left")
    assert min(seen[kind] for kind in ("turn", "fork", "end of road", "clear turns")) > 10, seen
