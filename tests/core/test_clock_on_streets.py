"""Speeds, storms and margins on a real map with turn costs, where plain Dijkstra is the referee."""

import threading
from collections import Counter
from random import Random

import numpy as np
import pytest

from streamroute.engine import ServiceEngine
from streamroute.routing import bounds, margins
from tests.core.clock_oracle import ROUNDING_S, WIND
from tests.core.oracle import START
from tests.core.test_clock_properties import RAIN
from tests.core.worlds import ask, route


def city(network, random):
    """The engine, and a function that gives a place."""
    engine = ServiceEngine(network, clock=lambda: START, timeout_s=30)
    west, south, east, north = engine.status()["network"]["bounds"]

    def place():
        share = [random.uniform(0.3, 0.7) for _ in range(2)]
        return {"lon": west + share[0] * (east - west), "lat": south + share[1] * (north - south)}

    grid = {"lat": np.linspace(south, north, 12).tolist(), "lon": np.linspace(west, east, 12).tolist()}
    for variable, high, chance in ("wind_speed", 30, 0.1), ("precipitation", 9, 0.3):
        values = [[high * (random.random() < chance) for _ in range(144)] for _ in range(12)]
        message = {"variable": variable, "start": START, "step_s": 300, "grid": grid, "values": values}
        assert not engine.update("weather", message).rejected
    for number in range(8):
        corners = [list(place().values()) for _ in range(3)]
        start = START + random.randrange(-300, 900)
        speed = {"speed_kmh": random.choice([8, 20, 110]), "start": start, "end": start + 700}
        speed = speed if number % 2 else {"week_kmh": [random.randint(10, 90) for _ in range(2016)]}
        area = {"type": "Polygon", "coordinates": [[*corners, corners[0]]]}
        engine.update("roads", {"id": number, "geometry": area, **speed})
    assert engine._world.speeds().vary
    return engine, place


@pytest.mark.parametrize("is_customising", [False, True])
def test_the_bounds_lose_no_route(demo_network, monkeypatch, is_customising):
    may_finish = threading.Event()
    finish = bounds.Bounds._finish
    monkeypatch.setattr(bounds, "_ARCS_AT_ONCE", 0 if is_customising else 10**9)
    monkeypatch.setattr(bounds.Bounds, "_finish", lambda self: may_finish.wait() and finish(self))
    random = Random(0)
    engine, place = city(demo_network, random)
    seen = Counter()
    try:
        for _ in range(12):
            ends = place(), place()
            query = {"weather": WIND, "slowdowns": RAIN, "wait": True, "margin": None, "max_snap_m": 5000}
            query |= {"vehicle_type": random.choice([None, "truck"]), "depart": START + random.randrange(900)}
            fast, plain = (route(engine, *ends, algorithm=name, **query) for name in ("auto", "dijkstra"))
            assert fast["status"] == plain["status"] != "error", (fast, plain)
            if fast["status"] == "ok":
                found = fast["routes"][0]
                assert found["duration_s"] == pytest.approx(plain["routes"][0]["duration_s"], abs=ROUNDING_S)
                assert all((worst["value"] or 0) <= 20.001 for worst in found["worst"])
                seen["waits" if found["waits"] else "drives"] += 1
                careful = route(engine, *ends, **query | {"margin": {"early": 0.2, "late": 0.5}})["routes"][0]
                assert careful["duration_s"] >= found["duration_s"] - ROUNDING_S
                assert all((worst["value"] or 0) <= 20.001 for worst in careful["worst"])
                seen[careful["margin_kept"]] += 1
    finally:
        may_finish.set()
    assert min(seen["waits"], seen["drives"], seen[True]) > 1, seen


def test_a_margin_gets_as_good_a_route_while_its_metric_is_being_made(demo_network, monkeypatch):
    def durations(labels, *, is_customising):
        monkeypatch.setattr(bounds, "_ARCS_AT_ONCE", 0 if is_customising else 10**9)
        monkeypatch.setattr(margins, "_LABELS_TO_IMPROVE", labels)
        engine, place = city(demo_network, Random(0))
        query = {"weather": WIND, "vehicle_type": "truck", "max_snap_m": 5000}
        replies = [route(engine, place(), place(), **query) for _ in range(15)]
        return [reply["routes"][0]["duration_s"] for reply in replies if reply["status"] == "ok"]

    monkeypatch.setattr(bounds.Bounds, "_finish", lambda _: None)
    best = durations(30_000, is_customising=False)
    assert sum(durations(1, is_customising=False)) > sum(best) + 60
    assert durations(1, is_customising=True) == pytest.approx(best, abs=1)


def test_a_large_matrix_says_that_it_holds_the_conditions_still(demo_network):
    engine, place = city(demo_network, Random(1))
    places = [place() for _ in range(40)]
    query = {"vehicle_type": "van", "depart": START + 60, "max_snap_m": 5000}
    large = ask(engine, "matrix", sources=places, targets=places, **query)
    assert (large["conditions_at"], large["optimal"]) == ("2026-01-10T08:01:00Z", False)
    assert "conditions_at" not in ask(engine, "matrix", sources=places[:2], targets=places[:2], **query)
