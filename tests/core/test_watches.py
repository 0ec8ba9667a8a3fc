from collections import Counter
from random import Random

import orjson
import pytest

from streamroute.engine import ServiceEngine
from tests.core.oracle import START
from tests.core.test_route_properties import WIND, storm_on
from tests.core.test_zones_and_closures import box
from tests.core.worlds import Town, ask, grid_town
from tests.times import seconds as seconds_of


def random_watches(random, town):
    def place():
        return town.point_on(random.choice(town.roads), 0.4)

    for i in range(60):
        x, y, van = random.uniform(0, 2500), random.uniform(0, 2500), f"v{random.randrange(8)}"
        trip = {
            "type": "route",
            "from": random.choice([place(), {"vehicle": van}]),
            "to": place(),
            "weather": WIND,
        }
        trip |= {"wait": True, "avoid_zones": ["fires"] * (i % 2), "via": [place()] * (i % 7 == 0)}
        queries = [
            *[trip] * 6,
            trip | {"depart": START + 900},
            {"type": "within", "to": place(), "max_duration_s": 120},
            {"type": "in_region", "geometry": box(x, y, x + 700, y + 700)},
            {"type": "nearest", "to": place(), "k": 2},
            random.choice([{"type": "pairs", "max_distance_m": 600}, {"type": "position", "vehicle": van}]),
            random.choice(
                [{"type": "encounters", "vehicle": van, "max_distance_m": 200}, {"type": "shared_waypoints"}]
            ),
        ]
        yield {
            "id": f"w{i}",
            "type": "watch",
            "query": queries[i % len(queries)],
            "ttl_s": random.choice([1500, 9000]),
        }


def random_update(random, town, now):
    x, y = random.randrange(0, 3000, 250), random.randrange(0, 3000, 250)
    times = {"start": now + random.randrange(-100, 300), "end": now + random.randrange(300, 900)}
    gone = {"delete": random.random() < 0.25}
    fix = {"id": f"v{random.randrange(8)}", "time": now, **town.point_on(random.choice(town.roads), 0.3)}
    values = [[random.choice([5, 5, 30, 30, None])] for _ in range(3)]
    return random.choice(
        [
            (
                "weather",
                {
                    "variable": "wind_speed",
                    "start": now - now % 300,
                    "step_s": 300,
                    "radius_m": 250,
                    "sites": {"x": [x], "y": [y]},
                    "values": values,
                },
            ),
            (
                "zones",
                {
                    "set": "fires",
                    "id": random.randrange(3),
                    "circle": {"center": {"x": x, "y": y}, "radius_m": 120},
                }
                | times
                | gone,
            ),
            (
                "roads",
                {"id": random.randrange(4), "closed": True, "geometry": box(x, y, x + 150, y + 150)}
                | times
                | gone,
            ),
            (
                "positions",
                fix | random.choice([{}, {"destination": {"node": random.choice(list(town.nodes))}}]),
            ),
        ]
    )


@pytest.mark.parametrize("seed", range(3))
def test_events_equal_those_from_looking_at_every_watch_after_every_update(tmp_path, seed):
    random, clock = Random(seed), [START]
    town = grid_town(random, 30, one_way=0.1)
    path = town.build(tmp_path)
    choosy, thorough = engines = [
        ServiceEngine(path, clock=lambda: clock[0], vehicle_ttl_s=900, timeout_s=60) for _ in range(2)
    ]
    axis = list(range(0, 3001, 250))
    calm = {
        "variable": "wind_speed",
        "start": START,
        "step_s": 300,
        "grid": {"x": axis, "y": axis},
        "values": [[5] * 169] * 8,
    }
    watches, seen = list(random_watches(random, town)), Counter()
    for engine in engines:
        engine.update("weather", calm)
        engine.update("zones", {"set": "fires", "id": 0, "delete": True})
        engine.update("positions", [{"id": f"v{i}", "node": f"{3 * i}-{3 * i}"} for i in range(8)])
        assert "error" not in {engine.query(watch)["status"] for watch in watches}
    for _ in range(70):
        clock[0] += random.choice([0, 0, 2, 30, 120])
        update = random_update(random, town, clock[0]) if random.random() < 0.85 else None
        for engine in engines if update else []:
            engine.update(*update)
        events = choosy.events()
        assert events == [orjson.loads(event) for _, event in thorough.encoded_events(looks_at_all=True)]
        assert "internal" not in str(events)
        seen.update(event["event"] for event in events)
    assert seen.keys() >= {
        "blocked",
        "deviation",
        "arrival",
        "enter",
        "leave",
        "changed",
        "ended",
        "coverage",
    }
    assert choosy._watches.looks < 0.75 * thorough._watches.looks


class Desk:
    """s-a-t takes 200 s and s-b-t 400 s."""

    def __init__(self, folder):
        self.now = START
        nodes = {"s": (0, 0), "a": (1000, 0), "b": (1000, 800), "t": (2000, 0)}
        roads = [(*ends, 100 + 100 * ("b" in ends), 1000, False, []) for ends in ("sa", "at", "sb", "bt")]
        self.path = Town(nodes, roads).build(folder)
        self.engine = ServiceEngine(self.path, clock=lambda: self.now, vehicle_ttl_s=600)
        self.engine.update("weather", storm_on("sabt", [5] * 6, 600))
        self.engine.update("positions", {"id": "van", "node": "s"})

    def watch(self, kind="route", terms=(), **query):
        query = (
            {"from": {"node": "s"}, "to": {"node": "t"}, "weather": WIND} | query
            if kind == "route"
            else query
        )
        return self.engine.query({"id": "w", "type": "watch", "query": {"type": kind} | query, **dict(terms)})

    def after(self, seconds=0, kind=None, update=None):
        self.now += seconds
        if kind:
            assert self.engine.update(kind, update).applied
        self.last = self.engine.events()
        return [(event["event"], event["cause"]) for event in self.last]

    def drive(self, seconds, x, y=0):
        return self.after(seconds, "positions", {"id": "van", "x": x, "y": y})


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)


def test_a_route_tells_when_it_is_blocked_and_when_a_better_way_opens(desk):
    assert desk.watch()["routes"][0]["duration_s"] == 200
    assert desk.after(5, "weather", storm_on("b", [30], 600)) == []
    assert desk.after(5, "weather", storm_on("a", [30], 600)) == [("blocked", "weather")]
    assert (desk.last[0]["status"], desk.last[0]["was_blocked_by"][0]["cause"]) == ("no_route", "weather")
    assert desk.after(5, "weather", storm_on("a", [31], 600)) == []
    assert desk.after(5, "weather", storm_on("b", [5], 600)) == [("available", "weather")]
    assert desk.after(600) == [("better", "time")]
    assert (desk.last[0]["sequence"], desk.last[0]["routes"][0]["duration_s"]) == (3, 200)


def test_time_alone_brings_a_closure_and_the_end_of_the_forecast(desk):
    desk.engine.update("roads", {"id": 1, "closed": True, "edges": [["a", "t"]], "start": START + 300})
    desk.watch(terms={"ttl_s": 4000})
    assert [desk.after(seconds) for seconds in (99, 1, 3105, 900)] == [
        [],
        [("blocked", "time")],
        [("coverage", "time")],
        [("ended", "ttl")],
    ]
    assert ask(desk.engine, "unwatch", watch="w")["error"]["code"] == "unknown_watch"


def test_a_route_follows_its_vehicle(desk):
    desk.watch(**{"from": {"vehicle": "van"}})
    assert desk.drive(50, 500) == []
    assert desk.after(0, "roads", {"id": 1, "closed": True, "geometry": box(100, -5, 200, 5)}) == []
    assert desk.drive(70, 550) == [("arrival", "positions")]
    assert desk.drive(200, 1500, 400) == [("deviation", "positions")]
    assert desk.after(601) == [("vehicle_expired", "expired")]
    assert desk.drive(5, 1900) == [("available", "positions")]


def test_a_via_that_has_been_passed_is_not_visited_again(desk):
    desk.watch(via=[{"x": 500, "y": 0}], **{"from": {"vehicle": "van"}})
    assert desk.drive(60, 600) == []
    assert desk.after(0, "roads", {"id": 1, "closed": True, "edges": [["a", "t"]]}) == [("blocked", "roads")]
    assert desk.last[0]["routes"][0]["duration_s"] == 460
    assert desk.drive(20, 400) == []


@pytest.mark.parametrize(
    "query",
    [
        {"kind": "within", "to": {"node": "t"}, "max_distance_m": 500},
        {"kind": "in_region", "geometry": box(1500, -9, 2100, 9)},
    ],
)
def test_a_vehicle_that_hovers_on_the_line_enters_once_and_leaves_once(desk, query):
    assert desk.watch(**query)["vehicles"] == []
    heard = [desk.drive(200, x) for x in (1495, 1505, 1490, 1510, 1485, 1400, 1600)]
    assert heard == [
        [],
        [("enter", "positions")],
        [],
        [],
        [],
        [("leave", "positions")],
        [("enter", "positions")],
    ]
    assert (desk.after(601), desk.last[0]["vehicle"]) == ([("leave", "expired")], "van")


def test_two_vehicles_neck_and_neck_do_not_take_turns_as_the_nearest(desk):
    desk.engine.update("positions", {"id": "car", "x": 1000, "y": 0})
    assert desk.watch("nearest", to={"node": "t"})["vehicles"][0]["id"] == "car"
    assert [desk.drive(100, x) for x in (990, 1010, 995, 1300)] == [[], [], [], [("changed", "positions")]]


def test_a_stored_watch_goes_on_where_it_left_off(desk):
    desk.watch()
    desk.after(1, "roads", closure := {"id": 1, "closed": True, "edges": [["a", "t"]]})
    record = orjson.loads(orjson.dumps(desk.engine._watches.take_records()["w"]))
    desk.engine = ServiceEngine(desk.path, clock=lambda: desk.now)
    desk.engine.update("weather", storm_on("sabt", [5] * 6, 600))
    desk.engine._watches.restore(record)
    assert desk.after(1, "roads", closure) == []
    assert (desk.after(1, "roads", {"id": 1, "delete": True}), desk.last[0]["sequence"]) == (
        [("better", "roads")],
        2,
    )
    assert ask(desk.engine, "unwatch", watch="w")["status"] == "ok"
    assert (desk.after(), desk.engine._watches.take_records()) == ([("ended", "unwatch")], {})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"id": "a/#"}, "plain name"),
        ({"query": {"type": "status"}}, "cannot be watched"),
        ({"query": {"type": "pairs"}}, "query: max_distance_m"),
    ],
)
def test_a_bad_watch_is_refused(desk, change, words):
    reply = desk.engine.query(
        {"id": "w", "type": "watch", "query": {"type": "position", "vehicle": "van"}} | change
    )
    assert (words in reply["error"]["message"], desk.engine.status()["watches"]) == (True, 0)


def test_a_vehicle_told_to_wait_is_not_told_so_again(desk):
    desk.engine.update(
        "roads", {"id": 1, "closed": True, "edges": [["s", "a"], ["s", "b"]], "end": START + 300}
    )
    assert desk.watch(wait=True, **{"from": {"vehicle": "van"}})["routes"][0]["duration_s"] == 500
    assert [desk.after(100) for _ in range(3)] == [[], [], []]


def test_a_vehicle_that_waits_with_jitter_and_then_hurries_is_not_told_off_at_every_fix(desk):
    closures = [{"edges": [["s", "b"]]}, {"edges": [["a", "t"]], "end": START + 300}]
    desk.engine.update("roads", [{"id": i, "closed": True} | closure for i, closure in enumerate(closures)])
    desk.drive(0, x := 100)
    told, blocks = desk.watch(wait=True, **{"from": {"vehicle": "van"}}), 0
    while x < 950:
        (found,) = told["routes"]
        is_waiting = desk.now < seconds_of(found["depart"]) + sum(
            wait["duration_s"] for wait in found["waits"]
        )
        x += 0 if is_waiting else 80
        blocks += desk.drive(5, x + desk.now % 3 - 1).count(("blocked", "positions"))
        told = desk.last[-1] if desk.last else told
    assert blocks == 2
