"""The shape of a customizable contraction hierarchy (Dibbelt, Strasser and Wagner, 2016).

Vertices are numbered by nested dissection, in postorder of the elimination tree: a vertex's higher
neighbours are all its ancestors, and its descendants are the vertices just before it.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, group_by
from streamroute.errors import MapError
from streamroute.kernel import kernel
from streamroute.network import Graph

_MOST_EDGES = 2**30 - 1
"""Each has two slots, which are numbered in 32 bits."""


class Hierarchy(NamedTuple):
    parent: Ints
    """-1 at the top of each connected part."""
    first_up: Ints
    up_head: Ints
    """Ascending for each vertex. A position in this array names an *edge*."""
    first_down: Ints
    down_tail: Ints
    down_edge: Ints
    arc_slot: Ints
    """For each arc of the graph `2 * edge`, plus 1 if it runs downwards; -1 for a loop."""


def _lower_neighbours(tail: Ints, head: Ints, vertices: int) -> tuple[Ints, Ints]:
    first, order = group_by(np.maximum(tail, head), vertices)
    return first, np.minimum(tail, head)[order].astype(np.int32)


@kernel
def _find_parents(first: Ints, lower: Ints, parent: Ints, top: Ints) -> None:
    for vertex in range(len(parent)):
        parent[vertex] = top[vertex] = -1
        for below in lower[first[vertex] : first[vertex + 1]]:
            while 0 <= below < vertex:
                above = top[below]
                top[below] = vertex
                if above < 0:
                    parent[below] = vertex
                below = above


@kernel
def _number_in_postorder(parent: Ints, size: Ints, number: Ints) -> None:
    for vertex in range(len(parent)):
        if parent[vertex] >= 0:
            size[parent[vertex]] += size[vertex]
    free_at_top = len(parent) - 1
    for vertex in range(len(parent) - 1, -1, -1):
        # Once a vertex is numbered, its `size` holds the highest number still free beneath it.
        if parent[vertex] < 0:
            number[vertex] = free_at_top
            free_at_top -= size[vertex]
        else:
            number[vertex] = size[parent[vertex]]
            size[parent[vertex]] -= size[vertex]
        size[vertex] = number[vertex] - 1


def _parents(first: Ints, lower: Ints) -> Ints:
    parent = np.empty(len(first) - 1, np.int32)
    _find_parents(first, lower, parent, np.empty_like(parent))
    return parent


def _adjacency(tail: Ints, head: Ints, vertices: int) -> tuple[Ints, Ints]:
    """Of the undirected graph, without loops and parallel edges."""
    a, b = tail[tail != head].astype(np.int64), head[tail != head].astype(np.int64)
    pairs = np.concatenate([a * vertices + b, b * vertices + a])
    del a, b
    pairs.sort()
    pairs = pairs[np.append(True, pairs[1:] != pairs[:-1])[: len(pairs)]]
    return np.searchsorted(pairs, np.arange(vertices + 1) * vertices), pairs % vertices


def dissect(tail: Ints, head: Ints, vertices: int) -> Ints:
    """Return each vertex's new number."""
    import pymetis

    rank = np.arange(vertices, dtype=np.int32)
    if (tail != head).any():
        order = pymetis.nested_dissection(pymetis.CSRAdjacency(*_adjacency(tail, head, vertices)))
        rank = np.asarray(order[1], np.int32)
    parent = _parents(*_lower_neighbours(rank[tail], rank[head], vertices))
    number = np.empty_like(parent)
    _number_in_postorder(parent, np.ones_like(parent), number)
    return number[rank]


@kernel
def _fill_in(first: Ints, lower: Ints, parent: Ints, seen: Ints, cursor: Ints, up_head: Ints) -> None:
    """Advance `cursor[v]` for each edge up from v, writing the edge unless `up_head` is empty."""
    for vertex in range(len(parent)):
        seen[vertex] = vertex
        for below in lower[first[vertex] : first[vertex + 1]]:
            while seen[below] != vertex:
                seen[below] = vertex
                if len(up_head):
                    up_head[cursor[below]] = vertex
                cursor[below] += 1
                below = parent[below]


def contract(tail: Ints, head: Ints, vertices: int) -> tuple[Ints, Ints, Ints]:
    """The first three fields of the hierarchy. `tail` and `head` are in the numbering of `dissect`."""
    first, lower = _lower_neighbours(tail, head, vertices)
    parent = _parents(first, lower)
    degree = np.zeros(vertices, np.int32)
    _fill_in(first, lower, parent, np.empty_like(parent), degree, degree[:0])
    if (edges := degree.sum(dtype=np.int64)) > _MOST_EDGES:
        raise MapError(
            f"the map's hierarchy would have {edges:,} edges, and the limit is {_MOST_EDGES:,}", "too_large"
        )
    first_up = np.concatenate([[0], np.cumsum(degree)]).astype(np.int32)
    up_head = np.empty(first_up[-1], np.int32)
    _fill_in(first, lower, parent, np.empty_like(parent), first_up[:-1].copy(), up_head)
    return parent, first_up, up_head


def hierarchy_of(parent: Ints, first_up: Ints, up_head: Ints) -> Hierarchy:
    """It has no arcs yet."""
    first_down = np.zeros(len(parent) + 1, np.int32)
    np.add.at(first_down[1:], up_head, np.int32(1))
    np.cumsum(first_down, out=first_down)
    down_tail, down_edge = np.empty((2, len(up_head)), np.int32)
    hierarchy = Hierarchy(parent, first_up, up_head, first_down, down_tail, down_edge, up_head[:0])
    _list_downwards(hierarchy, first_down.copy())
    return hierarchy


@kernel
def _list_downwards(hierarchy: Hierarchy, cursor: Ints) -> None:
    for low in range(len(hierarchy.parent)):
        for edge in range(hierarchy.first_up[low], hierarchy.first_up[low + 1]):
            high = hierarchy.up_head[edge]
            hierarchy.down_tail[cursor[high]] = low
            hierarchy.down_edge[cursor[high]] = edge
            cursor[high] += 1


def with_arcs(hierarchy: Hierarchy, graph: Graph) -> Hierarchy:
    """For any graph whose arcs are among those that were contracted."""
    hierarchy = hierarchy._replace(arc_slot=np.empty(len(graph.head), np.int32))
    _find_slots(hierarchy, graph)
    return hierarchy


@kernel
def _find_slots(hierarchy: Hierarchy, graph: Graph) -> None:
    for tail in range(len(hierarchy.parent)):
        for arc in range(graph.first_out[tail], graph.first_out[tail + 1]):
            head = graph.head[arc]
            edge = hierarchy.first_up[min(tail, head)]
            while tail != head and hierarchy.up_head[edge] != max(tail, head):
                edge += 1
            hierarchy.arc_slot[arc] = -1 if tail == head else 2 * edge + (tail > head)
