r"""Turn restrictions, on two crossings. Ways are named for their nodes, so that way 12 joins 1 and 2.

    4   7
    |   |
1 - 2 - 3 - 6
    |
    5
"""

import pytest

from streamroute.network import Vehicle, closed_times
from tests.maps.support import CAR, TRUCK, VAN, forbidden, node, read_osm, restriction, turns, way

NODES = [
    node(1, 0, 0),
    node(2, 1, 0),
    node(3, 2, 0),
    node(4, 1, 1),
    node(5, 1, -1),
    node(6, 3, 0),
    node(7, 2, 1),
]
WAYS = [way(id, str(id)) for id in (12, 23, 24, 25, 36, 37)]
LEFT = "from:w12 via:n2 to:w24"


@pytest.mark.parametrize(
    ("members", "tags", "expected"),
    [
        (LEFT, "restriction=no_left_turn", {"1 2 4"}),
        (LEFT, "restriction=only_left_turn", {"1 2 1", "1 2 3", "1 2 5"}),
        ("from:w12 via:n2 to:w12", "restriction=no_u_turn", {"1 2 1"}),
        ("from:w12 from:w25 via:n2 to:w24", "restriction=no_entry", {"1 2 4", "5 2 4"}),
        ("from:w12 via:n2 to:w24 to:w25", "restriction=no_exit", {"1 2 4", "1 2 5"}),
        ("from:w12 via:w23 to:w37", "restriction=no_left_turn", {"1 2 3 7"}),
        ("from:w37 via:w23 to:w24", "restriction=no_u_turn", {"7 3 2 4"}),
        (
            "from:w12 via:w23 to:w37",
            "restriction=only_left_turn",
            {"1 2 1", "1 2 4", "1 2 5", "1 2 3 2", "1 2 3 6"},
        ),
        (LEFT, "restriction=no_left_turn except=bicycle;psv", {"1 2 4"}),
        (LEFT, "restriction=no_left_turn except=psv;~motorcar", set()),
        (LEFT, "restriction:motorcar=no_left_turn", {"1 2 4"}),
        (LEFT, "restriction=only_left_turn restriction:motorcar=no_left_turn", {"1 2 4"}),
        (LEFT, "restriction:hgv=no_left_turn", set()),
        (LEFT, "type=restriction:hgv restriction=no_left_turn", set()),
        (LEFT, "restriction=no_left_turn_on_red", set()),
    ],
)
def test_forbidden_sequences(tmp_path, members, tags, expected):
    roads = read_osm(tmp_path, *NODES, *WAYS, restriction(1, members, tags))
    assert forbidden(roads) == expected
    assert not roads.notes


@pytest.mark.parametrize(
    "members",
    ["from:w12 via:n2 to:w99", "from:w12 via:n3 to:w37", "from:w12 to:w24", "from:w12 via:w36 to:w37"],
)
def test_a_broken_restriction_is_counted_and_forbids_nothing(tmp_path, members):
    roads = read_osm(tmp_path, *NODES, *WAYS, restriction(1, members, "restriction=only_left_turn"))
    assert not roads.turn_restrictions
    assert ["skipped" in note for note in roads.notes] == [True]


@pytest.mark.parametrize(
    ("tags", "stopped"),
    [
        ("restriction:hgv=no_left_turn", "truck heavy"),
        ("type=restriction:hgv restriction=no_left_turn", "truck heavy"),
        ("type=restriction:bus restriction=no_left_turn", ""),
        ("restriction:goods=no_left_turn", "van truck heavy"),
        ("restriction=no_left_turn except=hgv", "car van"),
        ("restriction=no_left_turn except=motorcar", "truck heavy"),
        ("restriction=no_left_turn except=destination", "car van truck heavy"),
        ("restriction=no_left_turn restriction:conditional=none~@~delivery", "car van truck heavy"),
        ("restriction:conditional=no_left_turn~@~(length>12)", "truck"),
        ("restriction=no_left_turn hour_on=dawnish hour_off=9", "car van truck heavy"),
    ],
)
def test_whom_a_restriction_stops(tmp_path, tags, stopped):
    roads = read_osm(tmp_path, *NODES, *WAYS, restriction(1, LEFT, tags))
    vehicles = {"car": CAR, "van": VAN, "truck": TRUCK, "heavy": Vehicle(weight_t=8)}
    assert [name for name, vehicle in vehicles.items() if forbidden(roads, vehicle)] == stopped.split()


@pytest.mark.parametrize(
    "tags",
    [
        "restriction:conditional=no_left_turn~@~(Mo-Fr~07:00-09:00)",
        "restriction=no_left_turn day_on=Monday day_off=Friday hour_on=7 hour_off=09:00",
        "restriction=no_left_turn restriction:conditional=none~@~(00:00-07:00,09:00-24:00;~Sa-Su)",
    ],
)
def test_a_timed_restriction(tmp_path, tags):
    roads = read_osm(tmp_path, *NODES, *WAYS, restriction(1, LEFT, tags))
    [(nodes, passage)] = turns(roads).items()
    hour = 3_600_000
    # 1970 began on a Thursday.
    closed = closed_times(passage.schedule, "UTC", 0, 96 * hour)
    assert closed == [(7 * hour, 9 * hour - 1), (31 * hour, 33 * hour - 1)]
    assert (nodes, forbidden(roads), roads.notes) == ("1 2 4", set(), {})


def test_an_unreadable_condition_is_counted_and_warned_of(tmp_path):
    tags = "restriction:conditional=no_left_turn~@~(market~days)"
    roads = read_osm(tmp_path, *NODES, *WAYS, restriction(1, LEFT, tags))
    assert "market days" in turns(roads)["1 2 4"].doubt
    assert roads.notes == {"conditions that cannot be read or known": 1}


def test_an_only_for_lorries_frees_no_car_from_its_own(tmp_path):
    left = restriction(1, LEFT, "restriction:hgv=only_left_turn")
    straight = restriction(2, "from:w12 via:n2 to:w23", "restriction=only_straight_on except=hgv")
    roads = read_osm(tmp_path, *NODES, *WAYS, left, straight)
    assert forbidden(roads, CAR) == {"1 2 1", "1 2 4", "1 2 5"}
    assert forbidden(roads, TRUCK) == {"1 2 1", "1 2 3", "1 2 5"}


def test_a_restriction_holds_via_a_node_with_a_limit(tmp_path):
    nodes = [NODES[0], node(2, 1, 0, "maxheight=3"), *NODES[2:]]
    at_node = restriction(1, LEFT, "restriction=no_left_turn")
    by_way = restriction(2, "from:w12 via:w23 to:w37", "restriction=no_left_turn")
    roads = read_osm(tmp_path, *nodes, *WAYS, at_node, by_way)
    assert forbidden(roads) == {"n2.1 2 n2.3", "n2.1 2 n2.2 3 7"}


def test_a_via_way_is_not_taken_for_the_node_with_its_id(tmp_path):
    ways = [way(12, "12"), way(2, "23"), way(37, "37"), way(24, "24")]
    by_way = restriction(1, "from:w12 via:w2 to:w37", "restriction=no_left_turn")
    assert forbidden(read_osm(tmp_path, *NODES, *ways, by_way)) == {"1 2 3 7"}


def test_via_ways_may_be_listed_in_any_order_and_drawn_either_way(tmp_path):
    ways = [way(42, "42"), way(32, "32"), way(37, "37"), way(76, "76")]
    rule = restriction(1, "from:w42 via:w37 via:w32 to:w76", "restriction=no_right_turn")
    assert forbidden(read_osm(tmp_path, *NODES, *ways, rule)) == {"4 2 3 7 6"}


def test_a_via_way_that_is_divided_is_followed_to_its_end(tmp_path):
    nodes = [node(1, 0, 0), node(2, 1, 0), node(3, 15, 0), node(7, 15, 1)]
    rule = restriction(1, "from:w12 via:w23 to:w37", "restriction=no_left_turn")
    roads = read_osm(tmp_path, *nodes, way(12, "12"), way(23, "23"), way(37, "37"), rule)
    assert forbidden(roads) == {"1 2 w23.1 3 7"}


@pytest.mark.parametrize(("turn", "expected"), [("left", "1 2 4"), ("right", "3 2 4")])
def test_the_named_turn_picks_the_approach_of_an_unsplit_way(tmp_path, turn, expected):
    rule = restriction(1, "from:w13 via:n2 to:w24", f"restriction=no_{turn}_turn")
    assert forbidden(read_osm(tmp_path, *NODES, way(13, "123"), way(24, "24"), rule)) == {expected}


def test_two_only_restrictions_on_one_approach_leave_both_exits(tmp_path):
    left = restriction(1, LEFT, "restriction=only_left_turn")
    straight = restriction(2, "from:w12 via:n2 to:w23", "restriction=only_straight_on")
    assert forbidden(read_osm(tmp_path, *NODES, *WAYS, left, straight)) == {"1 2 1", "1 2 5"}


def test_only_against_a_one_way_does_not_make_a_dead_end(tmp_path):
    ways = [way(12, "12"), way(23, "23"), way(24, "42", "highway=motorway")]
    roads = read_osm(tmp_path, *NODES, *ways, restriction(1, LEFT, "restriction=only_left_turn"))
    assert not roads.turn_restrictions
