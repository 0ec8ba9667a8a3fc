import math
from collections import Counter
from random import Random

import numpy as np
import pytest
import shapely

from streamroute import Engine
from streamroute.index.network import Network
from streamroute.zones.covers import cover
from streamroute.zones.shapes import Disc
from tests.core.oracle import START, fastest_nonstop
from tests.core.test_route_properties import assert_agrees
from tests.core.worlds import Town, ask, grid_town, random_town, route


def random_polygon(random, size):
    x, y = random.uniform(0, size), random.uniform(0, size)
    reach = [random.uniform(0.05, 0.25) * size for _ in range(7)]
    star = shapely.Polygon(
        [(x + r * math.cos(i * 0.89), y + r * math.sin(i * 0.89)) for i, r in enumerate(reach)]
    )
    return star - shapely.Point(x, y).buffer(0.03 * size) | shapely.box(y, x, y + size / 20, x + size / 9)


def test_covers_equal_what_shapely_measures(tmp_path):
    random = Random(0)
    network = Network(grid_town(random, 25).build(tmp_path))
    lines = shapely.linestrings(network.shapes.points.reshape(-1, 2, 2))
    for _ in range(15):
        disc = Disc(random.uniform(0, 2400), random.uniform(0, 2400), random.uniform(5, 900))
        polygon = random_polygon(random, 2400)
        for shape, same in (polygon, polygon), (disc, shapely.Point(disc[:2]).buffer(disc.radius_m, 2000)):
            found = cover(network, shape)
            shares = np.bincount(found.road, found.end - found.start, len(lines))
            shapely.prepare(same)
            expected = shapely.covers(same, lines).astype(float)
            is_cut = shapely.intersects(same, lines) > expected
            expected[is_cut] = shapely.length(lines[is_cut] & same) / shapely.length(lines[is_cut])
            np.testing.assert_allclose(shares, expected, atol=1e-3)


def test_a_circle_on_the_globe_is_measured_in_metres(demo_network):
    from pyproj import Geod

    network = Network(demo_network)
    lon, lat = network.shapes.node_xy.T
    metres = Geod(ellps="WGS84").inv(lon, lat, np.full(len(lon), -71.3), np.full(len(lon), -29.96))[2]
    assert 0 < np.count_nonzero(metres < 3000) < len(metres)
    assert set(cover(network, Disc(-71.3, -29.96, 3000)).nodes(network)) == set(np.flatnonzero(metres < 3000))


def test_zones_closures_and_live_keywords_count_only_at_the_time_of_passage(tmp_path):
    seen = Counter()
    for seed in range(40):
        random = Random(seed)
        town = random_town(random, 9, 30, durations=range(30, 300), tangled=False)
        engine, barred = town.engine(tmp_path), []
        for i in range(5):
            start = START + random.randrange(0, 600)
            times = {"start": start, "end": start + random.randrange(50, 500)}
            if i < 2:
                polygon = random_polygon(random, 5000)
                barred.append((polygon, times))
                result = engine.update(
                    "zones", {"set": "fires", "id": i, "geometry": polygon.__geo_interface__} | times
                )
            else:
                barred.append((set(random.choice(town.roads)[:2]), times))
                how = {"closed": True} if i < 4 else {"keywords": ["flooded"]}
                result = engine.update("roads", {"id": i, "edges": [list(barred[-1][0])]} | how | times)
            assert result.applied == 1, result

        def is_blocked(edge, time, town=town, barred=barred):
            line = shapely.LineString([town.nodes[edge.tail], town.nodes[edge.head]])
            for where, times in barred:
                parts = (
                    [line] * (where == {edge.tail, edge.head})
                    if isinstance(where, set)
                    else shapely.get_parts(line & where)
                )
                for part in filter(lambda part: not part.is_empty, parts):
                    enters, leaves = sorted(
                        time + edge.duration * line.project(end, normalized=True)
                        for end in part.boundary.geoms
                    )
                    if enters < times["end"] and leaves >= times["start"]:
                        return True
            return False

        for _ in range(8):
            stops, depart = random.sample(list(town.nodes), 2), START + random.randrange(600)
            arrival = fastest_nonstop(town.edges, is_blocked, stops, depart)
            reply = route(engine, *stops, depart=depart, avoid_zones=["fires"], avoid=["flooded"])
            assert_agrees(reply, arrival, depart)
            seen[reply["status"], "detour" in reply.get("routes", [{}])[0]] += 1
    assert min(seen.values()) > 20


@pytest.fixture
def fork(tmp_path):
    """s-a-t takes 200 s and s-b-t 400 s."""
    nodes = {"s": (0, 0), "a": (1000, 0), "b": (1000, 800), "t": (2000, 0)}
    roads = [(*ends, 100 + 100 * ("b" in ends), 1000, False, []) for ends in ("sa", "at", "sb", "bt")]
    return Town(nodes, roads).engine(tmp_path)


def duration(engine, ends="st", **fields):
    reply = route(engine, *ends, **fields)
    return reply["routes"][0]["duration_s"] if reply["status"] == "ok" else reply.get("error", {}).get("code")


def box(*bounds):
    return shapely.box(*bounds).__geo_interface__


@pytest.mark.parametrize(
    "selection",
    [
        {"edges": [["t", "a"]]},
        {"geometry": box(1400, -1, 1401, 1)},
        {"geometry": {"type": "LineString", "coordinates": [[1000, 2], [2000, 2]]}},
        {"geometry": {"type": "LineString", "coordinates": [[1500, -50], [1500, 50]]}},
        {"geometry": {"type": "Point", "coordinates": [1500, 3]}},
    ],
)
def test_a_closure_holds_both_ways_until_it_is_withdrawn(fork, selection):
    assert fork.update("roads", {"id": "works", "closed": True} | selection).applied == 1
    assert (duration(fork), duration(fork, "ts"), duration(fork, "sa")) == (400, 400, 100)
    fork.update("roads", {"id": "works", "delete": True})
    assert duration(fork) == 200


@pytest.mark.parametrize("half_deg", [0.001, 0.005, 0.025])
def test_no_route_crosses_a_line_that_is_drawn_across_a_town(demo_network, half_deg):
    engine = Engine(demo_network, clock=lambda: START)
    ends = {"lat": -29.97, "lon": -71.337}, {"lat": -29.905, "lon": -71.25}
    usual = shapely.LineString(route(engine, *ends)["routes"][0]["geometry"]["coordinates"])
    for share in np.linspace(0.1, 0.9, 12):
        here, ahead = (
            np.array(usual.interpolate(at, normalized=True).coords[0]) for at in (share, share + 1e-5)
        )
        across = (ahead - here)[::-1] * (1, -1) * half_deg / np.hypot(*ahead - here)
        barrier = shapely.LineString([here - across, here + across])
        assert engine.update(
            "roads", {"id": "line", "closed": True, "geometry": barrier.__geo_interface__}
        ).applied
        for found in route(engine, *ends).get("routes", ()):
            assert not barrier.intersects(shapely.LineString(found["geometry"]["coordinates"])), share


def test_a_line_spares_the_streets_that_it_crosses_only_while_it_follows_a_road(tmp_path):
    nodes = {f"{name}{x}": (x, y) for x in (0, 300, 600) for name, y in (("n", 200), ("m", 0), ("s", -200))}
    nodes |= {"n800": (800, 200), "s800": (800, -200)}
    pairs = [("m0", "m300"), ("m300", "m600"), ("n800", "s800"), ("n300", "m300"), ("m300", "s300")]
    engine = Town(nodes, [(*pair, 10, 300, False, []) for pair in pairs]).engine(tmp_path)
    line = {"type": "LineString", "coordinates": [[0, 3], [900, 3]]}
    engine.update("roads", {"id": "line", "closed": True, "geometry": line})
    trips = ("m0", "m600"), ("n300", "s300"), ("n800", "s800")
    assert [route(engine, *trip)["status"] for trip in trips] == ["no_route", "ok", "no_route"]


def test_a_closure_can_be_one_way_and_waited_out(fork):
    fork.update(
        "roads", {"id": "works", "closed": True, "edges": [["a", "t"]], "oneway": True, "end": START + 150}
    )
    assert (duration(fork), duration(fork, "ts"), duration(fork, wait=True)) == (400, 200, 250)


def test_a_withdrawn_keyword_stays_known(fork):
    assert duration(fork, avoid=["flooded"]) == "unknown_keyword"
    fork.update("roads", {"id": 1, "keywords": ["Flooded"], "edges": [["a", "t"]]})
    assert (duration(fork, avoid=["flooded"]), duration(fork)) == (400, 200)
    fork.update("roads", {"id": 1, "delete": True})
    assert duration(fork, avoid=["flooded"]) == 200


def test_the_newest_issue_of_a_zone_wins_in_any_order(fork):
    zone = {"set": "fires", "id": 1, "circle": {"center": {"node": "a"}, "radius_m": 50}}
    assert duration(fork, avoid_zones=["fires"]) == "unknown_zones"
    fork.update("zones", [zone | {"issued": START - 5, "delete": True}, zone | {"issued": START - 9}])
    assert duration(fork, avoid_zones=["fires"]) == 200
    fork.update("zones", [zone | {"issued": START - 1}, zone | {"issued": START - 5, "delete": True}])
    assert (duration(fork, avoid_zones=["fires"]), duration(fork)) == (400, 200)


def test_nobody_waits_inside_a_zone(fork):
    ring = {"set": "fires", "id": 1, "circle": {"center": {"node": "s"}, "radius_m": 50}, "start": START + 50}
    fork.update("zones", ring)
    fork.update("roads", {"id": 1, "closed": True, "edges": [["s", "a"], ["s", "b"]], "end": START + 100})
    assert (duration(fork, wait=True), duration(fork, wait=True, avoid_zones=["fires"])) == (300, None)


def test_areas_come_in_every_geojson_form_and_any_size(fork):
    small = box(1400, -1, 1401, 1)
    feature = {"type": "Feature", "properties": None, "geometry": small}
    many_sided = shapely.Point(1000, 0).buffer(300, 25_000).__geo_interface__
    bow_tie = {"type": "Polygon", "coordinates": [[[1400, -9], [1500, 9], [1500, -9], [1400, 9]]]}
    for areas in (
        small,
        [small],
        feature,
        {"type": "FeatureCollection", "features": [feature]},
        many_sided,
        bow_tie,
    ):
        assert duration(fork, avoid_areas=areas) == 400
    moat = (shapely.box(-1e6, -1e6, 1e6, 1e6) - shapely.box(-9, -9, 2009, 9)).__geo_interface__
    assert (
        duration(fork, avoid_areas=moat),
        duration(fork, "sb", avoid_areas=moat),
        duration(fork, avoid_areas=[]),
    ) == (200, None, 200)


@pytest.mark.parametrize(
    ("kind", "update", "words"),
    [
        ("roads", {"closed": True, "edges": [["s", "t"]]}, "edges[0]: no road joins 's' and 't'"),
        ("roads", {"closed": True, "osm_ways": [0]}, "selects no road"),
        ("roads", {"edges": [["s", "a"]]}, "give closed, keywords or delete"),
        (
            "zones",
            {"set": "x", "geometry": {"type": "Point", "coordinates": [0, 0]}},
            "expected a GeoJSON Polygon",
        ),
        (
            "zones",
            {"set": "x", "geometry": {"type": "Polygon", "coordinates": [[0, 0]]}},
            "nested to suit the type",
        ),
        (
            "zones",
            {"set": "x", "geometry": {"type": "Polygon", "coordinates": [[[0, 0], [1, 1], [2, 2]]]}},
            "no area",
        ),
        ("zones", {"set": "x", "geometry": box(0, 0, 1, 1), "start": 9, "end": 8}, "end must be after start"),
    ],
)
def test_a_bad_zone_or_closure_is_refused_with_its_cause(fork, kind, update, words):
    assert words in fork.update(kind, {"id": 1} | update).rejected[0]["error"]["message"]


def test_osm_ways_close_and_vehicle_limits_ban(tmp_path):
    def way(number, nodes, **tags):
        members = "".join(f'<nd ref="{node}"/>' for node in nodes)
        tags = "".join(
            f'<tag k="{key}" v="{value}"/>' for key, value in (tags | {"highway": "primary"}).items()
        )
        return f'<way id="{number}">{members}{tags}</way>'

    from streamroute import build_network

    places = [(0, 0), (0, 4), (1, 2), (2, 2), (3, 2)]
    xml = "".join(
        f'<node id="{i + 1}" lat="{10 + y / 1000}" lon="{10 + x / 1000}"/>' for i, (y, x) in enumerate(places)
    )
    xml += way(1, [1, 2], maxheight="3.5", name="Low") + way(2, [1, 3, 2], maxweight="7.5", name="Weak")
    xml += way(3, [1, 4, 2], hazmat="no", name="Clean") + way(4, [1, 5, 2], name="Long")
    (tmp_path / "map.osm").write_text(f'<osm version="0.6">{xml}</osm>')
    build_network(tmp_path / "map.osm", tmp_path / "net")
    engine = Engine(tmp_path / "net")
    lorries = [
        {"height_m": 3.5},
        {"height_m": 4},
        {"height_m": 4, "weight_t": 8},
        {"height_m": 4, "weight_t": 8, "hazmat": True},
    ]
    routes = [route(engine, "1", "2", **lorry)["routes"][0] for lorry in lorries]
    assert [found["streets"] for found in routes] == [["Low"], ["Weak"], ["Clean"], ["Long"]]
    assert (
        routes[1]["detour"]["avoided"][0].items()
        >= {"limit": "height_m", "value": 3.5, "street": "Low"}.items()
    )
    engine.update("roads", {"id": 1, "closed": True, "osm_ways": [1, "2"]})
    assert route(engine, "1", "2")["routes"][0]["streets"] == ["Clean"]
    assert {f["properties"]["street"] for f in ask(engine, "hazards")["hazards"]["features"]} == {
        "Low",
        "Weak",
    }
