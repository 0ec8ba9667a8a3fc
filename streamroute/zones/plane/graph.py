"""The graph of groups of zones, and Dijkstra's search on it."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Ints, group_by
from streamroute.errors import InputError
from streamroute.heap import new_heap, pop, push
from streamroute.kernel import kernel
from streamroute.zones.plane.hyperbolas import UNITS_PER_M, find_edges, new_scan
from streamroute.zones.plane.pieces import TIE_M, Pieces

TIE = round(TIE_M * UNITS_PER_M)
FAR = 2**62
EDGES = 20_000_000
_SETTLED_PER_CALL = 200_000
_DETOUR_GROUPS = 500
"""How far to look for a detour. Missing one only leaves a superfluous edge."""


class GroupGraph(NamedTuple):
    """Each edge is held in both directions, and a group's edges run from light to heavy."""

    first_out: Ints
    head: Ints
    weight: Ints
    tail_piece: Ints
    head_piece: Ints


class GroupSearch(NamedTuple):
    heap: Ints
    distance: Ints
    """FAR for all groups but those `touched`."""
    touched: Ints
    exit: Ints
    """From each group to the destination, or FAR."""


def new_search(graph: GroupGraph) -> GroupSearch:
    groups = len(graph.first_out) - 1
    heap = new_heap(len(graph.head) + groups)
    return GroupSearch(heap, np.full(groups, FAR), np.empty(groups, np.int64), np.full(groups, FAR))


@kernel
def explore(graph: GroupGraph, search: GroupSearch, seeds: int, best: int, most: int) -> tuple[int, int]:
    """Search from the first `seeds` touched groups as far as `best`, which each exit may lower.

    Return it, and how many groups are touched. Stop early once that is more than `most`.
    """
    heap = search.heap
    distance = search.distance
    touched = seeds
    size = 0
    for index in range(seeds):
        size = push(heap, size, distance[search.touched[index]], search.touched[index])
    while size and touched <= most:
        so_far, group, size = pop(heap, size)
        if so_far > best + TIE:
            break
        if so_far > distance[group]:
            continue
        best = min(best, so_far + search.exit[group])
        for edge in range(graph.first_out[group], graph.first_out[group + 1]):
            head = graph.head[edge]
            total = so_far + graph.weight[edge]
            if total > best + TIE:
                break
            if total < distance[head]:
                if distance[head] == FAR:
                    search.touched[touched] = head
                    touched += 1
                distance[head] = total
                size = push(heap, size, total, head)
    return best, touched


@kernel
def _mark_needed(graph: GroupGraph, search: GroupSearch, needed: Flags, group: int) -> int:
    """Mark the edges that no detour beats, for some groups from `group` on. Return the next group."""
    work = 0
    while group < len(search.distance) and work < _SETTLED_PER_CALL:
        first, last = graph.first_out[group], graph.first_out[group + 1]
        if first < last:
            search.touched[0] = group
            search.distance[group] = 0
            touched = explore(graph, search, 1, graph.weight[last - 1], _DETOUR_GROUPS)[1]
            for edge in range(first, last):
                needed[edge] = graph.weight[edge] <= search.distance[graph.head[edge]] + TIE
            for index in range(touched):
                search.distance[search.touched[index]] = FAR
            work += touched
        group += 1
    return group


def build_graph(pieces: Pieces, groups: int) -> Generator[None, None, GroupGraph]:
    """Yields wherever the work can be put down."""
    scan = new_scan(pieces)
    source = 0
    edges = 0
    chunks = [scan.found[:0]]
    while source < len(pieces.shape):
        source, rows = find_edges(pieces, scan, pieces.shape, pieces.group, source)
        chunks.append(scan.found[:rows].copy())
        edges += rows
        if edges > EDGES:
            raise InputError(f"zones: the set needs more than {EDGES:,} crossings between zones", "too_large")
        yield
    found = np.concatenate(chunks)
    found = found[np.argsort(found[:, 2])]
    tail_piece = found[:, :2].ravel()
    head_piece = found[:, 1::-1].ravel()
    first_out, order = group_by(pieces.group[tail_piece], groups)
    tail_piece = tail_piece[order]
    head_piece = head_piece[order]
    graph = GroupGraph(first_out, pieces.group[head_piece], found[order // 2, 2], tail_piece, head_piece)

    search = new_search(graph)
    needed = np.zeros(len(order), np.bool_)
    group = 0
    while group < groups:
        yield
        group = _mark_needed(graph, search, needed, group)
    first_out = np.concatenate([[0], np.cumsum(needed)])[first_out].astype(np.int32)
    return GroupGraph(first_out, *(column[needed] for column in graph[1:]))
