"""DIMACS, and `.cnode` with `.cedge`."""

from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamroute.errors import MapError
from tests.maps.support import arcs, read, write

# Nodes 1 and 2 are 1,113 decimetres apart.
CO = "c nodes\np aux sp co 3\nv 1 0 0\nv 2 1000 0\nv 3 2000 0\n"


def gr(*arcs, comment="a graph"):
    return f"c {comment}\np sp 3 {len(arcs)}\n" + "".join(f"a {u} {v} {weight}\n" for u, v, weight in arcs)


def test_distances_and_times_in_any_order(tmp_path):
    files = {"a": CO, "b": gr((1, 2, 1200), (2, 1, 1200)), "c": gr((2, 1, 2500), (1, 2, 3000))}
    for paths in permutations(write(tmp_path, files)):
        roads = read(*paths)
        assert arcs(roads) == [("1", "2", 12_000, 1200), ("2", "1", 10_000, 1200)]
        assert len(roads.tail) == 1


@pytest.mark.parametrize(
    ("name", "comment", "weight", "expected"),
    [
        ("x.gr", "graph USA-road-t.NY", 1200, (4800, 1113)),
        ("time.gr", "graph USA-road-d.NY", 3000, (21_600, 3000)),
        ("x-t.gr", "a graph", 1200, (4800, 1113)),
        ("x.gr", "a graph", 1200, (8640, 1200)),
        ("x.gr", "a graph", 3000, (12_000, 1113)),
    ],
)
def test_one_metric_is_told_by_comment_then_name_then_coordinates(tmp_path, name, comment, weight, expected):
    roads = read(*write(tmp_path, {"x.co": CO, name: gr((1, 2, weight), comment=comment)}))
    assert arcs(roads) == [("1", "2", *expected)]


@settings(deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(0, 2)), min_size=1, max_size=20))
def test_pairing_keeps_every_arc_and_joins_all_that_it_can(tmp_path_factory, given_arcs):
    files = {"x.co": CO, "x.gr": gr(*((u, v, 5 * w) for u, v, w in given_arcs), comment="distances")}
    roads = read(*write(tmp_path_factory.mktemp("dimacs"), files))
    assert arcs(roads) == sorted((str(u), str(v), 36 * w, 5 * w) for u, v, w in given_arcs)
    pairs = sum(
        min(given_arcs.count((u, v, w)), given_arcs.count((v, u, w))) for u, v, w in set(given_arcs) if u < v
    )
    assert len(roads.tail) == len(given_arcs) - pairs


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"x.gr": gr((1, 2, 5), (1, 4, 5))}, r"x\.gr, line 4: names a node that is not in x\.co"),
        ({"x.gr": gr((1, 2, -5))}, r"x\.gr, line 3: the weight is outside"),
        ({"x.gr": gr((1, 2, "far"))}, r"x\.gr, line 3: expected 'a from to weight'"),
        ({"x.gr": gr((1, 2, 5), (2, 1, 5))[:-3]}, r"x\.gr, line 4: .*truncated"),
        ({"x.gr": gr((1, 2, 5), (2, 1, 5))[:-8]}, r"x\.gr: has 1 'a' lines.*truncated"),
        ({"x.gr": gr()}, r"x\.gr: .*no roads"),
        ({"x.gr": gr((1, 2, 5)), "y.gr": gr((1, 3, 5))}, "do not list the same arcs"),
        ({"a-t.gr": gr((1, 2, 5)), "b-t.gr": gr((1, 2, 6))}, "both give times"),
        (
            {"x.gr": gr((1, 2, 5)), "x.co": CO.replace("v 3", "v 1")},
            r"x\.co, line 5: this node id is already",
        ),
        ({"x.gr": gr((1, 2, 5)), "x.co": CO.replace("2000", "2e9")}, r"x\.co, line 5: is not a longitude"),
    ],
)
def test_faults_in_dimacs_are_named(tmp_path, files, message):
    with pytest.raises(MapError, match=message):
        read(*write(tmp_path, {"x.co": CO} | files))


@pytest.mark.parametrize(
    "nodes",
    [
        "5 10 60\r\n9 10.01 60\r\n",
        "ID Longitude Latitude\n5 10 60\n9 10.01 60",
        "id lat lon\n5 60 10\n9 60 10.01",
    ],
)
def test_cnode_in_degrees_gets_real_metres(tmp_path, nodes):
    roads = read(*write(tmp_path, {"e": "Edge Start End L2Distance\n0 5 9 0.01\n", "n": nodes}))
    assert roads.node_xy.tolist() == [[10, 60], [10.01, 60]]
    assert arcs(roads) == [("5", "9", 40_176, 5580), ("9", "5", 40_176, 5580)]


@pytest.mark.parametrize("x", [30, 3000])
def test_cnode_on_a_plane_keeps_its_lengths(tmp_path, x):
    roads = read(*write(tmp_path, {"n": f"0 0 0\n1 {x} 40\n", "e": "0 0 1 5000.0\n"}))
    assert not roads.geographic
    assert arcs(roads) == [("0", "1", 360_000, 50_000), ("1", "0", 360_000, 50_000)]
