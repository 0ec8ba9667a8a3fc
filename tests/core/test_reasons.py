from random import Random

import numpy as np
import pytest
import shapely

from streamroute.routing.pivots import swap_search
from tests.core.oracle import START
from tests.core.test_route_properties import WIND, storm_on
from tests.core.test_zones_and_closures import fork  # noqa: F401
from tests.core.worlds import ask, grid_town, random_sky, route
from tests.times import seconds


@pytest.fixture
def engine(fork):  # noqa: F811
    fork.update("weather", storm_on("sabt", [5, 5, 5], 600))
    return fork


def test_a_detour_says_what_it_cost_and_what_it_avoided(engine):
    engine.update("weather", [storm_on("a", [30], 600), storm_on("b", [10], 600)])
    (found,) = route(engine, "s", "t", weather=[{"variable": "wind_speed", "above": 72, "unit": "km/h"}])[
        "routes"
    ]
    (avoided,), (worst,) = found["detour"]["avoided"], found["worst"]
    assert (found["detour"]["time_lost_s"], avoided["cause"], avoided["variable"]) == (
        200,
        "weather",
        "wind_speed",
    )
    assert (avoided["place"], seconds(avoided["until"])) == ({"x": 500, "y": 0}, START + 540)
    assert (worst["value"], worst["unit"], worst["place"]) == (36, "km/h", {"x": 1000, "y": 800})
    assert seconds(worst["time"]) == START + 200


def test_the_worst_value_is_the_one_met_not_the_one_forecast(engine):
    engine.update("weather", storm_on("a", [15, 5], 600))
    (worst,) = route(engine, "s", "t", weather=WIND, depart=START + 550)["routes"][0]["worst"]
    assert (worst["value"], worst["place"]["x"]) == (pytest.approx(10, abs=0.01), pytest.approx(500, abs=0.1))


def test_no_route_names_the_obstacle_that_decides(engine):
    engine.update("roads", {"id": "works", "closed": True, "edges": [["s", "a"]]})
    engine.update("weather", storm_on("t", [10**6, 10**6], 600))
    reply = route(engine, "s", "t", weather=WIND)
    assert {one["cause"] for one in reply["blocked_by"]} == {"closure", "weather"}
    assert 'try "wait": true' in reply["reason"]
    engine.update("roads", {"id": "flood", "closed": True, "edges": [["a", "t"], ["b", "t"]]})
    engine.update("roads", {"id": "works", "closed": True, "edges": [["s", "a"]], "end": START + 60})
    assert route(engine, "s", "t")["reason"] == "every way is blocked: the closure flood at x 1500, y 0"
    engine.update("weather", storm_on("s", [30, 30, 30], 600))
    reason = route(engine, "s", "s", weather=WIND)["reason"]
    assert (
        reason == "the origin is blocked: wind_speed above 20 at x 0, y 0 until at least 2026-01-10T08:30:00Z"
    )


@pytest.mark.parametrize("members", [[None], ["1", "2", "3"]])
def test_hazards_equal_a_check_of_every_road(tmp_path, members):
    random = Random(2)
    town = grid_town(random, 9)
    sky = random_sky(random, town, members, shifts=[0])
    engine, area = town.engine(tmp_path, sky), shapely.box(130, 130, 620, 900)
    query = {"weather": WIND, "avoid": ["toll"], "start": START + 300, "end": START + 1500}
    found = {
        (f["properties"]["from"], f["properties"]["to"], time)
        for f in ask(engine, "hazards", geometry=area.__geo_interface__, **query)["hazards"]["features"]
        for span in f["properties"]["blocked"]
        for time in range(int(seconds(span["start"])), int(seconds(span["end"])), 300)
    }
    assert found == {
        (a, b, time)
        for a, b, *_, keywords in town.roads
        for time in range(START + 300, START + 1500, 300)
        if area.intersects(shapely.LineString([town.nodes[a], town.nodes[b]]))
        and ("toll" in keywords or sky.blocks(query, a, b, time, 0))
    }
    cut = ask(engine, "hazards", limit=3, **query)
    assert (len(cut["hazards"]["features"]), cut["truncated"]) == (3, True)


def test_the_swap_search_finds_the_pivots_that_bound_most():
    bounds = np.random.default_rng(0).integers(0, 10, (60, 30))
    for row, columns in zip([7, 21, 40], np.split(np.arange(30), 3), strict=True):
        bounds[row, columns] = 100
    assert set(swap_search(bounds, 3, np.random.default_rng(1))) == {7, 21, 40}
