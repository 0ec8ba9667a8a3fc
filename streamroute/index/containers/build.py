"""Builds the containers, with one full search from each vertex.

A vertex is *valid* for the first arc of the fastest route to it. Among equally fast routes one with
the fewest arcs is taken: otherwise the ends of an instant road could each point at the other.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.dijkstra import ArcLists, PathTree, arc_lists, grow_tree, new_path_tree
from streamroute.errors import InputError, MapError
from streamroute.index.containers.borders import fit_box, fit_lines
from streamroute.index.containers.regions import GRID, Containers
from streamroute.kernel import helper, kernel
from streamroute.network import Graph, Progress

MOST_LINES = 8
MOST_NODES = 50_000
_ARC_COUNT_BITS = 20
"""A cost holds the route's arcs in this many low bits, below its duration."""
_BATCH = 100


class _Work(NamedTuple):
    rank: Ints
    """Each vertex's position in the order of x, then y. The next two arrays are in that order."""
    points: Ints
    first_arc: Ints
    tail: Ints
    arcs: ArcLists
    tree: PathTree
    room: Ints


def check_line_count(border_lines: object) -> None:
    if type(border_lines) is not int or not 0 <= border_lines <= MOST_LINES:
        raise InputError(f"border lines: give a whole number from 0 to {MOST_LINES}, not {border_lines!r}")


def check_size(nodes: int) -> None:
    if nodes > MOST_NODES:
        raise MapError(
            f"containers need a search from every junction, so their limit is {MOST_NODES:,} junctions; "
            f"this map has {nodes:,}. Build it without border lines"
        )


def build_containers(graph: Graph, vertex_xy: Floats, border_lines: int, progress: Progress) -> Containers:
    vertices = len(vertex_xy)
    arcs = len(graph.head)
    point = _on_grid(vertex_xy)
    containers = Containers(point, np.empty((arcs, 4), np.int32), np.zeros((arcs, border_lines, 4), np.int32))
    order = np.lexsort(point.T[::-1])
    tail = np.repeat(np.arange(vertices), np.diff(graph.first_out))
    work = _Work(
        np.argsort(order),
        point[order],
        np.empty(vertices, np.int32),
        tail,
        arc_lists(tail, graph.head, (graph.duration.astype(np.int64) << _ARC_COUNT_BITS) + 1, vertices),
        new_path_tree(vertices, arcs),
        np.empty((3, 2 * vertices, 2), np.int32),
    )
    reported = -1
    for start in range(0, vertices, _BATCH):
        if (tenths := 10 * start // vertices) > reported:
            progress(f"fitting containers: {start:,} of {vertices:,} junctions")
            reported = tenths
        _fit(graph, containers, work, start, min(start + _BATCH, vertices))
    return containers


def _on_grid(xy: Floats) -> Ints:
    extent = np.ptp(xy, axis=0)
    point: Ints = np.rint((xy - xy.min(axis=0)) / np.where(extent > 0, extent, 1) * GRID).astype(np.int32)
    return point


@helper
def _find_first_arcs(work: _Work, source: int) -> None:
    """The source, and whatever it cannot reach, get -1."""
    tree = work.tree
    tree.cost[:] = np.inf
    work.first_arc[:] = -1
    for vertex in tree.improved[1 : grow_tree(work.arcs, None, tree, source, -1, np.inf)]:
        arc = tree.reached_by[vertex]
        tail = work.tail[arc]
        work.first_arc[work.rank[vertex]] = arc if tail == source else work.first_arc[work.rank[tail]]


@kernel
def _fit(graph: Graph, containers: Containers, work: _Work, start: int, end: int) -> None:
    for source in range(start, end):
        _find_first_arcs(work, source)
        for arc in range(graph.first_out[source], graph.first_out[source + 1]):
            fit_box(work.points, work.first_arc, arc, containers.box)
            if containers.lines.shape[1]:
                fit_lines(work.points, work.first_arc, arc, containers.box, containers.lines, work.room)
