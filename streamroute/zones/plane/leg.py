"""One leg: first the least unsafe distance, then the shortest line among the crossings that attain it."""

import heapq
import math
from collections import defaultdict
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.zones.plane.deadline import check_deadline
from streamroute.zones.plane.graph import TIE, GroupSearch, explore, new_search
from streamroute.zones.plane.hyperbolas import UNITS_PER_M, find_edges, new_scan
from streamroute.zones.plane.layout import Layout
from streamroute.zones.plane.pieces import NO_GROUP, Point, bridges

_ORIGIN = -2
_DESTINATION = -3
State = tuple[int, Point]
"""A group, and where it was entered."""
Crossings = dict[int, set[tuple[int, Point, Point]]]
"""From each group: the next group, and the ends of the crossing."""


class LegPart(NamedTuple):
    group: int
    """NO_GROUP for open ground."""
    line: list[Point]


class Connectors(NamedTuple):
    """From a place to groups. A place inside a group has one, of no length."""

    group: Ints
    weight: Ints
    shape: Floats


def _as_piece(point: Point) -> Floats:
    return np.array([[*point, *point, 0.0]])


def connectors(layout: Layout, point: Point) -> Connectors:
    group = layout.group_at(point)
    pieces = layout.pieces
    if group != NO_GROUP:
        return Connectors(np.array([group]), np.array([0]), _as_piece(point))
    scan = new_scan(pieces)
    rows = find_edges(pieces, scan, _as_piece(point), np.array([NO_GROUP]), 0)[1]
    _, piece, weight = scan.found[:rows].T
    return Connectors(pieces.group[piece], weight, pieces.shape[piece])


def least_unsafe(
    layout: Layout, entries: Connectors, exits: Connectors, direct_m: float
) -> tuple[int, GroupSearch]:
    search = new_search(layout.graph)
    seeds = np.unique(entries.group)
    search.touched[: len(seeds)] = seeds
    np.minimum.at(search.distance, entries.group, entries.weight)
    np.minimum.at(search.exit, exits.group, exits.weight)
    best, _ = explore(layout.graph, search, len(seeds), int(direct_m * UNITS_PER_M), len(search.distance))
    return best, search


def _safest_crossings(layout: Layout, start: Point, end: Point, deadline: float) -> Crossings:
    """Those on any safest path, gathered backwards from the destination."""
    entries = connectors(layout, start)
    exits = connectors(layout, end)
    graph = layout.graph
    shape = layout.pieces.shape
    best, search = least_unsafe(layout, entries, exits, math.dist(start, end))
    distance = search.distance
    crossings: Crossings = defaultdict(set)
    pending: list[int] = []

    def add(tail: int, head: int, tail_shape: Floats, head_shape: Floats) -> None:
        if tail >= 0 and tail not in crossings:
            pending.append(tail)
        crossings[tail] |= {(head, *ends) for ends in bridges(tail_shape, head_shape, [start, end])}

    for index in np.flatnonzero(distance[exits.group] + exits.weight <= best + TIE):
        add(int(exits.group[index]), _DESTINATION, exits.shape[index], _as_piece(end)[0])
    first_groups = set(entries.group.tolist())
    while pending:
        check_deadline(deadline)
        group = pending.pop()
        first, last = graph.first_out[group], graph.first_out[group + 1]
        allowed = distance[group] + TIE
        is_tight = distance[graph.head[first:last]] + graph.weight[first:last] <= allowed
        for edge in first + is_tight.nonzero()[0]:
            add(int(graph.head[edge]), group, shape[graph.head_piece[edge]], shape[graph.tail_piece[edge]])
        if group in first_groups:
            for index in np.flatnonzero((entries.group == group) & (entries.weight <= allowed)):
                add(_ORIGIN, group, _as_piece(start)[0], entries.shape[index])
    if math.dist(start, end) * UNITS_PER_M <= best + TIE and (start != end or not crossings):
        crossings[_ORIGIN].add((_DESTINATION, start, end))
    return crossings


def safest_leg(layout: Layout, start: Point, end: Point, deadline: float) -> list[LegPart]:
    """A* over the crossings. A line through a group is worked out only once its bound is the least."""
    crossings = _safest_crossings(layout, start, end, deadline)
    ticket = count()
    arrived: dict[State, tuple[float, State, list[LegPart]]] = {}
    origin = state = (_ORIGIN, start)
    arrived[origin] = (0.0, origin, [])
    queue: list[tuple[float, int, State, Point, State, list[Point]]] = []
    while state[0] != _DESTINATION:
        for head, leave, land in sorted(crossings[state[0]]):
            bound = arrived[state][0] + _length([state[1], leave, land, end])
            heapq.heappush(queue, (bound, -next(ticket), state, leave, (head, land), []))
        while state in arrived:
            check_deadline(deadline)
            _, _, before, leave, after, inside = heapq.heappop(queue)
            if after in arrived:
                continue
            group, entry = before
            land = after[1]
            if group != _ORIGIN and not inside:
                inside = layout.line_inside(group, entry, leave, deadline)
                bound = arrived[before][0] + _length([*inside, land, end])
                heapq.heappush(queue, (bound, -next(ticket), before, leave, after, inside))
                continue
            state = after
        parts = [LegPart(NO_GROUP, [leave, land])] + ([LegPart(group, inside)] if inside else [])
        arrived[state] = (arrived[before][0] + _length([*inside, leave, land]), before, parts)
    backwards: list[LegPart] = []
    while state != origin:
        _, state, parts = arrived[state]
        backwards += parts
    return backwards[::-1]


def _length(line: list[Point]) -> float:
    return sum(math.dist(*step) for step in pairwise(line))
