"""What the tags of one way or node mean for a car."""

import math

import pytest

from streamroute.errors import MapError
from streamroute.network import Access, Passage, Vehicle
from streamroute.network.roadmap import CLOSED, STANDARD_KEYWORDS
from tests.maps.support import CAR, TRUCK, directions, ends, ids, kinds, node, reachable, read_osm, stops, way

BOTH, FORWARD, BACKWARD, NEITHER = {"1 2", "2 1"}, {"1 2"}, {"2 1"}, set()


@pytest.fixture
def road(tmp_path):
    """A map whose first road, if cars may use it, has these tags and runs from node 1 to node 2."""

    def read(tags, keywords=()):
        if "highway=" not in tags and "route=" not in tags:
            tags += " highway=residential"
        nodes = [node(1, 0, 0), node(2, 5, 0), node(8, 0, 9), node(9, 1, 9)]
        return read_osm(tmp_path, *nodes, way(1, [1, 2], tags), way(2, [8, 9]), keywords=keywords)

    return read


def most_allowed(kind, field):
    limit = kind.passage(0, Vehicle(**{field: 99})).limit
    return limit[1] if limit else math.inf


def speeds_kmh(roads):
    return [ms != CLOSED and roads.length_dm[0] * 360 / ms for ms in roads.duration_ms[0]]


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ("", BOTH),
        ("oneway=yes", FORWARD),
        ("oneway=-1", BACKWARD),
        ("junction=roundabout", FORWARD),
        ("junction=roundabout oneway=no", FORWARD),
        ("junction=roundabout oneway:motorcar=no", BOTH),
        ("junction=circular oneway=no", BOTH),
        ("junction=roundabout oneway=-1", BACKWARD),
        ("highway=motorway", FORWARD),
        ("highway=motorway oneway=no", BOTH),
        ("highway=motorway oneway=-1", BACKWARD),
        ("oneway=yes oneway:motor_vehicle=no", BOTH),
        ("oneway=yes oneway:bicycle=no", FORWARD),
        ("oneway=reversible", NEITHER),
        ("oneway=alternating", BOTH),
        ("motor_vehicle:backward=no", FORWARD),
        ("access=private", BOTH),
        ("highway=track access=private", NEITHER),
        ("access=emergency_vehicle", NEITHER),
        ("highway=pedestrian", NEITHER),
        ("highway=pedestrian access=yes", NEITHER),
        ("highway=pedestrian motor_vehicle=yes", BOTH),
        ("highway=pedestrian motor_vehicle=yes area=yes", NEITHER),
        ("access=no vehicle=yes", BOTH),
        ("access=yes vehicle=no", NEITHER),
        ("vehicle=no motor_vehicle=yes", BOTH),
        ("motor_vehicle=no motorcar=yes", BOTH),
        ("motor_vehicle=yes motorcar=no", NEITHER),
        ("access=no motorcar=unknown", NEITHER),
        ("motor_vehicle=agricultural;forestry", NEITHER),
        ("motor_vehicle=agricultural;~destination", BOTH),
        ("highway=footway", NEITHER),
        ("highway=construction", NEITHER),
        ("highway=track", NEITHER),
        ("highway=track motorcar=yes", BOTH),
        ("highway=service area=yes", NEITHER),
        ("highway=service service=emergency_access", NEITHER),
        ("maxwidth=1.2", NEITHER),
        ("width=1", NEITHER),
        ("width=0", BOTH),
        ("maxweight=1", NEITHER),
        ("maxweight=2", BOTH),
        ("maxheight:forward=1.5", BACKWARD),
        ("route=ferry foot=yes access=private", NEITHER),
        ("route=ferry", BOTH),
        ("route=ferry foot=yes", NEITHER),
        ("route=ferry foot=yes motorcar=yes", BOTH),
        ("route=ferry motor_vehicle=no", NEITHER),
        ("route=bus", NEITHER),
    ],
)
def test_directions_open_to_cars(road, tags, expected):
    assert directions(road(tags)) & BOTH == expected


@pytest.mark.parametrize(
    ("tags", "kmh"),
    [
        ("", 25),
        ("highway=primary", 65),
        ("maxspeed=50", 40),
        ("maxspeed=30~mph", 38.6),
        ("maxspeed=none", 112),
        ("maxspeed=walk", 5.6),
        ("maxspeed=signals", 25),
        ("maxspeed=CH:urban", 40),
        ("maxspeed=DE:zone30", 24),
        ("maxspeed=DE:zone:30", 24),
        ("maxspeed=50;80", 40),
        ("maxspeed=0", 25),
        ("maxspeed=-30", 25),
        ("maxspeed=nan", 25),
        ("maxspeed=5000", 112),
        ("highway=primary surface=gravel", 40),
        ("maxspeed=50 oneway=alternating", 20),
        ("maxspeed=50 maxspeed:hgv=30 width=3", 40),
        ("highway=service service=parking_aisle", 8),
        ("route=ferry duration=soon", 10),
    ],
)
def test_speed(road, tags, kmh):
    assert speeds_kmh(road(tags)) == pytest.approx([kmh, kmh], abs=0.1)


def test_each_direction_has_its_own_speed_limit(road):
    assert speeds_kmh(road("maxspeed=50 maxspeed:backward=100")) == pytest.approx([40, 80], abs=0.1)


@pytest.mark.parametrize("duration", ["90", "1:30", "01:30:00", "PT1H30M"])
def test_a_ferry_shares_its_duration_among_its_pieces(tmp_path, duration):
    ferry = way(1, [1, 2, 3], f"route=ferry duration={duration}")
    roads = read_osm(tmp_path, node(1, 0, 0), node(2, 10, 0), node(3, 100, 0), ferry)
    assert len(roads.tail) > 10
    assert roads.duration_ms.sum(axis=0) == pytest.approx([5_400_000] * 2, abs=20)
    assert roads.duration_ms[:, 0] / roads.length_dm == pytest.approx(5_400_000 / 111_319, rel=1e-3)


def test_a_clipped_ferry_does_not_take_the_whole_crossing_time(tmp_path):
    roads = read_osm(tmp_path, node(1, 0, 0), node(2, 5, 0), way(1, [1, 2, 3], "route=ferry duration=20:00"))
    assert speeds_kmh(roads) == pytest.approx([10, 10], abs=0.1)


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ("highway=motorway_link", "motorway link"),
        ("highway=road", "unclassified"),
        ("highway=trunk toll=yes tunnel=building_passage bridge=no", "trunk toll tunnel"),
        ("toll=yes toll:motorcar=no", "residential"),
        ("toll:hgv=yes", "residential"),
        ("bridge=viaduct junction=roundabout", "residential bridge roundabout"),
        ("surface=dirt ford=yes flood_prone=yes", "residential unpaved ford flood_prone"),
        ("highway=track motorcar=yes", "track unpaved"),
        ("highway=track motorcar=yes tracktype=grade1", "track"),
        ("access=destination", "residential destination"),
        ("access=permit", "residential private"),
        ("hgv=destination", "residential"),
        ("motor_vehicle:conditional=no~@~(Nov-Apr)", "residential seasonal"),
        ("route=ferry", "ferry"),
    ],
)
def test_keywords(road, tags, expected):
    assert kinds(road(tags))[0].passage(0, CAR).keywords == set(expected.split()) <= STANDARD_KEYWORDS


@pytest.mark.parametrize(
    ("rule", "added"),
    [
        ("lit", {"lit"}),
        ("sidewalk", set()),
        ("surface=sett", {"surface=sett"}),
        ("Cobbles@surface=cobblestone,sett", {"cobbles"}),
        ("smooth@surface=asphalt", set()),
        ("lez@zone:traffic=DE:urban", {"lez"}),
        ("high@name=High Street", {"high"}),
    ],
)
def test_keyword_rules(road, rule, added):
    roads = road("lit=yes sidewalk=no surface=sett zone:traffic=DE:urban name=High~Street", [rule])
    assert [kind.keywords - {"residential"} for kind in kinds(roads)] == [added, set()]
    assert any("match no road" in note for note in roads.notes) == (not added)


@pytest.mark.parametrize("rule", ["", "=yes", "name@", "@lit", "lit=", "k" * 65])
def test_a_malformed_keyword_rule_is_refused(road, rule):
    with pytest.raises(MapError, match="NAME@KEY=VALUE"):
        road("", [rule])


@pytest.mark.parametrize(
    ("tags", "height_m", "weight_t"),
    [
        ("maxheight=3.8 maxweight=7.5", 3.8, 7.5),
        ("maxheight=3,8~m maxweight=7,5t", 3.8, 7.5),
        ("maxheight=12'6\" maxweight=10~st", 3.81, 9.072),
        ("maxheight=13~ft maxweight=10,000~lbs", 3.962, 4.536),
        ("maxheight=4 maxheight:physical=3.9 maxweight=3500~kg", 3.9, 3.5),
        ("maxweight=40 maxweightrating:hgv=12", math.inf, 12),
        ("maxweight:conditional=7.5~@~wet", math.inf, 7.5),
        ("maxheight:hgv=3.5 maxweight=12 maxweight:conditional=20~@~destination", 3.5, 12),
        ("maxheight=default maxweight=none maxweight:signed=no maxweight:bus=5", math.inf, math.inf),
        ("maxheight=below_default maxweight=light", 3, 3.5),
        ("hgv=no", math.inf, 3.5),
        ("hgv=designated", math.inf, math.inf),
    ],
)
def test_vehicle_limits(road, tags, height_m, weight_t):
    kind = kinds(road(tags))[0]
    found = [most_allowed(kind, field) for field in ("height_m", "weight_t")]
    assert found == pytest.approx([height_m, weight_t], abs=1e-3)


@pytest.mark.parametrize(
    ("tags", "allowed"),
    [("", True), ("hazmat=designated", True), ("hazmat=no", False), ("hazmat:D=no", False)],
)
def test_hazmat(road, tags, allowed):
    assert kinds(road(tags))[0].passage(0, Vehicle(hazmat=True)).limit == (
        None if allowed else ("hazmat", None)
    )


@pytest.mark.parametrize(
    ("tags", "name"),
    [
        ("name=Rua~São~João,~100%=@ ref=N1", "Rua São João, 100%=@"),
        ("name=東京 ", "東京"),
        ("ref=A~1", "A 1"),
    ],
)
def test_name_or_else_ref(road, tags, name):
    roads = road(tags)
    assert [roads.names[number] for number in roads.road_name] == [name, ""]


def street_with(tmp_path, tags):
    """Two ways in a line, 1-2-3 and 3-4, with the tags on node 2."""
    nodes = [node(1, 0, 0), node(2, 1, 0, tags), node(3, 2, 0), node(4, 3, 0)]
    return read_osm(tmp_path, *nodes, way(1, [1, 2, 3]), way(2, [3, 4]))


@pytest.mark.parametrize(
    ("tags", "passes"),
    [
        ("barrier=bollard", False),
        ("barrier=bollard motorcar=yes", True),
        ("barrier=bollard bicycle=yes", False),
        ("barrier=gate", True),
        ("barrier=gate access=private", True),
        ("barrier=gate access=private locked=yes", False),
        ("barrier=bollard access=private", False),
        ("barrier=gate access=staff_only", False),
        ("maxweight=1", False),
        ("barrier=gate access=no motor_vehicle=yes", True),
        ("barrier=gate locked=yes", False),
        ("barrier=height_restrictor maxheight=1.5", False),
        ("barrier=cattle_grid", True),
        ("access=no", False),
        ("motorcar=no", False),
        ("access=no motor_vehicle=yes", True),
        ("access=customers", True),
        ("amenity=parking_entrance access=no", False),
        ("amenity=parking access=no", True),
        ("highway=crossing access=no", True),
    ],
)
def test_barriers(tmp_path, tags, passes):
    assert ("4" in reachable(street_with(tmp_path, tags), "1")) == passes


def test_both_sides_of_a_barrier_stay_reachable(tmp_path):
    roads = street_with(tmp_path, "barrier=bollard")
    assert reachable(roads, "1") == {"1", "2"}
    assert reachable(roads, "4") == {"4", "3", "2.1"}
    assert [roads.node_xy[ids(roads).index(id)].tolist() for id in ("2", "2.1")] == [[0.001, 0]] * 2


def test_a_barrier_where_two_ways_meet_parts_them(tmp_path):
    nodes = [node(1, 0, 0), node(2, 1, 0, "barrier=block"), node(3, 2, 0)]
    roads = read_osm(tmp_path, *nodes, way(1, [1, 2]), way(2, [2, 3]))
    assert directions(roads) == {"1 2", "2 1", "2.1 3", "3 2.1"}


@pytest.mark.parametrize(
    ("tags", "keyword"),
    [("barrier=toll_booth", "toll"), ("ford=yes", "ford"), ("mountain_pass=yes", "mountain_pass")],
)
def test_a_node_marks_only_the_road_that_it_is_on(tmp_path, tags, keyword):
    marked, other = kinds(street_with(tmp_path, tags))
    assert (marked.keywords, other.keywords) == ({keyword, "residential"}, {"residential"})


@pytest.mark.parametrize(
    ("tags", "field", "most"),
    [
        ("maxheight:lanes=none|3.2", "height_m", 3.2),
        ("maxheight:lanes=none|3.2 vehicle:lanes=yes|no", "height_m", math.inf),
        ("maxheight:lanes=3.8|3.2 access:lanes=|psv", "height_m", 3.8),
        ("maxheight:lanes=none|3.2 vehicle:lanes=yes|no hgv:lanes=|yes", "height_m", 3.2),
        ("maxheight:lanes=none|3.2 access:lanes=yes|no motor_vehicle:lanes=yes|yes", "height_m", 3.2),
        ("maxheight:lanes=none|3.2 vehicle:lanes=yes|no|no", "height_m", 3.2),
        ("maxheight:lanes=none|3.2 vehicle:lanes=no|no", "height_m", 3.2),
        ("maxheight:lanes=none|3.2 vehicle:lanes:backward=yes|no", "height_m", 3.2),
        ("maxweight:lanes:forward=12|7.5 motor_vehicle:lanes:forward=yes|no", "weight_t", 12),
        ("maxwidth:lanes=2.1|3", "width_m", 3),
        ("maxwidth:lanes=2.1|3 vehicle:lanes=yes|no", "width_m", 2.1),
    ],
)
def test_the_limit_of_a_bus_lane_does_not_count(road, tags, field, most):
    assert most_allowed(kinds(road(tags))[0], field) == most


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ("barrier=height_restrictor", {"limit": ("height_m", 2)}),
        ("barrier=height_restrictor maxheight=2.6", {"limit": ("height_m", 2.6)}),
        ("maxaxleload=5", {"limit": ("axle_load_t", 5)}),
        ("barrier=gate width=2.3", {"limit": ("width_m", 2.3)}),
        ("highway=traffic_signals hgv=no", {"limit": ("weight_t", 3.5)}),
        ("barrier=gate access=private", {"access": Access.PRIVATE, "keywords": {"residential", "private"}}),
        ("barrier=gate opening_hours=by~appointment", {"doubt": "opening_hours=by appointment"}),
    ],
)
def test_a_rule_on_a_node_holds_for_that_spot_alone(tmp_path, tags, expected):
    roads = street_with(tmp_path, tags)
    free = Passage(keywords={"residential"})
    spot = free._replace(**expected)
    for direction in 0, 1:
        assert [kind.passage(direction, TRUCK) for kind in kinds(roads)] == [free, spot, spot, free, free]
    assert roads.length_dm.tolist() == [1108, 5, 5, 1108, 1113]
    assert {id for id, joins in zip(ids(roads), roads.is_junction, strict=True) if joins} == {"1", "3", "4"}


def test_spots_may_coincide_and_lie_on_junctions_and_ends(tmp_path):
    nodes = [node(id, east, 0, "maxheight=3") for id, east in [(1, 0), (2, 1), (3, 1)]]
    roads = read_osm(tmp_path, *nodes, node(4, 2, 0), node(5, 1, 1), way(1, [1, 2, 3, 4]), way(2, [2, 5]))
    assert len(reachable(roads, "1")) == len(roads.node_id) == 11
    assert min(roads.length_dm.min(), roads.duration_ms.min()) > 0
    for road, kind in enumerate(kinds(roads)):
        assert kind.is_plain == {"1", "2", "3"}.isdisjoint(ends(roads, 2 * road))


def test_signals_control_the_junctions_near_them(tmp_path):
    nodes = [node(1, 0, 0), node(2, 0.8, 0, "highway=traffic_signals"), node(3, 0.9, 0), node(4, 1, 0)]
    roads = read_osm(tmp_path, *nodes, node(5, 1.2, 0), way(1, [1, 2, 3]), way(2, [3, 4]), way(3, [4, 5]))
    assert dict(zip(ids(roads), roads.has_signals, strict=True)) == {"1": 0, "3": 1, "4": 1, "5": 0}


@pytest.mark.parametrize(
    ("tags", "sign"),
    [
        (
            "name=Ring ref=A1 destination=Porto;Braga destination:ref=A3",
            ("Ring", "A1", ("A3: Porto, Braga", "")),
        ),
        ("destination:forward=Porto destination:backward=Braga", ("", "", ("Porto", "Braga"))),
        ("oneway=-1 destination=Porto", ("", "", ("", "Porto"))),
    ],
)
def test_signs(road, tags, sign):
    roads = road(tags)
    assert [roads.signs[number] for number in roads.road_sign] == [sign, ("", "", ("", ""))]


def test_traffic_signals_delay_both_directions_once(tmp_path):
    added = (
        street_with(tmp_path, "highway=traffic_signals").duration_ms - street_with(tmp_path, "").duration_ms
    )
    assert added.tolist() == [[2000, 2000], [0, 0]]


@pytest.mark.parametrize(
    "tags",
    [
        "N3=no",
        "N2:conditional=no~@~weight>7.5",
        "hgv_articulated=no",
        "hgv:forward=no",
        "access:hgv=no",
        "maxheight:hgv=3",
        "maxaxleload:forward=8",
        "maxweight:hgv:conditional=7.5~@~weight>7.5",
        "maxlength:hgv_articulated=12",
        "hazmat:water=no",
        "hazmat:B=no",
    ],
)
@pytest.mark.parametrize("place", ["way", "node", "crossing"])
def test_a_sign_stops_a_truck_also_where_it_is_the_only_tag(tmp_path, tags, place):
    of_node = {"way": "", "node": tags, "crossing": f"highway=crossing {tags}"}[place]
    nodes = [node(1, 0, 0), node(2, 1, 0, of_node), node(3, 2, 0)]
    roads = read_osm(tmp_path, *nodes, way(1, [1, 2, 3], f"highway=primary {tags * (place == 'way')}"))
    assert any(stops(kind.passage(0, TRUCK._replace(hazmat=True))) for kind in kinds(roads))
    assert not any(stops(kind.passage(0, CAR)) for kind in kinds(roads))
