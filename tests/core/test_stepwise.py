"""The search by steps of the forecast, against brute force and against Dijkstra."""

import subprocess
import sys
from collections import Counter
from itertools import pairwise
from random import Random

import pytest

from streamroute.routing import MetricCache, StepMetrics, step_metrics
from streamroute.routing.step_metrics import step_around
from streamroute.routing.stepwise import StepwiseSearch
from tests.core import test_route_properties, test_waiting
from tests.core.oracle import START
from tests.core.test_direct import Stormy
from tests.core.test_route_properties import WIND
from tests.core.worlds import Town, grid_town, route
from tests.times import seconds


@pytest.fixture
def turns(monkeypatch):
    """Every metric is there at once, and the stepwise search goes first. Gives its results and bounds."""
    at, run = StepMetrics.at, StepwiseSearch.run
    taken = []

    def made_now(metrics, constraints, time):
        if not at(metrics, constraints, time):
            metrics.make(constraints, time)
        return at(metrics, constraints, time)

    def to_its_end(search, _):
        found = run(search, 0) or run(search, 10**6)
        taken.append((found, search.lower_bound, len(search._forward._stages)))
        return found

    monkeypatch.setattr(StepMetrics, "at", made_now)
    monkeypatch.setattr(StepwiseSearch, "run", to_its_end)
    return taken


@pytest.mark.parametrize(
    "check",
    [
        test_waiting.test_waiting_equals_a_time_expanded_brute_force,
        test_route_properties.test_routes_between_points_along_roads_equal_brute_force,
        lambda folder: test_route_properties.test_routes_equal_brute_force_under_random_weather(
            folder, [None]
        ),
    ],
    ids=["waiting", "points", "nonstop"],
)
def test_it_equals_brute_force(tmp_path, turns, check):
    check(tmp_path)
    assert sum(found is not None for found, *_ in turns) > 3


def sets_off(found, depart):
    return depart + sum(wait["duration_s"] for wait in found["waits"] if seconds(wait["start"]) == depart)


def assert_agrees_with_dijkstra(engine, turns, ends, seen, **query):
    turns.clear()
    fast = route(engine, *ends, weather=WIND, wait=True, **query)
    own = list(turns)
    plain = route(engine, *ends, weather=WIND, wait=True, algorithm="dijkstra", **query)
    assert fast["status"] == plain["status"] != "error", (fast, plain)
    if own and fast["status"] == "ok":
        found, best = fast["routes"][0], plain["routes"][0]
        assert found["arrive"] == best["arrive"]
        assert sets_off(found, query["depart"]) >= sets_off(best, query["depart"])
        assert all(bound <= round(1000 * seconds(best["arrive"])) for _, bound, _ in own)
        seen["settled" if own[0][0] else "bounded"] += 1
        seen["waits"] += bool(own[0][0] and found["waits"])
        seen["sweeps"] += bool(own[0][0] and own[0][2] > 3)


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_dijkstra_under_jumping_storms(tmp_path, turns, seed):
    random = Random(seed)
    town = grid_town(random, 30, one_way=0.2)
    town.roads[:] = [(a, b, 2 * time, *rest) for a, b, time, *rest in town.roads]
    # Crossings that outlast a step.
    town.roads += [
        (*random.sample(list(town.nodes), 2), random.randint(100, 500), 3000, False, []) for _ in range(3)
    ]
    engine = town.engine(tmp_path)
    axis = list(range(0, 3000, 150))
    values = []
    for _ in range(14):
        storms = [complex(random.uniform(0, 3000), random.uniform(0, 3000)) for _ in range(4)]
        values.append(
            [30 * any(abs(complex(x, y) - storm) < 450 for storm in storms) for y in axis for x in axis]
        )
    grid = {"x": axis, "y": axis}
    message = {"variable": "wind_speed", "start": START, "step_s": 300, "grid": grid, "values": values}
    assert not engine.update("weather", message).rejected
    seen = Counter()
    for _ in range(60):
        ends = [town.point_on(random.choice(town.roads), random.choice([0, 0.3])) for _ in range(2)]
        assert_agrees_with_dijkstra(engine, turns, ends, seen, depart=START + random.randrange(1200))
    assert min(seen["settled"], seen["waits"], seen["sweeps"]) > 4, seen
    assert seen["settled"] > seen["bounded"], seen


def test_it_agrees_with_dijkstra_on_streets_with_turns(demo_network, turns):
    city = Stormy(demo_network, 5)
    city.forecast([[30 * (city.random.random() < 0.08) for _ in range(196)] for _ in range(12)])
    seen = Counter()
    for _ in range(30):
        ends = city.place(), city.place()
        depart = START + city.random.randrange(600)
        assert_agrees_with_dijkstra(city.engine, turns, ends, seen, depart=depart, max_snap_m=5000)
    assert seen["settled"] > 5, seen


def test_a_refusal_names_first_the_obstacle_that_no_wait_gets_past(tmp_path, turns):
    nodes = {name: (1000 * place, 0) for place, name in enumerate("abcde")}
    engine = Town(nodes, [(*pair, 100, 1000, True, []) for pair in pairwise(nodes)]).engine(tmp_path)
    engine.update("roads", {"id": "brief", "closed": True, "edges": [["a", "b"]], "end": START + 50})
    engine.update("roads", {"id": "lasting", "closed": True, "edges": [["c", "d"]]})
    square = [[-99, -99], [2400, -99], [2400, 99], [-99, 99], [-99, -99]]
    flood = {"set": "s", "id": "flood", "start": START + 3600}
    engine.update("zones", flood | {"geometry": {"type": "Polygon", "coordinates": [square]}})
    reply = route(engine, "a", "e", wait=True, avoid_zones=["s"])
    assert [one["id"] for one in reply["blocked_by"]] == ["lasting", "brief"]
    assert turns[0][0].steps_passed


def test_metrics_are_made_only_once_slow_searches_have_paid_for_them(tmp_path, monkeypatch):
    town = grid_town(Random(0), 70)
    engine = town.engine(tmp_path)
    wall = {"type": "LineString", "coordinates": [[3450, -100], [3450, 6000]]}
    engine.update(
        "zones",
        {
            "set": "s",
            "id": "wall",
            "geometry": {
                "type": "Polygon",
                "coordinates": [[*wall["coordinates"], [3460, 6000], [3450, -100]]],
            },
        },
    )
    metrics = engine._world.network.shared(StepMetrics)
    made = []
    make = metrics.make
    monkeypatch.setattr(metrics, "make", lambda *given: made.append(step_around(*given)) or make(*given))
    durations = set()
    counts = []
    for _ in range(30):
        durations.add(route(engine, "30-3", "40-3", avoid_zones=["s"])["routes"][0]["duration_s"])
        engine._world.network.shared(MetricCache).background.settle()
        counts.append(len(made))
    assert (counts[0], counts[-1], len(durations)) == (0, 1, 1), counts


def test_a_map_too_large_for_the_metrics_gets_none(tmp_path, monkeypatch, turns):
    monkeypatch.setattr(step_metrics, "KEPT_BYTES", 1_000)
    engine = grid_town(Random(0), 8).engine(tmp_path)
    nodes = route(engine, "0-0", "7-7", nodes=True)["routes"][0]["nodes"]
    engine.update("roads", {"id": "works", "closed": True, "edges": [nodes[3:5]]})
    assert "detour" in route(engine, "0-0", "7-7")["routes"][0]
    assert not turns


ENDS_MID_JOB = """
import threading, time
from streamroute.routing.background import Background
background = Background()
def slow():
    while threading.main_thread().is_alive():
        time.sleep(0.01)
    print("finished")
for job in lambda: 1 / 0, slow, lambda: print("begun too late"):
    background.submit(job)
while len(background._jobs) > 1:
    time.sleep(0.01)
"""


def test_a_program_ends_after_the_metric_in_hand_and_a_failed_one_stops_no_other():
    ended = subprocess.run([sys.executable, "-c", ENDS_MID_JOB], capture_output=True, text=True, check=True)
    assert ended.stdout == "finished\n"
    assert "a metric could not be made" in ended.stderr
