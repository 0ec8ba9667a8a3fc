import csv
import gzip
import json
from random import Random

import pytest

from streamroute.engine import ServiceEngine
from streamroute_services.mqtt.applying import apply_batch
from streamroute_services.mqtt.state.store import Store
from tests.core.oracle import START
from tests.core.worlds import Town, ask
from tests.samples import sample

ROAD = Town({"w": (0, 0), "e": (100_000, 0)}, [("w", "e", 5000, 100_000, False, [])])


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return ROAD.build(tmp_path_factory.mktemp("road"))


@pytest.fixture
def clock():
    return [START]


@pytest.fixture
def engine(network, clock):
    return ServiceEngine(network, clock=lambda: clock[0], timeout_s=60)


def fix(time, x, **fields):
    return {"id": "van", "time": None if time is None else START + time, "x": x, "y": 0} | fields


def held(engine, *fixes):
    """The places in the list of those that were held back."""
    result = engine.update("positions", list(fixes))
    assert {notice["error"]["code"] for notice in result.rejected} <= {"held_back"}
    assert result.applied + len(result.rejected) == len(fixes)
    return [notice["index"] for notice in result.rejected]


def x_at(engine, time=None):
    return round(ask(engine, "position", vehicle="van", time=time and START + time)["place"]["x"])


STEADY = fix(0, 100), fix(10, 200)


def test_a_jump_is_reported_and_moves_nothing(engine):
    held(engine, *STEADY)
    assert ask(engine, "watch", query={"type": "position", "vehicle": "van"})["status"] == "ok"
    engine.events()
    [notice] = engine.update("positions", fix(20, 2500, destination={"node": "e"})).rejected
    assert "2.30 km" in notice["error"]["message"] and "828 km/h" in notice["error"]["message"]
    assert (x_at(engine), x_at(engine, 100), engine.events()) == (200, 200, [])
    assert held(engine, fix(30, 400)) == []
    assert (x_at(engine, 20), len(engine.events())) == (300, 1)


@pytest.mark.parametrize("order", [1, -1])
def test_the_next_fix_that_agrees_confirms_a_jump(engine, order):
    assert held(engine, *STEADY, *[fix(20, 9000), fix(30, 9100)][::order]) == [2]
    assert (x_at(engine), x_at(engine, 20)) == (9100, 9000)
    assert held(engine, fix(40, 300)) == [0]


def test_a_jump_is_not_confirmed_by_itself_nor_across_a_good_fix(engine):
    fixes = *STEADY, fix(20, 9000), fix(30, 400), fix(40, 9000)
    assert held(engine, *fixes) == held(engine, *fixes) == held(engine, *fixes) == [2, 4]
    assert (x_at(engine), x_at(engine, 20)) == (400, 300)


def test_programs_can_place_vehicles(engine, clock):
    assert held(engine, fix(0, 100), fix(10, 9000), fix(20, 50_000), fix(30, 50_000)) == []
    assert held(engine, {"id": "van", "time": START + 40, "node": "w"}, fix(50, 70_000)) == []
    clock[0] += 60
    for x in 100, 100, 110, 30_000, 30_000, 5:
        clock[0] += 0.01
        assert (held(engine, fix(None, x)), x_at(engine)) == ([], x)


def test_a_simulation_that_outruns_any_vehicle_is_followed_before_long(engine):
    assert held(engine, *STEADY, *(fix(10 * i, 5000 * i) for i in range(2, 10))) == [2, 3, 4]
    assert x_at(engine) == 45_000


def test_fixes_without_a_time_are_judged_as_they_arrive(engine, clock):
    for wait, x, expected in (0, 100, []), (10, 200, []), (10, 9000, [0]), (0.1, 9000, [0]), (10, 9000, []):
        clock[0] += wait
        assert held(engine, fix(None, x)) == expected


def test_a_silence_brings_far_places_within_reach(engine):
    assert held(engine, *STEADY, fix(600, 90_000), fix(610, 20_000)) == [2]
    assert x_at(engine) == 20_000


def test_a_held_fix_neither_keeps_a_vehicle_nor_outlives_it(engine, clock):
    assert held(engine, *STEADY, fix(20, 9000, tags=["busy"])) == [2]
    clock[0] += 3615
    assert ask(engine, "position", vehicle="van")["error"]["code"] == "unknown_vehicle"
    assert held(engine, fix(3615, 50_000)) == []
    assert ask(engine, "position", vehicle="van")["tags"] == []


def test_the_tags_of_a_held_fix_come_in_with_the_next(engine):
    held(engine, fix(0, 100, tags=["free"]), fix(10, 200), fix(20, 9000, tags=["busy"]), fix(10, 200))
    assert ask(engine, "position", vehicle="van")["tags"] == ["free"]
    held(engine, fix(30, 400))
    assert ask(engine, "position", vehicle="van")["tags"] == ["busy"]


def test_a_coarse_fix_gives_way_to_a_precise_one_until_that_is_old(engine):
    held(engine, *STEADY)
    [notice] = engine.update("positions", fix(20, 2500, accuracy_m=3000)).rejected
    assert "accuracy is 3,000 m" in notice["error"]["message"]
    assert held(engine, *(fix(time, 2500, accuracy_m=3000) for time in range(30, 200, 20))) == [*range(9)]
    assert x_at(engine) == 200
    assert held(engine, fix(300, 2500, accuracy_m=3000), fix(310, 4000, accuracy_m=3000)) == []
    reply = ask(engine, "position", vehicle="van")
    assert (reply["place"]["x"], reply["accuracy_m"], len(reply["warnings"])) == (4000, 3000, 1)
    assert held(engine, fix(311, 900, accuracy_m=5)) == []


def test_coarse_fixes_that_agree_against_the_track_are_believed(engine):
    assert held(engine, *STEADY, fix(20, 9000, accuracy_m=1000), fix(30, 9500, accuracy_m=1000)) == [2]
    assert x_at(engine) == 9500


@pytest.mark.parametrize("seed", range(20))
def test_planted_faults_are_held_and_replicas_agree(engine, network, tmp_path, seed):
    """A drive with lone faults, in lists that may come twice or newest first."""
    random, x, truth, fixes = Random(seed), 1000, {}, []
    for time in range(0, 400, 10):
        x += random.randint(0, 400)
        if time > 40 and time - 10 in truth and random.random() < 0.3:
            fault = random.choice(
                [{"x": x + random.randint(8000, 60_000)}, {"x": x + 900, "accuracy_m": 3000}]
            )
            fixes.append(fix(time, **fault))
        else:
            truth[time] = x
            fixes.append(fix(time, x))
    store, tracks = Store(tmp_path, engine), []
    for first in range(0, len(fixes), 5):
        some = fixes[first : first + 5][:: random.choice([1, -1])]
        for _ in range(random.randint(1, 2)):
            outcome = apply_batch(engine, "positions", [json.dumps(some).encode()], store)
            faults = [index for index, one in enumerate(some) if one["time"] - START not in truth]
            assert [notice["index"] for notice in outcome.results[0].rejected] == faults
            tracks += outcome.tracks
    store.close()
    router, restarted = (ServiceEngine(network, clock=lambda: START) for _ in range(2))
    for payload in tracks:
        assert not router.apply_tracks(payload).rejected
    store = Store(tmp_path, restarted)
    store.restore()
    store.close()
    for time in range(10, 400, 10):
        expected = truth.get(time) or (truth[time - 10] + truth.get(time + 10, truth[time - 10])) / 2
        for one in engine, router, restarted:
            assert x_at(one, time) == pytest.approx(expected, abs=1)


def test_a_router_takes_a_confirmed_jump_and_can_then_track(engine, network):
    router = ServiceEngine(network, clock=lambda: START)
    _, tracks = engine.track([*STEADY, fix(20, 9000, tags=["busy"]), fix(30, 9100)])
    assert not router.apply_tracks(tracks).rejected
    assert ask(router, "position", vehicle="van") == ask(engine, "position", vehicle="van")
    assert (x_at(router, 20), held(router, fix(40, 300))) == (9000, [0])


def test_real_taxis_are_rarely_held_but_a_fix_near_null_island_is(built):
    engine = ServiceEngine(built("porto.osm.pbf"), clock=lambda: START)
    with gzip.open(sample("data/positions/porto-taxi-trips.csv.gz"), "rt") as file:
        trips = [json.loads(row["POLYLINE"]) for row in csv.DictReader(file)]
    count = 0
    for name, trip in enumerate(trips):
        fixes = [{"id": name, "time": START + 15 * i, "lon": x, "lat": y} for i, (x, y) in enumerate(trip)]
        count += len(fixes) - engine.update("positions", fixes).applied
    assert 0 < count < 0.003 * sum(map(len, trips))
    assert held(engine, {"id": 0, "time": START + 3000, "lat": 0.013, "lon": 0.013}) == [0]
