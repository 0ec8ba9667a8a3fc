"""What lets a large map be built and served, tried on small ones."""

import gc
import zlib
from random import Random

import numba
import numpy as np
import orjson
import pytest

from benchmarks.country import write_country
from streamroute import Engine, MapError, build_network
from streamroute import arrays as arrays_module
from streamroute.engine import ServiceEngine
from streamroute.index import Network, Profiles, assembly, mainland, profiles
from streamroute.index import network as network_module
from streamroute.network import VEHICLE_TYPES, read_arrays, spool, store, write_arrays
from streamroute.network.importers import osm_extract
from streamroute.routing import MetricCache, StepMetrics, metrics
from tests.core.worlds import ask, route
from tests.samples import sample


@pytest.fixture(scope="module", autouse=True)
def every_map_stores_a_view():
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(assembly, "_NODES_WORTH_STORED_VIEWS", 0)
        gc.freeze()  # such a build collects garbage often, and would scan all that other tests have left
        yield
        gc.unfreeze()


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "net"
    build_network(sample("data/roads/harrisburg.osm.pbf"), path)
    return path


def replies(engine, **fields):
    network = engine._world.network
    ids = network.node_ids(Random(1).sample(range(network.node_count), 60))
    xy = network.shapes.node_xy[::150] + 1e-4
    engine.update(
        "positions", [{"id": i, "lon": lon, "lat": lat} for i, (lon, lat) in enumerate(xy.tolist())]
    )
    routes = [route(engine, a, b, **fields) for a, b in zip(ids[::2], ids[1::2], strict=True)]
    return routes + [ask(engine, "nearest", to={"node": node}, k=3) for node in ids[:10]]


def opened(path):
    return ServiceEngine(path, clock=lambda: 1_768_032_000)


def without_what_is_derived(path):
    """As a small map is written."""
    meta, arrays, *_ = read_arrays(path)
    del meta["stored_views"]
    kept = {name: arrays[name] for name in arrays if not name.startswith(("view.", "cuts."))}
    write_arrays(path.with_name("bare.net"), meta, kept)
    return path.with_name("bare.net")


@pytest.fixture(scope="module")
def bare(town):
    return without_what_is_derived(town)


def spoilt(path, name, folder):
    """A copy with one bit of that array changed."""
    data = bytearray(path.read_bytes())
    length = int.from_bytes(data[20:24], "little")
    offset = orjson.loads(data[28 : 28 + length])["arrays"][name][2]
    data[-(-(28 + length) // 64) * 64 + offset + read_arrays(path).arrays[name].nbytes - 1] ^= 64
    (folder / "spoilt.net").write_bytes(data)
    return folder / "spoilt.net"


@pytest.fixture
def counts_as_large(monkeypatch):
    monkeypatch.setattr(store, "_VERIFIED_AT_ONCE_BYTES", 0)
    monkeypatch.setattr(store, "_CHUNK_BYTES", 10_000)


def forbid_deriving(monkeypatch):
    for name in "vehicle_graphs", "node_graphs", "customise", "hierarchy_of", "find_cuts":
        monkeypatch.delattr(network_module, name)
    monkeypatch.delattr(mainland, "find_roles")
    monkeypatch.delattr(metrics, "customise")


@pytest.mark.parametrize("fields", [{}, {"vehicle_type": "truck"}], ids=["car", "truck"])
def test_a_stored_view_derives_nothing_and_gives_the_same_replies(town, bare, monkeypatch, fields):
    expected = replies(opened(bare), **fields)
    assert sum(reply["status"] == "ok" for reply in expected) > 30
    forbid_deriving(monkeypatch)
    engine = opened(town)
    assert replies(engine, **fields) == expected
    assert engine._world.network.shared(StepMetrics).fit_in_memory


def test_the_stored_metric_without_the_roads_too_small_for_a_truck_serves_only_for_those(
    tmp_path, monkeypatch
):
    build_network(sample("data/roads/north-bayreuth.osm.gz"), tmp_path / "net")
    paths = tmp_path / "net", without_what_is_derived(tmp_path / "net")
    views = [Profiles(Network(path)).of(VEHICLE_TYPES["truck"].vehicle).network for path in paths]
    too_small = views[0].vehicle_rules.is_too_small
    weights = []
    for banned in too_small, np.zeros_like(too_small), np.ones_like(too_small):
        stored, derived = (view.shared(MetricCache).exact(banned) for view in views)
        assert all(map(np.array_equal, stored, derived))
        weights.append(stored.weight.tobytes())
    assert len(set(weights)) == 3
    expected = replies(opened(paths[1]), vehicle_type="truck")
    forbid_deriving(monkeypatch)
    assert replies(opened(paths[0]), vehicle_type="truck") == expected


@pytest.mark.parametrize(
    "fields", [{"vehicle_type": "van"}, {"vehicle_type": "truck", "weight_t": 3}], ids=str
)
def test_another_vehicle_does_not_take_what_was_stored(town, bare, fields):
    assert replies(opened(town), **fields) == replies(opened(bare), **fields)


def test_a_file_that_stores_only_the_cars_view_still_gives_it(town, tmp_path, monkeypatch):
    meta, arrays, *_ = read_arrays(town)
    meta["stored_view"] = next(iter(meta.pop("stored_views")))
    kept = {name.replace("view.car", "view"): arrays[name] for name in arrays if "view.truck" not in name}
    write_arrays(tmp_path / "net", meta, kept)
    forbid_deriving(monkeypatch)
    assert replies(opened(tmp_path / "net")) == replies(opened(town))


def test_only_arrays_with_equal_bytes_share_them(tmp_path):
    colliding = [np.frombuffer(word, np.uint8) for word in (b"plumless", b"buckeroo")]
    assert zlib.crc32(colliding[0]) == zlib.crc32(colliding[1])
    arrays = {
        "a": colliding[0],
        "b": colliding[1],
        "c": colliding[0].view(np.int32),
        "none": np.empty((0, 3)),
    }
    write_arrays(tmp_path / "net", {}, arrays)
    read = read_arrays(tmp_path / "net").arrays
    assert all(np.array_equal(read[name], array) for name, array in arrays.items())
    assert np.shares_memory(read["a"], read["c"])


def test_what_was_stored_under_other_turn_costs_is_ignored(town, bare, monkeypatch):
    before = replies(opened(town))
    car = VEHICLE_TYPES["car"]
    monkeypatch.setitem(VEHICLE_TYPES, "car", car._replace(turns=car.turns._replace(corner=20)))
    assert before != replies(opened(town)) == replies(opened(bare))


def test_building_in_parts_and_on_disk_gives_the_same_file(town, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_SMALL_BYTES", 0)
    monkeypatch.setattr(arrays_module, "_ROWS_A_PART", 999)
    monkeypatch.setattr(osm_extract, "_WAYS_A_BATCH", 7)
    build_network(sample("data/roads/harrisburg.osm.pbf"), tmp_path / "new" / "net")
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["net"]
    assert (tmp_path / "new" / "net").read_bytes() == town.read_bytes()


def test_a_scratch_file_that_cannot_be_written_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_SMALL_BYTES", 0)
    (tmp_path / "file").touch()
    with (
        pytest.raises(MapError, match=r"cannot write .*file/net"),
        spool.Spool(tmp_path / "file/net") as held,
    ):
        held["some"] = np.arange(3)


def test_no_damaged_array_of_a_large_file_is_handed_out(town, tmp_path, counts_as_large):
    sound = read_arrays(town).arrays
    for name in sound:
        if sound[name].size and name.startswith(("view.car.duration", "roads", "cuts", "twin")):
            arrays = read_arrays(spoilt(town, name, tmp_path)).arrays
            for _ in range(2):
                with pytest.raises(MapError, match=r"spoilt\.net is cut short or damaged"):
                    arrays[name]


@pytest.mark.parametrize(
    ("name", "vehicle_type"),
    [
        ("view.car.duration.parts", "car"),
        ("view.car.graphs.backward.head", "car"),
        ("view.truck.duration.high", "truck"),
        ("turns.head", "van"),
    ],
)
def test_damage_that_a_query_finds_is_its_error(town, tmp_path, counts_as_large, name, vehicle_type):
    engine = opened(spoilt(town, name, tmp_path))
    ends = engine._world.network.node_ids([10, 2000])
    for _ in range(2):
        error = route(engine, *ends, vehicle_type=vehicle_type)["error"]
        assert error["code"] == "unavailable"
        assert "damaged; build it again" in error["message"]
    with pytest.raises(MapError, match="damaged"):
        engine.verify_network()


def test_a_large_file_that_is_cut_short_does_not_open(town, tmp_path, counts_as_large):
    (tmp_path / "net").write_bytes(town.read_bytes()[:-1])
    with pytest.raises(MapError, match="cut short"):
        Engine(tmp_path / "net")


def test_a_file_is_verified_after_another_has_taken_its_name(town, demo_network, tmp_path, counts_as_large):
    (tmp_path / "net").write_bytes(town.read_bytes())
    engine = opened(tmp_path / "net")
    write_arrays(tmp_path / "net", *read_arrays(demo_network)[:2])
    engine.verify_network()
    assert replies(engine) == replies(opened(town))


def test_a_large_map_keeps_few_views_and_they_share_the_hierarchy(town, monkeypatch):
    monkeypatch.setattr(profiles, "_VERTICES_IN_VIEWS", 1)
    monkeypatch.setattr(profiles, "_FEWEST_VIEWS", 1)
    of = Profiles(Network(town)).of
    van, truck = (of(VEHICLE_TYPES[name].vehicle).network for name in ("van", "truck"))
    assert van.hierarchy.down_edge is truck.hierarchy.down_edge
    assert of(VEHICLE_TYPES["truck"].vehicle).network is truck
    assert of(VEHICLE_TYPES["van"].vehicle).network is not van


def test_sparse_work_arrays_are_ordinary_zeros_to_a_kernel():
    array = arrays_module.sparse_zeros((2**20, 2), np.int32)
    assert numba.typeof(array) == numba.typeof(np.zeros((1, 2), np.int32))
    array[-1] = 7
    assert (array.shape, array.sum()) == ((2**20, 2), 14)


def test_the_benchmarks_country_joins_whole_copies(built, tmp_path):
    name = "north-bayreuth.osm.gz"
    one = Network(built(name))
    write_country(tmp_path / "map.osm.pbf", 3 * one.node_count, [sample(f"data/roads/{name}")])
    build_network(tmp_path / "map.osm.pbf", tmp_path / "net")
    country = Network(tmp_path / "net")
    is_new = country.road_osm_way >= 4 * 10**7
    assert country.roads.length[~is_new].sum() == pytest.approx(3 * one.roads.length.sum(), rel=0.01)
    assert len(country.ruled_turns) == 3 * len(one.ruled_turns)
    lon = np.where(country.road_on_mainland, country.shapes.node_xy[country.roads.link_tail[::2], 0], np.nan)
    ends = country.node_ids(country.roads.link_tail[::2][[np.nanargmin(lon), np.nanargmax(lon)]])
    assert route(Engine(tmp_path / "net"), *ends)["routes"][0]["distance_m"] > 50_000
