"""Each query against a simulation in small steps, on separator labels and on Hamming labels."""

from itertools import combinations, pairwise
from math import inf
from random import Random

import networkx as nx
import numpy as np
import pytest
import shapely

from streamroute.messages import limits
from tests.core.oracle import START
from tests.core.test_route_properties import WIND, storm_on
from tests.core.test_zones_and_closures import box, fork, random_polygon  # noqa: F401
from tests.core.worlds import Town, ask, grid_town, random_obstacles, random_sky, random_town, route
from tests.times import seconds

STEP_S = 0.25


def ladder(random):
    """Hamming labels certify it, and with two rows and no detours its routes have few ties."""
    xs = np.cumsum([random.randint(60, 160) for _ in range(9)]).tolist()
    nodes = {f"{i}-{row}": (x, 130 * row) for i, x in enumerate(xs) for row in (0, 1)}
    roads = [(f"{i}-0", f"{i}-1", 13, 130, False, []) for i in range(9)]
    roads += [
        (f"{i}-{row}", f"{i + 1}-{row}", (b - a) / 10, b - a, False, [])
        for i, (a, b) in enumerate(pairwise(xs))
        for row in (0, 1)
    ]
    return Town(nodes, roads)


class Simulation:
    """Vehicles are (road, fraction) at each time. Each drives a list of (road, from, to) parts."""

    def __init__(self, town, engine, random):
        self.town, self.engine, self.parts = town, engine, {}
        graph = town.graph()
        self.cost = {
            metric: dict(nx.all_pairs_dijkstra_path_length(graph, weight=metric))
            for metric in ("duration", "distance")
        }
        by_ends = {frozenset(road[:2]): road for road in town.roads}
        for name in "abcdefghijkl":
            stops = [
                (random.choice(town.roads), random.randint(1, 19) / 20)
                for _ in range(random.choice([1, 2, 2, 3]))
            ]
            places = [town.point_on(*stop) for stop in stops]
            plan = {"destination": places[-1], "via": places[1:-1]} if len(stops) > 1 else {}
            assert engine.update("positions", {"id": name, "time": START, **places[0], **plan}).applied == 1
            self.parts[name] = [(stops[0][0], stops[0][1], stops[0][1])]
            # Among equally fast routes the engine's own choice is followed, once its time is checked.
            legs = [route(engine, a, b, nodes=True) for a, b in pairwise(places)]
            for (a, b), leg in zip(
                pairwise(stops), legs if all(leg["status"] == "ok" for leg in legs) else [], strict=False
            ):
                nodes = leg["routes"][0]["nodes"]
                assert leg["routes"][0]["duration_s"] == pytest.approx(
                    self.between(a, b, "duration"), abs=0.002
                )
                middle = [
                    (road := by_ends[frozenset(pair)], *map(road.index, pair)) for pair in pairwise(nodes)
                ]
                ends = (
                    [(a[0], a[1], a[0].index(nodes[0])), *middle, (b[0], b[0].index(nodes[-1]), b[1])]
                    if nodes
                    else [(a[0], a[1], b[1])]
                )
                self.parts[name] += ends

    def at(self, name, time):
        time = float(time)
        for road, start, end in self.parts[name]:
            duration = road[2] * abs(end - start)
            if time < duration:
                return road, start + (end - start) * time / duration
            time -= duration
        return road, end

    def between(self, source, target, metric="distance"):
        (own, a), (road, b), column = source, target, 2 if metric == "duration" else 3
        exits = [(own[1], 1 - a)] + [(own[0], a)] * (not own[4] or a == 0)
        entries = [(road[0], b)] + [(road[1], 1 - b)] * (not road[4] or b == 1)
        ways = [
            own[column] * x + self.cost[metric][u].get(v, inf) + road[column] * y
            for u, x in exits
            for v, y in entries
        ]
        return min(ways + [own[column] * abs(b - a)] * (own is road and (b >= a or not own[4])))

    def apart(self, one, other, time):
        a, b = self.at(one, time), self.at(other, time)
        return min(self.between(a, b), self.between(b, a))

    def xy(self, name, time):
        return list(self.town.point_on(*self.at(name, time)).values())


@pytest.fixture(scope="module", params=range(6))
def world(request, tmp_path_factory):
    random = Random(request.param)
    town = grid_town(random, 7, one_way=0.3) if request.param % 3 else ladder(random)
    engine = town.engine(tmp_path_factory.mktemp("town"))
    assert ("hamming" in str(engine.status()["network"]["labels"]["distance"])[:25]) == (
        request.param % 3 == 0
    )
    return Simulation(town, engine, random), engine, random


def test_position(world):
    simulation, engine, random = world
    for name in simulation.parts:
        for time in [0, 10_000, *random.sample(range(200), 5)]:
            place = ask(engine, "position", vehicle=name, time=START + time)["place"]
            assert [place["x"], place["y"]] == pytest.approx(simulation.xy(name, time), abs=0.1)


@pytest.mark.parametrize(
    ("metric", "field", "tolerance"), [("duration", "durations_s", 0.002), ("distance", "distances_m", 0.11)]
)
def test_matrix(world, metric, field, tolerance):
    simulation, engine, random = world
    spots = [
        (random.choice(simulation.town.roads[:40]), random.choice([0, 1, random.random()])) for _ in range(25)
    ]
    places = [simulation.town.point_on(*spot) for spot in spots]
    found = ask(engine, "matrix", sources=places[:15], targets=places[10:], metric=metric)[field]
    expected = [[simulation.between(a, b, metric) for b in spots[10:]] for a in spots[:15]]
    np.testing.assert_allclose(np.nan_to_num(np.array(found, float), nan=inf), expected, atol=tolerance)


def test_nearest_and_pairs_at_a_time(world):
    simulation, engine, random = world
    for time in 0, 17.3, 61.7:
        target = random.choice(simulation.town.roads), 0.37
        costs = {
            name: simulation.between(simulation.at(name, time), target, "duration")
            for name in simulation.parts
        }
        found = ask(engine, "nearest", to=simulation.town.point_on(*target), k=99, time=START + time)[
            "vehicles"
        ]
        assert {one["id"]: one["duration_s"] for one in found} == pytest.approx(
            {n: c for n, c in costs.items() if c < inf}, abs=0.01
        )
        expected = [
            list(pair)
            for pair in combinations(simulation.parts, 2)
            if simulation.apart(*pair, time) <= 251.23
        ]
        assert ask(engine, "pairs", max_distance_m=251.23, time=START + time)["pairs"] == expected


def test_in_region(world):
    simulation, engine, random = world
    times = np.arange(20, 150 + STEP_S / 2, STEP_S)
    paths = {name: np.array([simulation.xy(name, time) for time in times]) for name in simulation.parts}
    seen = 0
    for _ in range(8):
        area = random_polygon(random, 700)
        reply = ask(engine, "in_region", geometry=area.__geo_interface__, start=START + 20, end=START + 150)
        visits = {
            one["id"]: [
                [seconds(visit[end]) - START for end in ("enters", "leaves")] for visit in one["visits"]
            ]
            for one in reply["vehicles"]
        }
        for name, path in paths.items():
            for time, is_inside in zip(times, shapely.intersects_xy(area, path), strict=True):
                margin = max(
                    (min(time - enters, leaves - time) for enters, leaves in visits.get(name, [])), default=-1
                )
                assert margin > -0.01 if is_inside else margin < 0.01
                seen += is_inside
    assert seen


@pytest.mark.parametrize("reach", [0, 85.5])
def test_encounters(world, reach):
    simulation, engine, _ = world
    for name in "abcd":
        reply = ask(
            engine, "encounters", vehicle=name, max_distance_m=reach, start=START + 5, end=START + 120
        )
        found = {one["id"]: seconds(one["time"]) - START for one in reply["vehicles"]}
        for other in simulation.parts.keys() - {name}:
            if other in found:
                assert (
                    min(simulation.apart(name, other, found[other] + dt) for dt in (-0.003, 0, 0.003))
                    <= reach + 0.3
                )
            before = np.arange(5, found.get(other, 120) - 0.01, STEP_S)
            assert all(simulation.apart(name, other, time) > reach for time in before)


def test_shared_waypoints(world):
    simulation, engine, _ = world
    nodes = {
        name: {road[end] for road, _, end in parts if end in (0, 1)}
        for name, parts in simulation.parts.items()
    }
    expected = [[a, b] for a, b in combinations(nodes, 2) if nodes[a] & nodes[b]]
    assert ask(engine, "shared_waypoints")["pairs"] == expected
    node = min(nodes[expected[0][0]] & nodes[expected[0][1]])
    expected = [[a, b] for a, b in expected if node in nodes[a] & nodes[b]]
    assert ask(engine, "shared_waypoints", place={"node": node})["pairs"] == expected


def test_intercept(world):
    simulation, engine, _ = world
    for chaser, target in pairwise(simulation.parts):
        reply, start = ask(engine, "intercept", chaser=chaser, target=target), simulation.at(chaser, 0)
        time = seconds(reply["time"]) - START if reply["status"] == "ok" else 600
        assert all(
            simulation.between(start, simulation.at(target, t), "duration") > t
            for t in np.arange(0, time - 0.01, STEP_S)
        )
        if reply["status"] != "no_route":
            assert list(reply["place"].values()) == pytest.approx(simulation.xy(target, time), abs=0.1)
            assert reply["routes"][0]["duration_s"] <= time + 0.003


def test_nearest_with_obstacles_equals_a_route_from_each_vehicle(tmp_path):
    for seed in range(15):
        random = Random(seed)
        town = random_town(random, 9, 24)
        engine, query = (
            town.engine(tmp_path, random_sky(random, town)),
            random_obstacles(random) | {"wait": seed % 2 == 0},
        )
        engine.update(
            "positions", [{"id": f"{node}/{i}", "node": node} for node in town.nodes for i in range(3)]
        )
        replies = [route(engine, node, "n0", **query) for node in town.nodes for _ in range(3)]
        expected = sorted(reply["routes"][0]["duration_s"] for reply in replies if reply["status"] == "ok")
        assert [
            one["duration_s"] for one in ask(engine, "nearest", to={"node": "n0"}, k=7, **query)["vehicles"]
        ] == expected[:7]


def test_the_vehicle_that_can_really_get_there_wins(fork):  # noqa: F811
    fork.update("positions", [{"id": "near", "x": 1200, "y": 0}, {"id": "far", "node": "b"}])
    fork.update("weather", storm_on("a", [10**6]))
    for metric, near in ("duration", 80), ("distance", 800):
        assert list(ask(fork, "nearest", to={"node": "t"}, metric=metric)["vehicles"][0].values()) == [
            "near",
            near,
        ]
        assert [
            one["id"]
            for one in ask(fork, "nearest", to={"node": "t"}, metric=metric, k=2, weather=WIND)["vehicles"]
        ] == ["far"]


def test_two_vehicles_that_pass_each_other_mid_road_have_met_in_the_past_too(fork):  # noqa: F811
    fixes = [("east", 0, 100), ("west", 0, 1900), ("east", 150, 1600), ("west", 150, 400)]
    fork.update(
        "positions",
        [
            {"id": name, "time": START - 200 + time, "x": x + 50 * (name == "west"), "y": 0}
            for name, time, x in fixes
        ],
    )
    (met,) = ask(fork, "encounters", vehicle="east", start=START - 300, end=START)["vehicles"]
    assert (met["id"], seconds(met["time"]), met["place"]) == ("west", START - 107.5, {"x": 1025, "y": 0})
    (stay,) = ask(fork, "in_region", geometry=box(200, -9, 300, 9), start=START - 300, end=START)["vehicles"]
    assert (stay["id"], seconds(stay["enters"]), seconds(stay["leaves"])) == (
        "east",
        START - 190,
        START - 180,
    )
    assert ask(fork, "position", vehicle="east", time=START - 201)["error"]["code"] == "unknown_position"


def test_a_plan_follows_its_vehicle_and_is_made_anew_when_it_strays(fork):  # noqa: F811
    def expected_at(after, **fix):
        if fix:
            fork.update(
                "positions", {"id": "van", "destination": {"node": "t"}, "via": [{"x": 500, "y": 0}]} | fix
            )
        return list(ask(fork, "position", vehicle="van", time=START + after)["place"].values())

    assert expected_at(150, time=START, node="s") == [1500, 0]
    assert expected_at(150, time=START + 100, x=600, y=0) == [1100, 0]
    assert expected_at(300, time=START + 200, x=1000, y=800) == [1500, 400]
    assert not ask(fork, "in_region", geometry=box(1400, -9, 1500, 9), start=START + 200, end=START + 999)[
        "vehicles"
    ]
    assert expected_at(999, time=START + 300, x=1500, y=400, destination=None, via=[]) == [1500, 400]


def test_a_huge_reply_is_cut_and_says_so(fork):  # noqa: F811
    fork.update("positions", [{"id": i, "node": "s", "destination": {"node": "t"}} for i in range(200)])
    for reply in ask(fork, "pairs", max_distance_m=1), ask(fork, "shared_waypoints"):
        assert (len(reply["pairs"]), reply["truncated"]) == (limits.REPLY_ITEMS, True)
