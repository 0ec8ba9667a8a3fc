"""Builds the containers, with one full search from each vertex.

A vertex is *valid* for the first arc of the fastest route to it. Among equally fast routes one with
the fewest arcs is taken: otherwise the ends of an instant road could each point at the other.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.errors import InputError, MapError
from streamroute.heap import new_heap, pop, push
from streamroute.index.containers.borders import fit_box, fit_lines
from streamroute.index.containers.regions import GRID, Containers
from streamroute.kernel import helper, kernel
from streamroute.network import Graph, Progress

MOST_LINES = 8
MOST_VERTICES = 50_000
_ARC_COUNT_BITS = 16
"""A cost holds the route's arcs in this many low bits, below its duration. `MOST_VERTICES` must fit."""
_UNSEEN = 2**62
_BATCH = 100


class _Work(NamedTuple):
    rank: Ints
    """Each vertex's position in the order of x, then y. The next two arrays are in that order."""
    points: Ints
    first_arc: Ints
    cost: Ints
    heap: Ints
    room: Ints


def check_line_count(border_lines: object) -> None:
    if type(border_lines) is not int or not 0 <= border_lines <= MOST_LINES:
        raise InputError(f"border lines: give a whole number from 0 to {MOST_LINES}, not {border_lines!r}")


def check_size(vertices: int) -> None:
    if vertices > MOST_VERTICES:
        raise MapError(
            f"containers need a search from every junction, so their limit is {MOST_VERTICES:,} junctions; "
            f"this map has {vertices:,}. Build it without border lines"
        )


def build_containers(graph: Graph, vertex_xy: Floats, border_lines: int, progress: Progress) -> Containers:
    vertices = len(vertex_xy)
    arcs = len(graph.head)
    point = _on_grid(vertex_xy)
    containers = Containers(point, np.empty((arcs, 4), np.int32), np.zeros((arcs, border_lines, 4), np.int32))
    order = np.lexsort(point.T[::-1])
    work = _Work(
        np.argsort(order),
        point[order],
        np.empty(vertices, np.int32),
        np.empty(vertices, np.int64),
        new_heap(arcs + 1),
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
def _find_first_arcs(graph: Graph, work: _Work, source: int) -> None:
    """The source, and whatever it cannot reach, get -1."""
    for vertex in range(len(work.cost)):
        work.cost[vertex] = _UNSEEN
        work.first_arc[vertex] = -1
    work.cost[source] = 0
    size = push(work.heap, 0, 0, source)
    while size:
        cost, vertex, size = pop(work.heap, size)
        if cost > work.cost[vertex]:
            continue
        first_arc = work.first_arc[work.rank[vertex]]
        for arc in range(graph.first_out[vertex], graph.first_out[vertex + 1]):
            head = graph.head[arc]
            onward = cost + graph.duration[arc] * (1 << _ARC_COUNT_BITS) + 1
            if onward < work.cost[head]:
                work.cost[head] = onward
                work.first_arc[work.rank[head]] = arc if vertex == source else first_arc
                size = push(work.heap, size, onward, head)


@kernel
def _fit(graph: Graph, containers: Containers, work: _Work, start: int, end: int) -> None:
    for source in range(start, end):
        _find_first_arcs(graph, work, source)
        for arc in range(graph.first_out[source], graph.first_out[source + 1]):
            fit_box(work.points, work.first_arc, arc, containers.box)
            if containers.lines.shape[1]:
                fit_lines(work.points, work.first_arc, arc, containers.box, containers.lines, work.room)
