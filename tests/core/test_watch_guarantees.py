"""One case for each way in which a subscriber could be left with a wrong answer."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import orjson
import pytest

from streamroute import Engine
from streamroute.engine.watches import route_judge, route_watch, watches
from streamroute.routing.result import SearchResult, Verdict
from tests.core.oracle import START
from tests.core.test_route_properties import WIND, storm_on
from tests.core.test_watches import Desk
from tests.core.test_zones_and_closures import box
from tests.core.worlds import Town, ask

FROM_VAN = {"from": {"vehicle": "van"}}
WITHDRAWAL = {"id": "van", "delete": True}


def closure(ends, **times):
    return {"id": ends, "closed": True, "edges": [list(ends)], **times}


@pytest.fixture
def desk(tmp_path):
    desk = Desk(tmp_path)
    desk.after()
    return desk


@pytest.fixture
def lane(tmp_path):
    """The route is s-a-b-t. A lane s-p-q-b runs 30 m beside it, and the van is on that."""
    desk = Desk(tmp_path)
    nodes = {"s": (0, 0), "a": (200, 0), "b": (400, 0), "t": (2000, 0), "p": (0, 30), "q": (400, 30)}
    seconds = {"sa": 20, "ab": 20, "bt": 160, "sp": 5, "pq": 40, "qb": 5}
    roads = [(*ends, time, 10 * time, False, []) for ends, time in seconds.items()]
    desk.engine = Town(nodes, roads).engine(tmp_path / "lane", clock=lambda: desk.now)
    desk.engine.update("weather", storm_on(nodes, [5] * 6, 600))
    desk.engine.update("positions", {"id": "van", "node": "s"})
    desk.after()
    desk.watch(wait=True, **FROM_VAN)
    return desk


def restart(desk, record=None):
    record = record or orjson.loads(orjson.dumps(desk.engine._watches.take_records()["w"]))
    desk.engine = Engine(desk.path, clock=lambda: desk.now)
    desk.engine._watches.restore(record)


def test_a_vehicle_beside_its_route_hears_of_a_closure_that_its_own_way_avoids(lane):
    assert lane.drive(20, 150, 30) == []
    assert lane.after(0, "roads", closure("ab")) == [("blocked", "roads")]
    assert lane.last[0]["was_blocked_by"][0]["id"] == "ab"


def test_a_vehicle_beside_its_route_hears_of_a_closure_that_time_brings(lane):
    lane.engine.update("roads", closure("ab", start=START + 52))
    assert lane.after(5, "positions", {"id": "van", "node": "p"}) == []
    assert lane.after(8) == [("blocked", "time")]


def test_a_closure_that_a_vehicle_has_gone_round_is_a_deviation(lane):
    assert lane.drive(30, 300, 30) == []
    assert lane.after(0, "roads", closure("sa")) == [("deviation", "roads")]


def test_a_short_wait_that_clears_the_same_roads_is_sent(lane):
    lane.drive(20, 150, 30)
    assert lane.after(0, "roads", closure("bt", end=START + 70)) == [("blocked", "roads")]
    assert lane.last[0]["routes"][0]["waits"]


def test_the_road_behind_a_vehicle_at_a_junction_may_close(desk):
    desk.watch(**FROM_VAN)
    assert desk.after(100, "positions", {"id": "van", "node": "a"}) == []
    assert desk.after(0, "roads", closure("sa")) == []


def test_a_detour_is_blocked_at_once_between_two_searches(desk):
    desk.engine.update("roads", [closure("sa"), closure("bt", start=START + 402)])
    assert desk.watch()["routes"][0]["duration_s"] == 400
    assert [desk.after(1), desk.after(2)] == [[], [("blocked", "time")]]


def test_a_route_is_guarded_while_its_vehicle_is_silent(desk):
    desk.watch(via=[{"x": 500, "y": 0}], **FROM_VAN)
    desk.drive(60, 600)
    assert desk.after(0, "positions", WITHDRAWAL) == [("vehicle_expired", "expired")]
    assert desk.after(0, "roads", {"id": 1, "closed": True, "geometry": box(100, -5, 200, 5)}) == []
    assert desk.after(0, "roads", closure("at", end=START + 200)) == [("blocked", "roads")]
    assert (desk.last[0]["status"], desk.last[0]["was_blocked_by"][0]["id"]) == ("error", "at")
    assert desk.drive(200, 900) == [("available", "positions")]
    assert desk.last[0]["routes"][0]["duration_s"] == 110


def test_a_restored_route_is_guarded_before_its_forecast_has_come(desk):
    desk.watch()
    restart(desk)
    assert desk.after(1) == [("error", "time")]
    assert desk.after(1, "roads", closure("at")) == [("blocked", "roads")]
    assert desk.after(1, "weather", storm_on("sabt", [5] * 6, 600)) == [("available", "weather")]


def test_a_renewal_does_not_send_a_vehicle_back_to_a_via(desk):
    trip = {"via": [{"x": 500, "y": 0}], **FROM_VAN}
    desk.watch(**trip)
    desk.drive(90, 900)
    assert desk.watch(**trip)["routes"][0]["duration_s"] == 110
    assert desk.watch(**trip | {"via": [{"x": 400, "y": 0}]})["routes"][0]["duration_s"] == 210


def test_a_search_that_runs_out_of_time_still_says_blocked_and_is_tried_again(desk, monkeypatch):
    desk.watch()
    with monkeypatch.context() as patch:
        for search in "plan", "plan_or_turn_round":
            patch.setattr(route_judge, search, lambda *_: SearchResult(Verdict.UNDECIDED))
        assert desk.after(0, "roads", closure("at")) == [("blocked", "roads")]
        assert (desk.last[0]["error"]["code"], desk.after(5)) == ("timeout", [])
    assert desk.after(5) == [("available", "time")]


def test_a_route_that_was_found_but_not_sent_does_not_count_as_held(desk, monkeypatch):
    desk.watch()
    with monkeypatch.context() as patch:
        patch.setattr(route_watch.RouteWatch, "_look_ahead", None)
        assert desk.after(0, "roads", closure("at")) == [("error", "roads"), ("blocked", "roads")]
    assert desk.after(5) == [("available", "time")]


@pytest.mark.parametrize("is_filed_in_the_round", [False, True])
def test_an_update_that_lands_while_a_watch_starts_is_not_lost(desk, monkeypatch, is_filed_in_the_round):
    """A round begins, the first watch looks, a road closes, and the round takes that change."""
    take_changes, look = watches.take_changes, route_watch.RouteWatch.look
    has_looked, may_go_on, replies = Event(), Event(), []

    def look_and_pause(watch, request):
        answer = look(watch, request)
        has_looked.set()
        may_go_on.wait(600)
        return answer

    def take_changes_late(request):
        replies.append(pool.submit(desk.watch))
        has_looked.wait(600)
        desk.engine.update("roads", closure("at"))
        changes = take_changes(request)
        if is_filed_in_the_round:
            may_go_on.set()
            replies[0].result()
        return changes

    with ThreadPoolExecutor(1) as pool, monkeypatch.context() as patch:
        patch.setattr(route_watch.RouteWatch, "look", look_and_pause)
        patch.setattr(watches, "take_changes", take_changes_late)
        try:
            heard = desk.after()
        finally:
            may_go_on.set()
    assert replies[0].result()["routes"][0]["duration_s"] == 200
    assert [event for event, _ in heard + desk.after()] == ["blocked"]


def test_an_id_that_starts_again_before_its_end_was_sent_goes_on_with_the_numbering(desk):
    desk.watch()
    ask(desk.engine, "unwatch", watch="w")
    assert desk.watch()["sequence"] == 1
    desk.after(0, "roads", closure("at"))
    assert [(event["event"], event["sequence"]) for event in desk.last] == [("ended", 1), ("blocked", 2)]


@pytest.fixture
def convoy(desk):
    desk.engine.update("positions", [{"id": name, "node": "s"} for name in ("car", "bus")])
    assert len(desk.watch("within", to={"vehicle": "van"}, max_distance_m=500)["vehicles"]) == 3
    return desk


def told(desk):
    return [(event["event"], event.get("vehicle")) for event in desk.last]


def test_a_fence_keeps_its_members_through_an_error(convoy):
    convoy.after(1, "positions", WITHDRAWAL)
    assert told(convoy) == [("vehicle_expired", None), ("leave", "van")]
    convoy.after(1, "positions", {"id": "car", "node": "t"})
    convoy.after(1, "positions", {"id": "van", "node": "s"})
    assert told(convoy) == [("enter", "van"), ("leave", "car")]


def test_a_fence_that_was_stored_without_its_members_sends_them_all(convoy):
    record = convoy.engine._watches.take_records()["w"]
    restart(convoy, record | {"reported": {"error": "unknown_vehicle"}})
    convoy.after(1, "positions", {"id": "van", "node": "s"})
    assert told(convoy) == [("enter", "van"), ("changed", None)]
    assert [row["id"] for row in convoy.last[1]["vehicles"]] == ["van"]


def test_a_fence_far_from_every_road_sees_a_vehicle_enter(desk):
    desk.watch("in_region", geometry=box(900, -2100, 1100, -1900))
    desk.after()
    desk.engine.update("positions", {"id": "boat", "x": 1000, "y": -2000})
    assert desk.after() == [("enter", "positions")]


@pytest.mark.parametrize(
    "query",
    [
        {"kind": "within", "to": {"node": "t"}, "max_duration_s": 250},
        {"kind": "within", "to": {"node": "t"}, "max_distance_m": 2500},
        {"kind": "matrix", "sources": [{"node": "s"}], "targets": [{"node": "t"}]},
    ],
)
def test_a_fleet_watch_looks_again_for_a_closure_and_while_that_starts_or_ends(desk, query):
    def looks_after(*step):
        before = desk.engine._watches.looks
        desk.after(*step)
        return desk.engine._watches.looks - before

    desk.watch(**query)
    assert looks_after(1) == 0
    assert looks_after(1, "roads", closure("at", start=START + 400, end=START + 500)) == 1
    assert [looks_after(seconds) for seconds in (250, 148, 100, 50)] == [1, 1, 1, 0]


def test_a_fence_sees_a_vehicle_that_stands_beside_a_road(tmp_path):
    nodes = {f"n{i}": (100 * i, 0) for i in range(40)}
    roads = [(f"n{i}", f"n{i + 1}", 10, 100, False, []) for i in range(39)]
    engine = Town(nodes, roads).engine(tmp_path)
    ask(engine, "watch", query={"type": "in_region", "geometry": box(3000, 200, 3100, 300)})
    engine.update("positions", {"id": "far", "x": 50, "y": 0})
    assert (engine.events(), engine._watches.looks) == ([], 0)
    engine.update("positions", {"id": "near", "x": 3050, "y": 240})
    assert [(event["event"], event["vehicle"]) for event in engine.events()] == [("enter", "near")]


@pytest.mark.parametrize(
    ("kind", "update", "nodes", "waits"),
    [
        ("roads", closure("at"), "sbt", 0),
        ("weather", storm_on("a", [30], 600), "sbt", 0),
        ("weather", storm_on("a", [30], 600) | {"start": START + 60}, "sbt", 0),
        ("roads", closure("at", end=START + 120), "sat", 1),
    ],
)
def test_a_chaser_hears_of_an_obstacle_on_its_way_however_little_time_it_costs(
    desk, kind, update, nodes, waits
):
    desk.engine.update("positions", {"id": "car", "node": "t"})
    chase = {"chaser": "van", "target": "car", "weather": WIND, "wait": True, "nodes": True}
    assert desk.watch("intercept", {"threshold_s": 900}, **chase)["routes"][0]["nodes"] == list("sat")
    assert desk.after(1, kind, update) == [("changed", kind)]
    (route,) = desk.last[0]["routes"]
    assert (route["nodes"], len(route["waits"])) == (list(nodes), waits)
    assert desk.after(1) == []
