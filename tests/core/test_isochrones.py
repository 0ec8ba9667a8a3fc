"""An isochrone holds a place just if `route` gets there in time."""

from collections import Counter
from random import Random

import numpy as np
import pytest
import shapely

from streamroute import Engine
from tests.core.oracle import START
from tests.core.worlds import Town, ask, grid_town, route

CELL_M = 3


def areas(reply):
    return [shapely.geometry.shape(feature["geometry"]) for feature in reply["isochrones"]["features"]]


def troubled(random, town, folder):
    engine = town.engine(folder)
    for number in range(12):
        start = START + random.randrange(-20, 80)
        times = {"id": number, "start": start, "end": start + random.randrange(20, 90)}
        circle = {"center": {"node": random.choice(list(town.nodes))}, "radius_m": random.uniform(20, 120)}
        engine.update("zones", times | {"set": "fires", "circle": circle})
        edges = [road[:2] for road in random.sample(town.roads, 6)]
        engine.update("roads", times | {"edges": edges, "speed_kmh": random.choice([4, 60])})
    return engine


@pytest.mark.parametrize("field", ["from", "to"])
@pytest.mark.parametrize("wait", [True, False])
def test_it_holds_the_junctions_that_routes_reach_in_time(tmp_path, field, wait):
    seen = Counter()
    for seed in range(5):
        random = Random(seed)
        town = grid_town(random, 7, one_way=0.15)
        engine = troubled(random, town, tmp_path)
        centre = town.point_on(random.choice(town.roads), 0.4) if seed % 2 else {"node": "3-3"}
        terms = {"avoid_zones": ["fires"], "wait": wait}
        found = areas(ask(engine, "isochrone", **{field: centre}, max_duration_s=[110, 50], **terms))
        assert found[1].buffer(0.01).contains(found[0]) or found[0].is_empty
        for node, xy in town.nodes.items():
            reply = route(engine, *((centre, node) if field == "from" else (node, centre)), **terms)
            seconds = reply["routes"][0]["duration_s"] if reply["status"] == "ok" else np.inf
            for limit, area in zip((50, 110), found, strict=True):
                is_inside = shapely.intersects_xy(area, *xy)
                is_at_the_edge = area.boundary.distance(shapely.Point(xy)) < CELL_M
                if not is_at_the_edge and (wait or is_inside or "leave_at" not in reply):
                    seen[bool(is_inside), seconds < limit] += 1
    assert min(seen[True, True], seen[False, False]) > 60, seen
    assert not seen[True, False] and not seen[False, True], seen


def test_a_road_is_held_as_far_as_the_time_or_an_obstacle_allows(tmp_path):
    engine = Town({"a": (0, 0), "b": (4000, 0)}, [("a", "b", 400, 4000, False, [])]).engine(tmp_path)
    circle = {"center": {"x": 2100, "y": 0}, "radius_m": 100}
    engine.update("zones", {"set": "fires", "id": 1, "circle": circle, "start": START + 240})

    def reach(**fields):
        reply = ask(engine, "isochrone", **{"from": {"node": "a"}}, avoid_zones=["fires"], **fields)
        return (areas(reply)[0] & shapely.LineString([(0, 0), (4000, 0)])).length

    assert reach(max_duration_s=300) == pytest.approx(3000, abs=25)
    assert reach(max_duration_s=300, depart=START + 100) == pytest.approx(2000, abs=25)
    assert reach(max_duration_s=300, margin={"late": 0.5}) == pytest.approx(2000, abs=25)


@pytest.mark.parametrize("field", ["from", "to"])
def test_on_streets_it_agrees_with_a_matrix(demo_network, field):
    engine = Engine(demo_network, clock=lambda: START, timeout_s=60)
    network = engine._world.network
    nodes = np.random.default_rng(1).choice(network.node_count, 400)
    places = [{"node": node} for node in network.node_ids(nodes)]
    centre = [{"lat": -29.95, "lon": -71.29}]
    sides = dict(
        zip(("sources", "targets"), (centre, places) if field == "from" else (places, centre), strict=True)
    )
    seconds = np.array(ask(engine, "matrix", **sides, vehicle_type="van")["durations_s"], float).ravel()
    (area,) = areas(ask(engine, "isochrone", **{field: centre[0]}, max_duration_s=420, vehicle_type="van"))
    is_inside = shapely.intersects_xy(area, network.shapes.node_xy[nodes])
    assert area.is_valid
    assert is_inside[seconds < 410].mean() > 0.97
    assert is_inside[seconds > 480].mean() < 0.02


def test_it_says_what_it_could_not_check(tmp_path):
    engine = grid_town(Random(1), 4).engine(tmp_path)
    point = {"at": {"node": "0-0"}, "values": [30]}
    engine.update("weather", {"variable": "wind_speed", "start": START, "step_s": 300, "points": [point]})
    terms = {"max_duration_s": 60, "vehicle_type": "truck"}
    blocked = ask(engine, "isochrone", **{"from": {"node": "0-0"}}, **terms)
    assert areas(blocked)[0].is_empty
    assert "origin is blocked" in blocked["warnings"][0]
    warnings = ask(engine, "isochrone", to={"node": "3-3"}, **terms)["warnings"]
    assert ["forecast does not cover" in warnings[0], "margin" in warnings[1]] == [True, True]
    assert "exactly one" in ask(engine, "isochrone", **terms)["error"]["message"]
