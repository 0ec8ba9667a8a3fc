from random import Random

import numpy as np
import pytest

from streamroute.engine import ServiceEngine
from streamroute.engine.world import World
from streamroute.index import ALL_BINS, Network
from streamroute.labels import find_cuts, format_label, label_roads
from streamroute.messages import Position
from tests.core.oracle import START
from tests.core.worlds import ask, grid_town

TOWN = grid_town(Random(1), 16, one_way=0.2)
FIRST, LAST = TOWN.roads[0], TOWN.roads[-1]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return TOWN.build(tmp_path_factory.mktemp("labels"))


@pytest.fixture
def engine(path):
    return ServiceEngine(path, clock=lambda: START)


def walked_down(cuts, vertex_node, nodes):
    """The side of each cut, from the whole map down to the lowest vertex of these nodes."""
    vertex = np.flatnonzero(np.isin(vertex_node, nodes)).min()
    cell, bits = cuts.cells[0], ""
    while vertex < cell["first_own"]:
        side = int(vertex >= cuts.cells[cell["child"]]["end"])
        cell, bits = cuts.cells[cell["child"] + side], bits + str(side)
    return bits


def label_of(path, road):
    network = Network(path)
    nodes = [network.find_node(name) for name in road[:2]]
    return walked_down(find_cuts(network.hierarchy), network.copies.vertex_node, nodes)


def fix(road, fraction=0.5, after_s=0, name="van"):
    return {"id": name, "time": START + after_s, "accuracy_m": 1, **TOWN.point_on(road, fraction)}


def shown(engine, name="van", **fields):
    return ask(engine, "position", vehicle=name, **fields).get("label")


def test_tracks_and_replies_show_the_code_of_the_road(engine, path):
    roads = Random(2).sample(TOWN.roads, 60)
    expected = [label_of(path, road) for road in roads]
    assert len(set(expected)) > 8
    for index, (road, label) in enumerate(zip(roads, expected, strict=True)):
        _, tracks = engine.track([fix(road, after_s=200 * index)] * 2)
        assert [one["label"] for one in tracks] + [shown(engine)] == [label] * 3
    assert shown(engine, time=START + 200 * 58) == expected[58]


def test_a_late_fix_has_its_own_label_and_leaves_the_vehicles(engine, path):
    _, tracks = engine.track([fix(FIRST, after_s=200), fix(LAST)])
    assert shown(engine) == tracks[0]["label"] != tracks[1]["label"] == label_of(path, LAST)


def test_a_node_has_the_label_of_one_of_its_roads_and_off_the_map_there_is_none(engine, path):
    _, tracks = engine.track(
        [{"id": "van", "node": "7-7"}, {"id": "van", "time": START + 900, "x": 9e3, "y": 0}]
    )
    assert tracks[0]["label"] in {label_of(path, road) for road in TOWN.roads if "7-7" in road[:2]}
    assert shown(engine, time=START) == tracks[0]["label"]
    assert ("label" in tracks[1], shown(engine)) == (False, None)


def test_the_label_is_renewed_only_on_another_road_and_gives_the_bin(path):
    fleet = World(Network(path), 10**9, 10**9, 4).fleet

    def move(position):
        fleet.accept(Position(**position), 1000 * START)
        fleet.flush()
        return fleet.vehicles[0]

    vehicle = move(fix(FIRST, 0.3))
    assert (fleet.bins_of({"van"}) == fleet.bins.of_roads([vehicle["road"]])).all()
    far = int(np.abs(fleet.bins.road_bin - fleet.bins.road_bin[vehicle["road"]]).argmax())
    vehicle["label"] = planted = fleet.labels.of_road[far]
    assert move(fix(FIRST, 0.7, 5))["label"] == planted
    assert (fleet.bins_of({"van"}) == fleet.bins.of_roads([far])).all()
    assert format_label(int(move(fix(TOWN.roads[1], 0.5, 200))["label"])) == label_of(path, TOWN.roads[1])
    move({"id": "van", "time": START + 900, "x": 9e3, "y": 0})
    assert (fleet.bins_of({"van"}) == ALL_BINS).all()


def test_a_label_that_is_missing_or_from_another_network_is_made_anew(engine, path, tmp_path):
    fixes = [fix(road, name=str(index)) for index, road in enumerate(TOWN.roads[::40])]
    expected = [label_of(path, road) for road in TOWN.roads[::40]]
    _, foreign = grid_town(Random(3), 19).engine(tmp_path).track(fixes)
    assert [one["label"] for one in foreign] != expected
    _, own = engine.track(fixes)
    for tracks in foreign, [{key: one[key] for key in one.keys() - {"label"}} for one in own]:
        router = ServiceEngine(path, clock=lambda: START)
        assert router.apply_tracks(tracks).applied == len(fixes)
        assert [shown(router, one["id"]) for one in fixes] == expected


def test_a_node_may_have_many_vertices_in_any_order(path):
    network = Network(path)
    cuts = find_cuts(network.hierarchy)
    nodes = network.vertex_count // 4
    node_vertex = np.random.default_rng(4).permutation(network.vertex_count)
    copies = network.copies._replace(node_vertex=node_vertex, first_vertex=4 * np.arange(nodes + 1))
    roads = network.roads._replace(link_tail=network.roads.link_tail % nodes)
    expected = [
        walked_down(cuts, np.argsort(node_vertex) // 4, ends) for ends in roads.link_tail.reshape(-1, 2)
    ]
    assert list(map(format_label, label_roads(cuts, roads, copies).of_road.tolist())) == expected
