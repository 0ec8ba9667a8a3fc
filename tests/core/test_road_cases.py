"""Small maps that each once gave a wrong answer. A case's `right.md` says what is right."""

import json

import pytest

from streamroute import Engine, MapError, build_network
from tests.core.test_steps import check_sums
from tests.samples import sample
from tests.times import seconds

NOW = seconds("2026-12-23T10:00:00Z")
ROUND = 2002
DISTANCES_M = {
    "access-unknown-word": [ROUND],
    "avoid-snaps-to-avoided": [501],
    "destination-street": [ROUND, 401],
    "hairpin-at-merge": [1976],
    "hgv-delivery": [401, ROUND, 401],
    "hgv-turn-restriction": [1755],
    "lorry-by-condition": [ROUND],
    "lorry-speed": [50148],
    "matrix-moves-silently": [3831],
    "maxaxleload": [ROUND],
    "maxweight-1t": [ROUND],
    "maxweight-forward": [ROUND, 802],
    "maxwidth": [ROUND, ROUND],
    "node-maxheight": [2303, 301, 301],
    "pedestrian-cars-allowed": [1404, 702],
    "ramp-hop": [2006],
    "snap-far-silent": [1401],
    "snap-motorway": [2006],
    "snap-tunnel": [2006, 2006],
    "timed-closure": [ROUND],
    "timed-turn-restriction": [1755],
    "toll-hgv": [ROUND],
    "u-turn-at-way-split": [1153],
    "via-way-double-u-turn": [3029, 3029],
    "width-1m": [ROUND],
    "winter-closure": [ROUND, ROUND],
}
"""Of each case's route queries, in order."""
REFUSED = ["meridian-long", "meridian-span", "meridian-split"]
WITHOUT_ROUTES = ["fence-yard-beside-road", "nearest-heading-away"]


@pytest.fixture
def replies(tmp_path):
    def answer(name, **route_fields):
        case = sample(f"faults/roads/{name}")
        build_network(case / "map.osm", tmp_path / "net")
        engine = Engine(tmp_path / "net", clock=lambda: NOW, timeout_s=60)
        for path in case.glob("positions.jsonl"):
            for position in path.read_text().splitlines():
                assert engine.update("positions", position).applied == 1
        queries = map(json.loads, (case / "queries.jsonl").read_text().splitlines())
        found = [
            engine.query(query | route_fields if query["type"] == "route" else query) for query in queries
        ]
        assert {reply["status"] for reply in found} == {"ok"}
        return found

    return answer


def routes(replies):
    return [reply["routes"][0] for reply in replies if "routes" in reply]


def vehicles(reply):
    return [vehicle["id"] for vehicle in reply["vehicles"]]


def test_no_case_is_left_out():
    names = {path.parent.name for path in sample("faults/roads").glob("*/map.osm")}
    assert names == {*DISTANCES_M, *REFUSED, *WITHOUT_ROUTES}


@pytest.mark.parametrize("name", DISTANCES_M)
def test_routes_have_the_right_length_and_steps_that_add_up(replies, name):
    plain = routes(replies(name))
    assert [route["distance_m"] for route in plain] == pytest.approx(DISTANCES_M[name], abs=1)
    for route, with_steps in zip(plain, routes(replies(name, steps=True)), strict=True):
        assert (with_steps["streets"], with_steps["arrive"]) == (route["streets"], route["arrive"])
        check_sums(with_steps)
        assert "uturn" not in [step["modifier"] for step in with_steps["steps"]]


@pytest.mark.parametrize(
    ("name", "streets"),
    [
        ("avoid-snaps-to-avoided", "abc"),
        ("ramp-hop", "abcd"),
        ("snap-motorway", "agef"),
        ("snap-tunnel", "agef"),
        ("u-turn-at-way-split", "ab bc cd dhg bg"),
        ("via-way-double-u-turn", "ab bc cd de ef"),
    ],
)
def test_routes_take_the_right_streets(replies, name, streets):
    assert {" ".join(route["streets"]) for route in routes(replies(name))} == {streets}


@pytest.mark.parametrize("name", REFUSED)
def test_a_map_over_the_180th_meridian_is_refused(replies, name):
    with pytest.raises(MapError, match="180th meridian"):
        replies(name)


def test_a_truck_turns_at_the_roundabout_and_not_at_the_merge(replies):
    (route,) = routes(replies("hairpin-at-merge", steps=True))
    assert "roundabout" in [step["type"] for step in route["steps"]]


def test_a_truck_keeps_its_own_speed_limit(replies):
    assert routes(replies("lorry-speed"))[0]["duration_s"] >= 2256


def test_the_end_of_a_private_drive_is_reached_with_a_warning(replies):
    (reply,) = replies("snap-far-silent")
    assert reply["routes"][0]["snapped"][1]["moved_m"] < 1
    assert "private road" in reply["warnings"][0]


def test_the_matrix_keeps_a_via_way_restriction(replies):
    assert replies("via-way-double-u-turn")[2]["distances_m"] == [[pytest.approx(3029, abs=1)]]


def test_a_van_in_a_yard_is_not_on_the_road_beside_it(replies):
    yard, road, position = replies("fence-yard-beside-road")
    assert (vehicles(yard), vehicles(road)) == (["v"], [])
    assert position["place"] == pytest.approx({"lat": 48.0011691, "lon": 11.0134401}, abs=3e-5)


def test_every_query_reaches_a_place_by_a_one_way_dead_end(replies):
    route, matrix, nearest, within = replies("matrix-moves-silently")
    durations = [
        route["routes"][0]["duration_s"],
        matrix["durations_s"][0][0],
        nearest["vehicles"][0]["duration_s"],
    ]
    assert durations == pytest.approx([394] * 3, abs=1)
    assert vehicles(within) == []


def test_a_vehicle_that_heads_away_is_not_the_nearest(replies):
    (reply,) = replies("nearest-heading-away")
    assert vehicles(reply) == ["coming", "away"]
    assert reply["vehicles"][0]["duration_s"] == pytest.approx(12.7, abs=0.1)
