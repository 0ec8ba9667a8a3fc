import json
import math
from random import Random

import networkx as nx
import pytest
import shapely

from streamroute import Engine, MapError, build_network
from tests.core.oracle import START
from tests.core.worlds import Town, ask, grid_town, route


def beside(keywords, gap=25):
    """A street along y = 0, and a faster road with these keywords along y = `gap`."""
    nodes = {"a": (0, 0), "b": (2000, 0), "c": (0, gap), "d": (2000, gap)}
    roads = [("a", "b", 200, 2000, False, []), ("c", "d", 80, 2000, False, keywords)]
    return Town(nodes, roads + [(*ends, 5, gap, False, keywords) for ends in ("ac", "bd")])


def at(x, y):
    return {"x": x, "y": y}


def end_of(reply):
    return reply["routes"][0]["snapped"][-1]


def ends_in_every_query(engine, place, **fields):
    engine.update("positions", {"id": "van", "node": "a"})
    kinds = "route", "departures", "alternatives", "k_shortest"
    ends = [end_of(route(engine, "a", place, kind, **fields)) for kind in kinds]
    ends += ask(engine, "nearest", to=place, **fields)["snapped"]
    if not fields:
        ends += ask(engine, "within", to=place, max_duration_s=999)["snapped"]
        table = ask(engine, "matrix", sources=[place], targets=[place])["snapped"]
        ends += table["sources"] + table["targets"]
        ends.append(ask(engine, "intercept", chaser=place, target="van")["routes"][0]["snapped"][0])
    return {(end["x"], end["y"], end["moved_m"]) for end in ends}


@pytest.mark.parametrize("keywords", [["motorway"], ["motorway", "link"], ["tunnel"], ["ferry"]])
def test_an_address_takes_a_road_where_it_can_stop(tmp_path, keywords):
    engine = beside(keywords).engine(tmp_path)
    assert ends_in_every_query(engine, at(700, 17)) == {(700, 0, 17)}
    assert ends_in_every_query(engine, at(700, 23)) == {(700, 25, 2)}
    engine.update("positions", {"id": "car", **at(700, 19)})
    assert end_of(route(engine, "a", {"vehicle": "car"})) == {"x": 700, "y": 25, "moved_m": 0}
    assert ("warnings" in route(engine, "a", at(700, 23))) == (keywords == ["tunnel"])


def test_an_address_takes_no_road_that_the_query_bars(tmp_path):
    engine = beside(["toll"]).engine(tmp_path)
    assert ends_in_every_query(engine, at(700, 17)) == {(700, 25, 8)}
    assert ends_in_every_query(engine, at(700, 17), avoid=["toll"]) == {(700, 0, 17)}
    assert route(engine, at(700, 23), "a", avoid=["toll"])["blocked_by"][0]["keyword"] == "toll"


def test_a_point_above_a_barred_tunnel_or_on_a_street_as_well_is_on_the_surface(tmp_path):
    engine = beside(["tunnel"]).engine(tmp_path / "apart")
    assert ends_in_every_query(engine, at(700, 23), avoid=["tunnel"]) == {(700, 0, 23)}
    engine = beside(["tunnel"], gap=4).engine(tmp_path / "above")
    assert ends_in_every_query(engine, at(700, 3)) == {(700, 0, 3)}
    assert ends_in_every_query(engine, at(700, 4)) == {(700, 4, 0)}


def test_a_far_move_and_a_last_resort_are_warned_of(tmp_path):
    engine = beside(["motorway"], gap=600).engine(tmp_path)
    assert "warnings" not in route(engine, "a", at(900, 90))
    far = route(engine, "a", at(900, 590))
    assert (end_of(far)["y"], far["warnings"]) == (
        0,
        ["to: the place was moved 590 m, to the nearest road that it can use"],
    )
    forced = route(engine, "a", at(900, 590), max_snap_m=500)
    assert (end_of(forced)["y"], "motorway" in forced["warnings"][0]) == (600, True)
    barred = route(engine, "a", at(900, 590), max_snap_m=500, avoid=["motorway"])
    assert (barred["status"], "bars every road" in barred["warnings"][0]) == ("no_route", True)
    many = ask(engine, "matrix", sources=[at(900, -200 - i) for i in range(300)], targets=[at(900, 0)])
    assert (len(many["warnings"]), many["warnings"][-1][:8]) == (21, "280 more")


@pytest.fixture
def fringe(tmp_path):
    """A main road with a one-way dead end, a one-way approach, and a car park that joins nothing."""
    nodes = {"a": (0, 0), "b": (1000, 0), "c": (2000, 0), "end": (1000, 120), "start": (1000, -120)}
    nodes |= {"p": (200, 60), "q": (600, 60), "r": (200, 900), "s": (600, 900)}
    roads = [(*ends, 100, 1000, False, []) for ends in ("ab", "bc", "pq", "rs")]
    roads += [("c", "end", 100, 1000, True, []), ("start", "c", 100, 1000, True, [])]
    return Town(nodes, roads).engine(tmp_path)


def test_only_the_place_that_is_cut_off_is_moved(fringe):
    reply = route(fringe, at(300, 50), at(990, 121), via=[at(500, 5)])
    assert [(one["x"], one["y"]) for one in reply["routes"][0]["snapped"]] == [
        (300, 0),
        (500, 0),
        (1000, 120),
    ]
    assert reply["warnings"] == ["from: the nearest road is cut off, so one 50 m away was taken"]
    assert "warnings" not in route(fringe, at(300, 50), at(500, 50))


def test_no_route_says_which_end_is_cut_off_and_how_far_the_connected_roads_are(fringe):
    assert route(fringe, "a", at(400, 890))["reason"] == (
        "no road leads there: to is cut off, as no road leads to it from the rest of the map, "
        "and the nearest connected road is 890 m away"
    )
    reason = route(fringe, "end", "a")["reason"]
    assert "from is cut off, as no road leads from it" in reason
    assert "120 m" in reason
    assert "to is" not in reason
    assert "via[0] is cut off" in route(fringe, "a", "b", via=[{"node": "end"}])["reason"]
    fringe.update("positions", {"id": "van", "node": "a"})
    assert "chaser is cut off" in ask(fringe, "intercept", chaser={"node": "r"}, target="van")["reason"]
    assert "to is cut off" in ask(fringe, "nearest", to={"node": "r"})["warnings"][0]


def test_a_vehicle_s_destination_snaps_as_a_route_s_does(fringe):
    fringe.update("positions", {"id": "van", "node": "a", "destination": at(990, 121)})
    assert ask(fringe, "position", vehicle="van", time=START + 900)["place"] == at(1000, 120)
    fringe.update(
        "positions", {"id": "car", "node": "a", "via": [at(990, 121)], "destination": {"node": "c"}}
    )
    assert ask(fringe, "position", vehicle="car", time=START + 900)["place"] == at(2000, 0)


class Oracle:
    """Snaps by shapely, and drives by networkx."""

    def __init__(self, town):
        self.graph = town.graph()
        self.lines = [
            (road, shapely.LineString([town.nodes[end] for end in road[:2]])) for road in town.roads
        ]
        self.hub = min(max(nx.strongly_connected_components(self.graph), key=len))
        self.times = dict(nx.all_pairs_dijkstra_path_length(self.graph, weight="duration"))

    def seconds(self, source, target):
        (own, start), (other, end) = source, target
        outs = [(own[1], 1 - start)] + [(own[0], start)] * (not own[4] or start == 0)
        ins = [(other[0], end)] + [(other[1], 1 - end)] * (not other[4] or end == 1)
        options = [
            own[2] * out + self.times[tail].get(head, math.inf) + other[2] * into
            for tail, out in outs
            for head, into in ins
        ]
        return min(options + [own[2] * abs(end - start)] * (own is other and (end >= start or not own[4])))

    def choices(self, place, is_origin):
        point = shapely.Point(place["x"], place["y"])
        hub = next((road, road.index(self.hub)) for road, _ in self.lines if self.hub in road[:2])
        near = sorted(self.lines, key=lambda pair: pair[1].distance(point))
        limit = near[0][1].distance(point) + 250
        spots = [
            (road, line.project(point, normalized=True))
            for road, line in near
            if line.distance(point) <= limit
        ]
        connected = (
            spot for spot in spots if self.seconds(*((spot, hub) if is_origin else (hub, spot))) < math.inf
        )
        return spots[0], next(connected, spots[0])

    def trip(self, origins, targets):
        first, second = (self.seconds(*pair) for pair in zip(origins, targets, strict=True))
        best = first if first < math.inf else second
        return pytest.approx(best, abs=0.002) if best < math.inf else None


@pytest.mark.parametrize("seed", range(4))
def test_every_query_gives_the_same_time_on_a_map_with_many_roads_cut_off(tmp_path, seed):
    random = Random(seed)
    town = grid_town(random, 8, one_way=0.55)
    town.roads = random.sample(town.roads, 88)
    engine, oracle = town.engine(tmp_path), Oracle(town)
    places = [at(random.uniform(0, 700), random.uniform(0, 700)) for _ in range(25)]
    origins, targets = ([oracle.choices(place, side) for place in places] for side in (True, False))
    expected = [[oracle.trip(origin, target) for target in targets] for origin in origins]
    table = ask(engine, "matrix", sources=places, targets=places)
    assert table["durations_s"] == expected
    assert any("cut off" in warning for warning in table["warnings"])
    routes = [[route(engine, a, b).get("routes", [{}])[0] for b in places] for a in places]
    assert [[one.get("duration_s") for one in row] for row in routes] == table["durations_s"]

    spots = {str(i): (road, 0.5) for i, road in enumerate(town.roads)}
    fixes = [{"id": name, "accuracy_m": 0.01, **town.point_on(*spot)} for name, spot in spots.items()]
    engine.update("positions", fixes)
    for place, target in zip(places, targets, strict=True):
        times = {name: oracle.trip([spot, spot], target) for name, spot in spots.items()}
        for kind, fields in ("nearest", {"k": 999}), ("within", {"max_duration_s": 9999}):
            found = {
                one["id"]: one["duration_s"] for one in ask(engine, kind, to=place, **fields)["vehicles"]
            }
            assert found == {name: time for name, time in times.items() if time is not None}


def write_map(folder, form, lines):
    """Each line is a pair of longitudes."""
    lons = [lon for line in lines for lon in line]
    pairs = [(2 * i + 1, 2 * i + 2) for i in range(len(lines))]
    numbered = list(enumerate(lons, 1))
    geometries = [{"type": "LineString", "coordinates": [[lon, -16.8] for lon in line]} for line in lines]
    features = [{"type": "Feature", "properties": {}, "geometry": one} for one in geometries]
    way = '<way id="{0}"><nd ref="{0}"/><nd ref="{1}"/><tag k="highway" v="primary"/></way>'
    files = {
        "osm": {
            "map.osm": [
                '<osm version="0.6">',
                *(f'<node id="{i}" lat="-16.8" lon="{lon}"/>' for i, lon in numbered),
                *(way.format(*pair) for pair in pairs),
                "</osm>",
            ]
        },
        "geojson": {"map.geojson": [json.dumps({"type": "FeatureCollection", "features": features})]},
        "csv": {
            "nodes.csv": ["id,lat,lon", *(f"{i},-16.8,{lon}" for i, lon in numbered)],
            "edges.csv": ["from,to,duration_s", *(f"{a},{b},60" for a, b in pairs)],
        },
        "dimacs": {
            "map.co": [
                f"p aux sp co {len(lons)}",
                *(f"v {i} {round(lon * 1e6)} -16800000" for i, lon in numbered),
            ],
            "time.gr": [f"p sp {len(lons)} {len(pairs)}", *(f"a {a} {b} 9000" for a, b in pairs)],
        },
        "cnode": {
            "map.cnode": [f"{i} {lon} -16.8" for i, lon in numbered],
            "map.cedge": [f"{a} {a} {b} 0.02" for a, b in pairs],
        },
    }[form]
    for name, rows in files.items():
        (folder / name).write_text("\n".join(rows) + "\n")
    return [folder / name for name in files]


@pytest.mark.parametrize("form", ["osm", "geojson", "csv", "dimacs", "cnode"])
def test_a_map_across_the_180th_meridian_is_refused_and_one_beside_it_is_not(tmp_path, form):
    for lines in [(179.98, -179.98)], [(-179.9, 179.9)], [(179.99, 180), (-180, -179.99)]:
        with pytest.raises(MapError, match=r"180th meridian, at lat -16\.8"):
            build_network(write_map(tmp_path, form, lines), tmp_path / "net")
    for line in (179.97, 180), (-180, -179.97):
        build_network(write_map(tmp_path, form, [line]), tmp_path / "net")
        reply = route(Engine(tmp_path / "net"), *({"lat": -16.8, "lon": lon} for lon in line))
        assert reply["routes"][0]["distance_m"] == pytest.approx(3198, abs=1)
