import pytest

from benchmarks import common
from benchmarks.drives import true_drives
from benchmarks.matching import accuracy, shares_right
from streamroute.engine import ServiceEngine
from streamroute.index.network import Network
from tests.core.oracle import START
from tests.core.worlds import Town, ask


@pytest.fixture
def engine(tmp_path):
    """A dual carriageway 14 m wide, and a bridge over it that joins neither."""
    nodes = {
        "w": (0, 0),
        "e": (2000, 0),
        "e2": (2000, 14),
        "w2": (0, 14),
        "s": (1000, -500),
        "n": (1000, 500),
    }
    ring = [("w", "e", 100, 2000), ("e", "e2", 2, 14), ("e2", "w2", 100, 2000), ("w2", "w", 2, 14)]
    others = [("s", "n", 50, 1000, False, []), ("s", "w", 99, 1200, False, [])]
    return Town(nodes, [(*road, True, []) for road in ring] + others).engine(tmp_path, history_fixes=4)


def drive(engine, *fixes, **fields):
    for time, x, y in fixes:
        assert (
            engine.update("positions", {"id": "van", "time": START + time, "x": x, "y": y} | fields).applied
            == 1
        )
    return ask(engine, "position", vehicle="van")


def test_a_vehicle_stays_on_its_carriageway_and_off_the_bridge_above(engine):
    assert drive(engine, (0, 400, 1), (10, 600, -2), (20, 800, 10))["edge"] == ["w", "e"]
    assert drive(engine, (30, 1000.5, -6))["edge"] == ["w", "e"]


def test_a_heading_picks_the_carriageway_and_the_direction(engine):
    assert drive(engine, (0, 400, 5), heading_deg=270)["edge"] == ["e2", "w2"]
    assert drive(engine, (500, 1002, 300), heading_deg=180)["edge"] == ["n", "s"]


def test_an_accurate_fix_is_believed(engine):
    drive(engine, (0, 400, 1), (10, 600, -2))
    assert drive(engine, (20, 800, 13), accuracy_m=1)["edge"] == ["e2", "w2"]


def test_it_recovers_from_a_jump_and_from_a_wrong_start(engine):
    assert drive(engine, (0, 400, 1), (1, 1003, 400))["edge"][0] in "sn"
    assert drive(engine, (200, 1800, 3), (210, 1600, 6), (220, 1400, 6))["edge"] == ["e2", "w2"]


def test_a_vehicle_off_the_map_is_kept_and_reported(engine):
    fix = {"id": "van", "x": 9000, "y": 0}
    first, second = (engine.update("positions", fix | {"time": START + time}) for time in (0, 1))
    assert (first.applied, second.rejected) == (1, [])
    assert "7.00 km from the nearest road" in first.rejected[0]["error"]["message"]
    assert drive(engine).items() >= {"off_map": True, "place": {"x": 9000, "y": 0}}.items()
    assert ask(engine, "nearest", to={"node": "w"})["vehicles"] == []
    assert drive(engine, (2, 400, 1))["off_map"] is False


def test_late_fixes_join_a_bounded_history(engine):
    assert (
        drive(engine, *((time, 100 + 20 * time + time**2 / 10, 0) for time in (50, 30, 40, 20, 10, 0)))[
            "place"
        ]["x"]
        == 1350
    )
    replies = [ask(engine, "position", vehicle="van", time=START + time) for time in (19, 20, 35)]
    assert [reply.get("place", {}).get("x") for reply in replies] == [None, 540, 925]


def test_nearly_nine_in_ten_noisy_fixes_on_porto_land_on_the_true_link(built, monkeypatch):
    monkeypatch.setattr(common, "network_path", lambda _: built("porto.osm.pbf"))
    matched, snapped, _ = accuracy(Network(built("porto.osm.pbf")))
    assert matched >= 0.89 > snapped


def test_a_router_takes_a_trackers_match_as_it_is(engine, tmp_path):
    router = ServiceEngine(tmp_path / "net", clock=lambda: START)
    fixes = [
        {"id": "van", "time": START + 10 * i, "x": 400 + 200 * i, "y": y} for i, y in enumerate([1, -2, 10])
    ]
    gone = [{"id": "car", "node": "w"}, {"id": "car", "delete": True}, {"id": "bad"}]
    result, tracks = engine.track([fixes[0] | {"tags": ["free"]}, *gone, *fixes[1:]])
    assert (len(result.rejected), [one["id"] for one in tracks]) == (1, ["van", "car", "car", "van", "van"])
    router.apply_tracks([*tracks[1:3], tracks[-1]])
    assert (drive(router), router.status()["vehicles"]) == (drive(engine), 1)


@pytest.fixture(scope="module")
def drives(built):
    return true_drives(Network(built("porto.osm.pbf")), 16, seed=3)


@pytest.mark.parametrize(("receiver", "step_s"), [("good", 1), ("drifting", 1), ("jittery", 1), ("good", 15)])
def test_drives_with_stops_and_u_turns_stay_on_their_path(built, drives, monkeypatch, receiver, step_s):
    monkeypatch.setattr(common, "network_path", lambda _: built("porto.osm.pbf"))
    (stream, _), (hindsight, _) = shares_right("porto", drives, receiver, step_s)
    assert hindsight > stream > 0.96


def test_a_steady_bias_does_not_move_a_vehicle_to_a_faster_road_alongside(tmp_path):
    nodes = {"a": (0, 0), "b": (900, 0), "c": (0, 18), "d": (900, 18), "s": (0, -300)}
    roads = [("s", "a", 40, 300), ("a", "b", 120, 900), ("c", "d", 30, 900), ("b", "d", 3, 18)]
    engine = Town(nodes, [(*road, False, []) for road in roads]).engine(tmp_path)
    drive(engine, *((i, 0.5, 7 * i - 203) for i in range(30)))
    assert drive(engine, *((30 + i, 7 + 7 * i, 6) for i in range(100)))["edge"] == ["a", "b"]


def test_a_standing_vehicle_keeps_its_direction_until_it_turns_round(engine):
    drive(engine, *((i, 1001, 100 + 10 * i) for i in range(20)))
    for i in range(40):
        assert drive(engine, (20 + i, 1001, 290 - 0.4 * i))["edge"] == ["s", "n"]
    assert drive(engine, *((60 + i, 999, 270 - 8 * i) for i in range(6)))["edge"] == ["n", "s"]


def test_a_fix_beyond_the_end_of_a_road_keeps_the_direction(engine):
    assert drive(engine, (0, 1001, 300), (10, 1001, 400), (20, 1002, 506))["edge"] == ["s", "n"]


def test_a_vehicle_takes_a_branch_only_once_its_fixes_tell_which(tmp_path):
    nodes = {"a": (0, 0), "fork": (500, 0), "left": (900, 150), "right": (900, -150)}
    roads = [("a", "fork", 50, 500), ("fork", "left", 43, 427), ("fork", "right", 43, 427)]
    engine = Town(nodes, [(*road, False, []) for road in roads]).engine(tmp_path)
    drive(engine, (0, 215, 6), (10, 315, -7), (20, 415, 5))
    assert drive(engine, (30, 515, 0.5))["edge"] == ["a", "fork"]
    assert drive(engine, (33, 543, -15))["edge"] == ["fork", "right"]


def test_a_withdrawal_in_the_same_message_does_not_hide_that_a_vehicle_left_the_map(engine):
    fixes = [{"id": name, "x": 9000, "y": 0} for name in ("van", "car")]
    (notice,) = engine.update("positions", [*fixes, {"id": "car", "delete": True}]).rejected
    assert (notice["index"], notice["error"]["code"]) == (0, "off_map")
