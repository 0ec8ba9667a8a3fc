from collections import Counter
from fractions import Fraction
from itertools import pairwise
from random import Random

import networkx as nx
import pytest

from tests.core.oracle import START, Edge, fastest_nonstop
from tests.core.worlds import grid_town, random_obstacles, random_sky, random_town, route


def blocker(sky, query):
    return lambda edge, time: (
        not edge.keywords.isdisjoint(query["avoid"])
        or sky.blocks(query, edge.tail, edge.head, time, edge.duration)
    )


def assert_agrees(reply, arrival, depart):
    if arrival is None:
        assert reply["status"] == "no_route", reply
    else:
        assert reply["status"] == "ok", reply
        assert reply["optimal"]
        assert reply["routes"][0]["duration_s"] == pytest.approx(float(arrival - depart), abs=1e-6)


@pytest.mark.parametrize("members", [[None], ["1", "2", "3", "4"]], ids=["one forecast", "ensemble"])
def test_routes_equal_brute_force_under_random_weather(tmp_path, members):
    seen = Counter()
    for seed in range(60):
        random = Random(seed)
        town = random_town(random)
        sky = random_sky(random, town, members)
        engine = town.engine(tmp_path, sky)
        for _ in range(10):
            stops, query = random.choices(list(town.nodes), k=2), random_obstacles(random)
            depart = START + random.randrange(0, 900, 10)
            reply = route(engine, *stops, depart=depart, nodes=True, **query)
            arrival = fastest_nonstop(town.edges, blocker(sky, query), stops, depart)
            if sky.blocks(query, stops[0], stops[0], depart, 0):
                arrival = None
            assert_agrees(reply, arrival, depart)
            plain = fastest_nonstop(town.edges, lambda *_: False, stops, depart)
            seen["blocked" if arrival is None else "detour" if arrival > plain else "direct"] += 1
            if arrival is not None:
                nodes, times = reply["routes"][0]["nodes"], {depart}
                assert [nodes[0], nodes[-1]] == stops
                assert len(set(nodes)) == len(nodes)
                for pair in pairwise(nodes):
                    edges = [edge for edge in town.edges if (edge.tail, edge.head) == pair]
                    times = {t + e.duration for t in times for e in edges if not blocker(sky, query)(e, t)}
                assert arrival in times
    assert min(seen[kind] for kind in ("blocked", "detour", "direct")) > 30


def test_routes_between_points_along_roads_equal_brute_force(tmp_path):
    for seed in range(50):
        random = Random(seed)
        town = random_town(random, roads=22, durations=range(40, 400, 20), tangled=False)
        sky = random_sky(random, town)
        engine = town.engine(tmp_path, sky)
        for _ in range(8):
            first = random.choice(town.roads)
            last = first if random.random() < 0.25 else random.choice(town.roads)
            a, b = (Fraction(random.randint(1, 7), 8) for _ in range(2))
            query, depart = random_obstacles(random), START + random.randrange(0, 900, 10)
            parts = {}

            def add(tail, head, road, start, end, parts=parts):
                if (start != end and (start < end or not road[4])) or (
                    (tail, head) == ("S", "T") and start == end
                ):
                    edge = Edge(tail, head, road[2] * abs(end - start), id(road), frozenset(road[5]))
                    parts[edge] = (
                        (road[0], road[1], start, end)
                        if start <= end
                        else (road[1], road[0], 1 - start, 1 - end)
                    )

            for side in (0, 1):
                add("S", first[side], first, a, side)
                add(last[side], "T", last, side, b)
            if first is last:
                add("S", "T", first, a, b)

            def is_blocked(edge, time, parts=parts, query=query, sky=sky):
                u, v, start, end = parts.get(edge, (edge.tail, edge.head, 0, 1))
                return not edge.keywords.isdisjoint(query["avoid"]) or sky.blocks(
                    query, u, v, time, edge.duration, start, end
                )

            reply = route(engine, town.point_on(first, a), town.point_on(last, b), depart=depart, **query)
            if first is not last or a != b:
                assert_agrees(
                    reply, fastest_nonstop([*town.edges, *parts], is_blocked, ["S", "T"], depart), depart
                )


@pytest.mark.parametrize("seed", range(3))
def test_plain_and_avoiding_routes_equal_networkx(tmp_path, seed):
    random = Random(seed)
    town = grid_town(random, 25, one_way=0.3) if seed else random_town(random, 300, 700)
    engine = town.engine(tmp_path)
    for avoid in [], ["toll"], ["toll", "bridge"]:
        graph = town.graph(avoid)
        for origin in random.sample(list(town.nodes), 6):
            distances = nx.single_source_dijkstra_path_length(graph, origin, weight="duration")
            for target in random.sample(list(town.nodes), 20):
                assert_agrees(route(engine, origin, target, avoid=avoid), distances.get(target), 0)


def storm_on(nodes, values, step_s=1800):
    points = [{"at": {"node": node}, "values": values} for node in nodes]
    return {"variable": "wind_speed", "start": START, "step_s": step_s, "points": points}


WIND = [{"variable": "wind_speed", "above": 20}]


def test_a_route_that_never_stops_drives_off_the_wait_to_the_millisecond(tmp_path):
    town = grid_town(Random(5), 60)
    engine = town.engine(tmp_path)
    engine.update("weather", storm_on(["50-50"], [30, 0]))
    reply = route(engine, "5-5", "50-50", weather=WIND, nodes=True)
    nodes = reply["routes"][0]["nodes"]
    last_road = min(edge.duration for edge in town.edges if edge.head == "50-50")
    assert reply["optimal"]
    assert reply["routes"][0]["duration_s"] == pytest.approx(1800 + float(last_road))
    assert len(set(nodes)) == len(nodes)
    assert nx.path_weight(town.graph(), nodes, "duration") == pytest.approx(1800 + float(last_road))


def test_a_search_that_runs_out_of_time_is_an_error_and_never_no_route(tmp_path):
    engine = grid_town(Random(5), 60).engine(tmp_path)
    engine.update("weather", storm_on(["50-50"], [30, 0]))
    reply = route(engine, "5-5", "50-50", weather=WIND, timeout_s=1e-9)
    assert (reply["status"], reply["error"]["code"]) == ("error", "timeout")
