"""Zones that overlap so often that their spans are merged, and outlines that are too much to take."""

from collections import Counter
from random import Random

import numpy as np
import pytest

from streamroute import Engine
from streamroute.messages import limits
from streamroute.zones import covers, overlay
from tests.core.oracle import START
from tests.core.worlds import ask, grid_town, route


def random_zones(random, count):
    zones = []
    for number in range(count):
        x, y, size = random.uniform(100, 800), random.uniform(100, 800), random.uniform(30, 250)
        corners = [[x - size, y], [x, y - size], [x + size, y + size / 2]]
        shape = random.choice(
            [
                {"circle": {"center": {"x": x, "y": y}, "radius_m": size}},
                {"geometry": {"type": "Polygon", "coordinates": [corners]}},
            ]
        )
        start = START + random.randrange(-100, 900)
        times = {"start": start, "end": start + random.randrange(1, 300)}
        zones.append({"set": "fires", "id": number, **shape, **random.choice([times] * 12 + [{}])})
    return zones


def test_merged_zones_block_what_the_separate_ones_do(tmp_path, monkeypatch):
    seen = Counter()
    for seed in range(6):
        random = Random(seed)
        town = grid_town(random, 10)
        zones = random_zones(random, 40)
        trips = [(*random.sample(list(town.nodes), 2), START + random.randrange(600)) for _ in range(12)]
        answers = []
        for unmerged in 10**9, 0:
            monkeypatch.setattr(overlay, "_UNMERGED_SPANS", unmerged)
            engine = town.engine(tmp_path)
            assert not engine.update("zones", zones).rejected
            blocked = ask(engine, "hazards", avoid_zones=["fires"])["hazards"]
            routes = [route(engine, a, b, depart=at, wait=True, avoid_zones=["fires"]) for a, b, at in trips]
            safest = [route(engine, a, b, "safest_path", depart=at, zones="fires") for a, b, at in trips]
            times = [[one["duration_s"] for one in reply.get("routes", [])] for reply in routes]
            answers.append((blocked, times, [reply["routes"][0]["unsafe_m"] for reply in safest]))
            seen["spans", unmerged] += engine._world.zones.overlay("fires", "").span_count
            seen["detours"] += sum("detour" in one for reply in routes for one in reply.get("routes", []))
        assert answers[0] == answers[1]
    assert seen["spans", 0] < 0.8 * seen["spans", 10**9]
    assert seen["detours"] > 20


def test_a_discs_roads_are_the_same_when_their_boxes_sort_them(demo_network, monkeypatch):
    network = Engine(demo_network)._world.network
    random = np.random.default_rng(1)
    for _ in range(20):
        disc = covers.Disc(
            *network.shapes.node_xy[random.integers(network.node_count)], random.uniform(50, 5000)
        )
        found = []
        for fewest in 0, 10**9:
            monkeypatch.setattr(covers, "_ROADS_WORTH_SORTING", fewest)
            found.append(np.array(covers.cover(network, disc)))
        assert found[0].size
        assert np.array_equal(*found)


def test_a_query_that_runs_out_of_time_leaves_its_zones_to_the_next(tmp_path):
    town = grid_town(Random(1), 10)
    engine = town.engine(tmp_path)
    engine.update("zones", random_zones(Random(2), 30))
    replies = [
        route(engine, "0-0", "9-9", avoid_zones=["fires"], wait=True, timeout_s=1e-9) for _ in range(31)
    ]
    is_laying = ["being laid" in reply.get("error", {}).get("message", "") for reply in replies]
    assert is_laying == [True] * 30 + [False]


def test_too_many_separate_spans_are_refused_and_not_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(overlay, "_UNMERGED_SPANS", 0)
    monkeypatch.setattr(limits, "ZONE_SPANS", 100)
    engine = grid_town(Random(1), 10).engine(tmp_path)
    engine.update("zones", random_zones(Random(2), 30))
    for _ in range(2):
        assert route(engine, "0-0", "9-9", avoid_zones=["fires"])["error"]["code"] == "too_large"


@pytest.mark.parametrize("is_tangled", [True, False])
def test_only_a_tangled_outline_is_refused(tmp_path, is_tangled):
    angles = np.linspace(0, 2 * np.pi, 20_000)
    ring = (300 + np.random.default_rng(1).random((20_000, 1))) * np.column_stack(
        [np.cos(angles), np.sin(angles)]
    )
    ring = np.random.default_rng(1).permutation(ring) if is_tangled else ring
    zone = {"set": "fires", "id": 1, "geometry": {"type": "Polygon", "coordinates": [ring.tolist()]}}
    rejected = grid_town(Random(1), 3).engine(tmp_path).update("zones", zone).rejected
    assert [notice["error"]["code"] for notice in rejected] == ["too_large"] * is_tangled


def test_a_type_is_told_when_its_origin_clears(tmp_path):
    engine = grid_town(Random(1), 3).engine(tmp_path)
    circle = {"center": {"node": "0-0"}, "radius_m": 5}
    for number, start in enumerate([START, START + 300]):
        engine.update(
            "zones", {"set": "fires", "id": number, "circle": circle, "start": start, "end": start + 600}
        )
    reply = route(engine, "0-0", "2-2", vehicle_type="van", avoid_zones=["fires"])
    assert (reply["status"], reply["leave_at"]) == ("no_route", "2026-01-10T08:15:00Z")
