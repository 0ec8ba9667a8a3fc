import functools
import gzip
import json
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import networkx as nx
import pytest
from pyproj import Geod

from streamroute import Engine, MapError, build_network
from streamroute.network import Vehicle
from streamroute.network.importers import urls
from streamroute.network.importers.detect import read_map
from tests.core.worlds import ask
from tests.maps.support import TRUCK, kinds, stops
from tests.samples import sample


def read(path):
    return read_map([path], progress=lambda _: None)


def open_to(roads, vehicle):
    """Each direction of the first road."""
    kind = kinds(roads)[0]
    return [roads.duration_ms[0, way] >= 0 and not stops(kind.passage(way, vehicle)) for way in (0, 1)]


def collection(*lines, **more):
    features = [
        {"type": "Feature", "properties": tags, "geometry": {"type": "LineString", "coordinates": points}}
        for tags, points in lines
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more}, ensure_ascii=False)


CROSS = [
    ({"HIGHWAY": "Primary", "oneway": True, "name": "Rua São, 5%"}, [[8, 41], [8.001, 41], [8.002, 41]]),
    (
        {"highway": "service", "other_tags": '"maxheight"=>"3","tunnel"=>"yes"'},
        [[8.001, 40.999], [8.001, 41]],
    ),
    ({"highway": "footway"}, [[8, 41], [8, 41.001]]),
]


@pytest.mark.parametrize(
    "save",
    [
        lambda t: t.encode(),
        lambda t: t.encode("utf-16"),
        lambda t: t.encode("cp1252"),
        lambda t: gzip.compress(t.encode("utf-8-sig")),
    ],
)
def test_geojson_lines_meet_at_shared_points_and_keep_their_tags(tmp_path, save):
    (tmp_path / "map").write_bytes(save(collection(*CROSS)))
    roads = read(tmp_path / "map")
    assert (len(roads.node_id), (roads.duration_ms >= 0).tolist()) == (
        4,
        [[True, False], [True, False], [True, True]],
    )
    assert (roads.names[roads.road_name[0]], roads.notes["lines that are not roads for cars"]) == (
        "Rua São, 5%",
        1,
    )
    passage = roads.kinds[roads.road_kind[2]].passage(0, Vehicle(height_m=4))
    assert (passage.keywords, passage.limit) == ({"service", "tunnel"}, ("height_m", 3))
    assert not roads.has_turn_costs


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (collection(*CROSS)[:-9], "truncated or broken JSON"),
        (collection(({}, [[500000, 4500000], [500100, 4500000]])), "EPSG:4326"),
        (collection(*CROSS, crs={"properties": {"name": "EPSG:3857"}}), "another coordinate system"),
        (collection(({}, [[8, 41]])), "feature 1"),
        (collection(CROSS[2]), "no lines that are roads"),
        ('<!DOCTYPE g [<!ENTITY e SYSTEM "file:///nowhere">]><graphml>&e;</graphml>', "entities"),
        ('<graphml><graph><edge source="1" target="2"/></graph></graphml>', "lacks a node"),
        ("<graphml><graph>", "not valid XML"),
    ],
    ids=range(8),
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, words):
    (tmp_path / "map").write_text(text)
    with pytest.raises(MapError, match=words):
        read(tmp_path / "map")


@pytest.mark.parametrize(
    ("tags", "is_open"),
    [
        ({"hazmat:B": "no"}, [False, False]),
        ({"N3": "no"}, [False, False]),
        ({"hgv": False}, [False, False]),
        ({"oneway": 1.0}, [True, False]),
        ({"oneway": -1.0}, [False, True]),
        ({"oneway": 0.0}, [True, True]),
    ],
    ids=str,
)
def test_a_property_binds_whatever_its_case_and_its_type(tmp_path, tags, is_open):
    (tmp_path / "map").write_text(collection(({"highway": "primary", **tags}, [[8, 41], [8.001, 41]])))
    assert open_to(read(tmp_path / "map"), TRUCK._replace(hazmat=True)) == is_open


@pytest.mark.parametrize("key", ["hgv", "access", "hazmat"])
@pytest.mark.parametrize("values", [["no", "yes"], ["destination", "no"], ["yes", "agricultural"]], ids=str)
def test_a_merged_graphml_edge_takes_the_strictest_access(tmp_path, key, values):
    graph = nx.MultiDiGraph()
    graph.add_nodes_from([(1, {"x": 8.0, "y": 41.0}), (2, {"x": 8.001, "y": 41.0})])
    graph.add_edge(1, 2, highway="primary", motorcar="yes", **{key: str(values)})
    nx.write_graphml(graph, tmp_path / "map")
    assert open_to(read(tmp_path / "map"), TRUCK._replace(hazmat=True)) == [False, False]


def test_the_real_geojson_is_as_long_as_its_roads():
    path = sample("data/roads/tetovo-roads.geojson.gz")
    roads, features = read(path), json.loads(gzip.decompress(path.read_bytes()))["features"]
    streets = [
        f
        for f in features
        if f["properties"]["highway"] == "residential"
        and not f["properties"]["access"]
        and not f["properties"]["motorcar"]
    ]
    metres = sum(
        Geod(ellps="WGS84").line_length(*zip(*f["geometry"]["coordinates"], strict=True)) for f in streets
    )
    is_street = [way in {f["properties"]["osm_id"] for f in streets} for way in roads.road_osm_way.tolist()]
    assert roads.length_dm[is_street].sum() / 10 == pytest.approx(metres, rel=1e-4)


def test_graphml_edges_decide_the_direction_even_on_a_roundabout(tmp_path):
    graph = nx.MultiDiGraph()
    graph.add_nodes_from([(1, {"x": 8.0, "y": 41.0}), (2, {"x": 8.001, "y": 41.0})])
    graph.add_edges_from([(1, 2), (2, 1)], highway="primary", junction="roundabout")
    nx.write_graphml(graph, tmp_path / "map")
    assert (read(tmp_path / "map").duration_ms > 0).tolist() == [[True, True]]


def test_the_real_graphml_gives_the_distances_that_networkx_reads(built):
    graph = nx.read_graphml(sample("data/roads/denver-osmnx.graphml"), force_multigraph=True)
    graph.remove_edges_from(
        [edge[:3] for edge in graph.edges(keys=True, data="highway") if edge[3] == "busway"]
    )
    nodes, engine = list(graph)[::19], Engine(built("denver-osmnx.graphml"))
    places = [{"node": node} for node in nodes]
    for source, row in zip(
        nodes,
        ask(engine, "matrix", sources=places, targets=places, metric="distance")["distances_m"],
        strict=True,
    ):
        lengths = nx.single_source_dijkstra_path_length(
            graph, source, weight=lambda *edge: min(float(data["length"]) for data in edge[2].values())
        )
        assert [-1 if metres is None else metres for metres in row] == pytest.approx(
            [lengths.get(node, -1) for node in nodes], rel=0.004, abs=0.1
        )


def test_a_map_is_downloaded_with_progress_and_a_limit(tmp_path, monkeypatch):
    (tmp_path / "map.json").write_text(collection(*CROSS), "utf-8")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, steps = f"http://127.0.0.1:{server.server_port}", []
        assert (
            build_network(f"{url}/map.json?key=secret", tmp_path / "net", progress=steps.append)["roads"] == 3
        )
        assert steps[0].startswith("downloading map.json")
        with pytest.raises(MapError, match="gone: the server answered 404") as refusal:
            build_network(f"{url}/gone?key=secret", tmp_path / "net")
        assert "secret" not in str(refusal.value) + str(steps)
        monkeypatch.setattr(urls, "MAX_DOWNLOAD_BYTES", 99)
        with pytest.raises(MapError, match="over the limit"):
            build_network(f"{url}/map.json", tmp_path / "net")
        server.shutdown()
