"""Fleet queries round closures, against a drive of every loop-free path."""

import math
from random import Random

import networkx as nx
import pytest

from streamroute.engine.answers import changing_costs, closures
from tests.core.oracle import START
from tests.core.worlds import Town, ask, grid_town, route
from tests.times import seconds

PLACES = 0.1, 0.5, 0.9


class Works:
    """A town with closures of whole roads, of one direction, and of short stretches."""

    def __init__(self, folder, seed, side, closures, is_timed):
        self.random = random = Random(seed)
        self.town = town = grid_town(random, side, one_way=0.15, spacing=1000)
        self.engine = town.engine(folder)
        self.closed = []
        for number, road in enumerate(random.sample(town.roads, closures)):
            begins = random.choice([-9, random.uniform(0, 50)]) if is_timed else -9
            ends = random.choice([math.inf, max(begins, 0) + random.uniform(1, 50)]) if is_timed else math.inf
            begins, ends = round(begins, 3), round(ends, 3)
            update = {"id": number, "closed": True, "start": START + begins}
            update |= {"end": START + ends} if ends < math.inf else {}
            form = random.choice(["both", "forwards", "backwards", "part"])
            stretch = 0, 1
            if form == "part":
                middle = random.choice([0.3, 0.7])
                half = 10 / math.dist(town.nodes[road[0]], town.nodes[road[1]])
                stretch = middle - half, middle + half
                update["geometry"] = {"type": "Point", "coordinates": [*town.point_on(road, middle).values()]}
            else:
                update |= {
                    "edges": [road[1::-1] if form == "backwards" else road[:2]],
                    "oneway": form != "both",
                }
            assert not self.engine.update("roads", update).rejected
            self.closed.append((road, form, stretch, begins, ends))

    def spots(self, count):
        """Half of them on roads with a closure."""
        roads = [self.random.choice([self.random.choice(self.closed)[0], road]) for road in self.town.roads]
        return [(self.random.choice(roads), self.random.choice(PLACES)) for _ in range(count)]

    def drive(self, road, start, end, time, forwards):
        """The time after driving between two fractions; None if that is not allowed."""
        if road[4] and not forwards:
            return None
        for closed, form, (low, high), begins, ends in self.closed:
            if closed is road and form != ("backwards" if forwards else "forwards"):
                low, high = max(low, min(start, end)), min(high, max(start, end))
                enters, leaves = sorted(time + road[2] * abs(edge - start) for edge in (low, high))
                if low <= high and enters < ends and leaves >= begins:
                    return None
        return time + road[2] * abs(end - start)

    def best(self, source, target):
        """The least seconds, and the least metres."""
        found = []

        def follow(road, start, forwards, time, metres, seen):
            if road is target[0] and (target[1] >= start if forwards else target[1] <= start):
                arrives = self.drive(road, start, target[1], time, forwards)
                if arrives is not None:
                    found.append((arrives, metres + road[3] * abs(target[1] - start)))
            node, time = road[forwards], self.drive(road, start, forwards, time, forwards)
            if time is not None and node not in seen:
                metres += road[3] * abs(forwards - start)
                for onward in self.town.roads:
                    if node in onward[:2]:
                        end = onward.index(node)
                        follow(onward, end, 1 - end, time, metres, seen | {node})

        for forwards in 0, 1:
            follow(*source, forwards, 0, 0, set())
        return [min(costs) for costs in zip(*found, strict=True)] or [None, None]

    def place_vehicles(self, spots):
        fixes = [{"id": i, "accuracy_m": 0.01, **self.town.point_on(*spot)} for i, spot in enumerate(spots)]
        assert not self.engine.update("positions", fixes).rejected


METRICS = [("duration", "duration_s", "durations_s", 0.002), ("distance", "distance_m", "distances_m", 0.11)]


@pytest.mark.parametrize("is_timed", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_matrix_within_and_nearest_equal_the_best_clear_path(tmp_path, seed, is_timed):
    works = Works(tmp_path, seed, 3, 4, is_timed)
    spots = works.spots(9)
    places = [works.town.point_on(*spot) for spot in spots]
    works.place_vehicles(spots)
    best = [[works.best(source, target) for target in spots] for source in spots]
    for index, (metric, field, table, tolerance) in enumerate(METRICS):
        reply = ask(works.engine, "matrix", sources=places, targets=places, metric=metric)
        assert reply["optimal"]
        assert reply[table] == [pytest.approx([cell[index] for cell in row], abs=tolerance) for row in best]
        for column, place in enumerate(places):
            costs = {str(i): row[column][index] for i, row in enumerate(best) if row[column][0] is not None}
            reach = works.random.choice([0, *costs.values()]) + 2 * tolerance
            for reply, most in (
                (ask(works.engine, "nearest", to=place, k=9, metric=metric), math.inf),
                (ask(works.engine, "within", to=place, **{f"max_{field}": reach}), reach),
            ):
                assert reply["optimal"]
                assert {one["id"]: one[field] for one in reply["vehicles"]} == pytest.approx(
                    {name: cost for name, cost in costs.items() if cost <= most}, abs=tolerance
                )


def test_a_large_matrix_round_lasting_closures_equals_dijkstra(tmp_path, monkeypatch):
    monkeypatch.setattr(closures.Closures, "_search", None)
    random = Random(0)
    town = grid_town(random, 12, one_way=0.2)
    engine, graph = town.engine(tmp_path), town.graph()
    shut = random.sample([edge[:2] for edge in graph.edges], 80)
    engine.update("roads", {"id": "works", "closed": True, "oneway": True, "edges": shut})
    engine.update("roads", {"id": "later", "closed": True, "edges": [["0-0", "0-1"]], "start": START + 9999})
    graph.remove_edges_from(shut)
    places = [{"node": node} for node in town.nodes]
    reply = ask(engine, "matrix", sources=places, targets=places)
    times = dict(nx.all_pairs_dijkstra_path_length(graph, weight="duration"))
    assert reply["durations_s"] == [pytest.approx([times[a].get(b) for b in town.nodes]) for a in town.nodes]


def test_a_matrix_with_no_time_for_searches_keeps_the_hazard_and_says_so(tmp_path, monkeypatch):
    works = Works(tmp_path, 1, 4, 8, is_timed=True)
    places = [works.town.point_on(*spot) for spot in works.spots(12)]
    exact = ask(works.engine, "matrix", sources=places, targets=places)
    monkeypatch.setattr(closures.Closures, "_search", lambda *_: None)
    rough = ask(works.engine, "matrix", sources=places, targets=places)
    assert (exact["optimal"], rough["optimal"], "too high" in rough["warnings"][0]) == (True, False, True)
    exact, rough = (
        [math.inf if cell is None else cell for row in reply["durations_s"] for cell in row]
        for reply in (exact, rough)
    )
    assert exact != rough
    assert all(true <= given for true, given in zip(exact, rough, strict=True))


@pytest.fixture
def three_ways(tmp_path):
    """From `s` to `t` the shortest way is closed, the next is slow and the longest is fast."""
    nodes = {"s": (0, 0), "t": (1000, 0), "slow": (500, 200), "fast": (500, -900), "other": (2500, 0)}
    roads = [("s", "t", 100, 1000), ("other", "t", 100, 1500)]
    roads += [(end, "slow", 300, 600) for end in "st"] + [(end, "fast", 60, 1100) for end in "st"]
    engine = Town(nodes, [(*road, False, []) for road in roads]).engine(tmp_path)
    engine.update("positions", [{"id": node, "node": node} for node in ("s", "other")])
    return engine


@pytest.mark.parametrize(
    ("times", "wait", "metres", "is_optimal"),
    [
        ({}, False, 1200, True),
        ({}, True, 1200, True),
        ({"end": START + 5000}, False, 1200, True),
        ({"end": START + 5000}, True, 1000, True),
        ({"start": START + 50}, True, 1200, False),
    ],
)
def test_nearest_by_distance_takes_the_shortest_clear_way(three_ways, times, wait, metres, is_optimal):
    three_ways.update("roads", {"id": "works", "closed": True, "edges": [["s", "t"]], **times})
    reply = ask(three_ways, "nearest", to={"node": "t"}, metric="distance", wait=wait)
    assert (reply["vehicles"], reply["optimal"]) == ([{"id": "s", "distance_m": metres}], is_optimal)


def test_intercept_drives_round_a_closure_or_names_it(three_ways):
    three_ways.update("roads", {"id": "works", "closed": True, "edges": [["s", "t"]]})
    reply = ask(three_ways, "intercept", chaser="s", target="other", nodes=True)
    assert (seconds(reply["time"]) - START, reply["routes"][0]["nodes"]) == (220, ["s", "fast", "t", "other"])
    three_ways.update("roads", {"id": "flood", "closed": True, "edges": [["t", "other"]]})
    reply = ask(three_ways, "intercept", chaser="s", target="other")
    assert (reply["status"], "flood" in {one["id"] for one in reply["blocked_by"]}) == ("no_route", True)


def test_intercept_says_when_its_searches_were_cut_short(three_ways, monkeypatch):
    three_ways.update("roads", {"id": "jam", "speed_kmh": 1, "edges": [["s", "slow"]]})
    three_ways.update("roads", {"id": "works", "closed": True, "edges": [["s", "t"]]})
    assert "warnings" not in ask(three_ways, "intercept", chaser="s", target="other")
    monkeypatch.setattr(changing_costs, "_MOST_SEARCHES", 0)
    [warning] = ask(three_ways, "intercept", chaser="s", target="other")["warnings"]
    assert "time ran out for some places" in warning


@pytest.mark.parametrize("seed", range(8))
def test_intercept_meets_as_early_as_any_clear_route_can(tmp_path, seed):
    works = Works(tmp_path, seed, 5, 14, is_timed=False)
    engine = works.engine
    engine.update("positions", {"id": "van", "node": "0-0", "destination": {"node": "4-4"}})
    track = {
        time: ask(engine, "position", vehicle="van", time=START + time)["place"]
        for time in [*(step + 0.37 for step in range(160)), 9999]
    }
    for spot in works.spots(4):
        chaser = works.town.point_on(*spot)
        reply = ask(engine, "intercept", chaser=chaser, target="van")
        meets = seconds(reply["time"]) - START if reply["status"] == "ok" else math.inf
        for time, place in track.items():
            if time < min(meets - 0.01, 999) or meets == math.inf:
                assert route(engine, chaser, place).get("routes", [{}])[0].get("duration_s", math.inf) > time
        if meets < math.inf:
            there = ask(engine, "position", vehicle="van", time=START + meets)["place"]
            assert there == pytest.approx(reply["place"], abs=0.5)
            assert reply["routes"][0]["duration_s"] <= meets + 0.003
            # Rounding could put the chaser's own spot just behind it, on a one-way road.
            place = chaser if reply["place"] == pytest.approx(chaser, abs=0.01) else reply["place"]
            (clear,) = route(engine, chaser, place)["routes"]
            assert reply["routes"][0]["duration_s"] == pytest.approx(clear["duration_s"], abs=0.002)
