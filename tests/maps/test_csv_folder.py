import gzip
from pathlib import Path

import networkx as nx
import pytest

import streamroute_services
from streamroute.errors import MapError
from streamroute.network.roadmap import STANDARD_KEYWORDS
from tests.maps.support import arcs, ids, kinds, read, write

NODES = "id,x,y\na,0,0\n007,3000,4000\nÅ,9,9\n"
EDGES = "from,to,duration_s\na,007,1\n"


@pytest.fixture
def folder(tmp_path):
    def read_folder(edges=EDGES, nodes=NODES):
        write(tmp_path, {"nodes.csv": nodes, "edges.csv": edges})
        return read(tmp_path)

    return read_folder


def test_ids_and_weights_are_kept_as_given(folder):
    roads = folder(
        "from,to,duration_s,length_m,oneway\na,007,1.001,12.3,yes\na,007,86400,90000,no\na,a,0,0,true\n"
    )
    assert not roads.geographic
    assert ids(roads) == ["a", "007", "Å"]
    assert arcs(roads) == [
        ("007", "a", 86_400_000, 900_000),
        ("a", "007", 1001, 123),
        ("a", "007", 86_400_000, 900_000),
        ("a", "a", 0, 0),
    ]


def test_by_default_a_road_is_two_way_and_straight(folder):
    assert arcs(folder()) == [("007", "a", 1000, 50_000), ("a", "007", 1000, 50_000)]


def test_latitude_and_longitude(folder):
    roads = folder(nodes="id,lat,lon\na,60,10\n007,60,10.01\n")
    assert roads.geographic
    assert roads.node_xy.tolist() == [[10, 60], [10.01, 60]]
    assert roads.length_dm.tolist() == [5580]


def test_keywords_names_and_unknown_columns(folder):
    roads = folder(
        "from,to,duration_s,keywords,name,lanes\na,007,1,Toll | BRIDGE|,High Street,2\na,Å,1,,,1\n"
    )
    assert [kind.keywords for kind in kinds(roads)] == [{"toll", "bridge"}, set()]
    assert [roads.names[name] for name in roads.road_name] == ["High Street", ""]
    assert roads.notes == {"columns named 'lanes' ignored": 1}


@pytest.mark.parametrize(
    "line",
    [
        "LINESTRING (0 0, 3000 0, 3000 4000)",
        "LINESTRING (3000 4001, 3000 0, 0 0)",
        "MULTILINESTRING Z ((0 0 5, 3000 0 5, 3000 4000 5))",
    ],
)
def test_geometry_runs_from_tail_to_head_and_gives_the_length(folder, line):
    roads = folder(f'from,to,duration_s,geometry\na,007,1,"{line}"\na,Å,1,\n')
    assert roads.first_point.tolist() == [0, 3, 5]
    assert roads.points.tolist() == [[0, 0], [3000, 0], [3000, 4000], [0, 0], [9, 9]]
    assert roads.length_dm.tolist() == [70_000, 127]


def test_the_tables_may_be_packed_or_given_as_files(tmp_path):
    paths = write(tmp_path, {"Edges.CSV": EDGES, "nodes.csv.gz": gzip.compress(NODES.encode())})
    assert (
        arcs(read(tmp_path)) == arcs(read(*paths)) == [("007", "a", 1000, 50_000), ("a", "007", 1000, 50_000)]
    )


@pytest.mark.parametrize(
    ("column", "row", "message"),
    [
        ("name", "a,b,1,", "to 'b' is not an id in nodes.csv"),
        ("name", "a,a,-1,", "duration_s '-1' is outside 0 to 500,000"),
        ("name", "a,a,1e300,", "duration_s '1e300' is outside"),
        ("length_m", "a,a,1,-2", "length_m '-2' is outside"),
        ("oneway", "a,a,1,-1", "oneway '-1' is neither yes nor no"),
        ("keywords", "a,a,1,toll;ferry", "must be joined by"),
        ("geometry", "a,a,1,POINT (0 0)", "is not a WKT LINESTRING"),
        ("geometry", "a,a,1,curvy", "is not a WKT LINESTRING"),
        ("geometry", 'a,a,1,"LINESTRING (0 0, nan 1, 0 0)"', "has a coordinate out of range"),
        ("geometry", 'a,007,1,"LINESTRING (0 0, 4000 3000)"', "ends more than 50 m from its nodes"),
    ],
)
def test_a_faulty_edge_is_named(folder, column, row, message):
    with pytest.raises(MapError, match=rf"edges\.csv, line 3: .*{message}"):
        folder(f"from,to,duration_s,{column}\na,Å,1,\n{row}\n")


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        (NODES + "a,1,1\n", "line 5: the id 'a' is already on line 2"),
        (NODES + ",1,1\n", "line 5: an id must have"),
        ("id,lat,lon\na,120,30\n", "line 2: lat '120' is outside -90 to 90"),
        ("id,lat,y\na,1,1\n", "needs the columns lat and lon, or x and y"),
    ],
)
def test_a_faulty_node_is_named(folder, nodes, message):
    with pytest.raises(MapError, match=rf"nodes\.csv.*{message}"):
        folder(nodes=nodes)


def test_the_demo_map_is_small_credited_and_strongly_connected():
    path = Path(streamroute_services.__file__).parent / "demo_map"
    roads = read(path)
    assert sum(file.stat().st_size for file in path.iterdir()) < 1_000_000
    assert "ODbL" in (path / "CREDIT.md").read_text(encoding="utf-8")
    assert len(roads.tail) > 15_000
    assert nx.is_strongly_connected(nx.DiGraph(arc[:2] for arc in arcs(roads)))
    assert all(kind.keywords <= STANDARD_KEYWORDS for kind in roads.kinds)
