"""Routes under speeds, slowdowns and margins, against a brute force."""

import math
from collections import Counter
from fractions import Fraction
from itertools import pairwise
from random import Random

import pytest

from streamroute import build_network
from streamroute.engine import ServiceEngine
from tests.core.clock_oracle import ROUNDING_S, WIND, Clock, Scene, random_scene
from tests.core.oracle import START
from tests.core.worlds import Town, ask, random_obstacles, random_sky, random_town, route, some
from tests.times import seconds

SEEDS = range(20)
RAIN = [
    {"variable": "precipitation", "above": 2, "factor": 0.8},
    {"variable": "precipitation", "above": 6, "factor": 0.5},
]


def world(seed, folder, **options):
    random = Random(seed)
    town = random_town(random, 7, 20, tangled=False)
    rows = []
    for a, b, *_, is_one_way, keywords in town.roads:
        metres = random.randrange(300, 2000)
        rows.append((a, b, round(metres / random.uniform(6, 14)), metres, is_one_way, keywords))
    scene = random_scene(random, Town(town.nodes, rows), **options)
    engine = scene.town.engine(folder)
    scene.send(engine)
    return random, scene, engine


def random_query(random):
    return {
        "weather": some(random, WIND, 0.85),
        "slowdowns": some(random, RAIN, 0.5),
        "avoid_zones": some(random, ["fires"], 0.4),
        "unknown": random.choice(["allow", "allow", "persist"]),
    }


def random_ends(random, town):
    nodes = random.sample(sorted({node for road in town.roads for node in road[:2]}), 2)
    return [
        (random.choice(town.roads), random.uniform(0.1, 0.9)) if random.random() < 0.3 else n for n in nodes
    ]


def trips(folder, per_town, **options):
    for seed in SEEDS:
        random, scene, engine = world(seed, folder, **options)
        for _ in range(per_town):
            yield random, scene, engine, random_query(random), START + random.randrange(0, 700)


def checked(clock, found, depart):
    plan = clock.plan(found)
    assert clock.is_clear(plan, depart)
    return plan


@pytest.mark.parametrize("wait", [True, False])
def test_routes_are_clear_and_none_arrives_sooner(tmp_path, wait):
    seen = Counter()
    for random, scene, engine, query, depart in trips(tmp_path, 8):
        places = random_ends(random, scene.town)
        via = [node for node in some(random, scene.town.nodes, 0.04)[:1] if node not in places]
        clock = Clock(scene, query, [places[0], *via, places[1]])
        query |= {
            "via": list(map(scene.place, via)),
            "algorithm": random.choice(["auto", "dijkstra", "pivots"]),
        }
        reply = route(engine, *map(scene.place, places), depart=depart, wait=wait, nodes=True, **query)
        best = clock.earliest(depart, wait=wait)
        seen[reply["status"]] += 1
        if reply["status"] != "ok":
            assert (reply["status"], best) == ("no_route", None), reply
            continue
        found = reply["routes"][0]
        checked(clock, found, depart)
        assert reply["optimal"] or not wait
        bound = found["duration_s"] if reply["optimal"] else reply["lower_bound_s"]
        assert depart + bound <= (best or math.inf) + ROUNDING_S
        seen["waits"] += bool(found["waits"])
    assert min(seen["ok"], seen["no_route"]) > 15
    assert (seen["waits"] > 15) == wait


def plain_safe_arrival(clock, depart, margin, *, any_path):
    """By waiting at the origin only, and then taking the fastest path or any."""
    paths = list(clock.paths())
    arrivals = []
    for leave in range(depart, depart + 2000, 90):
        plans = sorted((clock.driven(path, leave) for path in paths), key=lambda driven: driven[1])
        for plan, arrival in plans if any_path else plans[:1]:
            if arrival < min(arrivals, default=math.inf) and clock.keeps(plan, depart, *margin, widen=1):
                arrivals.append(arrival)
        if leave > min(arrivals, default=math.inf) or not clock.may_stand(clock.names[0], depart, leave, 1):
            break
    return min(arrivals, default=None)


@pytest.mark.parametrize("wait", [True, False])
def test_a_kept_margin_holds_at_every_pace_and_slack_is_tight(tmp_path, wait):
    seen = Counter()
    for random, scene, engine, query, depart in trips(tmp_path, 8):
        places = random_ends(random, scene.town)
        clock = Clock(scene, query, places)
        early, late = margin = random.choice([(0.2, 0.5), (0.2, 0.5), (0, 1), (0.5, 0), (0.05, 0.1)])
        query |= {"depart": depart, "wait": wait, "nodes": True}
        reply = route(engine, *map(scene.place, places), margin={"early": early, "late": late}, **query)
        assert reply["status"] == route(engine, *map(scene.place, places), **query)["status"]
        if reply["status"] != "ok":
            continue
        found = reply["routes"][0]
        plan = checked(clock, found, depart)
        seen[found["margin_kept"]] += 1
        if found["margin_kept"]:
            assert clock.keeps(plan, depart, early, late)
        else:
            assert any("margin" in warning for warning in reply["warnings"] + found.get("warnings", []))
            assert not clock.keeps(plan, depart, early, late, widen=5)
        if wait and (plain := plain_safe_arrival(clock, depart, margin, any_path=False)):
            assert found["margin_kept"]
            assert seconds(found["arrive"]) <= plain + ROUNDING_S
        elif wait and not found["margin_kept"]:
            seen["missed"] += bool(plain_safe_arrival(clock, depart, margin, any_path=True))
        elif not found["margin_kept"]:
            plans = (clock.driven(path, depart)[0] for path in clock.paths())
            seen["missed"] += any(clock.keeps(plan, depart, early, late, widen=1) for plan in plans)
        if slack := found.get("slack"):
            assert clock.keeps(plan, depart, slack["early"], slack["late"], widen=-1)
            assert not found["margin_kept"] or (slack["early"] >= early and slack["late"] >= late)
            for side, sign, most in ("early", -1, 0.99), ("late", 1, 9):
                if slack[side] < most:
                    assert not clock.is_clear(plan, depart, 1 + sign * (slack[side] + 0.002), widen=1)
                    seen["tight"] += 1
        else:
            assert clock.keeps(plan, depart, 0.9, 5)
        first, last = map(seconds, found["arrive_range"])
        assert depart <= first <= seconds(found["arrive"]) <= last
    assert seen[True] > 40 and seen[False] > 3 and seen["tight"] > 30, seen
    assert seen["missed"] <= seen[True] / 50, seen


@pytest.mark.parametrize("kind", ["alternatives", "k_shortest", "departures", "safest_path"])
def test_every_kind_of_trip_keeps_the_clock(tmp_path, kind):
    seen = Counter()
    for random, scene, engine, query, depart in trips(tmp_path, 3):
        places = random_ends(random, scene.town)
        clock = Clock(scene, query, places)
        margin = some(random, [{"early": 0.2, "late": 0.5}], 0.5)
        query |= {"nodes": True, "margin": margin[0] if margin else None}
        query |= (
            {"start": depart, "end": depart + 600, "step_s": 200}
            if kind == "departures"
            else {"depart": depart}
        )
        query |= {"k": 3} if kind in ("alternatives", "k_shortest") else {}
        query |= {"wait": random.random() < 0.5} if kind in ("alternatives", "departures") else {}
        query |= {"zones": "fires"} if kind == "safest_path" else {}
        reply = route(engine, *map(scene.place, places), kind=kind, **query)
        assert reply["status"] in ("ok", "no_route"), reply
        for found in reply.get("routes", []):
            seen["routes"] += 1
            plan = clock.plan(found)
            assert clock.is_clear(plan, seconds(found["depart"]))
            if margin and found["margin_kept"]:
                assert clock.keeps(plan, seconds(found["depart"]), 0.2, 0.5)
        if kind == "k_shortest" and not margin:
            plans = [clock.driven(path, depart) for path in clock.paths()]
            best = sorted(time for plan, time in plans if clock.is_clear(plan, depart, widen=ROUNDING_S))[:3]
            arrivals = [seconds(found["arrive"]) for found in reply.get("routes", [])]
            assert arrivals == pytest.approx(best, abs=ROUNDING_S, rel=0) or reply.get("warnings")
        for row in reply.get("departures", []):
            fields = {key: value for key, value in query.items() if key not in ("start", "end", "step_s")}
            single = route(engine, *map(scene.place, places), depart=row["depart"], **fields)
            assert row["duration_s"] == single.get("routes", [{}])[0].get("duration_s")
    assert seen["routes"] > 25


def test_matrix_nearest_and_within_equal_routes(tmp_path):
    seen = Counter()
    for random, scene, engine, query, depart in trips(tmp_path, 3):
        sources = [scene.place(random_ends(random, scene.town)[0]) for _ in range(4)]
        target = scene.place(random_ends(random, scene.town)[0])
        query |= {"depart": depart, "wait": random.random() < 0.5}
        query |= random.choice([{}, {}, {"margin": {"early": 0.2, "late": 0.5}}, {"vehicle_type": "van"}])
        routes = [route(engine, source, target, **query).get("routes", [{}])[0] for source in sources]
        expected = [found.get("duration_s") for found in routes]
        reply = ask(engine, "matrix", sources=sources, targets=[target], **query)
        assert [row[0] for row in reply["durations_s"]] == pytest.approx(expected, abs=ROUNDING_S), query
        engine.update("positions", [{"id": str(i), "delete": True} for i in range(4)])
        engine.update("positions", [{"id": str(i), "time": START, **at} for i, at in enumerate(sources)])
        routes = [route(engine, {"vehicle": str(i)}, target, **query).get("routes") for i in range(4)]
        expected = sorted(found[0]["duration_s"] for found in routes if found)
        for kind, fields, wanted in [
            ("nearest", {"k": 2}, expected[:2]),
            ("within", {"max_duration_s": 300.5}, [cost for cost in expected if cost <= 300.5]),
        ]:
            vehicles = ask(engine, kind, to=target, **fields, **query)["vehicles"]
            assert [v["duration_s"] for v in vehicles] == pytest.approx(wanted, abs=ROUNDING_S), (kind, query)
            seen[kind] += len(vehicles)
    assert min(seen.values()) > 50


@pytest.mark.parametrize("steps", [24, 168, 672, 2016])
@pytest.mark.parametrize(
    ("time_zone", "moment"),
    [
        ("Europe/Lisbon", "2026-03-29T01:00:00Z"),
        ("America/New_York", "2026-11-01T06:00:00Z"),
        ("Australia/Lord_Howe", "2026-04-04T15:00:00Z"),
        ("Asia/Kathmandu", "2026-01-11T18:15:00Z"),
    ],
)
def test_a_week_follows_the_local_clock(tmp_path, steps, time_zone, moment):
    random = Random(steps)
    town = Town({"a": (0, 0), "b": (5000, 0)}, [("a", "b", 1000, 30_000, True, [])])
    town.build(tmp_path)
    build_network(tmp_path, tmp_path / "local", time_zone=time_zone)
    week = {"id": "w", "edges": [["a", "b"]], "week_kmh": [random.randint(10, 90) for _ in range(steps)]}
    scene = Scene(town, {}, [week], [], time_zone)
    engine = ServiceEngine(tmp_path / "local", clock=lambda: seconds(moment) - 9000)
    scene.send(engine)
    for offset in [*range(-7000, 7000, 1300), 86_400 * 9]:
        found = route(engine, "a", "b", depart=seconds(moment) + offset, nodes=True)["routes"][0]
        assert len(Clock(scene, {}, "ab").plan(found)) == 1


def test_a_margin_holds_under_doubtful_forecasts_and_through_vias(tmp_path):
    seen = Counter()
    for seed in SEEDS:
        random = Random(seed)
        town = random_town(random, 7, 22, range(20, 200, 20), tangled=False)
        sky = random_sky(random, town, random.choice([[None], ["1", "2"]]))
        engine = town.engine(tmp_path, sky)
        durations = {(edge.tail, edge.head): edge.duration for edge in town.edges}
        for _ in range(6):
            first, last, *via = random.sample(list(town.nodes), random.choice([2, 3]))
            query = random_obstacles(random) | {"via": [{"node": node} for node in via], "nodes": True}
            reply = route(engine, first, last, wait=True, margin={"early": 0.25, "late": 0.5}, **query)
            found = reply.get("routes", [{}])[0]
            seen[found.get("margin_kept")] += 1
            for pace in [Fraction(n, 8) for n in range(6, 13)] * bool(found.get("margin_kept")):
                waits = list(found["waits"])
                time = planned = START
                for ends in pairwise(found["nodes"]):
                    while waits and abs(seconds(waits[0]["start"]) - planned) < 0.001:
                        planned += Fraction(str(waits.pop(0)["duration_s"]))
                        assert time > planned or not sky.blocks(query, ends[0], ends[0], time, planned - time)
                        time = max(time, planned)
                    assert not sky.blocks(query, *ends, time, pace * durations[ends])
                    time += pace * durations[ends]
                    planned += durations[ends]
                assert not waits
    assert seen[True] > len(SEEDS) and seen[False], seen


def test_slack_on_long_roads_is_where_a_sent_speed_meets_the_storm(tmp_path):
    nodes = {f"n{i}": (3000 * i, 0) for i in range(4)}
    town = Town(nodes, [(*ends, 300, 3000, True, []) for ends in pairwise(nodes)])
    network = town.build(tmp_path)
    tight = 0
    for seed in range(4 * SEEDS[0], 4 * SEEDS[-1]):
        random = Random(seed)
        engine = ServiceEngine(network, clock=lambda: START)
        axis = list(range(-200, 10_000, random.choice([700, 2500])))
        values = [[random.choices([5, 30, None], [40, 2, 1])[0] for _ in axis] * 2 for _ in range(8)]
        grid = {"grid": {"x": axis, "y": [-100, 400]}, "values": values}
        engine.update("weather", {"variable": "wind_speed", "start": START, "step_s": 300, **grid})
        query = {"weather": WIND, "unknown": random.choice(["allow", "persist", "avoid"])}

        def status_at(pace):
            engine.update("roads", {"id": 1, "edges": list(pairwise(nodes)), "speed_kmh": 36 / pace})  # noqa: B023
            return route(engine, "n0", "n3", **query)["status"]  # noqa: B023

        for found in route(engine, "n0", "n3", **query).get("routes", []):
            least = 1 - found["slack"]["early"]
            most = 1 + found["slack"]["late"]
            for step in range(6):
                assert status_at(max(0.1, least + 1e-4 + (most - least - 2e-4) * step / 5)) == "ok"
            for pace in [least - 0.0011] * (least > 0.1) + [most + 0.0011] * (most < 11):
                assert status_at(pace) == "no_route"
                tight += 1
    assert tight > 25


@pytest.mark.parametrize("ended_s", [-600, 600, 4 * 3600])
@pytest.mark.parametrize("rule", [{"above": 5}, {"below": 10}])
def test_a_slowdown_persists_as_a_rule_does(tmp_path, ended_s, rule):
    now = [START]
    town = Town({"a": (0, 0), "b": (1000, 0)}, [("a", "b", 100, 1000, True, [])])
    engine = town.engine(tmp_path, clock=lambda: now[0])
    points = [{"at": {"node": "b"}, "values": [7]}]
    engine.update("weather", {"variable": "snowfall", "start": START, "step_s": 900, "points": points})
    now[0] = START + 900 + ended_s
    slowdowns = [{"variable": "snowfall", "factor": 0.5, **rule}]
    for unknown, duration in ("persist", 200), ("allow", 200 if ended_s < 0 else 100):
        assert (
            route(engine, "a", "b", slowdowns=slowdowns, unknown=unknown)["routes"][0]["duration_s"]
            == duration
        )
