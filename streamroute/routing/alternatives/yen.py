"""Loopless paths in order of cost, by Yen's method with Lawler's partition, on a reduced graph.

Each spur search is an A* whose bounds are the backward tree's costs, so it rarely strays.
"""

import heapq
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints
from streamroute.dijkstra import ArcLists, PathTree, arc_lists, grow_tree, new_path_tree
from streamroute.kernel import inline, kernel
from streamroute.network import UNREACHABLE
from streamroute.routing.alternatives.reduced import ReducedGraph

_BARRED = 2 * UNREACHABLE


class _Spurs(NamedTuple):
    graph: ArcLists
    is_only_way: Flags
    potential: Floats
    tree: PathTree
    most: int


@inline
def _mark_used(spurs: _Spurs, root: Ints, barred: Ints, mark: float) -> None:
    """Set the cost of the nodes that a path which begins so must not come to."""
    graph = spurs.graph
    node = 0
    for taken in root:
        spurs.tree.cost[node] = mark
        arc = graph.first[node] if len(spurs.is_only_way) else -1
        while arc >= 0:
            if spurs.is_only_way[arc]:
                spurs.tree.cost[graph.far_end[arc]] = mark
            arc = graph.following[arc]
        node = graph.far_end[taken]
    for arc in barred:
        graph.weight[arc] += _BARRED if mark < 0 else -_BARRED
        if len(spurs.is_only_way) and spurs.is_only_way[arc]:
            spurs.tree.cost[graph.far_end[arc]] = mark


@kernel
def _spur(spurs: _Spurs, root: Ints, barred: Ints) -> int:
    """The cost of the cheapest path that begins with the arcs `root` and takes no barred arc next, or -1.

    Of the search, only `tree.reached_by` is left behind.
    """
    cost = spurs.tree.cost
    start = root_cost = 0
    for arc in root:
        start = spurs.graph.far_end[arc]
        root_cost += spurs.graph.weight[arc]
    _mark_used(spurs, root, barred, -1.0)
    count = grow_tree(spurs.graph, spurs.potential, spurs.tree, start, 1, float(spurs.most - root_cost))
    found = root_cost + int(cost[1]) if 0 <= cost[1] < np.inf else -1
    _mark_used(spurs, root, barred, np.inf)
    for node in spurs.tree.improved[:count]:
        cost[node] = np.inf
    return found


@kernel
def _price_spurs(spurs: _Spurs, path: Ints, first: int, barred: Ints, costs: Ints) -> None:
    """For each arc of the path from `first` on, the cheapest path that leaves it there."""
    for index in range(first, len(path)):
        costs[index - first] = _spur(
            spurs, path[:index], barred if index == first else path[index : index + 1]
        )


@kernel
def _trace(reached_by: Ints, tail: Ints, arcs: Ints) -> int:
    first = len(arcs)
    node = 1
    while reached_by[node] >= 0:
        first -= 1
        arcs[first] = reached_by[node]
        node = tail[reached_by[node]]
    return first


def loopless_paths(reduced: ReducedGraph, is_only_way: Flags, most: int) -> Iterator[Ints]:
    """The arcs of every path that costs at most `most`, the cheapest first.

    A path that passes up an arc which `is_only_way` could come to its head only by a loop. It may be empty.
    """
    trees = reduced.trees
    nodes = len(reduced.state)
    if trees.cost_from[0] > most:
        return
    graph = arc_lists(trees.tail, trees.head, reduced.duration, nodes)
    spurs = _Spurs(graph, is_only_way, trees.cost_from, new_path_tree(nodes, len(trees.tail)), most)
    spur = np.empty(nodes, np.int64)
    none = np.empty(0, np.int64)
    order = count()
    candidates = [(0, next(order), none, none)]
    while candidates:
        _, _, root, barred = heapq.heappop(candidates)
        _spur(spurs, root, barred)
        path = np.concatenate([root, spur[_trace(spurs.tree.reached_by, trees.tail, spur) :]])
        yield path
        barred = np.append(barred, path[len(root)])
        costs = np.empty(len(path) - len(root), np.int64)
        _price_spurs(spurs, path, len(root), barred, costs)
        for offset in np.flatnonzero(costs >= 0).tolist():
            index = len(root) + offset
            not_next = path[index : index + 1] if offset else barred
            heapq.heappush(candidates, (int(costs[offset]), next(order), path[:index], not_next))
