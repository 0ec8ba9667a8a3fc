"""Files that are not a whole map get a `MapError` that names the file and the cause."""

import gzip

import osmium
import pytest

from streamroute.errors import MapError
from tests.maps.support import node, osm_xml, read, way, write

XML = osm_xml(node(1, 0, 0), node(2, 1, 0), way(1, [1, 2]))
BAD_FILES = {
    "empty": ({"f": ""}, "f: is empty"),
    "empty inside gzip": ({"f": gzip.compress(b"")}, "f: is empty"),
    "web page": (
        {"f.osm.pbf": "<html>Not Found</html>"},
        "pbf: is not a map: it starts with '<html>Not Found",
    ),
    "zip": ({"f": b"PK\x03\x04\0\0"}, "f: is not a map: it is a zip archive"),
    "binary": ({"f": bytes(range(256))}, "f: is not a map"),
    "change file": ({"f": '<osmChange version="0.6"></osmChange>'}, "f: is not a map"),
    "cut XML": ({"f": XML[:-30]}, "f: is truncated or not valid OSM data: .*line 5"),
    "cut gzip": ({"f": gzip.compress(XML.encode())[:-20]}, "f: is truncated"),
    "damaged gzip": ({"f": b"\x1f\x8b" + bytes(40)}, "f: cannot be read"),
    "bad coordinate": ({"f": XML.replace("0.0010000", "east")}, "f: .*'east'"),
    "coordinate out of range": ({"f": XML.replace("0.0010000", "200")}, "f: .*out of range"),
    "bad id": ({"f": XML.replace('ref="2"', 'ref="two"')}, "f: .*'two'"),
    "entities": ({"f": XML.replace("<osm ", '<!DOCTYPE osm [<!ENTITY e "x">]><osm ')}, "f: .*entities"),
    "only paths": ({"f": XML.replace("residential", "path")}, "f: has no roads open to cars"),
    "no nodes": ({"f": osm_xml(way(1, [1, 2]))}, "f: .*the nodes of its ways are missing"),
    "no edges": ({"n": "id,x,y\na,0,0\n", "f": "from,to,duration_s\n"}, "f: has a header but no roads"),
    "arcs alone": ({"f": "p sp 2 1\na 1 2 3\n"}, r"f \(DIMACS \.gr\): needs its DIMACS \.co"),
    "cnode alone": ({"f": "0 1.5 2.5\n"}, r"f \(\.cnode\): needs its \.cedge"),
    "mixed formats": ({"f": XML, "g": "0 1.5 2.5\n"}, r"different map formats: .*f \(OSM XML\)"),
    "no files": ({}, "1 to 256 files"),
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_bad_files(tmp_path, case):
    files, message = BAD_FILES[case]
    with pytest.raises(MapError, match=message):
        read(*write(tmp_path, files))


def test_a_missing_file(tmp_path):
    with pytest.raises(MapError, match=r"absent\.pbf: no such file"):
        read(tmp_path / "absent.pbf")


def test_a_folder_without_tables(tmp_path):
    with pytest.raises(MapError, match=r"has no nodes\.csv"):
        read(tmp_path)


def test_keyword_rules_need_osm(tmp_path):
    with pytest.raises(MapError, match="keyword rules select OSM tags"):
        read(*write(tmp_path, {"n": "0 0 0\n", "e": "0 0 0 1\n"}), keywords=["lit"])


@pytest.fixture(scope="module")
def whole_pbf(tmp_path_factory):
    """A header, three blocks of nodes and one of ways."""
    path = tmp_path_factory.mktemp("pbf") / "whole.osm.pbf"
    with osmium.SimpleWriter(str(path)) as writer:
        for number in range(1, 20_000):
            writer.add_node(osmium.osm.mutable.Node(id=number, location=(number**2 % 997 / 1000, 47)))
        writer.add_way(osmium.osm.mutable.Way(id=1, nodes=[1, 2], tags={"highway": "primary"}))
    assert len(read(path).tail)
    return path.read_bytes()


@pytest.mark.parametrize("kept", [20, 1000, -1000, -1])
def test_a_truncated_pbf(tmp_path, whole_pbf, kept):
    content = whole_pbf[:kept]
    with pytest.raises(MapError, match=r"cut\.pbf: is truncated"):
        read(*write(tmp_path, {"cut.pbf": content}))
