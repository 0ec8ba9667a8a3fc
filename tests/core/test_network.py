from itertools import pairwise
from random import Random

import networkx as nx
import numpy as np
import pytest
import shapely

from streamroute import Engine, MapError
from streamroute.index.assembly import assemble
from streamroute.index.network import Network
from streamroute.index.snapping import Snapper
from streamroute.messages.values import Place
from streamroute.network.access import RoadKind
from streamroute.network.importers.detect import read_map
from streamroute.network.roadmap import TurnRestriction
from streamroute.network.rules import Access, Clause, Rule
from streamroute.network.store import write_arrays
from streamroute.spatial.rtree_insert import (
    BRANCH_CAPACITY,
    LEAF_CAPACITY,
    MIN_FILL,
    choose_child,
    choose_split,
)
from tests.core.worlds import Town, ask, grid_town, random_town, route


def test_the_tree_is_balanced_filled_and_tight(demo_network):
    network = Network(demo_network)
    tree, entries = network.tree, network.entry_count
    depth = np.zeros(len(tree.parent), int)
    for entry, (first, end) in enumerate(pairwise(tree.first_child)):
        capacity = LEAF_CAPACITY if first >= entries else BRANCH_CAPACITY
        assert (int(MIN_FILL * capacity) if entry else 2) <= end - first <= capacity
        boxes, depth[first:end] = tree.box[first:end], depth[entry] + 1
        assert tree.box[entry].tolist() == [*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0)]
    assert len(set(depth[entries:])) == 1


def test_keyword_summaries_say_what_the_roads_beneath_carry(demo_network):
    network = Network(demo_network)
    beneath = {}
    for road, entry in enumerate(network.road_leaf):
        while entry >= 0:
            beneath.setdefault(entry, []).append(network.kinds[network.roads.kind[road]].keywords)
            entry = network.tree.parent[entry]
    for entry, sets in beneath.items():
        flags = np.unpackbits(network.tree_keywords[entry], bitorder="little")
        assert {network.keywords[i] for i in np.flatnonzero(flags)} == frozenset.union(*sets)


def test_among_leaves_the_least_overlap_beats_the_least_area():
    boxes = np.array([[0, 0, 1, 1], [2, -5, 3, 0.4], [4.5, -9, 9, 9]], float)
    children, new = np.array([0, 2, 1], np.int32), (3.9, 0.8, 4.0, 0.9)
    boxes[1] = [2, -50, 3, 0.4]
    assert choose_child(boxes, children, new, False) == 0
    assert choose_child(boxes, children, new, True) == 2


def test_a_split_follows_the_axis_of_least_margin():
    boxes = np.array([[i % 3, 100 * (i % 2), i % 3 + 1, 100 * (i % 2) + 1] for i in range(17)], float)
    items = np.arange(17, dtype=np.int32)
    cut = choose_split(boxes, items, np.empty(17))
    assert {*items[:cut] % 2} == {0}
    assert {*items[cut:] % 2} == {1}


def test_snapping_finds_the_nearest_point_of_any_road(tmp_path):
    random = Random(0)
    town = grid_town(random, 20)
    network = Network(town.build(tmp_path))
    lines = shapely.MultiLineString([[town.nodes[a], town.nodes[b]] for a, b, *_ in town.roads])
    for _ in range(300):
        x, y = random.uniform(-300, 2300), random.uniform(-300, 2300)
        snapped = Snapper(network).snap(Place(x=x, y=y), 1000)
        assert snapped.distance_m == pytest.approx(lines.distance(shapely.Point(x, y)))
        assert np.hypot(*np.subtract(network.xy(snapped.spot), (x, y))) == pytest.approx(
            snapped.distance_m, abs=0.002
        )


def test_places_on_one_one_way_road(tmp_path):
    nodes = {"a": (0, 0), "b": (1000, 0), "c": (500, 800)}
    engine = Town(nodes, [(*ends, 100, 1000, True, []) for ends in ("ab", "bc", "ca")]).engine(tmp_path)
    early, late = {"x": 200, "y": -5}, {"x": 700, "y": -5}
    (ahead,), (behind,), (same,) = (
        route(engine, *ends)["routes"] for ends in [(early, late), (late, early), (late, late)]
    )
    assert (ahead["duration_s"], ahead["distance_m"], ahead["geometry"]["coordinates"]) == (
        50,
        500,
        [[200, 0], [700, 0]],
    )
    assert behind["geometry"]["coordinates"] == [[700, 0], [1000, 0], [500, 800], [0, 0], [200, 0]]
    assert (behind["duration_s"], same["duration_s"], same["geometry"]["coordinates"]) == (
        250,
        0,
        [[700, 0]] * 2,
    )


def test_turn_restrictions_hold_for_routes_and_vehicles_alike(tmp_path):
    ban = (Rule((Clause(Access.CLOSED),)),)
    mattered = 0
    for seed in range(25):
        random = Random(seed)
        town = random_town(random, 9, 24, durations=range(1, 400), tangled=False)
        town.build(tmp_path)
        road_map = read_map([tmp_path], progress=lambda _: None)
        ends = {
            2 * road + back: [road_map.node_id[node].decode() for node in (tail, head)[:: -1 if back else 1]]
            for road, (tail, head) in enumerate(zip(road_map.tail, road_map.head, strict=True))
            for back in (0, 1)
            if road_map.duration_ms[road, back] >= 0
        }
        onward = {link: [other for other in ends if ends[other][0] == ends[link][1]] for link in ends}
        forbidden = []
        for _ in range(25):
            links = [random.choice(list(ends))]
            for _ in range(random.choice([1, 1, 2, 3])):
                links += random.sample(onward[links[-1]], min(1, len(onward[links[-1]])))
            forbidden += [tuple(links)] * (len(links) > 1)
        road_map.turn_restrictions = [TurnRestriction(links, 0) for links in forbidden]
        road_map.durations_by_type = dict.fromkeys(("van", "truck"), road_map.duration_ms)
        road_map.turn_kinds = [RoadKind(rules=(ban, ()))]
        write_arrays(tmp_path / "net", *assemble(road_map, lambda _: None)[:2])
        engine = Engine(tmp_path / "net")

        # The oracle's states are the last three links driven. It never turns back inside a restriction.
        inside = {links[:length] for links in forbidden for length in range(2, len(links))}
        graph, pending = nx.DiGraph(), [(link,) for link in ends]
        for (link,) in pending:
            graph.add_edge(ends[link][0], (link,), weight=road_map.duration_ms.flat[link] / 1000)
        for state in pending:
            graph.add_edge(state, "to " + ends[state[-1]][1], weight=0)
            for link in onward[state[-1]]:
                driven = (*state, link)
                sheds = link == state[-1] ^ 1 and not inside.isdisjoint([state, state[-2:]])
                if not sheds and not any(driven[i:] in forbidden for i in range(len(state))):
                    pending += [driven[-3:]] * (driven[-3:] not in graph)
                    graph.add_edge(state, driven[-3:], weight=road_map.duration_ms.flat[link] / 1000)
        engine.update("positions", [{"id": node, "node": node} for node in town.nodes])
        for origin in set(town.nodes) & set(graph):
            lengths = nx.single_source_dijkstra_path_length(graph, origin)
            free = nx.single_source_dijkstra_path_length(town.graph(), origin, weight="duration")
            for target in set(town.nodes) - {origin}:
                expected = lengths.get("to " + target)
                assert route(engine, origin, target).get("routes", [{}])[0].get("duration_s") == expected
                nearest = ask(engine, "nearest", to={"node": target}, k=9)["vehicles"]
                assert {one["id"]: one["duration_s"] for one in nearest}.get(origin) == expected
                mattered += expected != free.get(target)
    assert mattered > 100


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[: len(data) // 2], "cut short or damaged"),
        (lambda data: data[:20], "cut short or damaged"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "cut short or damaged"),
        (lambda data: data[:16] + b"\x63" + data[17:], "format version 99"),
        (lambda data: b"", "not a built network"),
    ],
)
def test_a_spoilt_network_is_refused_with_the_cause(tmp_path, spoil, cause):
    path = random_town(Random(0)).build(tmp_path)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(MapError, match=cause):
        Engine(path)


def test_rebuilding_leaves_a_running_engine_its_own_network(tmp_path):
    nodes = {"a": (0, 0), "b": (1000, 0)}
    engine = Town(nodes, [("a", "b", 100, 1000, True, [])]).engine(tmp_path)
    newer = Town(nodes, [("a", "b", 7, 1000, True, [])]).engine(tmp_path)
    assert [route(one, "a", "b")["routes"][0]["duration_s"] for one in (engine, newer)] == [100, 7]


def test_weights_that_would_overflow_are_refused(tmp_path):
    town = Town(
        {str(i): (i, 0) for i in range(5)}, [(str(i), str(i + 1), 400_000, 1, False, []) for i in range(4)]
    )
    with pytest.raises(MapError, match="12 days"):
        town.build(tmp_path)


def test_a_place_nearest_to_a_cut_off_road_takes_a_connected_one_and_says_so(tmp_path):
    nodes = {"a": (0, 0), "b": (1000, 0), "c": (2000, 0), "p": (400, 60), "q": (600, 60)}
    engine = Town(nodes, [(*ends, 100, 1000, False, []) for ends in ("ab", "bc", "pq")]).engine(tmp_path)
    reply = route(engine, {"x": 500, "y": 50}, "c")
    assert (reply["routes"][0]["duration_s"], "cut off" in reply["warnings"][0]) == (150, True)
    assert (
        route(engine, {"x": 500, "y": 60}, "c")["status"] == route(engine, "p", "c")["status"] == "no_route"
    )
