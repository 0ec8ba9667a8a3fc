"""The quick way for plain fixes must do just what the models do."""

from random import Random

import pytest

from streamroute.engine import ServiceEngine, updates
from streamroute.fleet import Fleet, plain_fix_reader
from streamroute.messages import Position, Track, encode, validate
from tests.core.oracle import START
from tests.core.worlds import grid_town

ODD = [None, True, -1, 0, 361, 1e300, float("nan"), 10**30, "", "7", "x" * 2000, [], ["b", "a"], [7], {}]
FIELDS = [*Track.model_fields, "timestamp", "label", "colour"]


def stream(random, count):
    places = {}
    for step in range(count):
        name = random.choice(["a", "b", "c", "d", 5])
        x, y = places.get(name, (150, 150))
        places[name] = x, y = x + random.uniform(-9, 9), y + random.uniform(-9, 9)
        fix = {"id": name, "time": START - count + step + random.choice([0, 0.0004, 0.25]), "x": x, "y": y}
        for chance, fields in [
            (0.3, {"speed_mps": random.randint(-1, 9), "heading_deg": random.uniform(-9, 360)}),
            (0.2, {"accuracy_m": random.choice([-1, 0, 5, 30.5, 900])}),
            (0.2, {"tags": random.choice([[], ["a", "b"], ["b", "a"], ["a", "a"]])}),
            (0.05, {"x": x + random.choice([500, 9_000])}),
            (0.05, {"time": fix["time"] + random.choice([-30, -9_000, 2_000, 10**6])}),
            (0.03, {"destination": {"x": 0, "y": 0}}),
            (0.01, {"delete": True}),
            (0.1, {random.choice(FIELDS): random.choice(ODD)}),
        ]:
            if random.random() < chance:
                fix |= fields
        yield fix


def spoilt(random, track):
    if "match" in track and random.random() < 0.1:
        change = random.choice([{"network": "other"}, {"link": 10**30}, {"link": 1}, {"along": 2}])
        return track | {"match": track["match"] | change}
    return track


def outcome(network, seed):
    """All that a tracker and a router say, and what they hold after each list."""
    random = Random(seed)
    tracker, router = (ServiceEngine(network, clock=lambda: START) for _ in range(2))
    fixes = list(stream(random, 600))
    seen = []
    for first in range(0, len(fixes), 20):
        result, tracks = tracker.track(fixes[first : first + 20])
        seen += result, encode(tracks), router.apply_tracks([spoilt(random, track) for track in tracks])
        for engine in tracker, router:
            fleet = engine._world.fleet
            fleet.is_watched = True
            seen += fleet.vehicles.tobytes(), fleet.take_changed(), sorted(fleet.itineraries.assigned)
    assert repr(fixes) == repr(list(stream(Random(seed), 600))), "the caller's items were changed"
    return seen


@pytest.mark.parametrize("seed", range(6))
def test_streams_end_as_they_do_through_the_models(seed, tmp_path, monkeypatch):
    network = grid_town(Random(seed), 4, one_way=0.5).build(tmp_path)
    taken = []
    accept = Fleet.accept_plain
    monkeypatch.setattr(Fleet, "accept_plain", lambda *given: taken.append(accept(*given)) or taken[-1])
    quick = outcome(network, seed)
    assert taken.count(True) > 200 and taken.count(False) > 50
    monkeypatch.setattr(updates, "plain_fix_reader", lambda *_: lambda item: None)
    assert quick == outcome(network, seed)


@pytest.mark.parametrize("model", [Position, Track])
@pytest.mark.parametrize("place", [{"lat": 41, "lon": 0}, {"lat": 0, "lon": -8.5}, {"x": 0, "y": 0}])
def test_a_plain_fix_is_one_that_the_model_reads_alike(model, place):
    read = plain_fix_reader(model, "lat" in place)
    usual = {"id": 7, "time": "2026-01-10T08:00:00Z", **place}
    assert read(usual)
    for item in ({**usual, field: value} for field in FIELDS for value in ODD):
        if fix := read(item):
            assert fix == validate(model, item).model_dump(
                exclude_unset=True, exclude_none=True, warnings=False
            )
