from collections import Counter
from functools import cache
from itertools import pairwise
from random import Random

import pytest

from streamroute.engine.answers.handlers import parse_query
from streamroute.engine.answers.trips import open_journey
from streamroute.routing import planner
from streamroute.routing.bounds import Bound
from streamroute.routing.result import FOUND
from streamroute.routing.safe_intervals import ANYWHERE
from streamroute.routing.search import SearchSpaces, from_destination
from tests.core.oracle import START, fastest_nonstop
from tests.core.test_route_properties import WIND, assert_agrees, blocker, storm_on
from tests.core.worlds import Town, grid_town, random_obstacles, random_sky, random_town, route
from tests.times import seconds

TICK = 10
ALGORITHMS = ["auto", "hierarchy", "pivots", "dijkstra"]


def steady_sky(random, town):
    """Whole roads are blocked or not, so every best departure falls on a tick."""
    sky = random_sky(random, town)
    for message in sky.messages:
        for point in message["points"]:
            point["values"] = [
                v if v is None or not 0 <= v <= 20 else 20 * (v > 8 or message["variable"] == "wind_speed")
                for v in point["values"]
            ]
    return sky


def time_expanded(town, sky, query, stops, depart):
    """The earliest arrival, and the latest time to leave the origin for it, by trying every tick."""
    exposed = {end for edge in town.edges if "bridge" in edge.keywords for end in (edge.tail, edge.head)}
    is_blocked = cache(blocker(sky, query))

    def may_stand(node, time):
        return not sky.blocks(query, node, node, time, TICK)

    if sky.blocks(query, stops[0], stops[0], depart, 0):
        return None, None
    due, at_origin = {}, True
    for time in range(depart, depart + 6000, TICK):
        here = due.pop(time, {})
        if at_origin:
            here[stops[0], 1] = time
        at_origin = at_origin and may_stand(stops[0], time)
        pending, arrived = list(here), []
        for node, leg in pending:
            left = here[node, leg]
            onward = [
                (edge.head, leg, edge.duration)
                for edge in town.edges
                if edge.tail == node and not is_blocked(edge, time)
            ]
            onward += [(node, leg, TICK)] * (node not in exposed and may_stand(node, time))
            if node == stops[leg]:
                arrived += [left] * (leg + 1 == len(stops))
                onward += [(node, leg + 1, 0)] * (leg + 1 < len(stops))
            for head, next_leg, duration in onward:
                then = due.setdefault(time + duration, {}) if duration else here
                if then.get((head, next_leg), 0) < left:
                    then[head, next_leg] = left
                    pending += [(head, next_leg)] * (not duration)
        if arrived:
            return time, max(arrived)
    return None, None


def test_waiting_equals_a_time_expanded_brute_force(tmp_path):
    seen = Counter()
    for seed in range(40):
        random = Random(seed)
        town = random_town(random, 7, 15)
        sky = steady_sky(random, town)
        engine = town.engine(tmp_path, sky)
        for _ in range(6):
            stops, query = (
                random.choices(list(town.nodes), k=random.choice([2, 2, 3])),
                random_obstacles(random),
            )
            depart, via = START + random.randrange(0, 600, TICK), [{"node": node} for node in stops[1:-1]]
            reply = route(
                engine,
                stops[0],
                stops[-1],
                via=via,
                depart=depart,
                wait=True,
                algorithm=random.choice(ALGORITHMS),
                **query,
            )
            arrival, leaves = time_expanded(town, sky, query, stops, depart)
            if reply["status"] == "ok" and any(
                wait["duration_s"] % TICK for wait in reply["routes"][0]["waits"]
            ):
                # Slipping away in the last millisecond before a storm is beyond the oracle's ticks.
                assert arrival is None or depart + reply["routes"][0]["duration_s"] <= arrival
                seen["between ticks"] += 1
                continue
            assert_agrees(reply, arrival, depart)
            waits = reply["routes"][0]["waits"] if arrival else []
            at_origin = [
                wait["duration_s"]
                for wait in waits
                if seconds(wait["start"]) == depart and wait["node"] == stops[0]
            ]
            assert arrival is None or sum(at_origin) == leaves - depart
            for wait in waits:
                assert not sky.blocks(
                    query, wait["node"], wait["node"], int(seconds(wait["start"])), int(wait["duration_s"])
                )
            seen["blocked" if arrival is None else "waits" if waits else "drives"] += 1
    assert min(seen["blocked"], seen["waits"], seen["drives"]) > 25 > seen["between ticks"], seen


def test_via_places_and_every_algorithm_equal_brute_force(tmp_path):
    for seed in range(30):
        random = Random(seed)
        town = random_town(random, 7, 18)
        sky = random_sky(random, town)
        engine = town.engine(tmp_path, sky)
        for _ in range(5):
            stops, query = random.choices(list(town.nodes), k=random.randint(2, 4)), random_obstacles(random)
            arrival = fastest_nonstop(town.edges, blocker(sky, query), stops, START)
            arrival = None if sky.blocks(query, stops[0], stops[0], START, 0) else arrival
            for algorithm in ALGORITHMS:
                via = [{"node": node} for node in stops[1:-1]]
                assert_agrees(
                    route(engine, stops[0], stops[-1], via=via, algorithm=algorithm, **query), arrival, START
                )


@pytest.mark.parametrize("wait", [False, True])
def test_the_algorithms_agree_under_moving_storms(tmp_path, wait):
    random = Random(3)
    town = grid_town(random, 70, one_way=0.2)
    engine, axis = town.engine(tmp_path), list(range(0, 7000, 500))
    values = [
        [30 * ((x - 900 * step) % 4000 < 1000 and y % 3000 < 2000) for y in axis for x in axis]
        for step in range(12)
    ]
    engine.update(
        "weather",
        {
            "variable": "wind_speed",
            "start": START,
            "step_s": 600,
            "grid": {"x": axis, "y": axis},
            "values": values,
        },
    )
    proved = 0
    for _ in range(25):
        ends = [town.point_on(random.choice(town.roads), 0.3) for _ in range(3)]
        via = ends[2:] * (random.random() < 0.3)
        replies = [
            route(engine, *ends[:2], via=via, weather=WIND, wait=wait, algorithm=name, timeout_s=0.3)
            for name in ALGORITHMS[1:]
        ]
        answers = [
            (r["status"], r.get("routes", [{}])[0].get("duration_s"))
            for r in replies
            if r.get("optimal") or r["status"] == "no_route"
        ]
        assert len(set(answers)) <= 1
        proved += len(answers) == 3 and answers[0][0] == "ok"
    assert proved >= 5


@pytest.fixture
def line(tmp_path):
    def make(keywords):
        nodes = {name: (1000 * i, 0) for i, name in enumerate("sabt")}
        town = Town(
            nodes, [(*ends, 100, 1000, True, keywords * (ends == ("a", "b"))) for ends in pairwise(nodes)]
        )
        engine = town.engine(tmp_path)
        engine.update("weather", storm_on("sabt", [0] * 4, 600))
        engine.update("weather", storm_on("t", [10**6, 10**6, 0], 600))
        return engine

    return make


def test_a_vehicle_waits_at_its_origin_if_it_can_and_else_where_it_may(line):
    engine = line([])
    (wait,) = route(engine, {"x": 500, "y": 0}, "t", weather=WIND, wait=True)["routes"][0]["waits"]
    assert (wait["node"], wait["place"], wait["duration_s"]) == (
        None,
        {"x": 500, "y": 0},
        pytest.approx(1050, abs=0.01),
    )
    engine.update("weather", storm_on("s", [0, 30], 600))
    waits = route(engine, "s", "t", weather=WIND, wait=True)["routes"][0]["waits"]
    assert [wait["node"] for wait in waits] == ["s", "a"]


@pytest.mark.parametrize("keyword", ["motorway", "bridge", "tunnel"])
def test_nobody_waits_on_a_motorway_a_bridge_or_in_a_tunnel(line, keyword):
    engine = line([keyword])
    engine.update("weather", storm_on("s", [0, 30], 600))
    assert route(engine, "s", "t", weather=WIND, wait=True)["status"] == "no_route"


def test_departures_equal_one_route_for_each(tmp_path):
    for seed in range(12):
        random = Random(seed)
        town = random_town(random, 7, 20)
        engine = town.engine(tmp_path, random_sky(random, town))
        ends, query = random.sample(list(town.nodes), 2), random_obstacles(random) | {"wait": seed % 2 == 1}
        reply = route(engine, *ends, kind="departures", start=START, end=START + 1800, step_s=150, **query)
        times = range(START, START + 1801, 150)
        expected = [
            route(engine, *ends, depart=time, **query).get("routes", [{}])[0].get("duration_s")
            for time in times
        ]
        assert [(seconds(row["depart"]), row["duration_s"]) for row in reply["departures"]] == list(
            zip(times, expected, strict=True)
        )
        best = min(
            (
                (duration, time)
                for time, duration in zip(times, expected, strict=True)
                if duration is not None
            ),
            default=None,
        )
        assert best == (reply["best"] and (reply["best"]["duration_s"], seconds(reply["best"]["depart"])))


def test_a_search_back_from_a_blocked_destination_skips_the_blocked_time_at_once(tmp_path):
    town = Town({"a": (0, 0), "b": (1000, 0)}, [("a", "b", s, 1000, False, []) for s in (60, 60.001)])
    engine = town.engine(tmp_path)
    storm = {"at": {"node": "b"}, "values": [5, 30, 5]}
    engine.update("weather", {"variable": "wind_speed", "start": START, "step_s": 300, "points": [storm]})
    rules = [{"variable": "wind_speed", "above": 20}]
    query = parse_query(
        {"id": 1, "type": "route", "from": {"node": "a"}, "to": {"node": "b"}, "weather": rules}
    )[0]
    with open_journey(engine._request(), query, START * 1000) as (journey, _):
        spaces = SearchSpaces(journey, Bound(journey.network.metrics["duration"]))
        arrivals = (START + 290) * 1000, (START + 310) * 1000
        search = from_destination(spaces, journey.workspace.aside, ANYWHERE, *arrivals)
        assert search.run(100) == FOUND
        assert search.label_count < 10


def test_a_storm_that_sits_on_the_destination_for_days_is_settled_from_its_surroundings(
    tmp_path, monkeypatch
):
    """From far away, and from just outside the storm."""
    engine = grid_town(Random(0), 150).engine(tmp_path)
    axis = list(range(0, 15_000, 500))
    values = [[30 * (x > 13_500 and y > 13_500) for y in axis for x in axis]] * 60
    message = {"variable": "wind_speed", "start": START, "step_s": 3600, "grid": {"x": axis, "y": axis}}
    engine.update("weather", message | {"values": values})
    found = []
    finish = planner._finish
    monkeypatch.setattr(planner, "_finish", lambda *given: found.append(given[1]) or finish(*given))
    for origin, target in ("0-0", "149-149"), ("135-135", "140-140"):
        reply = route(engine, origin, target, weather=WIND, wait=True)
        assert reply["optimal"] and reply["routes"][0]["duration_s"] > 60 * 3600
        assert found[-1].label_count < 150 * 150 / 2


def test_moving_waits_to_the_origin_does_not_try_every_way_over_roads_without_shelter(tmp_path, monkeypatch):
    random = Random(3)
    nodes = {f"n{i}": (100 * i, 0) for i in range(13)} | {"short": (50, 50)}
    roads = [
        ("n0", "short", 5, 70, True, []),
        ("short", "n1", 5, 70, True, []),
        ("n0", "n1", 900, 99, True, []),
    ]
    for i in [*range(1, 12)] * 2:
        roads.append((f"n{i}", f"n{i + 1}", random.randrange(10_000, 20_000) / 1000, 100, True, ["motorway"]))
    engine = Town(nodes, roads).engine(tmp_path)
    searches = []
    monkeypatch.setattr(
        planner, "from_destination", lambda *given: searches.append(from_destination(*given)) or searches[-1]
    )
    # Where nothing changes during the trip, no later start can arrive as soon, so none is sought.
    for end, count in (START + 9_000, 0), (START + 950, 1):
        engine.update("roads", {"id": 1, "edges": [["n0", "short"]], "closed": True, "end": end})
        assert route(engine, "n0", "n12", wait=True)["routes"][0]["waits"] == []
        assert len(searches) == count
    assert searches[0].label_count < 100
