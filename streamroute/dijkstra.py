"""Dijkstra's search and A*, for a graph whose weights do not change with time."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.heap import new_heap, pop, push
from streamroute.kernel import kernel


class ArcLists(NamedTuple):
    """Each node's arcs as a list that ends with -1, so that a graph can grow arc by arc."""

    first: Ints
    following: Ints
    far_end: Ints
    weight: Ints


class PathTree(NamedTuple):
    cost: Floats
    """Whole numbers. Infinite where the search has not been; a negative one keeps it out."""
    reached_by: Ints
    improved: Ints
    """A node for each time that its cost fell. Its last entry comes after that of its parent."""
    heap: Ints


def arc_lists(near_end: Ints, far_end: Ints, weight: Ints, nodes: int) -> ArcLists:
    lists = ArcLists(np.full(nodes, -1), np.empty(len(near_end), np.int64), far_end, weight)
    _chain(near_end, lists)
    return lists


@kernel
def _chain(near_end: Ints, lists: ArcLists) -> None:
    for arc in range(len(near_end) - 1, -1, -1):
        lists.following[arc] = lists.first[near_end[arc]]
        lists.first[near_end[arc]] = arc


def new_path_tree(nodes: int, arcs: int) -> PathTree:
    return PathTree(
        np.full(nodes, np.inf), np.empty(nodes, np.int64), np.empty(arcs + 1, np.int64), new_heap(arcs + 1)
    )


@kernel
def grow_tree(
    graph: ArcLists, potential: Floats | None, tree: PathTree, source: int, target: int, limit: float
) -> int:
    """Search until `target` is settled, by paths that cost at most `limit`. Return the size of `improved`."""
    tree.cost[source] = 0
    tree.reached_by[source] = -1
    tree.improved[0] = source
    count = 1
    size = push(tree.heap, 0, 0, source)
    while size:
        key, node, size = pop(tree.heap, size)
        if node == target:
            break
        is_stale = key > (tree.cost[node] if potential is None else tree.cost[node] + potential[node])
        arc = -1 if is_stale else graph.first[node]
        while arc >= 0:
            far_end = graph.far_end[arc]
            cost = tree.cost[node] + graph.weight[arc]
            bound = cost if potential is None else cost + potential[far_end]
            if cost < tree.cost[far_end] and bound <= limit:
                tree.cost[far_end] = cost
                tree.reached_by[far_end] = arc
                tree.improved[count] = far_end
                count += 1
                size = push(tree.heap, size, int(bound), far_end)
            arc = graph.following[arc]
    return count
