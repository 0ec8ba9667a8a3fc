"""The way that a vehicle drove between two of its matched fixes.

A tracker passes on only the road of each fix, so every router finds the way anew, by a short A*. It takes
either direction of the two roads, since the matcher is least sure of that. Lengths are chords between
nodes, because a map's own need not agree with its coordinates.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.heap import new_heap, pop, push
from streamroute.index import Network
from streamroute.kernel import helper, inline, wide
from streamroute.network import Copies, Graph, Roads, Shapes, on_link

_MOST_SETTLED = 400
_MOST_DETOUR = 1.6
_DETOUR_SLACK_M = 40.0
_METRES_PER_MS = 0.002  # of two ways about as long, the faster wins
_WAY = np.dtype([(field, "i4") for field in ("stamp", "before", "link", "turn_ms")] + [("metres", "f8")])
_PIECE = np.dtype([("link", "i8"), ("share", "f8"), ("turn_ms", "i8"), ("pace", "f8")])


class Place(NamedTuple):
    """At a node, or else along a road."""

    node: int
    road: int
    fraction: float
    x: float
    y: float


class PathFinder(NamedTuple):
    roads: Roads
    shapes: Shapes
    graph: Graph
    copies: Copies
    heap: Ints
    ways: Records
    stamp: Ints
    pieces: Records
    """The path that was found, from its end. `pace` is the caller's to fill."""


def new_path_finder(network: Network) -> PathFinder:
    graph = network.forward
    return PathFinder(
        network.roads,
        network.shapes,
        graph,
        network.copies,
        new_heap(8 * _MOST_SETTLED),
        np.zeros(len(network.copies.vertex_node), _WAY),
        np.zeros(1, np.int64),
        np.empty(_MOST_SETTLED + 2, _PIECE),
    )


@inline
def metres_apart(scale: tuple[float, float], x: float, y: float, other_x: float, other_y: float) -> float:
    return np.sqrt(((x - other_x) * scale[0]) ** 2 + ((y - other_y) * scale[1]) ** 2)


@inline
def _put(finder: PathFinder, count: int, link: int, share: float, turn_ms: int) -> int:
    piece = finder.pieces[count]
    piece["link"] = link
    piece["share"] = share
    piece["turn_ms"] = turn_ms
    return count + 1


@inline
def _reach(
    finder: PathFinder, size: int, vertex: int, way: tuple[int, int, int], metres: float, left: float
) -> int:
    held = finder.ways[vertex]
    if size == len(finder.heap) or (held["stamp"] == finder.stamp[0] and held["metres"] <= metres):
        return size
    held["stamp"] = finder.stamp[0]
    held["before"], held["link"], held["turn_ms"] = way
    held["metres"] = metres
    return push(finder.heap, size, int(100 * (metres + left)), vertex)


@inline
def _trace(finder: PathFinder, count: int, vertex: int, start: Place) -> int:
    while finder.ways[vertex]["before"] >= 0:
        way = finder.ways[vertex]
        count = _put(finder, count, way["link"], 1.0, way["turn_ms"])
        vertex = way["before"]
    link = finder.ways[vertex]["link"]
    return _put(finder, count, link, 1 - on_link(link, start.fraction), 0) if link >= 0 else count


@helper
def find_path(finder: PathFinder, start: Place, end: Place, scale: tuple[float, float]) -> int:
    """Fill `pieces`, and return how many. None if no way is direct enough to be believed."""
    roads = finder.roads
    graph = finder.graph
    copies = finder.copies
    xy = finder.shapes.node_xy
    if start.node < 0 and end.node < 0 and start.road == end.road:
        link = 2 * start.road + (end.fraction < start.fraction)
        share = abs(end.fraction - start.fraction)
        return _put(finder, 0, link, share, 0) if roads.link_duration[link] >= 0 else 0

    finder.stamp[0] = finder.stamp[0] % 2**30 + 1
    straight = metres_apart(scale, start.x, start.y, end.x, end.y)
    size = 0
    if start.node >= 0:
        root = copies.node_vertex[copies.first_vertex[start.node]]
        size = _reach(finder, size, root, (-1, -1, 0), 0.0, straight)
    else:
        for link in range(2 * start.road, 2 * start.road + 2):
            if copies.link_vertex[link] >= 0:
                node = roads.link_tail[link ^ 1]
                metres = metres_apart(scale, start.x, start.y, xy[node, 0], xy[node, 1])
                left = metres_apart(scale, end.x, end.y, xy[node, 0], xy[node, 1])
                size = _reach(finder, size, copies.link_vertex[link], (-1, link, 0), metres, left)

    for _ in range(_MOST_SETTLED):
        if not size or finder.heap[0, 0] > 100 * (_MOST_DETOUR * straight + _DETOUR_SLACK_M):
            break
        _key, vertex, size = pop(finder.heap, size)
        here = copies.vertex_node[vertex]
        if here == end.node:
            return _trace(finder, 0, vertex, start)
        for arc in range(graph.first_out[vertex], graph.first_out[vertex + 1]):
            link = wide(graph.link[arc])
            turn_ms = wide(graph.duration[arc] - roads.link_duration[link])
            if end.node < 0 and link >> 1 == end.road:
                return _trace(
                    finder, _put(finder, 0, link, on_link(link, end.fraction), turn_ms), vertex, start
                )
            node = roads.link_tail[link ^ 1]
            metres = finder.ways[vertex]["metres"] + _METRES_PER_MS * min(graph.duration[arc], 10_000)
            metres += metres_apart(scale, xy[here, 0], xy[here, 1], xy[node, 0], xy[node, 1])
            left = metres_apart(scale, end.x, end.y, xy[node, 0], xy[node, 1])
            size = _reach(finder, size, graph.head[arc], (vertex, link, turn_ms), metres, left)
    return 0
