"""Shortest paths in the hierarchy: both ends climb the elimination tree, and no heap is needed."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, sparse_zeros
from streamroute.cch.customisation import IN, OUT, Metric
from streamroute.kernel import helper, inline, unsigned
from streamroute.network import UNREACHABLE

_UNSEEN = UNREACHABLE + 1


class PathQuery(NamedTuple):
    """Work arrays with a row for each side. `shortest_path` leaves them clean."""

    distance: Ints
    shortcut: Ints
    """By which each vertex was reached, or -1 at a start."""
    order: Ints
    """The ancestors of the starts. Read from the end, each comes before its own ancestors."""
    climbed: Ints
    stack: Ints
    arcs: Ints
    """The path."""


def new_path_query(vertices: int) -> PathQuery:
    return PathQuery(
        np.full((2, vertices), _UNSEEN, np.int32),
        sparse_zeros((2, vertices), np.int32),
        np.empty((2, vertices + 1), np.int32),
        np.zeros(2, np.int64),
        np.empty(2 * vertices + 2, np.int32),
        np.empty(vertices + 1, np.int32),
    )


@helper
def start_at(metric: Metric, path_query: PathQuery, side: int, start: int, cost: int) -> None:
    """Add a source (`OUT`) or a target (`IN`)."""
    distance = path_query.distance[side]
    order = path_query.order[side]
    first = last = path_query.climbed[side]
    vertex = start
    while vertex >= 0 and distance[vertex] == _UNSEEN:
        distance[vertex] = UNREACHABLE
        order[last] = vertex
        vertex = metric.parent[vertex]
        last += 1
    path_query.climbed[side] = last
    for i in range((last - first) // 2):
        order[first + i], order[last - 1 - i] = order[last - 1 - i], order[first + i]
    if cost < distance[start]:
        distance[start] = cost
        path_query.shortcut[side, start] = -1


@inline
def _relax(metric: Metric, path_query: PathQuery, side: int, vertex: int) -> None:
    distance = path_query.distance[side]
    reached_by = path_query.shortcut[side]
    here = distance[vertex]
    for shortcut in range(metric.first[side, vertex], metric.first[side, vertex + 1]):
        high = unsigned(metric.high[unsigned(shortcut)])
        there = here + metric.weight[unsigned(shortcut)]
        if there < distance[high]:
            distance[high] = there
            reached_by[high] = shortcut


@helper
def _meet(metric: Metric, path_query: PathQuery) -> tuple[int, int]:
    best = UNREACHABLE
    meeting = -1
    out = path_query.distance[OUT]
    into = path_query.distance[IN]
    for vertex in path_query.order[OUT, : path_query.climbed[OUT]][::-1]:
        if into[vertex] == _UNSEEN and out[vertex] < best:
            _relax(metric, path_query, OUT, vertex)
    for vertex in path_query.order[IN, : path_query.climbed[IN]][::-1]:
        if out[vertex] + into[vertex] < best:
            best = out[vertex] + into[vertex]
            meeting = vertex
        if out[vertex] < best:
            _relax(metric, path_query, OUT, vertex)
        if into[vertex] < best:
            _relax(metric, path_query, IN, vertex)
    return best, meeting


@helper
def shortest_path(metric: Metric, path_query: PathQuery) -> tuple[int, int, int, int]:
    """Return the distance, the source and the target used, and how many `climb.arcs` lie between.

    The count is -1 in the freak case that cycles of zero weight make the path too long to hold.
    """
    best, meeting = _meet(metric, path_query)
    for side in range(2):
        for vertex in path_query.order[side, : path_query.climbed[side]]:
            path_query.distance[side, vertex] = _UNSEEN
        path_query.climbed[side] = 0
    if meeting < 0:
        return best, -1, -1, 0

    stack = path_query.stack
    depth = 0
    source = target = meeting
    while path_query.shortcut[IN, target] >= 0:
        shortcut = path_query.shortcut[IN, target]
        stack[depth] = shortcut
        depth += 1
        target = metric.low[shortcut]
    for i in range(depth // 2):
        stack[i], stack[depth - 1 - i] = stack[depth - 1 - i], stack[i]
    while path_query.shortcut[OUT, source] >= 0:
        shortcut = path_query.shortcut[OUT, source]
        stack[depth] = shortcut
        depth += 1
        source = metric.low[shortcut]
    count = 0
    while depth:
        depth -= 1
        shortcut = stack[depth]
        while metric.parts[unsigned(shortcut), 1] >= 0:
            stack[unsigned(depth)] = metric.parts[unsigned(shortcut), 1]
            depth += 1
            shortcut = metric.parts[unsigned(shortcut), 0]
        if count == len(path_query.arcs):
            return best, source, target, -1
        path_query.arcs[count] = metric.parts[unsigned(shortcut), 0]
        count += 1
    return best, source, target, count
