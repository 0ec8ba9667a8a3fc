"""Loopless paths in order of cost, by Yen's method with Lawler's partition, on a reduced graph.

Each spur search is an A* whose bounds are the backward tree's costs, so it rarely strays.
"""

import heapq
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, group_by
from streamroute.heap import new_heap, pop, push
from streamroute.kernel import kernel
from streamroute.routing.alternatives.reduced import ReducedGraph


class _Spurs(NamedTuple):
    first_out: Ints
    out: Ints
    head: Ints
    duration: Ints
    rest: Floats
    cost: Ints
    reached_by: Ints
    seen: Ints
    """The stamp of the last search to reach each node; the last entry is the newest stamp."""
    heap: Ints


@kernel
def _spur(graph: _Spurs, root: Ints, barred: Ints, most: int) -> int:
    """The cheapest way on from the arcs `root` that meets none of their nodes and no barred arc."""
    graph.seen[-1] += 1
    stamp = graph.seen[-1]
    start = 0
    cost = 0
    for arc in root:
        graph.seen[start] = stamp
        graph.cost[start] = -1
        start = graph.head[arc]
        cost = cost + graph.duration[arc]
    graph.seen[start] = stamp
    graph.cost[start] = cost
    graph.reached_by[start] = -1
    size = push(graph.heap, 0, cost + int(graph.rest[start]), start)
    while size:
        key, node, size = pop(graph.heap, size)
        if node == 1:
            return key
        if key == graph.cost[node] + graph.rest[node]:
            for arc in graph.out[graph.first_out[node] : graph.first_out[node + 1]]:
                head = graph.head[arc]
                cost = graph.cost[node] + graph.duration[arc]
                is_open = cost + graph.rest[head] <= most and (
                    graph.seen[head] != stamp or cost < graph.cost[head]
                )
                for other in barred:
                    is_open = is_open and other != arc
                if is_open:
                    graph.seen[head] = stamp
                    graph.cost[head] = cost
                    graph.reached_by[head] = arc
                    size = push(graph.heap, size, cost + int(graph.rest[head]), head)
    return -1


@kernel
def _price_spurs(graph: _Spurs, path: Ints, first: int, barred: Ints, most: int, costs: Ints) -> None:
    """For each arc of the path from `first` on, the cheapest path that leaves it there."""
    for index in range(first, len(path)):
        costs[index - first] = _spur(
            graph, path[:index], barred if index == first else path[index : index + 1], most
        )


@kernel
def _trace(graph: _Spurs, tail: Ints, arcs: Ints) -> int:
    first = len(arcs)
    node = 1
    while graph.reached_by[node] >= 0:
        first -= 1
        arcs[first] = graph.reached_by[node]
        node = tail[graph.reached_by[node]]
    return first


def loopless_paths(reduced: ReducedGraph, most: int) -> Iterator[Ints]:
    """The arcs of every path that costs at most `most`, the cheapest first."""
    trees = reduced.trees
    nodes = len(reduced.state)
    if trees.cost_from[0] > most:
        return
    work = (
        np.empty(nodes, np.int64),
        np.empty(nodes, np.int64),
        np.zeros(nodes + 1, np.int64),
        new_heap(len(trees.tail) + 1),
    )
    graph = _Spurs(*group_by(trees.tail, nodes), trees.head, reduced.duration, trees.cost_from, *work)
    spur = np.empty(nodes, np.int64)
    none = np.empty(0, np.int64)
    order = count()
    candidates = [(0, next(order), none, none)]
    while candidates:
        _, _, root, barred = heapq.heappop(candidates)
        _spur(graph, root, barred, most)
        path = np.concatenate([root, spur[_trace(graph, trees.tail, spur) :]])
        yield path
        barred = np.append(barred, path[len(root)])
        costs = np.empty(len(path) - len(root), np.int64)
        _price_spurs(graph, path, len(root), barred, most, costs)
        for offset in np.flatnonzero(costs >= 0).tolist():
            index = len(root) + offset
            heapq.heappush(
                candidates,
                (
                    int(costs[offset]),
                    next(order),
                    path[:index],
                    path[index : index + 1] if offset else barred,
                ),
            )
