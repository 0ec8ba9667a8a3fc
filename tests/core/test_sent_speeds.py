"""What `speed_kmh` and `week_kmh` put into the tables, against a plain model of the updates."""

import gc
import random
from collections import Counter

import numpy as np
import pytest
import shapely

from streamroute import Engine, build_network
from streamroute.index import Network
from streamroute.messages import limits
from streamroute.speeds import NO_SENT_SPEEDS, sent
from streamroute.weather import FOREVER
from tests.maps.support import node, osm_xml, way, write
from tests.samples import sample

NOW = 1_768_032_000
NAMES = ["a", "é", "c", "dd", "5", "f"]


class Clock:
    now = NOW

    def __call__(self):
        return self.now


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    folder = tmp_path_factory.mktemp("line")
    nodes = "".join(f"{name},{1000 * i},0\n" for i, name in enumerate(NAMES))
    edges = "".join(f"{NAMES[i]},{NAMES[i + 1]},60\n" for i in range(len(NAMES) - 1))
    write(folder, {"nodes.csv": "id,x,y\n" + nodes, "edges.csv": "from,to,duration_s\n" + edges})
    build_network(folder, folder / "net")
    return folder / "net"


@pytest.fixture
def engine(line):
    return Engine(line, clock=Clock())


def live_rows(tables):
    for link in np.flatnonzero(tables.latest):
        index = tables.latest[link]
        while index:
            row = tables.rows[index - 1]
            assert row["link"] == link
            yield row
            index = row["previous"]


def listed(engine, tables=None):
    """Each row as (from, to, start, end, first, last, km/h, week)."""
    tables = tables or engine._world.sent_speeds.tables()
    network = engine._world.network
    return Counter(
        (
            *network.node_ids(network.roads.link_tail[[row["link"], row["link"] ^ 1]]),
            round(float(row["start"]), 3),
            round(float(row["end"]), 3),
            *row[["first", "last", "kmh"]].tolist(),
            tuple(tables.weeks[row["week"] : row["week"] + row["steps"]].tolist()),
        )
        for row in live_rows(tables)
    )


def stretches(engine):
    return sorted(row[:4] for row in listed(engine).elements())


def random_update(rng, now):
    update = {"id": f"u{rng.randrange(12)}", "oneway": rng.random() < 0.5}
    update["edges"] = [
        NAMES[i : i + 2][:: rng.choice((1, -1))] for i in rng.sample(range(5), rng.randint(1, 3))
    ]
    options = {
        "speed_kmh": (0.6, rng.randint(1, 400)),
        "week_kmh": (0.4, [rng.randint(1, 6), 3] * rng.choice((12, 84))),
        "closed": (0.25, rng.random() < 0.7),
        "delete": (0.15, True),
        "issued": (0.7, now + rng.randint(-2000, 0)),
        "start": (0.3, now - 9000),
        "end": (0.4, now + rng.randint(-3000, 100)),
    }
    update |= {field: value for field, (chance, value) in options.items() if rng.random() < chance}
    return update if update.keys() & {"speed_kmh", "week_kmh", "delete"} else {"closed": True} | update


def expected_rows(update):
    first = update["start"] * 1000 if "start" in update else -FOREVER
    last = update["end"] * 1000 - 1 if "end" in update else FOREVER
    for pair in update["edges"]:
        for ends in [pair] if update["oneway"] else [pair, pair[::-1]]:
            if "speed_kmh" in update:
                yield (*ends, 0, 1, first, last, update["speed_kmh"], ())
            if "week_kmh" in update:
                yield (*ends, 0, 1, first, last, max(update["week_kmh"]), tuple(update["week_kmh"]))


@pytest.mark.parametrize("seed", range(6))
def test_the_tables_hold_the_newest_of_each_id_and_old_tables_never_change(engine, seed, monkeypatch):
    monkeypatch.setattr(sent, "_DEAD_TOLERATED", 10)
    monkeypatch.setattr("streamroute.engine.updates._ROADS_AT_ONCE", 5)
    monkeypatch.setattr("streamroute.engine.road_updates._UPDATES_AT_ONCE", 10)
    rng = random.Random(seed)
    held, issued, snapshots = {}, {}, []
    for _ in range(80):
        now = engine._clock.now = engine._clock.now + rng.randrange(500)
        held = {name: update for name, update in held.items() if update.get("end", now) > now - 3600}
        updates = [random_update(rng, now) for _ in range(rng.choice((0, 1, 3, 25)))]
        for update in updates:
            name = update["id"]
            if update.get("issued", FOREVER) >= issued.get(name, 0):
                issued[name] = update.get("issued", issued.get(name, 0))
                held[name] = update
                if "delete" in update:
                    del held[name]
        result = engine.update("roads", updates)
        assert (result.applied, result.rejected) == (len(updates), [])
        assert listed(engine) == Counter(row for update in held.values() for row in expected_rows(update))
        closures = {change.id for change in engine._world.road_changes.ledger.contents}
        assert closures == {name for name, update in held.items() if update.get("closed")}
        assert engine.status()["sent_speeds"] == sum(any(expected_rows(update)) for update in held.values())
        tables = engine._world.sent_speeds.tables()
        assert len(tables.rows) <= 2 * listed(engine).total() + 10
        snapshots.append((tables, [array.tobytes() for array in tables]))
    assert all([array.tobytes() for array in tables] == before for tables, before in snapshots)
    assert gc.isenabled()


def test_speeds_and_closures_leave_each_others_snapshots_alone(engine):
    world = engine._world
    assert world.sent_speeds.tables() is NO_SENT_SPEEDS
    contents = world.road_changes.ledger.contents
    weeks = [{"id": i, "edges": [NAMES[i : i + 2]], "week_kmh": [30] * 168} for i in range(5)]
    engine.update("roads", weeks + weeks)
    tables = world.sent_speeds.tables()
    assert len(tables.weeks) == 168
    assert world.road_changes.ledger.contents is contents
    engine.update("roads", {"id": "shut", "edges": [NAMES[:2]], "closed": True})
    assert world.sent_speeds.tables() is tables
    engine.update("roads", [{"id": i, "delete": True} for i in range(5)])
    assert world.sent_speeds.tables() is NO_SENT_SPEEDS


def test_a_geometry_gives_fractions_of_each_link(engine):
    engine.update(
        "roads", {"id": 1, "speed_kmh": 9, "geometry": shapely.box(100, -5, 400, 5).__geo_interface__}
    )
    assert stretches(engine) == [("a", "é", 0.1, 0.4), ("é", "a", 0.6, 0.9)]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"speed_kmh": 0}, "speed_kmh: input should be greater than 0"),
        ({"speed_kmh": 401}, "less than or equal to 400"),
        ({"week_kmh": [9] * 25}, "24, 168, 672 or 2,016 speeds, not 25"),
        ({"week_kmh": [9] * 23 + [0]}, "week_kmh[23]"),
        ({"edges": []}, "select roads"),
        ({"edges": [["a", "é"], ["a", "c"]]}, "edges[1]: no road joins 'a' and 'c'"),
        ({"edges": [["c", "d"]]}, "edges[0]: the network has no node 'd'"),
        ({"edges": [["a\0", "é"]]}, "the network has no node"),
        (
            {"edges": [], "geometry": {"type": "LineString", "coordinates": [[500, -50], [500, 50]]}},
            "only crosses roads",
        ),
    ],
)
def test_a_bad_speed_is_refused_and_loses_no_other(engine, change, words):
    good = {"id": 1, "edges": [["c", "dd"]], "speed_kmh": 9, "oneway": True}
    result = engine.update("roads", [good, good | {"oneway": False} | change])
    assert (result.applied, result.rejected[0]["index"]) == (1, 1)
    assert words in result.rejected[0]["error"]["message"]
    assert stretches(engine) == [("c", "dd", 0, 1)]


@pytest.mark.parametrize(
    ("limit", "room"),
    [("SPEED_UPDATES", 2), ("SPEED_STRETCHES", 4), ("WEEK_VALUES", 48), ("ROAD_CHANGES", 2)],
)
def test_at_a_limit_new_ids_are_refused_whole_and_old_ones_can_be_replaced(engine, monkeypatch, limit, room):
    monkeypatch.setattr(limits, limit, room)
    updates = [
        {"id": i % 3, "edges": [NAMES[:2]], "week_kmh": [i + 1] * 24, "closed": True} for i in range(4)
    ]
    result = engine.update("roads", updates)
    assert [(notice["index"], notice["error"]["code"]) for notice in result.rejected] == [(2, "too_large")]
    assert {row[6] for row in listed(engine)} == {2, 4}
    assert engine.status()["road_changes"] == 2


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    """A street from 1 to 7 with a bollard at 5, a crescent beside it from 1 to 2, and a loop at its end."""
    folder = tmp_path_factory.mktemp("village")
    objects = [node(i, i, 0, "barrier=bollard" if i == 5 else "") for i in range(1, 8)]
    objects += [node(8, 1.5, 1), node(9, 8, 0), node(10, 8, 1), node(11, 7, 1)]
    objects += [way(1, range(1, 8)), way(2, [1, 8, 2]), way(3, [7, 9, 10, 11, 7])]
    build_network(
        write(folder, {"map.osm": osm_xml(*objects)}), folder / "net", speeds={"van": {"top_speed": 70}}
    )
    return folder / "net"


@pytest.mark.parametrize(
    ("pair", "expected"),
    [
        ([3, 4], [("2", "5", 0.333, 0.667)]),
        ([3, 2], [("5", "2", 0.667, 1)]),
        ([4, 5], [("2", "5", 0.667, 1)]),
        ([5, 6], [("5.1", "7", 0, 0.5)]),
        ([6, 5], [("7", "5.1", 0.5, 1)]),
        ([1, 3], [("1", "2", 0, 1), ("2", "5", 0, 0.333)]),
        ([1, 2], [("1", "2", 0, 1)] * 2),
        ([7, 9], [("7", "7", 0, 0.251)]),
        ([11, 7], [("7", "7", 0.751, 1)]),
        ([4, 6], []),
    ],
)
def test_edges_name_any_two_osm_nodes_of_a_way(village, pair, expected):
    engine = Engine(village)
    engine.update("roads", {"id": 1, "edges": [pair], "oneway": True, "speed_kmh": 9})
    assert stretches(engine) == expected


def test_direct_leaves_out_the_crescent_and_a_closure_keeps_its_stretch(village):
    engine = Engine(village)
    engine.update("roads", {"id": 1, "edges": [[1, 2]], "direct": True, "speed_kmh": 9})
    engine.update("roads", {"id": 2, "osm_ways": [3, 3, 99], "speed_kmh": 8})
    engine.update("roads", {"id": 3, "edges": [[3, 2]], "oneway": True, "closed": True})
    world = engine._world
    rows = live_rows(world.sent_speeds.tables())
    ways = Counter((world.network.road_osm_way[row["link"] >> 1], row["kmh"]) for row in rows)
    assert ways == {(1, 9): 2, (3, 8): 2}
    (span,) = world.road_changes.ledger.contents[0].rows
    assert span[["start", "end", "blocks"]].tolist() == pytest.approx((0, 1 / 3, 2))


def test_every_segment_of_a_real_map_is_found_at_its_length(built):
    import osmium

    from streamroute.earth import distances_m

    engine = Engine(built("harrisburg.osm.pbf"))
    network = engine._world.network
    kept = set(network.road_osm_way.tolist())
    segments = {}
    for one in osmium.FileProcessor(sample("data/roads/harrisburg.osm.pbf")).with_locations():
        if one.is_way() and one.id in kept:
            for a, b in zip(one.nodes, list(one.nodes)[1:], strict=False):
                if a.location.valid() and b.location.valid() and a.ref != b.ref:
                    segments[a.ref, b.ref] = a.lon, a.lat, b.lon, b.lat
    common = {"oneway": True, "direct": True}
    updates = [
        {"id": i, "edges": [list(p)], "speed_kmh": 1 + i / 1024} | common for i, p in enumerate(segments)
    ]
    assert not engine.update("roads", updates).rejected
    rows = engine._world.sent_speeds.tables().rows
    metres = (rows["end"] - rows["start"]) * network.roads.length[rows["link"] >> 1] / 10
    found = np.bincount(((rows["kmh"] - 1) * 1024).astype(int), metres)
    ends = np.array(list(segments.values()))
    true = distances_m(ends[:, :2], ends[:, 2:], True)
    assert len(true) > 5_000
    # Where two ways overlap, a segment is found on both.
    assert (np.abs(found - true) < 0.3).mean() > 0.999
    assert (found > true - 0.3).all()


def test_format_1_says_that_it_lacks_shape_points():
    from tests.release.test_replay import RELEASES

    engine = Engine(RELEASES[0] / "town.net")
    (notice,) = engine.update("roads", {"id": 1, "edges": [[98765, 98766]], "speed_kmh": 9}).rejected
    assert "format 1 lacks the OSM nodes between junctions" in notice["error"]["message"]
    assert engine._world.network.top_speed_kmh["truck"] == 80


def test_a_network_knows_its_top_speeds_and_time_zone(village, line, tmp_path):
    assert Network(village).top_speed_kmh == {"car": 112, "van": 70, "truck": 80}
    assert Network(line).top_speed_kmh == {"car": 112, "van": 104, "truck": 80}
    assert Network(line).time_zone == "UTC"
    files = {
        "nodes.csv": "id,lat,lon\na,41.1,-8.6\nb,41.11,-8.59\n",
        "edges.csv": "from,to,duration_s\na,b,9\n",
    }
    for given, zone in (None, "Europe/Lisbon"), ("Asia/Tokyo", "Asia/Tokyo"):
        summary = build_network(write(tmp_path, files), tmp_path / "net", time_zone=given)
        assert summary["time_zone"] == Network(tmp_path / "net").time_zone == zone
