"""How OSM files become nodes and roads."""

import bz2
import gzip

import numpy as np
import osmium
import pytest

from streamroute.errors import MapError
from tests.maps.support import arcs, directions, ids, node, osm_xml, reachable, read, read_osm, way, write

NODES = [node(1, 0, 0), node(2, 1, 1), node(3, 2, 0), node(4, 3, 0), node(5, 2, 2)]
WAYS = [way(10, [1, 2, 3, 4]), way(11, [3, 5])]
TEE = {"1 3", "3 1", "3 4", "4 3", "3 5", "5 3"}


def test_only_junctions_are_nodes_and_the_rest_is_geometry(tmp_path):
    roads = read_osm(tmp_path, *NODES, *WAYS, way(12, [2, 5], "highway=footway"))
    assert directions(roads) == TEE
    assert roads.points[: roads.first_point[1]].tolist() == [[0, 0], [0.001, 0.001], [0.002, 0]]
    assert roads.length_dm.tolist() == [3138, 1113, 2211]
    assert roads.road_osm_way.tolist() == [10, 10, 11]
    assert roads.is_junction.all()
    assert not roads.notes


def test_objects_may_come_in_any_order(tmp_path):
    assert arcs(read_osm(tmp_path, *WAYS[::-1], *NODES[::-1])) == arcs(read_osm(tmp_path, *NODES, *WAYS))


@pytest.mark.parametrize("other", [-1, 2**53 + 1])
def test_negative_and_very_large_ids(tmp_path, other):
    roads = read_osm(tmp_path, node(other, 4, 0), node(1, 0, 0), way(-7, [1, other]))
    assert arcs(roads) == sorted([("1", str(other), 64120, 4453), (str(other), "1", 64120, 4453)])


def test_new_nodes_of_two_editors_are_not_mixed_up(tmp_path):
    files = {f"{n}.osm": osm_xml(node(-1, n, 0), node(-2, n, 1), way(-n, [-1, -2])) for n in (1, 2)}
    with pytest.raises(MapError, match=r"2\.osm: the node id -1 is used for two places"):
        read(*write(tmp_path, files))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("form", ["osm", "pbf"])
def test_format_and_compression_are_told_by_content(tmp_path, pack, form):
    [xml] = write(tmp_path, {"map.osm": osm_xml(*NODES, *WAYS)})
    with osmium.SimpleWriter(tmp_path / f"copy.{form}") as writer:
        osmium.apply(xml, writer)
    copy = write(tmp_path, {"download": pack((tmp_path / f"copy.{form}").read_bytes())})
    assert arcs(read(*copy)) == arcs(read(xml))


def test_a_way_is_cut_and_counted_at_a_missing_node(tmp_path):
    roads = read_osm(tmp_path, *NODES, way(10, [98, 1, 2, 99, 3, 4, 97, 5]))
    assert directions(roads) == {"1 2", "2 1", "3 4", "4 3"}
    assert roads.notes == {"ways cut at a missing node": 1}


def test_overlapping_extracts_merge_and_complete_each_other(tmp_path):
    files = {"west.osm": osm_xml(*NODES[:3], WAYS[0]), "east.osm": osm_xml(*NODES[2:], *WAYS)}
    roads = read(*write(tmp_path, files))
    assert arcs(roads) == arcs(read_osm(tmp_path, *NODES, *WAYS))
    assert not roads.notes


@pytest.mark.parametrize("order", [1, -1])
def test_the_newest_version_of_a_way_wins(tmp_path, order):
    closed = way(11, [3, 5], "highway=residential access=no", version=2)
    paths = write(tmp_path, {"old.osm": osm_xml(*NODES, *WAYS), "new.osm": osm_xml(closed)})
    assert directions(read(*paths[::order])) == {"1 4", "4 1"}


def test_locations_may_be_on_the_ways(tmp_path):
    located = '<way id="1"><nd ref="1" lat="0" lon="0"/><nd ref="2" lat="0" lon="0.001"/>'
    roads = read_osm(tmp_path, located + '<tag k="highway" v="primary"/></way>')
    assert roads.length_dm.tolist() == [1113]


def test_loops_repeated_nodes_and_degenerate_ways(tmp_path):
    roads = read_osm(tmp_path, *NODES, way(1, [1, 2, 2, 3, 1]), way(2, [4]), way(3, []), way(4, [5, 5]))
    assert (ids(roads), roads.tail.tolist(), roads.head.tolist()) == (["1"], [0], [0])
    assert len(roads.points) == 4


def test_a_long_road_is_divided_at_its_own_nodes(tmp_path):
    roads = read_osm(tmp_path, *(node(n, n, 0) for n in range(1, 26)), way(1, range(1, 26)))
    assert len(roads.tail) == 3
    assert roads.length_dm.max() <= 10_000
    assert all(id.isdigit() for id in ids(roads))
    assert np.array(ids(roads))[roads.is_junction].tolist() == ["1", "25"]


def test_a_long_segment_gets_interpolated_nodes(tmp_path):
    roads = read_osm(tmp_path, node(1, 0, 0), node(2, 24, 0), way(7, [1, 2], "highway=motorway"))
    assert directions(roads) == {"1 w7.1", "w7.1 w7.2", "w7.2 2"}
    assert roads.length_dm.tolist() == [8906] * 3
    assert set(np.array(ids(roads))[~roads.is_junction]) == {"w7.1", "w7.2"}


def test_long_ways_from_one_node_do_not_share_interpolated_nodes(tmp_path):
    nodes = [node(1, 0, 0), node(2, 12, 0), node(3, 0, 12)]
    roads = read_osm(tmp_path, *nodes, way(7, [1, 2], "highway=motorway"), way(8, [1, 3], "highway=motorway"))
    assert reachable(roads, "w7.1") == {"w7.1", "2"}


def test_a_segment_crosses_the_antimeridian_the_short_way(tmp_path):
    roads = read_osm(tmp_path, node(1, 179_990, 0), node(2, -179_990, 0), way(1, [1, 2]))
    assert roads.length_dm.sum() == pytest.approx(22_264, abs=2)
    assert (np.abs(roads.points[:, 0]) >= 179.99).all()
