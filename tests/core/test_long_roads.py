"""The sites that a road passes between its ends, against sampling the road finely."""

from fractions import Fraction
from random import Random

import numpy as np
import pytest

from streamroute import Engine, build_network
from tests.core.oracle import START
from tests.core.worlds import Town, ask, route
from tests.times import seconds

RULES = [{"variable": "wind_speed", "above": 20}]
HEAD = {"variable": "wind_speed", "start": START, "step_s": 300}
ROAD = Town({"a": (0, 0), "b": (20_000, 0)}, [("a", "b", 1000, 20_000, False, [])])


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return ROAD.build(tmp_path_factory.mktemp("road"))


def engine_with(network, **forecast):
    engine = Engine(network, clock=lambda: START)
    assert not engine.update("weather", HEAD | forecast).rejected
    return engine


def along_the_road(value, steps=12):
    """A grid whose rows are equally far from the road. `value` takes x and the step."""
    xs = list(range(0, 20_001, 1000))
    values = [[value(x, step) for _ in range(2) for x in xs] for step in range(steps)]
    return {"grid": {"x": xs, "y": [-500, 500]}, "values": values}


def on_road(x):
    return {"x": x, "y": 0}


def test_a_storm_between_calm_ends_blocks_the_road_where_it_lies(network):
    engine = engine_with(network, **along_the_road(lambda x, _: 30 if 2000 <= x <= 18_000 else 5))
    assert route(engine, "a", "b", weather=RULES)["status"] == "no_route"
    assert route(engine, "a", on_road(1400), weather=RULES)["routes"][0]["worst"][0]["value"] == 5
    assert route(engine, "b", on_road(18_400), weather=RULES)["status"] == "no_route"
    assert route(engine, on_road(5500), on_road(5500), weather=RULES)["status"] == "no_route"
    assert len(ask(engine, "hazards", weather=RULES)["hazards"]["features"]) == 1
    assert ask(engine, "forecast", place=on_road(9000), variable="wind_speed")["values"][0]["value"] == 30
    (worst,) = route(engine, "b", "a", weather=[RULES[0] | {"above": 40}])["routes"][0]["worst"]
    assert worst["value"] == 30
    assert 1500 <= worst["place"]["x"] <= 18_500
    assert seconds(worst["time"]) - START == pytest.approx((20_000 - worst["place"]["x"]) / 20, abs=0.01)


def test_a_calm_between_stormy_ends_can_be_driven(network):
    engine = engine_with(network, **along_the_road(lambda x, _: 5 if 2000 <= x <= 18_000 else 30))
    assert route(engine, on_road(2000), on_road(18_000), weather=RULES)["status"] == "ok"


def test_a_vehicle_waits_just_long_enough_for_a_storm_part_way_along(network):
    engine = engine_with(network, **along_the_road(lambda x, step: 30 if x == 4000 and step < 3 else 5))
    (found,) = route(engine, "a", "b", weather=RULES, wait=True)["routes"]
    assert found["waits"][0]["duration_s"] == pytest.approx(900 - 175, abs=0.01)
    (found,) = route(engine, "b", "a", weather=RULES, wait=True)["routes"]
    assert found["waits"][0]["duration_s"] == pytest.approx(900 - 775, abs=0.01)


def test_a_stretch_that_no_site_reaches_has_no_forecast(network):
    points = [{"at": on_road(x), "values": [5] * 12} for x in (0, 20_000)]
    engine = engine_with(network, points=points, radius_m=3000)
    assert route(engine, "a", "b", weather=RULES)["routes"][0]["forecast_coverage"] < 1
    assert route(engine, "a", "b", weather=RULES, unknown="avoid")["status"] == "no_route"
    assert route(engine, "a", on_road(2900), weather=RULES, unknown="avoid")["status"] == "ok"


def test_points_that_name_nodes_are_interpolated_and_hide_no_storm_between_them(network):
    points = [{"at": {"node": node}, "values": [value] * 12} for node, value in (("a", 10), ("b", 30))]
    engine = engine_with(network, points=points)
    statuses = [route(engine, "a", on_road(x), weather=RULES)["status"] for x in (9900, 10_100)]
    assert statuses == ["ok", "no_route"]
    engine.update("weather", HEAD | along_the_road(lambda x, _: 30 if x in (0, 5000) else 5))
    statuses = [route(engine, "a", on_road(x), weather=RULES)["status"] for x in (4400, 4600)]
    assert statuses == ["ok", "no_route"]


@pytest.mark.parametrize("seed", range(10))
def test_departures_are_blocked_exactly_when_a_fine_drive_meets_a_stormy_site(network, seed):
    random = Random(seed)
    sites = np.array(
        [
            (random.uniform(0, 20_000), random.uniform(-900, 900), random.choice([700, 1500, 3000]))
            for _ in range(30)
        ]
    )
    values = np.array([[random.choices([5, 30], [25, 1])[0] for _ in range(12)] for _ in sites])
    points = [
        {"at": {"x": x, "y": y}, "radius_m": radius, "values": series}
        for (x, y, radius), series in zip(sites.tolist(), values.tolist(), strict=True)
    ]
    engine, outcomes = engine_with(network, points=points), set()
    distance = np.hypot(np.arange(0.25, 20_000, 0.5)[:, None] - sites[:, 0], sites[:, 1])
    distance[distance > sites[:, 2]] = np.inf
    site_at = np.where(distance.min(axis=1) < np.inf, distance.argmin(axis=1), -1)
    for _ in range(40):
        start, end = (ROAD.point_on(ROAD.roads[0], Fraction(random.randrange(1, 999), 1000)) for _ in "ab")
        depart, x = START + random.randrange(2400), np.linspace(start["x"], end["x"], 20_000)
        site = site_at[(2 * x).astype(int)]
        step = ((depart - START + abs(x - x[0]) / 20) // 300).astype(int)
        met = np.where(site >= 0, values[site, step], np.nan)
        reply = route(engine, start, end, weather=RULES, depart=depart)
        is_direct = reply["status"] == "ok" and "detour" not in reply["routes"][0]
        assert is_direct == (not (met > 20).any())
        if is_direct:
            assert (reply["routes"][0]["forecast_coverage"] == 1) == (not np.isnan(met).any())
        outcomes.add(is_direct)
    assert outcomes == {True, False}


def test_a_long_road_on_the_globe_meets_a_storm_one_cell_wide(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,lat,lon\na,60,10\nb,60,14\n")
    (tmp_path / "edges.csv").write_text("from,to,duration_s\na,b,4000\n")
    build_network(tmp_path, tmp_path / "net")
    # The straight line through the earth passes 1.7 km north of the road's middle.
    lats, lons = [59.99, 60, 60.01, 60.02], np.round(np.arange(10, 14.01, 0.02), 2).tolist()
    storm = [30 if (lat, lon) == (60, 12) else 5 for lat in lats for lon in lons]
    engine = engine_with(
        tmp_path / "net", grid={"lat": lats, "lon": lons}, step_s=3600, values=[storm, [5] * len(storm)]
    )
    (found,) = route(engine, "a", "b", weather=RULES, wait=True)["routes"]
    assert seconds(found["arrive"]) - START == pytest.approx(3600 + 4000 * 2.01 / 4, abs=0.1)


@pytest.mark.parametrize(("origin", "stormy_x"), [(0, 6000), (11_000, 5000)])
def test_a_road_is_blocked_at_its_end_whenever_that_node_is(tmp_path, origin, stormy_x):
    town = Town({"a": (origin, 0), "b": (5500, 0)}, [("a", "b", 100, 5500, False, [])])
    forecast = along_the_road(lambda x, step: 30 if x == stormy_x and step < 9 else 5)
    engine = engine_with(town.build(tmp_path), **forecast)
    is_blocked = route(engine, "b", "b", weather=RULES)["status"] == "no_route"
    assert route(engine, "a", "b", weather=RULES, wait=True)["routes"][0]["duration_s"] == pytest.approx(
        2700 if is_blocked else 100, abs=0.002
    )
