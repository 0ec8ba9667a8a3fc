"""The route watches that are spared a look are those that a look would have left silent."""

from collections import Counter
from random import Random

import orjson
import pytest

from streamroute.engine import ServiceEngine
from streamroute.routing import CourseCheck
from tests.core.oracle import START
from tests.core.test_route_properties import storm_on
from tests.core.test_watch_guarantees import FROM_VAN, closure
from tests.core.test_watches import Desk
from tests.core.worlds import Town, grid_town

STEP_S = 300
STEPS = 6


def random_watch(random, town):
    def place():
        node = {"node": random.choice(list(town.nodes))}
        return random.choice([node, town.point_on(random.choice(town.roads), 0.4)])

    trip = {
        "type": "route",
        "from": random.choice([place(), place(), {"vehicle": f"v{random.randrange(3)}"}]),
        "to": place(),
        "via": [place()] * (random.random() < 0.2),
        "weather": [{"variable": "wind_speed", "above": random.choice([12, 20])}],
        "unknown": random.choice(["allow", "allow", "avoid", "persist"]),
        "wait": True,
    }
    trip |= random.choice([{}, {}, {"margin": {"early": 0.3, "late": 0.4}}])
    trip |= random.choice([{}, {}, {}, {"depart": START + 400}])
    if random.random() < 0.1:
        del trip["weather"]
        trip["vehicle_type"] = "van"
    return {"type": "watch", "query": trip, "threshold_s": random.choice([1, 30, 30])}


def random_update(random, town, now):
    road = random.choice(town.roads)
    step = (now - START) // STEP_S + random.choice([0, 0, 1, 1, 2])
    values = random.choice([[30], [15], [15], [None], [7] * 3])
    points = [{"at": {"node": node}, "values": values} for node in random.sample(list(town.nodes), 3)]
    weather = {"variable": "wind_speed", "start": START + step * STEP_S, "step_s": STEP_S, "points": points}
    start = now + random.randrange(200)
    closed = closure(road[:2], start=start, end=start + random.choice([20, 900]))
    return random.choice(
        [
            *[("weather", weather)] * 3,
            ("roads", closed | {"id": random.randrange(4)}),
            ("positions", {"id": f"v{random.randrange(3)}", "time": now, **town.point_on(road, 0.3)}),
        ]
    )


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_events_equal_those_from_looking_at_every_route(tmp_path, seed):
    random = Random(seed)
    clock = [START]
    town = grid_town(random, 12, one_way=0.1)
    path = town.build(tmp_path)
    choosy, thorough = engines = [ServiceEngine(path, clock=lambda: clock[0], timeout_s=60) for _ in range(2)]
    watches = [random_watch(random, town) | {"id": f"w{i}"} for i in range(30)]
    seen = Counter()
    for engine in engines:
        engine.update("weather", storm_on(town.nodes, [5] * STEPS, STEP_S))
        engine.update("positions", [{"id": f"v{i}", "node": f"{4 * i}-{3 * i}"} for i in range(3)])
        assert not [reply["error"] for reply in map(engine.query, watches) if "error" in reply]
    for turn in range(70):
        clock[0] += random.choice([0, 1, 5, 21, 40])
        updates = [random_update(random, town, clock[0])] * (random.random() < 0.5)
        if turn == 40:
            updates.append(("weather", storm_on(town.nodes, [5] * 3, 300) | {"variable": "wind_gust"}))
        for engine in engines:
            for update in updates:
                assert {one["error"]["code"] for one in engine.update(*update).rejected} <= {"held_back"}
        events = choosy.events()
        assert events == [orjson.loads(event) for _, event in thorough.encoded_events(looks_at_all=True)]
        assert "internal" not in str(events)
        seen.update((event["event"], event["cause"]) for event in events)
    assert {("blocked", "weather"), ("blocked", "time"), ("margin", "time")} <= seen.keys()
    assert "coverage" in {event for event, _ in seen}
    assert choosy._watches.spared > 100
    assert thorough._watches.spared == 0


@pytest.fixture
def desk(tmp_path):
    desk = Desk(tmp_path)
    desk.after()
    return desk


def wind_at(node, values):
    return storm_on([node], values, 600)


def test_weather_within_the_limit_costs_no_look(desk):
    desk.watch()
    assert desk.after(1, "weather", wind_at("a", [19] * 6)) == []
    assert (desk.engine._watches.spared, desk.engine._watches.looks) == (1, 0)


def test_a_closure_that_lies_ahead_in_time_costs_no_look_until_its_first_millisecond(desk):
    desk.watch()
    assert desk.after(0, "roads", closure("at", start=START + 500)) == []
    assert (desk.after(299.999), desk.engine._watches.looks) == ([], 0)
    assert desk.after(0.001) == [("blocked", "time")]


def test_a_closure_that_only_an_early_vehicle_would_meet_takes_the_margin(desk):
    desk.watch(margin={"early": 0.5, "late": 0})
    assert desk.after(0, "roads", closure("at", end=START + 90)) == [("margin", "roads")]


def test_a_gap_that_opens_and_closes_is_told_both_times(desk):
    desk.watch()
    assert desk.after(1, "weather", wind_at("t", [None] * 6)) == [("coverage", "weather")]
    assert desk.after(1, "weather", wind_at("t", [5] * 6)) == [("coverage", "weather")]


def test_a_via_where_the_vehicle_stands_is_passed_without_a_second_look(desk):
    desk.watch(via=[{"node": "s"}], **FROM_VAN)
    assert desk.drive(200, 1000, 800) == [("deviation", "positions")]
    assert desk.last[0]["routes"][0]["duration_s"] == 200


def test_a_quick_check_that_fails_leaves_it_to_the_look(desk, monkeypatch):
    desk.watch(depart=START)
    monkeypatch.setattr(CourseCheck, "first_doubt", None)
    assert desk.after(0, "roads", closure("at")) == [("blocked", "roads")]


@pytest.mark.parametrize(("way_round_s", "is_replaced"), [(2100, False), (2110, True)])
def test_a_detour_seeks_a_better_way_only_if_one_would_be_told(tmp_path, way_round_s, is_replaced):
    desk = Desk(tmp_path)
    nodes = {"s": (0, 0), "a": (1000, 0), "b": (1000, 800), "t": (2000, 0)}
    seconds = {"sa": 1000, "at": 1000, "sb": 1000, "bt": way_round_s - 1000}
    roads = [(*ends, time, 1000, False, []) for ends, time in seconds.items()]
    desk.engine = Town(nodes, roads).engine(tmp_path / "long", clock=lambda: desk.now)
    desk.engine.update("weather", storm_on(nodes, [5] * 6, 3600))
    desk.engine.update("roads", closure("at", end=START + 1190))
    desk.after()
    assert desk.watch()["routes"][0]["duration_s"] == way_round_s
    assert desk.after(200) == [("better", "time")] * is_replaced
    assert desk.engine._watches.looks == is_replaced
