"""`safest_path` against networkx, shapely and brute force."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from random import Random

import networkx as nx
import pytest
import shapely

from streamroute.routing.safest import cheapest, router
from tests.core.oracle import START
from tests.core.worlds import Town, grid_town, random_obstacles, random_sky, random_town, route

FORK = Town(
    {"a": (0, 0), "b": (1000, 0), "c": (0, 500), "d": (1000, 500)},
    [
        ("a", "b", 100, 1000, False, []),
        ("a", "c", 50, 500, False, []),
        ("c", "d", 100, 1000, False, ["toll"]),
        ("d", "b", 50, 500, False, []),
    ],
)
NORTH = shapely.box(-100, 100, 1100, 600)


def send(engine, name, shape, **fields):
    update = {"set": "safe", "id": name, "geometry": shapely.geometry.mapping(shape), **fields}
    assert not engine.update("zones", update).rejected


def safest(engine, origin, target, **fields):
    return route(engine, origin, target, "safest_path", **{"zones": "safe"} | fields)


def unsafe_m(reply):
    return reply["routes"][0]["unsafe_m"]


def scatter(random, engine, extent):
    """Overlapping zones with holes. Returns their union."""
    shapes = []
    for name in range(4):
        centre = shapely.Point(random.uniform(0, extent), random.uniform(0, extent))
        radius = extent * random.uniform(0.1, 0.3)
        shapes.append(centre.buffer(radius, 2) - centre.buffer(radius / 3, 1))
        send(engine, name, shapes[-1])
    return shapely.union_all(shapes)


def cost_of(town, edge, safe, inside_cost):
    line = shapely.LineString([town.nodes[edge.tail], town.nodes[edge.head]])
    outside = (line - safe).length / line.length if line.length else not safe.intersects(line.centroid)
    return edge.length * (outside + inside_cost * (1 - outside))


@pytest.mark.parametrize("inside_cost", [0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_cost_and_length_equal_reweighted_dijkstra(tmp_path, seed, inside_cost):
    random = Random(seed)
    town = grid_town(random, 10, one_way=0.15)
    engine = town.engine(tmp_path)
    safe = scatter(random, engine, 900)
    closed = [road[:2] for road in random.sample(town.roads, 12)]
    assert not engine.update("roads", {"id": "works", "edges": closed, "closed": True}).rejected
    graph = nx.DiGraph()
    graph.add_nodes_from(town.nodes)
    for edge in town.edges:
        if "toll" not in edge.keywords and {edge.tail, edge.head} not in map(set, closed):
            cost = cost_of(town, edge, safe, inside_cost)
            graph.add_edge(
                edge.tail, edge.head, cost=cost, length=edge.length, both=cost + 1e-7 * edge.length
            )
    for _ in range(40):
        ends = random.sample(list(town.nodes), 2)
        reply = safest(engine, *ends, inside_cost=inside_cost, avoid=["toll"])
        if not nx.has_path(graph, *ends):
            assert reply["status"] == "no_route"
            continue
        path, found = nx.dijkstra_path(graph, *ends, "both"), reply["routes"][0]
        assert reply["optimal"]
        assert found["cost_m"] == pytest.approx(nx.path_weight(graph, path, "cost"), abs=0.06)
        assert found["distance_m"] == pytest.approx(nx.path_weight(graph, path, "length"), abs=0.06)


def test_unsafe_distance_is_what_shapely_measures_between_places_on_roads(tmp_path):
    random = Random(5)
    town = grid_town(random, 8)
    engine = town.engine(tmp_path)
    circle = {"center": {"x": 350, "y": 350}, "radius_m": 130}
    assert not engine.update("zones", {"set": "safe", "id": "round", "circle": circle}).rejected
    safe = scatter(random, engine, 700) | shapely.Point(350, 350).buffer(130, 256)
    for _ in range(40):
        origin, via, target = (town.point_on(random.choice(town.roads), random.random()) for _ in range(3))
        found = safest(engine, origin, target, via=[via])["routes"][0]
        points = found["geometry"]["coordinates"]
        outside = sum((shapely.LineString(points[i : i + 2]) - safe).length for i in range(len(points) - 1))
        assert found["unsafe_m"] == pytest.approx(outside, abs=0.5)


def least_cost(town, sky, query, costs, stops):
    def visit(node, time, leg, seen):
        if node == stops[leg]:
            return 0 if leg + 1 == len(stops) else visit(node, time, leg + 1, {node})
        onward = (
            costs[edge] + visit(edge.head, time + edge.duration, leg, seen | {edge.head})
            for edge in town.edges
            if edge.tail == node
            and edge.head not in seen
            and edge.keywords.isdisjoint(query["avoid"])
            and not sky.blocks(query, edge.tail, edge.head, time, edge.duration)
        )
        return min(onward, default=math.inf)

    return visit(stops[0], START, 1, {stops[0]})


@pytest.mark.parametrize("seed", range(16))
def test_weather_and_avoid_equal_brute_force(tmp_path, monkeypatch, seed):
    random = Random(seed)
    town = random_town(random, nodes=7, roads=15)
    sky = random_sky(random, town)
    engine = town.engine(tmp_path, sky)
    safe, inside_cost = scatter(random, engine, 5000), random.choice([0, 0.5])
    costs = {edge: cost_of(town, edge, safe, inside_cost) for edge in town.edges}
    for _ in range(10):
        query, stops = random_obstacles(random), random.sample(list(town.nodes), random.choice([2, 2, 3]))
        fields = query | {"inside_cost": inside_cost, "via": [{"node": stop} for stop in stops[1:-1]]}
        reply, least = (
            safest(engine, stops[0], stops[-1], **fields),
            least_cost(town, sky, query, costs, stops),
        )
        if least == math.inf or sky.blocks(query, stops[0], stops[0], START, 0):
            assert reply["status"] == "no_route"
            continue
        assert reply["optimal"]
        assert reply["routes"][0]["cost_m"] == pytest.approx(least, abs=0.06)
        with monkeypatch.context() as starved:
            starved.setattr(cheapest, "_MOST_PATHS", 1)
            reply = safest(engine, stops[0], stops[-1], **fields)
        cost = reply["routes"][0]["cost_m"]
        assert (cost if reply["optimal"] else reply["lower_bound_m"]) - 0.06 <= least <= cost + 0.06


def test_a_changed_zone_takes_effect_at_once(tmp_path):
    engine = FORK.engine(tmp_path)
    assert safest(engine, "a", "b")["error"]["code"] == "unknown_zones"
    send(engine, "north", NORTH)
    assert safest(engine, "a", "b", nodes=True)["routes"][0]["nodes"] == ["a", "c", "d", "b"]
    assert unsafe_m(safest(engine, "a", "b")) == 200
    assert unsafe_m(safest(engine, "a", "b", inside_cost=0.5)) == 1000
    send(engine, "north", shapely.box(-100, 300, 1100, 600))
    assert unsafe_m(safest(engine, "a", "b")) == 600
    engine.update("zones", {"set": "safe", "id": "north", "delete": True})
    assert unsafe_m(safest(engine, "a", "b")) == 1000


@pytest.mark.parametrize(
    ("times", "unsafe", "bound"),
    [
        ({"end": START + 191}, 200, None),
        ({"end": START + 189}, 1000, 200),
        ({"start": START + 1}, 1000, None),
    ],
)
def test_a_zone_counts_from_the_departure_until_the_vehicle_has_left_it(tmp_path, times, unsafe, bound):
    engine = FORK.engine(tmp_path)
    send(engine, "north", NORTH, **times)
    reply = safest(engine, "a", "b")
    assert (unsafe_m(reply), reply.get("lower_bound_m"), reply["optimal"]) == (unsafe, bound, bound is None)


def test_customising_stalls_no_other_query(tmp_path, monkeypatch):
    engine = FORK.engine(tmp_path)
    send(engine, "north", NORTH)
    safest(engine, "a", "b")
    started, released, customised = threading.Event(), threading.Event(), router.customised

    def held(*arguments):
        started.set()
        assert released.wait(60)
        return customised(*arguments)

    monkeypatch.setattr(router, "customised", held)
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(safest, engine, "a", "b", inside_cost=0.1)
        assert started.wait(60)
        assert unsafe_m(safest(engine, "a", "b")) == 200
        assert safest(engine, "a", "b", inside_cost=0.1, timeout_s=0.01)["error"]["code"] == "timeout"
        send(engine, "south", shapely.box(-100, -100, 1100, 50))
        released.set()
        assert unsafe_m(slow.result()) == 200


def test_the_plane_takes_places_as_given(tmp_path):
    engine = FORK.engine(tmp_path)
    circle = {"center": {"x": 0, "y": -5000}, "radius_m": 1000}
    engine.update("zones", {"set": "safe", "id": "camp", "circle": circle})
    engine.update("positions", {"id": "van", "time": START, "x": 0, "y": -9000})
    for target in {"x": 0, "y": -9000}, {"vehicle": "van"}:
        found = safest(engine, "a", target, space="plane")["routes"][0]
        assert (found["unsafe_m"], found["distance_m"], found["zones"]) == (7000, 9000, ["camp"])
        assert found["geometry"]["coordinates"][-1] == [0, -9000]


@pytest.mark.parametrize(
    "fields",
    [
        {"inside_cost": 1},
        {"inside_cost": -0.1},
        {"inside_cost": 0.2, "space": "plane"},
        {"avoid": ["toll"], "space": "plane"},
        {"weather": [{"variable": "wind_speed", "above": 20}], "space": "plane"},
        {"nodes": True, "space": "plane"},
        {"steps": True, "space": "plane"},
        {"segments": True, "space": "plane"},
    ],
)
def test_a_field_that_cannot_apply_is_an_error(tmp_path, fields):
    error = safest(FORK.engine(tmp_path), "a", "b", **fields)["error"]
    assert error["code"] == "invalid"
    assert next(iter(fields)) in error["message"]
