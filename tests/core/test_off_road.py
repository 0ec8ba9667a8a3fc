from datetime import datetime
from random import Random

import pytest
import shapely

from streamroute.engine import ServiceEngine
from tests.core.oracle import START
from tests.core.worlds import Town, ask, route

ROAD = Town({"w": (0, 0), "e": (4000, 0)}, [("w", "e", 400, 4000, False, [])])
YARD, GATE = shapely.box(900, 60, 1100, 400), shapely.box(900, -10, 1100, 10)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return ROAD.build(tmp_path_factory.mktemp("road"))


@pytest.fixture
def clock():
    return [START]


@pytest.fixture
def engine(network, clock):
    return ServiceEngine(network, clock=lambda: clock[0], timeout_s=60)


def send(engine, *fixes, **fields):
    items = [{"id": "van", "time": START + time, "x": x, "y": y} | fields for time, x, y in fixes]
    result, tracks = engine.track(items)
    assert result.applied == len(items)
    return tracks


def visits(engine, area, *period):
    times = {field: START + time for field, time in zip(("start", "end"), period, strict=False)}
    return [
        tuple(round(datetime.fromisoformat(visit[end]).timestamp() - START) for end in ("enters", "leaves"))
        for vehicle in ask(engine, "in_region", geometry=area.__geo_interface__, **times)["vehicles"]
        for visit in vehicle["visits"]
    ]


def test_a_van_in_a_yard_is_there_and_sets_off_from_the_road(engine):
    send(engine, (0, 1000, 130), accuracy_m=3)
    assert (visits(engine, YARD), visits(engine, YARD, -50, 500)) == ([(0, 0)], [(0, 500)])
    assert visits(engine, GATE) == visits(engine, GATE, -50, 500) == []
    reply = ask(engine, "position", vehicle="van")
    assert (reply["place"], reply["road_place"]) == ({"x": 1000, "y": 130}, {"x": 1000, "y": 0})
    assert (reply["off_map"], set(reply["edge"])) == (False, {"w", "e"})
    assert route(engine, {"vehicle": "van"}, "e")["routes"][0]["duration_s"] == 300


@pytest.mark.parametrize("y, accuracy, is_off", [(25, None, False), (25, 3, True), (130, 100, False)])
def test_a_fix_is_off_the_road_if_its_error_cannot_explain_it(engine, y, accuracy, is_off):
    send(engine, (0, 1000, y), accuracy_m=accuracy)
    assert bool(visits(engine, GATE)) != is_off
    assert ask(engine, "position", vehicle="van")["place"]["y"] == y * is_off


@pytest.mark.parametrize("y", [130, 350])
def test_a_past_stay_is_remembered_also_off_the_map_and_by_routers(engine, network, y):
    router = ServiceEngine(network, clock=lambda: START)
    router.apply_tracks(send(engine, (-500, 1000, y), (-200, 1010, y), (-400, 990, y), (0, 3000, 0)))
    for one in engine, router:
        assert (visits(one, YARD, -900, 900), visits(one, GATE, -900, -200)) == (
            [(-500, -200 if y < 250 else 0)],
            [],
        )
        assert ask(one, "position", vehicle="van", time=START - 300)["place"] == {"x": 990, "y": y}


def test_between_two_yards_it_took_the_road(engine):
    send(engine, (-400, 0, 130), (-200, 2000, 130))
    assert visits(engine, GATE, -900, 0) == [(-310, -290)]


def test_a_van_with_a_trip_ahead_waits_until_a_fix_shows_it_gone(engine, clock):
    send(engine, (-10, 1000, 130), (0, 1000, 130), destination={"node": "e"})
    clock[0] += 30
    assert (visits(engine, YARD), visits(engine, GATE)) == ([(30, 30)], [])
    assert visits(engine, shapely.box(2000, -10, 3000, 10), 0, 900) == [(100, 200)]


def test_a_van_that_has_reached_its_yard_stays(engine):
    send(engine, (0, 1000, 130), destination={"x": 1040, "y": 150})
    assert (visits(engine, YARD, 0, 900), visits(engine, GATE, 0, 900)) == ([(0, 900)], [])


@pytest.mark.parametrize("seed", range(10))
def test_fences_agree_with_the_fixes_and_with_position(engine, seed):
    random, x, fixes = Random(seed), 2000, []
    for time in range(-600, 0, 30):
        x += random.choice([0, 20, -20, 300, -300]) if 400 < x < 3600 else (2000 - x) / 5
        fixes.append((time, x, random.choice([0, 5, 80, -130, 130, 300])))
    send(engine, *fixes, destination=random.choice([None, {"node": "e"}]))
    for time, x, y in fixes:
        true_y = y if abs(y) > 5 else 0
        for at_y in 0, 80, -130, 130, 300:
            assert bool(visits(engine, shapely.Point(x, at_y).buffer(9), time, time)) == (at_y == true_y)
    for time in range(-593, 200, 13):
        place = ask(engine, "position", vehicle="van", time=START + time)["place"]
        around = shapely.Point(place["x"], place["y"]).buffer(9)
        assert any(enters <= time <= leaves for enters, leaves in visits(engine, around, -600, 200))
        assert not visits(engine, shapely.box(-900, -900, 5000, 900) - around, time, time)


@pytest.mark.parametrize("destination", [None, {"node": "e"}])
def test_a_watched_yard_that_covers_no_road(engine, clock, destination):
    ask(engine, "watch", query={"type": "in_region", "geometry": YARD.__geo_interface__})
    engine.events()
    told = []
    for x, y in (700, 0), (1000, 130), (1001, 131), (1000, 130), (1000, 0), (1000, 130), (1000, 130):
        clock[0] += 20
        send(engine, (clock[0] - START, x, y), destination=destination)
        told += [event["event"] for event in engine.events()]
    assert told == ["enter", "leave", "enter"]
