"""Border lines against plain boxes and A*, on Waxman graphs and a town.

The searches share one heap, reset by stamps, and run in a compiled loop: a call from Python would
cost more than a search does.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.common import SAMPLES, random_nodes
from streamroute import build_network
from streamroute.heap import pop, push
from streamroute.index.network import Network
from streamroute.kernel import kernel
from streamroute.network.graph import Spot
from streamroute.routing.container_search import new_dijkstra_work, search
from streamroute.routing.trip import lay_hops
from streamroute.routing.workspace import Workspace

TRIPS = 2_000
ROUNDS = 7
ROADS_PER_NODE = 2.45
WAXMAN = [(1_000, 0.15), (1_500, 0.15), (2_000, 0.15), (1_000, 0.02), (2_000, 0.02)]
"""Nodes, and the share of the map's diagonal over which the chance of a road falls by a factor of e."""


@kernel
def _by_containers(graph, containers, roads, copies, trip, dijkstra, pairs, costs):
    visited = 0
    for i in range(len(pairs)):
        trip.stops[0]["node"] = pairs[i, 0]
        trip.stops[1]["node"] = pairs[i, 1]
        lay_hops(roads, copies, trip)
        visited += search(graph, containers, trip, dijkstra, i + 1)
        end = dijkstra.marks[trip.width]
        costs[i] = end["cost"] if end["stamp"] == i + 1 else -1
    return visited


@kernel
def _by_a_star(graph, copies, space, dijkstra, pairs, costs):
    """`space` is scaled so that a straight line's length is a lower bound in milliseconds."""
    visited = 0
    marks = dijkstra.marks
    for i in range(len(pairs)):
        source = copies.node_vertex[copies.first_vertex[pairs[i, 0]]]
        target = copies.node_vertex[copies.first_vertex[pairs[i, 1]]]
        seen = 2 * i + 1
        settled = 2 * i + 2
        marks[source]["stamp"] = seen
        marks[source]["cost"] = 0
        costs[i] = -1
        size = push(dijkstra.heap, 0, 0, source)
        while size:
            _, vertex, size = pop(dijkstra.heap, size)
            if marks[vertex]["stamp"] == settled:
                continue
            marks[vertex]["stamp"] = settled
            cost = marks[vertex]["cost"]
            visited += 1
            if copies.vertex_node[vertex] == pairs[i, 1]:
                costs[i] = cost
                break
            for arc in range(graph.first_out[vertex], graph.first_out[vertex + 1]):
                head = graph.head[arc]
                onward = cost + graph.duration[arc]
                mark = marks[head]
                if mark["stamp"] < seen or onward < mark["cost"]:
                    mark["stamp"] = seen
                    mark["cost"] = onward
                    mark["parent"] = vertex
                    squared = 0.0
                    for axis in range(space.shape[1]):
                        squared += (space[head, axis] - space[target, axis]) ** 2
                    size = push(dijkstra.heap, size, onward + int(np.sqrt(squared)), head)
    return visited


def write_waxman(folder: Path, nodes: int, reach: float) -> Path:
    """Straight two-way roads of one speed, in a square of 10 km."""
    random = np.random.default_rng(nodes)
    xy = random.uniform(0, 10_000, (nodes, 2))
    tail, head = np.triu_indices(nodes, 1)
    metres = np.linalg.norm(xy[tail] - xy[head], axis=1)
    chance = np.exp(-metres / (reach * metres.max()))
    roads = random.choice(len(tail), int(ROADS_PER_NODE * nodes), replace=False, p=chance / chance.sum())
    folder.mkdir()
    (folder / "nodes.csv").write_text("id,x,y\n" + "".join(f"{i},{x},{y}\n" for i, (x, y) in enumerate(xy)))
    rows = "".join(f"{tail[i]},{head[i]},{metres[i] / 10:.3f},{metres[i]:.1f},no\n" for i in roads)
    (folder / "edges.csv").write_text("from,to,duration_s,length_m,oneway\n" + rows)
    return folder


def _scaled_space(network: Network) -> np.ndarray:
    graph = network.forward
    space = network.nodes_in_space[network.copies.vertex_node]
    tails = np.repeat(np.arange(network.vertex_count), np.diff(graph.first_out))
    metres = np.linalg.norm(space[tails] - space[graph.head], axis=1)
    return space * (graph.duration[metres > 0] / metres[metres > 0]).min()


def measure(name: str, source: Path, output: Path) -> None:
    started = time.process_time()
    build_network(source, output, border_lines=2)
    build_s = time.process_time() - started
    network = Network(output)
    graph = network.forward
    copies = network.copies
    lines = network.containers
    boxes = lines._replace(lines=lines.lines[:, :0].copy())
    space = _scaled_space(network)
    pairs = random_nodes(network, 2 * TRIPS).reshape(-1, 2)
    trip = Workspace(network).trip(network, [Spot(0), Spot(0)])
    dijkstra = new_dijkstra_work(graph, trip)
    costs = np.empty((3, TRIPS), np.int64)
    methods: list[Callable[[], int]] = [
        lambda: _by_containers(graph, lines, network.roads, copies, trip, dijkstra, pairs, costs[0]),
        lambda: _by_containers(graph, boxes, network.roads, copies, trip, dijkstra, pairs, costs[1]),
        lambda: _by_a_star(graph, copies, space, dijkstra, pairs, costs[2]),
    ]
    micros = np.full(3, np.inf)
    visited = np.zeros(3)
    for _ in range(ROUNDS):
        for i, method in enumerate(methods):
            dijkstra.marks["stamp"] = 0
            started = time.process_time()
            visited[i] = method() / TRIPS
            micros[i] = min(micros[i], 1e6 * (time.process_time() - started) / TRIPS)
    assert (costs == costs[0]).all(), "the searches disagree"
    ratios = " | ".join(f"{row[i] / row[0]:.2f}x" for row in (micros, visited) for i in (1, 2))
    print(
        f"| {name}, {network.node_count:,} nodes | {build_s:.1f} s | {micros[0]:.1f} µs, {visited[0]:.0f} "
        f"| {ratios} |",
        flush=True,
    )


def main() -> None:
    print("| map | build | 2 lines: time, nodes | time: boxes | time: A\\* | nodes: boxes | nodes: A\\* |")
    print("|---|---|---|---|---|---|---|")
    print("| the paper | | | 1.5x | 11x | 2.3x | 3x |")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        build_network(write_waxman(folder / "warm-up", 50, 0.15), folder / "net", border_lines=2)
        for index, (nodes, reach) in enumerate(WAXMAN):
            source = write_waxman(folder / str(index), nodes, reach)
            measure(f"Waxman {reach}", source, source / "net")
        measure("Harrisburg", SAMPLES / "roads" / "harrisburg.osm.pbf", folder / "town.net")


if __name__ == "__main__":
    main()
