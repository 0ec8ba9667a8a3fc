"""Work on a whole forecast keeps off the lock and within deadlines, and changes no running search."""

import threading
from random import Random

import numpy as np
import pytest

from streamroute.engine import ServiceEngine
from streamroute.messages import limits
from streamroute.weather import Layer, forecasts, layer, spare
from streamroute.weather.coverage import Coverages
from tests.core.oracle import START
from tests.core.worlds import ask, grid_town, route

GALE = [{"variable": "wind_speed", "above": 20}]
AXIS = list(range(0, 2400, 200))


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return grid_town(Random(1), 24).build(tmp_path_factory.mktemp("grid"))


@pytest.fixture
def engine(network):
    return ServiceEngine(network, clock=lambda: START)


@pytest.fixture
def large_map(monkeypatch):
    monkeypatch.setattr(layer, "_MANY_NODES", 0)


def grid(value, steps=1, x=AXIS, y=AXIS, **fields):
    values = [[value] * (len(x) * len(y))] * steps
    where = {"grid": {"x": x, "y": y}, "radius_m": 200}
    return {"variable": "wind_speed", "start": START, "step_s": 600, "values": values} | where | fields


def stored(engine):
    (found,) = engine._world.forecasts.layers("wind_speed", None)
    return found


def contents(one):
    return [array.copy() for array in (*one.cells, one.peaks)]


def calls_under_lock(engine, monkeypatch, owner, name):
    """For each later call, whether its thread held the engine's lock."""
    calls = []
    plain = getattr(owner, name)
    lock = engine._world.lock

    def spy(*given):
        calls.append(lock._is_owned())
        return plain(*given)

    monkeypatch.setattr(owner, name, spy)
    return calls


def test_values_are_limited_but_stored_ones_open_and_can_be_renewed(engine, monkeypatch):
    monkeypatch.setattr(limits, "LAYER_CELLS", 4 * 144)
    monkeypatch.setattr(limits, "ALL_LAYER_CELLS", 6 * 144)

    def refusal(forecast):
        [notice] = engine.update("weather", forecast).rejected
        assert notice["error"]["code"] == "too_large"
        return notice["error"]["message"]

    assert refusal(grid(1, 5)).endswith("720 values, and there is room for 576")
    assert engine.update("weather", grid(1, 4)).applied == 1
    assert refusal(grid(1, 2, source="b")).endswith("288 values, and there is room for 144")
    assert engine.replay("weather", grid(1, 9, source="b"), 1000 * START).applied == 1
    assert route(engine, "0-0", "1-1", weather=GALE)["status"] == "ok"
    assert engine.update("weather", grid(30, 9, source="b")).applied == 1
    assert route(engine, "0-0", "1-1", weather=GALE)["status"] == "no_route"
    assert refusal(grid(1, source="c")).endswith("room for 0")


def test_a_large_grid_leaves_no_work_to_the_first_route(engine, monkeypatch):
    monkeypatch.setattr(forecasts, "MANY_SITES", 100)
    calls = calls_under_lock(engine, monkeypatch, layer, "refresh_peaks")
    engine.update("weather", grid(30))
    assert calls == [False]
    assert route(engine, "0-0", "1-1", weather=GALE, unknown="avoid")["status"] == "no_route"
    assert calls == [False]


@pytest.mark.parametrize("unknown", ["avoid", "persist"])
def test_a_few_new_sites_are_laid_on_the_roads_outside_the_lock(engine, monkeypatch, unknown):
    calls = calls_under_lock(engine, monkeypatch, Coverages, "_work_out")
    for shift in range(3):
        engine.update("weather", grid(30, x=[x + 70 * shift for x in AXIS], issued=START + shift))
        assert route(engine, "0-0", "1-1", weather=GALE, unknown=unknown)["status"] == "no_route"
    assert len(calls) >= 3
    assert not any(calls)


def test_a_route_does_not_wait_past_its_deadline_for_new_sites(engine, monkeypatch, large_map):
    may_go_on = threading.Event()
    runs = []
    work_out = Coverages._work_out
    monkeypatch.setattr(
        Coverages, "_work_out", lambda *given: runs.append(may_go_on.wait(30)) or work_out(*given)
    )
    engine.update("weather", grid(5))
    error = route(engine, "0-0", "1-1", weather=GALE, timeout_s=0.05)["error"]
    assert error["code"] == "timeout"
    assert "forecast" in error["message"]
    assert route(engine, "0-0", "1-1")["status"] == "ok"
    assert engine.update("weather", grid(30)).applied == 1
    may_go_on.set()
    assert route(engine, "0-0", "1-1", weather=GALE, timeout_s=60)["status"] == "no_route"
    assert runs == [True]


def test_a_large_layer_is_copied_outside_the_lock(engine, monkeypatch, large_map):
    engine.update("weather", grid(5))
    lease = stored(engine).lease()
    calls = calls_under_lock(engine, monkeypatch, Layer, "twin")
    engine.update("weather", grid(30, x=[0], y=[0]))
    assert calls == [False]
    assert np.nanmax(lease.layer.cells.value) == 5
    assert ask(engine, "forecast", place={"node": "0-0"}, variable="wind_speed")["values"][0]["value"] == 30


def test_writes_during_searches_take_turns_on_two_sets_of_arrays(engine):
    engine.update("weather", grid(5, 20))
    versions = []
    for turn in range(6):
        lease = stored(engine).lease()
        versions.append(lease.layer.cells.value)
        # No write touches the last site, so a copy of the whole would carry this mark along.
        versions[-1][-1, 0, 0] = turn
        engine.update("weather", grid(30 + turn, x=[0], y=[0]))
    assert len(set(map(id, versions))) == 2
    assert [version[-1, 0, 0] for version in versions[-2:]] == [4, 5]
    assert stored(engine).cells.value[-1, 0, 0] == 4


def test_a_step_that_ends_during_a_search_copies_nothing(network):
    clock = [START]
    engine = ServiceEngine(network, clock=lambda: clock[0])
    engine.update("weather", [grid(5, 20, issued=START), grid(30, 2, x=[5000], y=[0], issued=START)])
    lease = stored(engine).lease()
    began_with = contents(lease.layer)
    clock[0] += 3600 + 600
    engine.status()
    assert stored(engine).cells.value is lease.layer.cells.value
    assert (lease.layer.head, stored(engine).head) == (0, 1)
    # Now a site ends too, and then the slots that the search reads are used again.
    for seconds, forecast in (600, []), (0, grid(30, 20, start=clock[0])):
        clock[0] += seconds
        engine.update("weather", forecast)
        assert route(engine, "0-0", "1-1", weather=GALE)["status"] == ("no_route" if forecast else "ok")
        for array, expected in zip(contents(lease.layer), began_with, strict=True):
            np.testing.assert_array_equal(array, expected)


def test_only_the_layers_written_last_keep_a_spare(engine, monkeypatch):
    monkeypatch.setattr(forecasts, "_SPARE_BYTES", 0)
    engine.update("weather", [grid(5, source=source) for source in "abc"])
    leases = [one.lease() for one in engine._world.forecasts.layers("wind_speed", None)]
    engine.update("weather", [grid(6, source=lease.layer.source) for lease in reversed(leases)])
    assert [one.has_spare for one in engine._world.forecasts.layers("wind_speed", None)] == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize("seed", range(6))
def test_reused_arrays_equal_those_written_in_place_and_no_search_sees_a_change(network, monkeypatch, seed):
    random = Random(seed)
    clock = [START]
    searched, quiet = (ServiceEngine(network, clock=lambda: clock[0]) for _ in range(2))
    monkeypatch.setattr(spare, "_SCATTERED_COST", seed % 3)
    reuses = calls_under_lock(searched, monkeypatch, spare.Spare, "caught_up")
    searches = []
    forecast = grid(5, 30, member="1")
    for _ in range(120):
        for engine in searched, quiet:
            assert engine.update("weather", forecast).applied == 1
        if random.random() < 0.6:
            for engine in searched, quiet:
                stored(engine).settle()
            for array, expected in zip(contents(stored(searched)), contents(stored(quiet)), strict=True):
                np.testing.assert_array_equal(array, expected)
        for lease, began_with in searches:
            for array, expected in zip(contents(lease.layer), began_with, strict=True):
                np.testing.assert_array_equal(array, expected)
        lease = None
        searches = [search for search in searches if random.random() < 0.2]
        if random.random() < 0.7:
            searches.append((stored(searched).lease(), contents(stored(searched))))
            stored(quiet).settle()
        clock[0] += random.choice([0, 0, 0, 600])
        forecast = grid(
            random.choice([None, *range(40)]),
            random.randint(1, 4),
            x=random.sample(AXIS, 1) if random.random() < 0.97 else [random.randrange(2400)],
            y=random.sample(AXIS, 1),
            start=clock[0] + 600 * random.randrange(25) + 300 * (random.random() < 0.02),
            member=random.choice("1112"),
        )
    assert len(reuses) > 20
