"""What a vehicle type fills in, and watches and plans under speeds and margins."""

import math
from collections import Counter
from itertools import pairwise

import orjson
import pytest

from streamroute.engine import ServiceEngine
from tests.core.clock_oracle import ROUNDING_S, Clock, Stop
from tests.core.oracle import START
from tests.core.test_clock_properties import checked, random_ends, trips
from tests.core.worlds import Town, ask, route
from tests.times import seconds

MARGIN = {"early": 0.2, "late": 0.5}


class Street:
    """The nodes `a` to `e` 100 s apart, and a way round from `a` to `e` by `z` that takes 600 s."""

    def __init__(self, folder):
        nodes = {name: (1000 * i, 0) for i, name in enumerate("abcde")} | {"z": (2000, 2000)}
        roads = [(*ends, 100, 1000, True, []) for ends in pairwise("abcde")]
        roads += [(*ends, 300, 3000, True, []) for ends in pairwise("aze")]
        self.now = START
        self.threshold_s = 30
        self.network = Town(nodes, roads).build(folder)
        self.engine = ServiceEngine(self.network, clock=lambda: self.now)

    def send(self, topic, **update):
        assert not self.engine.update(topic, update).rejected
        return [(event["event"], event) for event in self.engine.events()]

    def weather(self, variable, node, values):
        points = [{"at": {"node": n}, "values": [v * (n == node) for v in values]} for n in "abcdez"]
        return self.send("weather", variable=variable, start=START, step_s=300, points=points)

    def watch(self, **query):
        reply = ask(self.engine, "watch", query=query, threshold_s=self.threshold_s)
        assert reply["status"] == "ok", reply
        return reply

    def watch_route(self, origin=None, **fields):
        return self.watch(type="route", to={"node": "e"}, **{"from": origin or {"node": "a"}}, **fields)

    def at(self, time):
        self.now = START + time
        return [(event["event"], event) for event in self.engine.events()]


@pytest.fixture
def street(tmp_path):
    return Street(tmp_path)


def names(events):
    return [name for name, _ in events]


def test_a_type_fills_in_only_what_is_not_given_and_only_for_held_variables(street):
    def trip(**fields):
        return route(street.engine, "a", "e", vehicle_type="van", **fields)

    usual = {"wait": True, "unknown": "persist", "margin": MARGIN, "weather": [], "slowdowns": []}
    assert trip()["assumed"] == usual
    street.weather("wind_speed", "c", [30, 0])
    street.weather("precipitation", "b", [9] * 20)
    assumed = trip()["assumed"]
    assert {rule["variable"] for rule in assumed["weather"]} == {"wind_speed"}
    assert {rule["variable"] for rule in assumed["slowdowns"]} == {"precipitation"}
    assert trip()["routes"] == trip(**assumed)["routes"]
    assert trip()["routes"][0]["waits"]
    bare = trip(weather=[], slowdowns=[], margin=None, wait=False, unknown="allow")
    assert "assumed" not in bare
    assert "margin_kept" not in bare["routes"][0]
    assert bare["routes"][0]["duration_s"] == 400


@pytest.mark.parametrize(("vehicle_type", "is_capped"), [(None, False), ("truck", True)])
def test_a_top_speed_caps_what_is_sent(street, vehicle_type, is_capped):
    street.send("roads", id="fast", edges=[["a", "b"]], speed_kmh=300)
    street.send("roads", id="week", edges=[["b", "c"]], week_kmh=[300] * 24)
    duration = route(street.engine, "a", "c", vehicle_type=vehicle_type)["routes"][0]["duration_s"]
    assert 72 <= duration <= 90 if is_capped else duration == 24


@pytest.mark.parametrize("vehicle_type", [None, "van"])
def test_the_advised_departure_has_a_clear_route(tmp_path, vehicle_type):
    seen = Counter()
    for random, scene, engine, query, depart in trips(tmp_path, 10):
        places = random_ends(random, scene.town)
        clock = Clock(scene, query, places)
        ends = list(map(scene.place, places))
        margin = random.choice([None, MARGIN])
        query |= {"vehicle_type": vehicle_type, "wait": False, "nodes": True, "margin": margin}
        reply = route(engine, *ends, depart=depart, **query)
        plain = route(engine, *ends, depart=depart, algorithm="dijkstra", **query)
        assert plain["status"] == reply["status"]
        if reply["status"] == "ok":
            checked(clock, reply["routes"][0], depart)
            assert not vehicle_type or "drives on" not in str(reply.get("warnings"))
        elif "leave_at" not in reply:
            assert reply["status"] == "no_route"
            assert clock.earliest(depart, wait=False) is None or "later departure" in reply["reason"]
        if "leave_at" in reply:
            seen["advised"] += 1
            assert seconds(reply["leave_at"]) > depart, reply
            later = route(engine, *ends, depart=reply["leave_at"], **query)
            assert later["status"] == "ok", (reply, later)
            checked(clock, later["routes"][0], seconds(reply["leave_at"]))
    assert seen["advised"] > 10


def test_a_drive_beyond_the_limit_of_days_is_no_route(street):
    street.send("roads", id="crawl", edges=[["b", "c"]], speed_kmh=1e-9)
    assert route(street.engine, "a", "e")["routes"][0]["duration_s"] == 600
    assert "over 12 days" in route(street.engine, "a", "d")["reason"]


def test_a_plan_is_driven_at_the_speeds(tmp_path):
    count = 0
    for random, scene, engine, _, _ in trips(tmp_path, 2):
        places = random_ends(random, scene.town)
        clock = Clock(scene, {}, places)
        origin, target = map(scene.place, places)
        engine.update("positions", {"id": f"v{count}", "time": START, **origin, "destination": target})
        plans = sorted((clock.driven(path, START) for path in clock.paths()), key=lambda plan: plan[1])
        time = START
        for piece, duration in plans[0][0][1:] if plans else []:
            time += duration
            found = ask(engine, "position", vehicle=f"v{count}", time=time)
            expected = scene.town.point_on(piece, piece.last)
            assert found["place"] == pytest.approx(expected, abs=2), places
        count += bool(plans)
        engine.update("positions", {"id": f"v{count}", "delete": True})
    assert count > 25


def test_a_chaser_arrives_in_time_by_a_clear_route(tmp_path):
    count = 0
    for random, scene, engine, query, _ in trips(tmp_path, 3):
        origin, target, chaser = random.sample(sorted({road[0] for road in scene.town.roads}), 3)
        name = f"v{random.random()}"
        engine.update(
            "positions", {"id": name, "time": START, "node": origin, "destination": {"node": target}}
        )
        query |= {"wait": random.random() < 0.5, "nodes": True, "margin": random.choice([None, MARGIN])}
        reply = ask(engine, "intercept", chaser={"node": chaser}, target=name, **query)
        to_the_end = route(
            engine, chaser, ask(engine, "position", vehicle=name, time=START + 9000)["node"], **query
        )
        if reply["status"] != "ok":
            assert reply["status"] == to_the_end["status"] == "no_route", reply
            continue
        found = reply["routes"][0]
        assert seconds(found["arrive"]) <= seconds(reply["time"]) + ROUNDING_S
        there = ask(engine, "position", vehicle=name, time=reply["time"])
        assert there["place"] == pytest.approx(reply["place"], abs=1)
        direct = route(engine, chaser, reply["place"], **query)["routes"][0]
        assert found["duration_s"] == pytest.approx(direct["duration_s"], abs=0.5)
        count += 1
    assert count > 25


def test_a_speed_moves_a_watchs_arrival_and_then_brings_a_better_route(street):
    street.watch_route(nodes=True)
    assert street.send("roads", id="jam", edges=[["b", "c"]], speed_kmh=35) == []
    ((name, event),) = street.send("roads", id="jam", edges=[["b", "c"]], speed_kmh=18)
    assert (name, event["routes"][0]["duration_s"]) == ("arrival", 500)
    ((name, event),) = street.send("roads", id="fast", edges=[["a", "z"], ["z", "e"]], speed_kmh=72)
    assert (name, event["routes"][0]["nodes"]) == ("better", ["a", "z", "e"])


def test_a_speed_that_begins_later_reaches_watches_by_the_clock(street):
    street.send("positions", id="van", time=START, node="a")
    street.send("roads", id="jam", edges=[["b", "c"]], speed_kmh=18, start=START + 500)
    street.watch(type="within", to={"node": "c"}, max_duration_s=220)
    assert street.at(250) == []
    assert names(street.at(460)) == ["leave"]
    assert names(street.send("roads", id="jam", delete=True)) == ["enter"]


@pytest.mark.parametrize(("pace", "is_told"), [(0.8, False), (1, False), (1.45, False), (1.9, True)])
def test_a_watch_speaks_of_the_margin_only_when_it_is_used_up(street, pace, is_told):
    street.weather("wind_speed", "e", [0, 0, 0, 99, 0])
    street.at(295)
    street.send("positions", id="van", time=street.now, node="a")
    assert street.watch_route({"vehicle": "van"}, vehicle_type="van")["routes"][0]["duration_s"] == 400
    events = []
    for x in range(50, 4000, 50):
        street.now = START + 295 + pace * x / 10
        events += street.send("positions", id="van", time=street.now, x=x, y=0)
    told = [name for name in names(events) if name != "arrival"]
    assert told[:1] == ["margin"] * is_told, told


def test_a_vehicle_that_stands_loses_its_margin_by_the_clock_before_it_is_blocked(street):
    street.weather("wind_speed", "e", [0, 0, 0, 99, 0])
    street.send("positions", id="van", time=START, node="a")
    street.threshold_s = 1000
    street.watch_route({"vehicle": "van"}, vehicle_type="van")
    told = {time: event for time in range(0, 600, 5) for name, event in street.at(time)}
    assert {time: event["event"] for time, event in told.items()} == {320: "margin"}
    assert told[320]["routes"][0]["margin_kept"]


def test_a_preset_variable_that_arrives_later_reaches_a_watch(street):
    street.watch_route(vehicle_type="truck")
    ((name, event),) = street.weather("wind_gust", "c", [40] * 30)
    assert name == "blocked"
    assert event["assumed"]["weather"][0]["variable"] == "wind_gust"
    assert event["routes"][0]["duration_s"] == 600


@pytest.mark.parametrize("given", [{}, {"margin": None}, {"weather": []}, {"wait": False}])
def test_a_stored_watch_remembers_what_was_given(street, given):
    street.weather("wind_speed", "c", [0] * 30)
    assumed = street.watch_route(vehicle_type="van", **given)["assumed"]
    record = orjson.loads(orjson.dumps(street.engine.take_watch_records()["q"]))
    street.engine = ServiceEngine(street.network, clock=lambda: street.now)
    street.engine.restore_watch(record)
    assert street.weather("wind_speed", "c", [0] * 30) == []
    ((_, event),) = street.send("roads", id="works", edges=[["b", "c"]], closed=True)
    assert event["assumed"] == assumed


def test_a_stored_watch_of_version_1_follows_the_speeds(street):
    street.watch_route()
    record = orjson.loads(orjson.dumps(street.engine.take_watch_records()["q"])) | {"version": 1}
    del record["reported"]["keeps_margin"]
    record["reported"]["steps"] = [step[:7] for step in record["reported"]["steps"]]
    street.engine = ServiceEngine(street.network, clock=lambda: street.now)
    street.engine.restore_watch(record)
    assert street.at(1) == []
    assert names(street.send("roads", id="jam", edges=[["b", "c"]], speed_kmh=18)) == ["arrival"]


def test_a_silent_watch_holds_a_clear_route_with_nine_tenths_of_its_margin(tmp_path):
    now = [START]
    seen = Counter()
    for random, scene, _, query, _ in trips(tmp_path, 1):
        now[0] = START
        engine = ServiceEngine(tmp_path / "net", clock=lambda: now[0])
        scene.send(engine)
        places = random_ends(random, scene.town)
        clock = Clock(scene, query, places)
        query |= {
            "from": scene.place(places[0]),
            "to": scene.place(places[1]),
            "type": "route",
            "nodes": True,
        }
        query |= {"wait": random.random() < 0.7, "margin": MARGIN}
        events = [ask(engine, "watch", query=query)]
        for now[0] in range(START, START + 1200, 17):
            for event in events + engine.events():
                held = event.get("routes", [None])[0]
                plan = held and clock.plan(held)
                seen[event.get("event")] += 1
            events = []
            if held:
                retimed = []
                time = now[0]
                for part in plan:
                    leave = max(time, part.until) if isinstance(part, Stop) else clock.exit(part[0], time)
                    retimed.append(part if isinstance(part, Stop) else (part[0], leave - time))
                    time = leave
                assert clock.is_clear(retimed, now[0])
                assert not held["margin_kept"] or clock.keeps(retimed, now[0], 0.18, 0.45)
    assert seen["margin"] > 5


def fixes_along(scene, plan, pace):
    """Times and places, a few for each road and stop."""
    time = START
    for part, following in pairwise([*plan, None]):
        if isinstance(part, Stop):
            place = scene.town.point_on(following[0], following[0].first)
            yield from ((moment, place) for moment in range(math.ceil(time), int(part.until), 40))
            time = max(time, part.until)
            continue
        piece, duration = part
        for share in 0.2, 0.5, 0.8, 1:
            place = scene.town.point_on(piece, piece.first + share * (piece.last - piece.first))
            yield time + share * pace * duration, {"node": piece.v} if share == 1 else place
        time += pace * duration


def test_a_vehicle_that_drives_within_its_margin_hears_nothing(tmp_path):
    now = [START]
    seen = Counter()
    for random, scene, _, query, _ in trips(tmp_path, 3, speeds=0):
        now[0] = START
        engine = ServiceEngine(tmp_path / "net", clock=lambda: now[0])
        scene.send(engine)
        places = random.sample(sorted({road[0] for road in scene.town.roads}), 2)
        query |= {"from": {"vehicle": "v"}, "to": {"node": places[1]}, "type": "route", "nodes": True}
        query |= {"wait": True, "margin": MARGIN, "slowdowns": []}
        engine.update("positions", {"id": "v", "time": START, "node": places[0]})
        found = ask(engine, "watch", query=query, threshold_s=3000).get("routes", [{}])[0]
        # A watch cannot tell on which of two passages a vehicle is.
        if not found.get("margin_kept") or len(set(found["nodes"])) < len(found["nodes"]):
            continue
        seen[min(len(found["waits"]), 1)] += 1
        pace = random.choice([0.81, 1, 1.49])
        for now[0], place in fixes_along(scene, Clock(scene, query, places).plan(found), pace):
            engine.update("positions", {"id": "v", "time": now[0], **place})
            told = [event["event"] for event in engine.events()]
            assert told in ([], ["coverage"]), (pace, found)
            if told:
                break
    assert min(seen[0], seen[1]) > 5, seen


def test_a_type_warns_when_the_forecasts_hold_no_wind(street):
    def warnings(**fields):
        return route(street.engine, "a", "e", vehicle_type="truck", **fields).get("warnings", [])

    assert not warnings()
    street.weather("wind", "c", [40] * 30)
    [warning] = warnings()
    assert "wind limits were not checked" in warning
    assert street.watch_route(vehicle_type="truck")["warnings"] == [warning]
    assert not warnings(weather=[])
    street.weather("wind_gust", "c", [3] * 30)
    assert not warnings()
