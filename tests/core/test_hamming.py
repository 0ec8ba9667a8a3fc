import itertools
import math
from random import Random

import networkx as nx
import numba
import numpy as np
import pytest

from streamroute.fleet.distance_index import UNITS, DistanceIndex
from streamroute.fleet.distances import vertex_distance
from streamroute.index.network import Network
from streamroute.labels.hamming.certification import certify
from streamroute.network.graph import UNREACHABLE
from tests.core.oracle import START
from tests.core.test_nearest import costs_to, reversed_graph
from tests.core.worlds import Town, ask, grid_town, random_town

BOTH = {"duration": "hamming", "distance": "hamming"}


def road(a, b, seconds, metres=None):
    return a, b, seconds, round(10 * seconds) if metres is None else metres, False, []


def street_grid(random, columns, rows, name="", corner=(0, 0)):
    """Streets at uneven spacings, with durations in odd milliseconds."""
    gaps = [
        [(random.randint(5_000, 30_000) / 1000, random.randint(50, 150)) for _ in range(n)]
        for n in (columns, rows)
    ]
    cells = list(itertools.product(range(columns), range(rows)))
    nodes = {f"{name}{x}-{y}": (corner[0] + 100 * x, corner[1] + 100 * y) for x, y in cells}
    roads = [road(f"{name}{x}-{y}", f"{name}{x + 1}-{y}", *gaps[0][x]) for x, y in cells if x + 1 < columns]
    roads += [road(f"{name}{x}-{y}", f"{name}{x}-{y + 1}", *gaps[1][y]) for x, y in cells if y + 1 < rows]
    return Town(nodes, roads)


def ring(name, seconds, radius=1000):
    count = len(seconds)
    angles = [math.tau * i / count for i in range(count)]
    nodes = {
        f"{name}{i}": (radius * math.cos(angle), radius * math.sin(angle)) for i, angle in enumerate(angles)
    }
    return Town(nodes, [road(f"{name}{i}", f"{name}{(i + 1) % count}", seconds[i]) for i in range(count)])


def yards(random):
    """Grids that share a corner or hang from a lane, and one that lies apart."""
    parts = [street_grid(random, 4, 5, name, (300 * i, 400 * i)) for i, name in enumerate("abcd")]
    parts[2:] = [street_grid(random, 4, 5, "c", (900, 1100)), street_grid(random, 3, 3, "d", (5000, 0))]
    shared = {"b0-0": "a3-4"}
    return Town(
        {name: xy for part in parts for name, xy in part.nodes.items() if name not in shared},
        [(shared.get(a, a), b, *rest) for part in parts for a, b, *rest in part.roads]
        + [road("b3-4", "c0-0", 33.3)],
    )


@numba.njit
def all_distances(oracle, vertices):
    table = np.empty((len(vertices), len(vertices)), np.int64)
    for row, source in enumerate(vertices):
        for column, target in enumerate(vertices):
            table[row, column] = vertex_distance(oracle, source, target)
    return table


def checked_schemes(town, folder):
    """Hold every pair against networkx, and return the scheme of each metric."""
    network = Network(town.build(folder))
    used = [name for name in town.nodes if any(name in one[:2] for one in town.roads)]
    vertices = network.copies.node_vertex[network.copies.first_vertex[[network.find_node(n) for n in used]]]
    schemes = {metric: verdict["scheme"] for metric, verdict in network.summary()["labels"].items()}
    for metric, (_, unit) in UNITS.items():
        oracle = DistanceIndex(network).oracle(metric)
        truth = dict(nx.all_pairs_dijkstra_path_length(town.graph(), weight=metric))
        assert all_distances(oracle, vertices).tolist() == [
            [round(unit * truth[a][b]) if b in truth[a] else UNREACHABLE for b in used] for a in used
        ]
        assert (oracle.labels.owner < 0).all() == (schemes[metric] == "hamming")
    return schemes


@pytest.mark.parametrize("shape", [(2, 2), (1, 9), (7, 9), (2, 140)])
def test_an_uneven_street_grid_certifies(tmp_path, shape):
    assert checked_schemes(street_grid(Random(1), *shape), tmp_path) == BOTH


def test_a_large_grid_certifies_with_one_bit_between_neighbouring_streets(tmp_path):
    labels = Network(street_grid(Random(2), 100, 100).build(tmp_path)).summary()["labels"]
    assert labels == {metric: {"scheme": "hamming", "blocks": 1, "bits": 198} for metric in UNITS}


def test_the_example_of_the_paper_has_its_fourteen_unit_cuts(tmp_path):
    places = [(0, 3), (0, 0), (0, -2), (2, -2), (3, -1), (4, 1), (3, 3), (1, 3), (1, 0), (2, -1)]
    edges = ["ab3", "bc2", "cd1", "de1", "dj1", "ej1", "ef2", "fg1", "gh3", "ha1", "hi3", "ib1", "ij1"]
    town = Town(
        dict(zip("abcdefghij", places, strict=True)), [road(a, b, int(n) / 1000, 1) for a, b, n in edges]
    )
    assert checked_schemes(town, tmp_path)["duration"] == "hamming"
    terms = Network(tmp_path / "net").hamming["duration"].terms.tolist()
    assert sum(mask.bit_count() * weight for _, mask, weight in terms) == 14


@pytest.mark.parametrize("count", [3, 4, 5, 9, 70])
def test_odd_and_even_cycles_certify(tmp_path, count):
    random = Random(count)
    town = ring("r", [random.randint(10_000, 19_000) / 1000 for _ in range(count)])
    assert checked_schemes(town, tmp_path) == BOTH


def test_a_cut_may_close_on_itself(tmp_path):
    inner, outer = ring("i", [10] * 6, 500), ring("o", [10] * 6)
    spokes = [road(f"i{i}", f"o{i}", 3) for i in range(6)]
    assert (
        checked_schemes(Town(inner.nodes | outer.nodes, inner.roads + outer.roads + spokes), tmp_path) == BOTH
    )


def test_joined_and_separate_grids_certify(tmp_path):
    assert checked_schemes(yards(Random(3)), tmp_path) == BOTH
    assert Network(tmp_path / "net").summary()["labels"]["duration"]["blocks"] == 5


@pytest.mark.parametrize("seed", range(4))
def test_deep_forests_with_loops_parallel_roads_and_zero_weights_certify(tmp_path, seed):
    random = Random(seed)
    nodes = {f"n{i}": (random.uniform(0, 999), random.uniform(0, 999)) for i in range(120)}
    pairs = [(f"n{max(i - random.randint(1, 3), i // 90 * 90)}", f"n{i}") for i in range(120)]
    roads = [road(*pair, random.randint(0, 6)) for pair in pairs + random.sample(pairs, 20)]
    assert checked_schemes(Town(nodes, roads), tmp_path) == BOTH


def test_a_network_of_no_weight_certifies(tmp_path):
    assert checked_schemes(ring("r", [0, 0, 0]), tmp_path)["duration"] == "hamming"


def test_any_two_way_network_is_exact_whether_certified_or_refused(tmp_path):
    schemes = []
    for seed in range(120):
        random = Random(seed)
        if seed % 2:
            town = random_town(random, 9, random.randint(6, 16), range(5))
            roads = [road(*one[:4]) for one in town.roads]
        else:
            town = street_grid(random, 4, 4)
            roads = [
                road(a, b, random.choice([1] * 12 + [0, 2]), 9) for a, b, *_ in random.sample(town.roads, 21)
            ]
        schemes += checked_schemes(Town(town.nodes, roads), tmp_path).values()
    assert min(schemes.count("hamming"), schemes.count("separator")) > 30


def test_each_metric_is_certified_on_its_own(tmp_path):
    town = street_grid(Random(4), 6, 6)
    town.roads[14] = road(*town.roads[14][:2], 1, town.roads[14][3])
    assert checked_schemes(town, tmp_path) == {"duration": "separator", "distance": "hamming"}


SQUARE = {"a": (0, 0), "b": (9, 0), "c": (9, 9), "d": (0, 9)}


@pytest.mark.parametrize(
    ("town", "reason"),
    [
        (grid_town(Random(5), 5, one_way=0.3), "one-way"),
        (grid_town(Random(5), 8), "not isometric"),
        (Town(SQUARE | {"e": (5, 5)}, [road(a, b, 1) for a in "ac" for b in "bde"]), "not isometric"),
        (
            Town(SQUARE | {"e": (5, 20)}, [road(*pair, 1) for pair in itertools.combinations("abcde", 2)]),
            "not planar",
        ),
    ],
)
def test_a_refusal_states_its_reason(tmp_path, town, reason):
    assert checked_schemes(town, tmp_path)["duration"] == "separator"
    assert reason in Network(tmp_path / "net").summary()["labels"]["duration"]["reason"]


def test_asymmetry_turn_restrictions_and_size_are_refused(tmp_path, monkeypatch):
    network = Network(street_grid(Random(6), 3, 3).build(tmp_path))

    def reason(copies=network.copies, weight=network.roads.link_duration):
        return certify(network.roads, network.shapes, copies, weight)[0]["reason"]

    assert "one direction" in reason(weight=np.arange(2 * network.road_count))
    split = network.copies._replace(vertex_node=np.append(network.copies.vertex_node, 0))
    assert "turn restrictions" in reason(copies=split)
    monkeypatch.setattr("streamroute.labels.hamming.codes.MAX_BITS", 3)
    assert "more than 3 alternating cuts" in reason()
    monkeypatch.setattr("streamroute.labels.hamming.sketch.MAX_JUNCTIONS", 8)
    assert "limited to 8 junctions" in reason()


@pytest.mark.parametrize(("side", "vehicles"), [(0, 30), (40, 60)])
def test_nearest_by_codes_equals_dijkstra_from_mid_edge(tmp_path, side, vehicles):
    random = Random(side)
    town = street_grid(random, side, side) if side else yards(random)
    engine = town.engine(tmp_path)
    assert {m: verdict["scheme"] for m, verdict in engine.status()["network"]["labels"].items()} == BOTH
    spots = {f"v{i}": (random.choice(town.roads), random.uniform(0.05, 0.95)) for i in range(vehicles)}
    engine.update(
        "positions", [{"id": n, "time": START, **town.point_on(*spot)} for n, spot in spots.items()]
    )
    for metric, (field, unit) in list(UNITS.items()) * 5:
        target = random.choice([one for one in town.roads if one[0][0] != "d"]), random.uniform(0.05, 0.95)
        costs = costs_to(reversed_graph(town), metric, spots, target)
        found = ask(engine, "nearest", to=town.point_on(*target), k=vehicles, metric=metric)["vehicles"]
        assert {one["id"]: one[field] for one in found} == pytest.approx(costs, abs=1.1 / unit)
