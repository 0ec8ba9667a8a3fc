from random import Random

import numpy as np
import pytest

from streamroute import Engine
from tests.core.oracle import START
from tests.core.worlds import ask, grid_town, route


@pytest.fixture(scope="module")
def town():
    return grid_town(Random(1), 24)


@pytest.fixture(scope="module")
def network(town, tmp_path_factory):
    return town.build(tmp_path_factory.mktemp("grid"))


def layer_of(engine):
    engine.status()
    (layer,) = engine._world.forecasts.layers("wind_speed", None)
    layer.settle()
    return layer


def random_forecast(random, town, now, issued):
    def series():
        return [random.choice([None, *range(40)]) for _ in range(random.randint(1, 6))]

    def place():
        if random.random() < 0.3:
            return {"node": random.choice(list(town.nodes))}
        return {"x": 300 * random.randrange(8), "y": 300 * random.randrange(8)}

    return {
        "variable": "wind_speed",
        "issued": issued,
        "member": random.choice("12"),
        "start": now - now % 600 + 600 * random.randint(-2, 6) + random.choice([0, 0, 0, 70]),
        "step_s": random.choice([600, 600, 1200]),
        "radius_m": 500,
        "points": [
            {"at": place(), "values": series(), "confidence": random.choice([1, 0.5])}
            for _ in range(random.choice([1, 3, 40]))
        ],
    }


def readings_at(layer, time_ms):
    """Per road: the peaks over its sites, by their definition; and the tree's peaks, at one time."""
    step = np.searchsorted(layer.edges, time_ms, side="right") - 1
    if not 0 <= step < len(layer.slots):
        return None
    slot, stretches = layer.slots[step], layer.coverage.stretches
    value, confidence = layer.cells.value[:, :, slot], layer.cells.confidence[:, :, slot]
    doubt = np.where(np.isnan(value), 1, -confidence)
    columns = [np.nan_to_num(value, nan=-np.inf), np.nan_to_num(-value, nan=-np.inf), doubt]
    of_sites = np.vstack([np.stack(columns, axis=1).max(axis=2), [-np.inf, -np.inf, 1]])
    of_roads = (
        of_sites[layer.coverage.node_site[layer._network.roads.link_tail]].reshape(-1, 2, 3).max(axis=1)
    )
    roads = np.repeat(np.arange(len(of_roads)), np.diff(stretches.first))
    np.maximum.at(of_roads, roads, of_sites[stretches.sites].max(axis=1))
    return of_roads, layer.peaks[:, :, slot]


def peaks_by_definition(network, of_roads):
    peaks, entry = np.full((network.entry_count, 3), -np.inf, np.float32), network.road_leaf
    while (entry >= 0).all():
        np.maximum.at(peaks, entry, of_roads)
        entry = network.tree.parent[entry]
    return peaks


@pytest.mark.parametrize("seed", range(8))
def test_after_any_updates_and_clock_moves_the_index_equals_a_rebuild(town, network, seed):
    random, clock, sent = Random(seed), [START], []
    engine = Engine(network, clock=lambda: clock[0])
    wrapped = False
    for turn in range(40):
        clock[0] += random.choice([0, 0, 300, 600, 1500])
        sent.append(random_forecast(random, town, clock[0], START - 1000 + (turn * 37) % 41))
        assert not engine.update("weather", sent[-1]).rejected
        if random.random() < 0.5:
            layer = layer_of(engine)
            wrapped |= layer.head > 0
            for time in layer.edges[:-1]:
                of_roads, peaks = readings_at(layer, time)
                np.testing.assert_array_equal(peaks, peaks_by_definition(engine._world.network, of_roads))
    assert wrapped

    rebuilt = Engine(network, clock=lambda: clock[0])
    rebuilt.update("weather", random.sample(sent * 2, 2 * len(sent)))
    kept, fresh = layer_of(engine), layer_of(rebuilt)
    for time in range(clock[0] * 1000, kept.edges[-1], 70_000):
        np.testing.assert_array_equal(readings_at(kept, time)[0], readings_at(fresh, time)[0])
        np.testing.assert_array_equal(readings_at(kept, time)[1], readings_at(fresh, time)[1])


def grid_forecast(values, **fields):
    axes = {"x": [0, 800, 1600, 2400], "y": [0, 800, 1600, 2400]}
    return {"variable": "wind_speed", "start": START, "step_s": 3600, "grid": axes, "values": values} | fields


def test_a_small_update_touches_few_entries_and_passing_time_only_moves_the_head(network):
    clock = [START]
    engine = Engine(network, clock=lambda: clock[0])
    engine.update("weather", grid_forecast([[5] * 16] * 8))
    layer = layer_of(engine)
    rings = layer.cells.value, layer.peaks
    engine.update("weather", grid_forecast([[9]], grid={"x": [0], "y": [0]}, radius_m=800))
    assert 0 < layer.settle() < len(layer.peaks) / 5
    clock[0] += 4 * 3600
    engine.update("weather", grid_forecast([[7] * 16] * 3, start=START + 8 * 3600))
    assert layer_of(engine).head == 3
    assert layer.cells.value is rings[0]
    assert layer.peaks is rings[1]


def test_the_search_takes_the_trees_word(network):
    engine = Engine(network, clock=lambda: START)
    engine.update("weather", grid_forecast([[30] * 16]))
    rules = [{"variable": "wind_speed", "above": 20}]
    assert route(engine, "0-0", "9-9", weather=rules)["status"] == "no_route"
    layer_of(engine).peaks[:, 0] = 0
    assert route(engine, "0-0", "9-9", weather=rules)["status"] == "ok"


def test_a_running_search_keeps_the_forecast_that_it_began_with(network):
    engine = Engine(network, clock=lambda: START)
    engine.update("weather", grid_forecast([[5] * 16]))
    lease = layer_of(engine).lease()
    engine.update("weather", grid_forecast([[30] * 16]))
    assert np.nanmax(lease.layer.cells.value) == lease.layer.peaks[0, 0, 0] == 5
    assert ask(engine, "forecast", place={"node": "0-0"}, variable="wind_speed")["values"][0]["value"] == 30


def test_forecasts_that_each_start_now_do_not_cut_the_slots_ever_finer(network):
    clock = [START]
    engine = Engine(network, clock=lambda: clock[0])
    for _ in range(60):
        clock[0] += 601
        engine.update("weather", grid_forecast([[step] * 16 for step in range(12)], start=clock[0]))
    assert len(layer_of(engine).edges) < 25


def value_at(engine, place, **fields):
    values = ask(engine, "forecast", place=place, variable=fields.pop("variable", "wind_speed"), **fields)[
        "values"
    ]
    return [value["value"] for value in values]


def test_a_node_takes_its_own_point_then_the_nearest_site_in_reach(town, network):
    engine = Engine(network, clock=lambda: START)
    places = [({"x": 0, "y": 0}, 1), ({"x": 1000, "y": 0}, 2), ({"node": "1-0"}, 3)]
    points = [{"at": at, "values": [value]} for at, value in places]
    engine.update(
        "weather",
        {"variable": "wind_speed", "start": START, "step_s": 600, "radius_m": 700, "points": points},
    )
    found = [value_at(engine, {"node": node}) for node in ("2-0", "7-0", "1-0", "1-1", "20-20")]
    assert found == [[1], [2], [3], [1], []]


def test_values_outside_the_window_are_counted_and_dropped(network):
    engine = Engine(network, clock=lambda: START, forecast_hours=48)
    result = engine.update("weather", grid_forecast([[5] * 16] * 60, start=START - 5 * 3600))
    assert (result.applied, result.dropped_values) == (1, 16 * (4 + 6))
    assert value_at(engine, {"node": "0-0"}, time=START + 48 * 3600) == [5]
    assert value_at(engine, {"node": "0-0"}, time=START + 49 * 3600) == []


@pytest.mark.parametrize(
    ("variable", "value", "unit", "same", "other_unit"),
    [
        ("wind_speed", 72, "km/h", 20, "m/s"),
        ("wind_speed", 40, "mph", 40, "mph"),
        ("wind_gust", 10, "kn", 18.52, "km/h"),
        ("temperature", 32, "degF", 0, "degC"),
        ("temperature", 273.15, "K", 32, "°F"),
        ("pollen", 0.3, "grains", 0.3, "grains"),
    ],
)
def test_a_value_equal_to_the_limit_in_any_unit_does_not_block(
    network, variable, value, unit, same, other_unit
):
    engine = Engine(network, clock=lambda: START)
    engine.update("weather", grid_forecast([[value] * 16], variable=variable, unit=unit))
    assert value_at(engine, {"node": "0-0"}, variable=variable, unit=other_unit) == [pytest.approx(same)]
    for side, limit, status in (
        ("above", same, "ok"),
        ("below", same, "ok"),
        ("above", same - 0.01, "no_route"),
    ):
        rule = {"variable": variable, side: limit, "unit": other_unit}
        assert route(engine, "0-0", "3-3", weather=[rule])["status"] == status


def test_a_route_says_how_much_of_it_has_a_forecast(network):
    clock = [START]
    engine = Engine(network, clock=lambda: clock[0])
    engine.update("weather", grid_forecast([[5] * 16], step_s=300))
    rules = [{"variable": "wind_speed", "above": 20}]
    reply = route(engine, "0-0", "23-23", weather=rules)
    assert reply["routes"][0]["forecast_coverage"] == pytest.approx(
        300 / reply["routes"][0]["duration_s"], abs=1e-6
    )
    assert "forecast covers" in reply["warnings"][0]
    assert "warnings" not in route(engine, "0-0", "1-1", weather=rules)
    clock[0] += 86_400
    assert route(engine, "0-0", "1-1", weather=rules)["routes"][0]["forecast_coverage"] == 0
    assert route(engine, "0-0", "1-1", weather=rules, unknown="avoid")["status"] == "no_route"
