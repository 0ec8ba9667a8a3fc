from itertools import pairwise

import pytest

from streamroute import Engine
from streamroute.index import Network
from streamroute.messages import TRACE_FIXES
from streamroute.network import Spot
from tests.core.oracle import START
from tests.core.worlds import Town, ask


@pytest.fixture
def engine(tmp_path):
    """A street with a side street, a ramp that leaves it slowly, and an island."""
    nodes = {"a": (0, 0), "b": (500, 0), "c": (1000, 0), "d": (1500, 0), "n": (500, 500), "r": (1500, 60)}
    nodes |= {"p": (0, 3000), "q": (900, 3000)}
    roads = [("a", "b", 50, 500), ("b", "c", 50, 500), ("c", "d", 50, 500), ("b", "n", 50, 500)]
    roads += [("c", "r", 50, 504), ("p", "q", 90, 900)]
    return Town(nodes, [(*road, False, []) for road in roads]).engine(tmp_path)


def match(engine, points, step_s=10, **fields):
    times = [{"time": START + step_s * i} if step_s else {} for i in range(len(points))]
    fixes = [{"x": x, "y": y} | time for (x, y), time in zip(points, times, strict=True)]
    return ask(engine, "match", fixes=fixes, **fields)


def edges(reply):
    return [fix and "".join(fix["edge"]) for fix in reply["fixes"]]


@pytest.mark.parametrize("step_s", [30, None])
def test_a_trace_is_the_route_through_its_fixes(engine, step_s):
    points = [(100, 3), (400, -4), (503, 200), (497, 450)]
    reply = match(engine, points, step_s, steps=True, nodes=True)
    first, *via, last = ({"x": x, "y": y} for x, y in points)
    (route,) = ask(engine, "route", **{"from": first}, via=via, to=last, steps=True, nodes=True)["routes"]
    (matched,) = reply["routes"]
    assert matched.pop("confidence") > 0.8
    assert matched == {field: route[field] for field in matched}
    assert edges(reply) == ["ab", "ab", "bn", "bn"]
    assert (reply["fixes"][0]["place"], reply["fixes"][0]["moved_m"]) == ({"x": 100, "y": 0}, 3)


def test_hindsight_tells_a_ramp_from_its_road(engine):
    assert edges(match(engine, [(950, 0), (1050, 1), (1150, 8), (1250, 30), (1350, 42)]))[1:] == ["cr"] * 4


def test_a_u_turn_in_mid_road_is_followed(engine):
    reply = match(engine, [(x, 2) for x in (400, 520, 640, 760, 650, 540, 430)], nodes=True)
    assert [(route["distance_m"], route["nodes"]) for route in reply["routes"]] == [(690, ["b", "b"])]
    assert edges(reply)[-3:] == ["cb", "cb", "ba"]


def test_a_standing_vehicle_that_drifts_drives_no_further(engine):
    xs = [*range(100, 300, 10), *[300, 303, 306, 302, 297, 293, 290, 294] * 5, *range(300, 401, 10)]
    reply = match(engine, [(x, 2) for x in xs], 1, steps=True)
    assert (set(edges(reply)), reply["routes"][0]["distance_m"]) == ({"ab"}, 300)
    assert all(a["place"]["x"] <= b["place"]["x"] for a, b in pairwise(reply["fixes"]))
    assert reply["routes"][0]["steps"][-1]["leg"] == len(xs) - 2


def test_stray_fixes_are_left_out_and_a_jump_splits_the_trace(engine):
    reply = match(engine, [(100, 1), (200, 1), (9000, 0), (400, 3001), (450, 1), (550, 1)])
    assert edges(reply) == ["ab", "ab", None, None, "ab", "bc"]
    assert [route["distance_m"] for route in reply["routes"]] == [450]
    reply = match(engine, [(100, 1), (200, 1), (400, 3001), (300, 3001)])
    assert [fix["route"] for fix in reply["fixes"]] == [0, 0, 1, 1]
    assert "2 parts" in reply["warnings"][0]
    assert match(engine, [(9000, 0), (9100, 0)]).items() >= {"fixes": [None, None], "routes": []}.items()


def test_fixes_far_from_their_road_lower_the_confidence(engine):
    near, far = (match(engine, [(100, y), (200, y), (300, y)])["routes"][0] for y in (2, 45))
    assert far["confidence"] < 0.2 < 0.7 < near["confidence"]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"fixes": [{"x": 1, "y": 1, "time": START + 1}, {"x": 2, "y": 1, "time": START}]}, "fixes[1].time"),
        ({"fixes": [{"x": 1, "y": 1}, {"lat": 1, "lon": 1}]}, "fixes[1]: this network takes x and y"),
        ({"fixes": [{"x": 1, "y": 1}, {"x": 1}]}, "fixes[1]"),
        ({"fixes": [{"x": 1, "y": 1}] * (TRACE_FIXES + 1)}, "fixes"),
        ({"fixes": [{"x": 1, "y": 1}] * 500, "timeout_s": 1e-6}, "time ran out"),
    ],
)
def test_a_trace_that_cannot_be_matched_gets_its_reason(engine, fields, words):
    assert words in ask(engine, "match", **fields)["error"]["message"]


def test_banned_turns_are_followed(built):
    network = Network(built("porto.osm.pbf"))
    engine = Engine(built("porto.osm.pbf"), clock=lambda: START)
    roads, graph = network.roads, network.forward
    first, by_tail = network.links_by_tail
    is_long = (roads.link_duration >= 0) & (roads.length.repeat(2) > 500)
    banned = []
    for link in is_long.nonzero()[0].tolist():
        node, vertex = roads.link_tail[link ^ 1], network.copies.link_vertex[link]
        allowed = {link ^ 1, *graph.link[graph.first_out[vertex] : graph.first_out[vertex + 1]].tolist()}
        onward = by_tail[first[node] : first[node + 1]].tolist()
        banned += [(link, other) for other in onward if is_long[other] and other not in allowed]
    assert len(banned) >= 10
    for turn in banned[:10]:
        spots = [Spot(-1, link >> 1, abs((link & 1) - along)) for link in turn for along in (0.2, 0.8)]
        fixes = [network.place(spot) | {"accuracy_m": 2} for spot in spots]
        (route,) = ask(engine, "match", fixes=fixes, nodes=True, steps=True)["routes"]
        assert route["nodes"] == network.node_ids([roads.link_tail[turn[1]]])
