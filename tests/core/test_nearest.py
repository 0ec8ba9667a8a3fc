from random import Random

import networkx as nx
import pytest

from streamroute.fleet import DistanceIndex
from streamroute.index import Network
from tests.core.oracle import START
from tests.core.test_direct import Stormy
from tests.core.worlds import Town, ask, grid_town, random_town, route, some


def reversed_graph(town):
    """Untangled towns have no parallel roads."""
    graph = nx.DiGraph()
    for edge in town.edges:
        graph.add_edge(edge.head, edge.tail, duration=float(edge.duration), distance=edge.length)
    return graph


def costs_to(graph, metric, spots, target):
    """Dijkstra from each (road, fraction) to another."""
    column = 2 if metric == "duration" else 3
    road, at = target
    graph.add_edge("target", road[0], **{metric: road[column] * at})
    if not road[4]:
        graph.add_edge("target", road[1], **{metric: road[column] * (1 - at)})
    to_target, costs = nx.single_source_dijkstra_path_length(graph, "target", weight=metric), {}
    graph.remove_node("target")
    for name, (own, start) in spots.items():
        ways = [(own[1], 1 - start)] + [(own[0], start)] * (not own[4])
        options = [own[column] * share + to_target[node] for node, share in ways if node in to_target]
        options += [own[column] * abs(at - start)] * (own is road and (at >= start or not own[4]))
        costs |= {name: min(options)} if options else {}
    return costs


@pytest.mark.parametrize(
    ("side", "vehicles", "huddled"),
    [(0, 12, False), (8, 30, False), (45, 70, False), (45, 3000, False), (45, 600, True)],
)
def test_nearest_and_within_equal_dijkstra(tmp_path, side, vehicles, huddled):
    random = Random(vehicles)
    town = (
        grid_town(random, side, one_way=0.4)
        if side
        else random_town(random, 30, 60, range(1, 300), tangled=False)
    )
    engine, spots, tags = town.engine(tmp_path), {}, {}
    graph = reversed_graph(town)
    for turn in range(3):
        for name in some(random, [f"v{i}" for i in range(vehicles)], 0.8):
            spots[name] = (
                random.choice(town.roads[:300] if huddled else town.roads),
                random.uniform(0.01, 0.99),
            )
            tags[name] = some(random, ["free", "big"], 0.6)
            engine.update(
                "positions",
                {
                    "id": name,
                    "time": START + turn,
                    "tags": tags[name],
                    "accuracy_m": 0.01,
                    **town.point_on(*spots[name]),
                },
            )
        for name in some(random, list(spots), 0.1):
            engine.update("positions", {"id": name, "delete": True})
            del spots[name]
        for _ in range(6):
            metric, field, tolerance = random.choice(
                [("duration", "duration_s", 0.0011), ("distance", "distance_m", 0.11)]
            )
            target = (
                random.choice([random.choice(town.roads), random.choice(list(spots.values()))[0]]),
                random.random(),
            )
            wanted, to = some(random, ["free", "big"], 0.3), town.point_on(*target)
            costs = costs_to(
                graph, metric, {n: s for n, s in spots.items() if set(wanted) <= set(tags[n])}, target
            )
            found = ask(engine, "nearest", to=to, k=5, metric=metric, tags=wanted)["vehicles"]
            assert [one[field] for one in found] == pytest.approx(sorted(costs.values())[:5], abs=tolerance)
            assert [one[field] for one in found] == pytest.approx(
                [costs[one["id"]] for one in found], abs=tolerance
            )
            reach = random.choice([0, *costs.values()]) + 3 * tolerance
            found = {
                one["id"]
                for one in ask(engine, "within", to=to, tags=wanted, **{f"max_{field}": reach})["vehicles"]
            }
            assert (
                {n for n in costs if costs[n] < reach - tolerance}
                <= found
                <= {n for n in costs if costs[n] < reach + tolerance}
            )


@pytest.fixture
def street(tmp_path):
    clock = [START]
    town = Town({"a": (0, 0), "b": (1000, 0)}, [("a", "b", 100, 1000, False, [])])
    return town.engine(tmp_path, clock=lambda: clock[0]), clock


def seconds_to_a(engine, **fields):
    return {
        one["id"]: one["duration_s"]
        for one in ask(engine, "nearest", to={"node": "a"}, k=9, **fields)["vehicles"]
    }


def test_a_late_fix_never_moves_a_vehicle_back(street):
    engine, _ = street
    engine.update("positions", [{"id": 7, "time": START - i, "x": 500 - 100 * i, "y": 0} for i in range(3)])
    assert seconds_to_a(engine) == {"7": 50}
    assert route(engine, {"vehicle": 7}, "b")["routes"][0]["duration_s"] == 50


@pytest.mark.parametrize("ahead_s", [7_200, 10 * 365 * 86_400])
def test_a_fix_from_the_future_never_freezes_a_vehicle(street, ahead_s):
    engine, _ = street
    engine.update("positions", {"id": "van", "time": START + ahead_s, "node": "b"})
    engine.update("positions", {"id": "van", "time": START * 1000, "node": "a"})
    assert seconds_to_a(engine) == {"van": 0}


def test_a_silent_vehicle_expires_and_tags_last_until_replaced(street):
    engine, clock = street
    engine.update("positions", [{"id": name, "node": "b", "tags": ["free"]} for name in ("quiet", "busy")])
    clock[0] += 3000
    engine.update("positions", {"id": "busy", "node": "a"})
    assert seconds_to_a(engine, tags=["free"]) == {"busy": 0, "quiet": 100}
    clock[0] += 601
    assert seconds_to_a(engine) == {"busy": 0}
    assert route(engine, {"vehicle": "quiet"}, "a")["error"]["code"] == "unknown_vehicle"
    engine.update("positions", {"id": "busy", "node": "a", "tags": []})
    assert seconds_to_a(engine, tags=["free"]) == {}


def test_the_order_of_arrival_decides_neither_a_tie_nor_a_withdrawal(street):
    engine, _ = street
    engine.update("positions", {"id": "a", "time": START - 5, "delete": True})
    engine.update("positions", [{"id": name, "time": START - 9, "node": "b"} for name in "zcbya"])
    assert [one["id"] for one in ask(engine, "nearest", to={"node": "a"}, k=2)["vehicles"]] == ["b", "c"]


def test_the_cells_of_a_turn_graph_are_small(built):
    cells = Network(built("porto.osm.pbf")).shared(DistanceIndex).cuts.cells
    assert (cells["end"] - cells["first_own"]).max() < 200


def test_a_trucks_nearest_follows_a_fleet_that_moves_grows_and_leaves(demo_network):
    city = Stormy(demo_network, 0)
    engine, random = city.engine, city.random
    query = {"vehicle_type": "truck", "weather": [], "k": 5, "max_snap_m": 5000}
    answers = set()
    target = city.place()
    for turn in range(1, 6):
        city.now = START + 600 * turn
        names = [f"v{number}" for number in range(300 * turn)]
        engine.update("positions", [{"id": name, **city.place()} for name in some(random, names, 0.5)])
        engine.update("positions", [{"id": name, "delete": True} for name in some(random, names, 0.2)])
        kept = ask(engine, "nearest", to=target, **query)["vehicles"]
        # With a time, the whole fleet is filed afresh.
        assert kept == ask(engine, "nearest", to=target, time=city.now, **query)["vehicles"]
        answers.add(tuple(vehicle["id"] for vehicle in kept))
    assert len(answers) == 5
