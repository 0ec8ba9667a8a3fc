"""Going past a limit is refused with its cause, and what was stored under a wider one still opens."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from streamroute.engine import ServiceEngine, updates
from streamroute.engine.answers import parse_query
from streamroute.engine.answers import route as route_answers
from streamroute.fleet import Fleet
from streamroute.fleet import fleet as fleet_module
from streamroute.messages import encode, limits, parts, suggestion
from streamroute.weather.coverage import Coverages
from tests.core.oracle import START
from tests.core.worlds import Town, ask, route

TOWN = Town({"a": (0, 0), "b": (1000, 0)}, [("a", "b", 60, 1000, False, [])])


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return TOWN.build(tmp_path_factory.mktemp("town"))


@pytest.fixture
def engine(network):
    return ServiceEngine(network, clock=lambda: START)


def errors(result):
    return [notice["error"] for notice in result.rejected]


def forecast(source, values):
    points = [{"at": {"node": "a"}, "values": values}]
    return {"source": source, "variable": "wind_speed", "start": START, "step_s": 300, "points": points}


@pytest.mark.parametrize(("name", "value"), [("VEHICLES", 3), ("FIXES", 3 * 64)])
def test_a_full_fleet_takes_stored_vehicles_but_no_new_one(engine, monkeypatch, name, value):
    monkeypatch.setattr(limits, name, value)
    fixes = [{"id": i, "node": "a"} for i in range(100)]
    [error] = errors(engine.update("positions", fixes[:4]))
    assert error["code"] == "too_large"
    assert "3 vehicles" in error["message"]
    assert engine.apply_tracks(fixes).applied == 100
    assert engine.update("positions", {"id": 99, "node": "b"}).applied == 1
    assert ask(engine, "nearest", to={"node": "b"})["vehicles"][0]["id"] == "99"


def test_a_larger_map_has_room_for_fewer_steps_but_stored_ones_open(engine, demo_network, monkeypatch):
    larger = ServiceEngine(demo_network, clock=lambda: START)
    network = larger._world.network
    monkeypatch.setattr(limits, "FORECAST_BOUNDS", 10 * network.entry_count)
    assert engine.update("weather", forecast("a", [1] * 11)).applied == 1

    def there(source, steps):
        return forecast(source, []) | {
            "points": [{"at": {"node": network.node_ids([0])[0]}, "values": [1] * steps}]
        }

    [error] = errors(larger.update("weather", there("a", 11)))
    assert error["code"] == "too_large"
    assert "11 steps beside the others' on this map, and there is room for 10" in error["message"]
    assert larger.update("weather", there("a", 6)).applied == 1
    assert not larger.update("weather", there("b", 5)).applied
    assert larger.replay("weather", there("b", 20), 1000 * START).applied == 1
    assert larger.update("weather", there("b", 20)).applied == 1


def test_the_steps_of_all_forecasts_are_limited_but_stored_ones_open(engine, monkeypatch):
    monkeypatch.setattr(limits, "ALL_FORECAST_SLOTS", 10)
    assert engine.update("weather", [forecast("a", [1] * 6), forecast("b", [1] * 4)]).applied == 2
    assert [error["code"] for error in errors(engine.update("weather", forecast("c", [1])))] == ["too_large"]
    assert engine.replay("weather", forecast("c", [1] * 8), 1000 * START).applied == 1
    assert engine.update("weather", forecast("c", [30] * 8)).applied == 1
    assert route(engine, "a", "b", weather=[{"variable": "wind_speed", "above": 20}])["status"] == "no_route"
    assert not engine.update("weather", forecast("d", [1])).applied


def test_too_many_lists_are_refused_before_parsing(engine):
    [error] = errors(engine.update("positions", b"[" + b"[]," * limits.CONTAINERS + b"broken"))
    assert error["code"] == "too_large"
    assert "lists and objects" in error["message"]


def test_a_long_list_reports_its_first_fault_alone(engine):
    [error] = errors(engine.update("weather", forecast("a", [1, *["x"] * 4_000])))
    assert error["message"].startswith("points[0].values[1]: ")
    assert "more" not in error["message"]


def test_countless_faults_are_only_counted(engine):
    fields = {f"field{i}": 0 for i in range(60_000)}
    assert ask(engine, "status", **fields)["error"]["message"].startswith("60,002 fields are more than")
    reply = ask(engine, "nearest", to={"x": 0, "y": 0} | fields)
    assert reply["error"]["message"].startswith("60,000 fields are unknown or wrong")


def test_a_misspelling_is_found_among_many_names():
    names = [*(f"{letter}{i}" for letter in "az" for i in range(5_000)), "flooded"]
    assert suggestion("floded", names) == "; did you mean 'flooded'?"


def test_the_fleet_is_let_go_between_vehicles_with_many_vias(engine, monkeypatch):
    sizes = []
    flush = Fleet.flush
    monkeypatch.setattr(Fleet, "flush", lambda fleet: sizes.append(len(fleet._pending)) or flush(fleet))
    plan = {"node": "a", "via": [{"node": "b"}, {"node": "a"}] * 25, "destination": {"node": "b"}}
    assert engine.update("positions", [{"id": i, **plan} for i in range(10)]).applied == 10
    assert sizes == [4, 4, 2]


def test_a_message_being_tracked_lets_others_in_and_gets_only_its_own_tracks(engine, monkeypatch):
    validate = updates.validate
    others = []

    def interrupted(model, item):
        if item["id"] == 300:
            others.extend(pool.submit(engine.track, {"id": "other", "node": "b"}).result(30)[1])
            pool.submit(engine.update, "positions", {"id": "untracked", "node": "b"}).result(30)
        return validate(model, item)

    monkeypatch.setattr(updates, "validate", interrupted)
    with ThreadPoolExecutor(1) as pool:
        result, tracks = engine.track([{"id": i, "node": "a"} for i in range(500)])
    assert not result.rejected
    assert [track["id"] for track in tracks] == list(map(str, range(500)))
    assert [track["id"] for track in others] == ["other"]


def test_a_large_fleet_grows_without_being_copied(engine, monkeypatch):
    monkeypatch.setattr(fleet_module, "_MOST_BYTES_COPIED", 0)
    monkeypatch.setattr(limits, "FIXES", 1_000 * 64)
    fixes = [{"id": i, "x": i / 2, "y": 0, "time": START - 60} for i in range(1_500)]
    fleet = engine._world.fleet
    engine.update("positions", fixes[:100])
    early = fleet.table.history
    snapshot = fleet.snapshot(np.arange(100))
    assert engine.update("positions", fixes[100:1_000]).applied == 900
    assert np.shares_memory(early, fleet.table.history)
    engine.update("positions", fixes[7] | {"x": 9})
    assert snapshot.history(np.array([7]))["x"][0, 0] == 3.5
    assert engine.apply_tracks(fixes[1_000:]).applied == 500
    assert fleet.table.history["x"][8:1_500, 0].tolist() == [fix["x"] for fix in fixes[8:]]


def test_a_new_closure_makes_nothing_anew_for_the_others(engine):
    causes = []
    for name in "first", "second":
        engine.update("roads", {"id": name, "edges": [["a", "b"]], "closed": True})
        query, _ = parse_query({"id": 1, "type": "route", "from": {"node": "a"}, "to": {"node": "b"}})
        causes.append(engine._world.take_constraints(query).barriers.causes)
    assert [cause["id"] for cause in causes[1]] == ["first", "second"]
    assert causes[1][0] is causes[0][0]


def test_a_zone_gives_the_collector_one_object_to_scan(engine):
    circle = {"center": {"node": "a"}, "radius_m": 5}
    counts = []
    for ids in range(1), range(1, 5_001):
        zones = [{"set": "fires", "id": i, "circle": circle, "end": START + 60} for i in ids]
        assert not engine.update("zones", zones).rejected
        del zones
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert counts[1] - counts[0] < 1.5 * 5_000


def test_a_large_query_is_never_scanned_by_the_collector(engine):
    angles = np.linspace(0, 2 * np.pi, 50_000)
    ring = np.column_stack([500 + 50 * np.cos(angles), 50 * np.sin(angles)]).round(8)
    trip = {"id": 1, "type": "route", "from": {"node": "a"}, "to": {"node": "b"}}
    query = encode(trip | {"avoid_areas": {"type": "Polygon", "coordinates": [ring]}})
    engine.query(query)
    young = [0]
    gc.collect(0)
    gc.callbacks.append(lambda *_: young.append(gc.get_count()[0]))
    try:
        assert engine.query(query)["status"] == "no_route"
    finally:
        gc.callbacks.pop()
    assert max(young) < len(ring) / 2
    assert gc.isenabled()


@pytest.mark.parametrize(
    "bad", [[[1, 2], [3, 4]], [[1], [2]], ["1", "2"], [None, 1], "12", {1: 1, 2: 2}, [1]]
)
def test_positions_are_read_alike_with_and_without_heights(bad):
    for line in [[1, 2], [3, 4.5]], [[1, 2, 9], [3, 4.5]], [(1, 2), (3, 4.5)]:
        [(_, [points])] = parts({"type": "LineString", "coordinates": line})
        assert points.tolist() == [[1, 2], [3, 4.5]]
    for line in [bad, bad], [[1, 2], bad]:
        with pytest.raises(ValueError, match="coordinates must be"):
            list(parts({"type": "LineString", "coordinates": line}))


def test_departures_that_were_not_tried_are_not_called_impossible(engine, monkeypatch):
    monkeypatch.setattr(route_answers, "_GRACE_S", -100)
    reply = route(engine, "a", "b", "departures", end=START + 1800)
    assert [(row["duration_s"], row["optimal"]) for row in reply["departures"]] == [
        (60, True),
        (None, False),
        (None, False),
    ]
    assert not reply["optimal"]
    assert "time ran out for 2 of the departures" in reply["warnings"][0]


@pytest.mark.parametrize("first_use", ["route", "forecast"])
def test_a_stored_large_grid_is_laid_on_the_roads_outside_the_lock(engine, monkeypatch, first_use):
    axis = list(range(0, 1500, 10))
    grid = {"grid": {"x": axis, "y": axis}, "values": [[30] * len(axis) ** 2], "points": None}
    assert engine.replay("weather", forecast("a", []) | grid, 1000 * START).applied == 1
    was_locked = []
    work_out = Coverages._work_out
    is_locked = engine._world.lock._is_owned
    monkeypatch.setattr(
        Coverages, "_work_out", lambda *given: was_locked.append(is_locked()) or work_out(*given)
    )
    if first_use == "forecast":
        assert ask(engine, "forecast", place={"node": "a"}, variable="wind_speed")["values"][0]["value"] == 30
    assert route(engine, "a", "b", weather=[{"variable": "wind_speed", "above": 20}])["status"] == "no_route"
    assert was_locked == [False]
