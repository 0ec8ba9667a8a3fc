"""The route of one kernel call is the planner's, and what is kept between queries never goes stale."""

import gc
import importlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from random import Random
from unittest.mock import Mock

import numba
import numpy as np
import pytest
from numba.core import event

from streamroute.engine import ServiceEngine
from streamroute.kernel import _FirstCompile
from streamroute.messages import RouteQuery, validate
from streamroute.network import Spot
from streamroute.routing import DirectRouter, Journey, Margin, direct, plan, unhindered, workspace
from tests.core.clock_oracle import WIND
from tests.core.oracle import START
from tests.core.worlds import route

answers = importlib.import_module("streamroute.engine.answers.route")


class Stormy:
    def __init__(self, network, seed):
        self.random = random = Random(seed)
        self.now = START
        self.engine = engine = ServiceEngine(network, clock=lambda: self.now, timeout_s=30)
        self.bounds = west, south, east, north = engine.status()["network"]["bounds"]
        self.grid = {
            "lat": np.linspace(south, north, 14).tolist(),
            "lon": np.linspace(west, east, 14).tolist(),
        }
        self.forecast(
            [
                [random.choice([3, 9, 14]) + 20 * (random.random() < 0.02) for _ in range(196)]
                for _ in range(12)
            ]
        )
        engine.update("positions", {"id": "van", **self.place()})

    def forecast(self, values):
        message = {
            "variable": "wind_speed",
            "start": START,
            "step_s": 300,
            "grid": self.grid,
            "values": values,
        }
        assert not self.engine.update("weather", message).rejected

    def place(self):
        west, south, east, north = self.bounds
        return {
            "lon": west + self.random.uniform(0.3, 0.7) * (east - west),
            "lat": south + self.random.uniform(0.3, 0.7) * (north - south),
        }

    def query(self):
        random = self.random
        ends = [self.place() for _ in range(random.choice([2, 2, 3]))]
        ends[0] = random.choice([ends[0], ends[0], ends[1], {"vehicle": "van"}])
        query = {
            "id": "q",
            "type": "route",
            "from": ends[0],
            "via": ends[1:-1],
            "to": ends[-1],
            "wait": True,
            "max_snap_m": 5000,
        }
        query |= {"weather": random.choice([WIND, WIND, []]), "depart": START + random.randrange(3500)}
        options = [
            {},
            {},
            {"vehicle_type": "truck"},
            {"avoid": ["motorway"]},
            {"unknown": "avoid"},
            {"nodes": True},
        ]
        return query | random.choice(options) | random.choice([{}, {"margin": {"early": 0.1, "late": 0.4}}])


@pytest.mark.parametrize("speeds_change", [False, True])
def test_replies_are_the_planners_to_the_byte(demo_network, monkeypatch, speeds_change):
    city = Stormy(demo_network, 0)
    for number in range(6 * speeds_change):
        corners = [list(city.place().values()) for _ in range(3)]
        jam = {"geometry": {"type": "Polygon", "coordinates": [[*corners, corners[0]]]}, "speed_kmh": 12}
        assert not city.engine.update("roads", {"id": number, "start": START + 500 * number, **jam}).rejected
    corners = [list(city.place().values()) for _ in range(2)]
    line = {"type": "LineString", "coordinates": corners}
    city.engine.update(
        "roads", {"id": "parade", "closed": True, "geometry": line, "start": START + 900, "end": START + 1500}
    )
    queries = [city.query() for _ in range(150 if speeds_change else 300)]
    seen = Counter()
    says_all = answers._says_all
    monkeypatch.setattr(
        answers, "_says_all", lambda *given: seen.update([says_all(*given)]) or says_all(*given)
    )
    replies = list(map(city.engine.answer, queries))
    assert min(seen[True], seen[False], len(queries) - seen.total()) > 15, seen
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(city.engine.answer, queries)) == replies
    monkeypatch.setattr(answers, "_from_the_direct_route", lambda *_: None)
    monkeypatch.setattr(unhindered, "_SLICE", 7)
    for query, reply in zip(queries, replies, strict=True):
        assert city.engine.answer(query) == reply, query


def test_slack_is_the_last_thousandth_that_is_clear(demo_network):
    city = Stormy(demo_network, 1)
    world = city.engine._world
    query = RouteQuery.model_validate(city.query() | {"weather": WIND, "vehicle_type": None, "margin": None})
    constraints = world.take_constraints(query)
    seen = Counter()
    with world.workspace() as work:
        for _ in range(150):
            stops = [Spot(city.random.randrange(world.network.node_count)) for _ in range(2)]
            journey = Journey(work, stops, constraints, 1000 * (START + city.random.randrange(2000)), np.inf)
            if (steps := plan(journey, may_wait=True).steps) is None:
                continue
            summary = journey.summary(steps)
            for side, slack, most in (0, summary.slack_early, 1), (1, summary.slack_late, 10):
                kept, wider = (
                    Margin(*np.roll([share, 0.0], side).tolist()) for share in (slack, slack + 0.001)
                )
                assert journey.is_clear(steps, kept)
                assert slack == most or not journey.is_clear(steps, wider)
                seen[side, summary.driving < summary.arrival - journey.depart] += 0 < slack < most
    assert min(seen[0, False], seen[1, False], seen[1, True]) > 2, seen


def test_every_change_reaches_the_next_query_on_the_same_terms(demo_network):
    city = Stormy(demo_network, 2)
    engine = city.engine
    city.forecast([[5] * 196] * 72)
    engine.update(
        "zones", {"set": "z", "id": "far", "circle": {"center": {"lat": 0, "lon": 0}, "radius_m": 1}}
    )
    ends = city.place(), city.place()
    end = route(engine, *ends)["routes"][0]["snapped"][1]
    end = {"lat": end["lat"], "lon": end["lon"]}
    corners = [
        [end["lon"] + x, end["lat"] + y]
        for x, y in ((-2e-3, -2e-3), (2e-3, -2e-3), (0, 2e-3), (-2e-3, -2e-3))
    ]
    area = {"geometry": {"type": "Polygon", "coordinates": [corners]}}

    def duration():
        reply = route(
            engine,
            ends[0],
            end,
            weather=WIND,
            avoid_zones=["z"],
            vehicle_type="car",
            wait=False,
            depart=START + 7200,
        )
        assert reply["status"] != "error"
        return reply["routes"][0]["duration_s"] if reply["status"] == "ok" else None

    free = duration()
    for kind, update in ("roads", {"closed": True}), ("zones", {"set": "z"}), ("roads", {"speed_kmh": 3}):
        engine.update(kind, {"id": "it", **area, **update})
        assert free and duration() != free
        engine.update(kind, {"id": "it", "delete": True} | ({"set": "z"} if kind == "zones" else {}))
        assert duration() == free
    city.forecast([[50] * 196] * 72)
    assert duration() is None
    city.now += 4 * 3600
    assert route(engine, *ends, weather=WIND, depart=START)["routes"][0]["forecast_coverage"] == 0


def test_kept_constraints_cause_no_copy_of_a_forecast(demo_network):
    city = Stormy(demo_network, 3)
    [layer] = city.engine._world.forecasts.layers("wind_speed", None)
    route(city.engine, city.place(), city.place(), weather=WIND)
    assert layer.is_leased
    city.forecast([[5] * 196])
    assert city.engine._world.forecasts.layers("wind_speed", None) == [layer]


def test_a_workspace_that_failed_leaves_no_router_behind(demo_network, monkeypatch):
    city = Stormy(demo_network, 3)

    def routers():
        gc.collect()
        return sum(type(one) is DirectRouter for one in gc.get_objects())

    before = routers()
    monkeypatch.setattr(DirectRouter, "distances", Mock(side_effect=lambda: validate(RouteQuery, None)))
    for _ in range(3):
        assert route(city.engine, city.place(), city.place())["status"] == "error"
    assert routers() <= before + 1


def test_a_route_longer_than_the_sheet_gets_a_larger_one(demo_network, monkeypatch):
    city = Stormy(demo_network, 4)
    query = {
        "id": "q",
        "type": "route",
        "from": city.place(),
        "to": city.place(),
        "weather": 3 * WIND,
        "wait": True,
    }
    reply = city.engine.answer(query)
    monkeypatch.setattr(workspace, "_FIRST_POINTS", 1)
    monkeypatch.setattr(workspace, "_FIRST_CHECKS", 1)
    engine = Stormy(demo_network, 4).engine
    assert b"routes" in reply and [engine.answer(query) for _ in range(2)] == [reply] * 2


def test_no_way_of_writing_a_number_needs_the_kernel_compiled_again(demo_network):
    city = Stormy(demo_network, 4)
    ends = {"lat": -29.97, "lon": -71.337}, {"lat": -29.905, "lon": -71.25}
    assert route(city.engine, *ends)["status"] == "ok"
    compiled = len(direct._drive.signatures)
    for fields in {"max_snap_m": 900.5}, {"margin": {"late": 1}}, {"margin": {}}, {"vehicle_type": "van"}:
        assert route(city.engine, *ends, **fields)["status"] != "error"
    assert len(direct._drive.signatures) == compiled


def test_a_program_can_compile_its_own_functions_that_have_no_module():
    def plus_one(number):
        return number + 1

    plus_one.__module__ = None
    with event.install_listener("numba:compile", _FirstCompile()):
        assert numba.njit(plus_one)(1) == 2
