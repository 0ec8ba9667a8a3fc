"""Real maps, held against readings that share no code with the importers."""

import gzip
from collections import defaultdict
from functools import cache
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import osmium
import pytest
from pyproj import Geod

from streamroute.network.roadmap import CLOSED, STANDARD_KEYWORDS
from tests.maps.support import arcs, ends, ids, read
from tests.samples import sample

EXTRACTS = ["porto.osm.pbf", "harrisburg.osm.pbf", "djibouti-main-roads.osm.pbf", "north-bayreuth.osm.gz"]
MAIN_ROADS = {"motorway", "trunk", "primary", "secondary", "tertiary", "residential"}
WGS84 = Geod(ellps="WGS84")


@cache
def extract(name):
    return read(sample(f"data/roads/{name}"))


def rows(name, prefix=""):
    path = sample(f"data/roads/{name}")
    with (gzip.open if name.endswith(".gz") else open)(path, "rt") as lines:
        return [line.removeprefix(prefix).split() for line in lines if line.startswith(prefix)]


@pytest.mark.parametrize("name", EXTRACTS)
def test_an_extract_keeps_the_contract(name):
    roads = extract(name)
    assert len(set(ids(roads))) == len(roads.node_xy)
    assert (roads.points[roads.first_point[:-1]] == roads.node_xy[roads.tail]).all()
    assert (roads.points[roads.first_point[1:] - 1] == roads.node_xy[roads.head]).all()
    assert roads.length_dm.max() <= 10_010
    assert (roads.duration_ms.max(axis=1) >= 0).all()
    assert (np.bincount(np.append(roads.tail, roads.head))[~roads.is_junction] == 2).all()
    assert all(kind.keywords <= STANDARD_KEYWORDS for kind in roads.kinds)
    for path, _ in roads.turn_restrictions:
        assert all(ends(roads, a)[1] == ends(roads, b)[0] for a, b in pairwise(path))
        assert CLOSED not in roads.duration_ms.ravel()[list(path)]


@pytest.mark.parametrize("name", EXTRACTS)
def test_main_roads_keep_their_length_name_and_direction(name):
    roads, checked = extract(name), 0
    roads_of = defaultdict(list)
    for road, way in enumerate(roads.road_osm_way.tolist()):
        roads_of[way].append(road)
    ways = osmium.FileProcessor(sample(f"data/roads/{name}")).with_locations()
    ways.with_filter(osmium.filter.TagFilter(*(("highway", kind) for kind in MAIN_ROADS)))
    for way in ways.with_filter(osmium.filter.EntityFilter(osmium.osm.WAY)):
        restricted = any(
            key in way.tags for key in ("access", "vehicle", "motor_vehicle", "motorcar", "area")
        ) or any(way.tags.get(key, "").partition(".")[0] == "1" for key in ("width", "maxweight"))
        if restricted or len(way.nodes) < 2 or not all(node.location.valid() for node in way.nodes):
            continue
        pieces = roads_of[way.id]
        length_m = WGS84.line_length([node.lon for node in way.nodes], [node.lat for node in way.nodes])
        assert abs(roads.length_dm[pieces].sum() - 10 * length_m) <= len(pieces), way.id
        assert roads.names[roads.road_name[pieces[0]]] == way.tags.get("name", way.tags.get("ref", ""))
        closed = {"yes": [False, True], "-1": [True, False], "no": [False, False]}.get(way.tags.get("oneway"))
        if way.tags.get("junction") == "roundabout" and way.tags.get("oneway") == "no":
            closed = [False, True]
        assert closed is None or ((roads.duration_ms[pieces] == CLOSED) == closed).all(), way.id
        checked += 1
    assert checked > 200


def test_bayreuth_forbids_only_its_relations_turns():
    roads = extract("north-bayreuth.osm.gz")
    with gzip.open(sample("data/roads/north-bayreuth.osm.gz")) as file:
        relations = ElementTree.parse(file).findall("relation")
    arriving, leaving = defaultdict(set), defaultdict(set)
    for link in np.flatnonzero(roads.duration_ms.ravel() != CLOSED):
        tail, head = ends(roads, link)
        leaving[tail].add(str(roads.road_osm_way[link // 2]))
        arriving[head].add(str(roads.road_osm_way[link // 2]))
    expected = set()
    for relation in relations:
        rule = {tag.get("k"): tag.get("v") for tag in relation.iter("tag")}.get("restriction")
        members = {member.get("role"): member.get("ref") for member in relation.iter("member")}
        source, via, target = (members.get(role) for role in ("from", "via", "to"))
        if rule and source in arriving[via] and target in leaving[via]:
            banned = {target} if rule.startswith("no_") else leaving[via] - {target}
            expected |= {(source, via, way) for way in banned}
    way = roads.road_osm_way.astype(str)
    turns = {(way[a // 2], ends(roads, a)[1], way[b // 2]): (a, b) for (a, b), _ in roads.turn_restrictions}
    assert turns.keys() == expected
    assert len(expected) > 40


def test_an_extract_merged_with_its_copy_is_unchanged(tmp_path):
    path = sample("data/roads/harrisburg.osm.pbf")
    (tmp_path / "copy").write_bytes(path.read_bytes())
    merged, alone = read(path, tmp_path / "copy"), extract(path.name)
    assert (arcs(merged), merged.turn_restrictions) == (arcs(alone), alone.turn_restrictions)


def test_new_york_keeps_every_arc_with_both_weights():
    names = ["USA-road-t.NY.gr.gz", "USA-road-d.NY.co.gz", "USA-road-d.NY.gr.gz"]
    roads = read(*(sample(f"data/roads/{name}") for name in names))
    times, lengths = (
        np.loadtxt(sample(f"data/roads/{name}"), np.int64, comments=["c", "p"], usecols=(1, 2, 3))
        for name in names[::2]
    )
    expected = np.column_stack([times[:, :2], 4 * times[:, 2], lengths[:, 2]])
    links = np.flatnonzero(roads.duration_ms.ravel() != CLOSED)
    tail_id = roads.node_id.astype(np.int64)[roads.link_tail]
    found = np.column_stack(
        [tail_id[links], tail_id[links ^ 1], roads.duration_ms.ravel()[links], roads.length_dm[links >> 1]]
    )
    assert np.array_equal(*(table[np.lexsort(table.T)] for table in (found, expected)))
    assert (len(roads.node_id), len(roads.tail)) == (264_346, 733_846 // 2)
    assert roads.node_xy[ids(roads).index("1")].tolist() == [-73.530767, 41.085396]


def test_california_has_geodesic_lengths():
    roads = read(sample("data/roads/cal.cedge"), sample("data/roads/cal.cnode"))
    place = {id: (float(lon), float(lat)) for id, lon, lat in rows("cal.cnode")[1:]}
    expected = [WGS84.inv(*place[u], *place[v])[2] for _, u, v, _ in rows("cal.cedge")[1:]]
    assert roads.geographic
    assert roads.length_dm / 10 == pytest.approx(np.array(expected), abs=0.1)


def test_oldenburg_is_a_plane_with_its_own_lengths():
    roads = read(sample("data/roads/OL.cnode"), sample("data/roads/OL.cedge"))
    edges = rows("OL.cedge")
    assert not roads.geographic
    assert [ends(roads, 2 * road) for road in range(len(roads.tail))] == [(u, v) for _, u, v, _ in edges]
    assert roads.length_dm / 10 == pytest.approx(np.array([float(edge[3]) for edge in edges]), abs=0.051)
