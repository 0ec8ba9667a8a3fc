"""Each type's speeds, a user's own, and the map's time zone and driving side."""

import json

import pytest

from streamroute.errors import MapError
from tests.maps.support import arcs, node, read, read_osm, way, write


def speeds_kmh(roads, road=0, direction=0):
    """Of a car, a van and a truck."""
    columns = roads.duration_ms, roads.durations_by_type["van"], roads.durations_by_type["truck"]
    return pytest.approx([roads.length_dm[road] * 360 / ms[road, direction] for ms in columns], abs=0.1)


def street(folder, tags, lon=0, lat=0, **options):
    nodes = node(1, lon * 1000, lat * 1000), node(2, lon * 1000 + 5, lat * 1000)
    return read_osm(folder, *nodes, way(1, [1, 2], tags), **options)


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ("", [65, 65, 55]),
        ("maxspeed=none", [112, 104, 80]),
        ("maxspeed=100 maxspeed:hgv=60", [80, 80, 57]),
        ("maxspeed=100 maxspeed:goods=80", [80, 76, 76]),
        ("maxspeed=100 maxspeed:hgv=60 maxspeed:hgv:forward=40", [80, 80, 38]),
        ("maxspeed=100 maxspeed:hgv:backward=40", [80, 80, 80]),
        ("maxspeed=100 maxspeed:conditional=60~@~(weight>7.5)", [80, 80, 57]),
        ("width=3", [65, 50, 25]),
        ("width=3 oneway=yes", [65, 65, 55]),
    ],
)
def test_each_type_has_its_own_speed(tmp_path, tags, expected):
    assert speeds_kmh(street(tmp_path, f"highway=primary {tags}")) == expected


@pytest.mark.parametrize(
    "text",
    [
        "all.highway.primary = 50\n[truck]\ntop_speed = 30",
        json.dumps({"all": {"highway": {"primary": 50}}, "truck": {"top_speed": 30}}),
    ],
)
def test_a_file_changes_the_speeds_that_it_names(tmp_path, text):
    [path] = write(tmp_path, {"speeds": text})
    assert speeds_kmh(street(tmp_path, "highway=primary", speeds=path)) == [50, 50, 30]
    assert speeds_kmh(street(tmp_path, "highway=residential", speeds=path)) == [25, 25, 20]
    assert speeds_kmh(street(tmp_path, "highway=primary")) == [65, 65, 55]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speeds": {"lorry": {}}}, "'lorry', which is none of all, car, van, truck"),
        ({"speeds": {"van": {"highway": {"footway": 5}}}}, "van.highway has 'footway'"),
        ({"speeds": {"van": {"highway": 5}}}, "van.highway must be a table"),
        ({"speeds": {"car": {"top_speed": 0}}}, "car.top_speed must be a number from 1"),
        ({"speeds": {"car": {"surface": {"mud": float("nan")}}}}, "car.surface.mud must be a number"),
        ({"speeds": "absent.toml"}, "absent.toml"),
        ({"speeds": __file__}, "is not valid TOML"),
        ({"time_zone": "Europe"}, "time zone 'Europe' is unknown"),
        ({"time_zone": ""}, "time zone '' is unknown"),
        ({"driving_side": "middle"}, "left or right"),
    ],
)
def test_a_bad_option_is_refused(tmp_path, options, message):
    with pytest.raises(MapError, match=message):
        street(tmp_path, "highway=primary", **options)


def test_speeds_are_refused_for_a_map_without_tags(tmp_path):
    write(tmp_path, {"nodes.csv": "id,x,y\na,0,0\nb,9,0\n", "edges.csv": "from,to,duration_s\na,b,1\n"})
    assert read(tmp_path).time_zone == "UTC"
    with pytest.raises(MapError, match="speeds go by OSM tags"):
        read(tmp_path, speeds={})


@pytest.mark.parametrize(("rejoins", "expected"), [(3, [90, 90, 80]), (6, [104, 104, 80])])
def test_a_link_is_no_faster_than_the_road_that_it_rejoins(tmp_path, rejoins, expected):
    nodes = [node(1, 0, 0), node(2, 1, 0), node(3, 7, 0), node(5, 4, 1), node(6, 7, 2), node(7, 9, 2)]
    link = way(1, [2, 5, rejoins], "highway=motorway_link oneway=yes maxspeed=130")
    motorways = way(2, [1, 2, 3], "highway=motorway"), way(3, [6, 7], "highway=motorway")
    assert speeds_kmh(read_osm(tmp_path, *nodes, link, *motorways)) == expected


@pytest.mark.parametrize(
    ("place", "tags", "options", "expected"),
    [
        ((11, 48), "", {}, ("Europe/Berlin", False)),
        ((-1, 52), "", {}, ("Europe/London", True)),
        ((-1, 52), "", {"time_zone": "UTC"}, ("UTC", True)),
        ((-1, 52), "", {"driving_side": "right"}, ("Europe/London", False)),
        ((11, 48), "driving_side=left", {}, ("Europe/Berlin", True)),
    ],
)
def test_time_zone_and_driving_side(tmp_path, place, tags, options, expected):
    roads = street(tmp_path, f"highway=primary {tags}", *place, **options)
    assert (roads.time_zone, roads.drives_on_left) == expected


def test_node_ids_do_not_depend_on_private_roads_or_on_those_left_out(tmp_path):
    nodes = [node(n, n, 0) for n in range(1, 26)] + [node(30, 4, 1)]

    def divisions(*side_road):
        roads = read_osm(tmp_path, *nodes, way(1, range(1, 26)), *side_road)
        return {arc[0] for arc in arcs(roads)} - {"30"}

    assert divisions(way(2, [4, 30], "highway=service access=private")) == divisions() | {"4"}
    assert divisions(way(2, [4, 30], "highway=service width=1")) == divisions(way(2, [4, 30]))
    assert not divisions() <= divisions(way(2, [4, 30]))
