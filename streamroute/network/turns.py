"""The turn graph: a vertex for each way of arriving at a node, so that no search needs to know of turns.

Every link has a vertex at its head. Each longer proper prefix of a restricted sequence of links has one
more, and an arc leads to the longest such prefix that the links driven so far end with. The graph
holds the turns of every vehicle; which of them one may make, and at what cost, is settled later.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, group_by, ranges
from streamroute.network.graph import Roads
from streamroute.network.roadmap import TurnRestriction


class TurnGraph(NamedTuple):
    vertex_node: Ints
    vertex_link: Ints
    """By which each vertex is reached; -1 for a node's root, where a trip can only begin."""
    link_vertex: Ints
    """Where each link leads a vehicle that no restriction binds yet; -1 if it is closed."""
    tail: Ints
    head: Ints
    rules: Ints
    """For each arc, which set of restrictions it completes. Set 0 is empty."""


def turn_graph(
    roads: Roads, nodes: int, restrictions: Sequence[TurnRestriction]
) -> tuple[TurnGraph, list[tuple[int, ...]]]:
    """Also the sets of restrictions, each as its kinds. Vertex i is the root of node i."""
    links = np.flatnonzero(roads.link_duration >= 0).astype(np.int32)
    link_vertex = np.full(len(roads.link_tail), -1, np.int32)
    link_vertex[links] = nodes + np.arange(len(links))
    kinds: dict[tuple[int, ...], set[int]] = defaultdict(set)
    for path, kind in restrictions:
        kinds[path].add(kind)
    prefixes = sorted({path[:length] for path in kinds for length in range(2, len(path))})
    vertex_of = {prefix: nodes + len(links) + i for i, prefix in enumerate(prefixes)}
    vertex_link = np.concatenate([np.full(nodes, -1), links, [prefix[-1] for prefix in prefixes]]).astype(int)
    vertex_node = np.concatenate([np.arange(nodes), roads.link_tail[vertex_link[nodes:] ^ 1]])

    first_out, out = group_by(roads.link_tail[links], nodes)
    degree = np.diff(first_out)[vertex_node]
    first_arc = np.append(0, np.cumsum(degree))
    tail = np.repeat(np.arange(len(vertex_node), dtype=np.int32), degree)
    link = links[out[ranges(first_out[vertex_node], degree)]]
    head = link_vertex[link]
    rules = np.zeros(len(tail), np.int32)

    rule_sets: dict[tuple[int, ...], int] = {(): 0}
    is_kept = np.ones(len(tail), bool)
    approaches = {path[:1]: int(link_vertex[path[0]]) for path in kinds if link_vertex[path[0]] >= 0}
    for driven, vertex in (approaches | vertex_of).items():
        for arc in range(first_arc[vertex], first_arc[vertex + 1]):
            endings = [(*driven[start:], int(link[arc])) for start in range(len(driven))]
            head[arc] = next((vertex_of[end] for end in endings if end in vertex_of), head[arc])
            completed = tuple(sorted({kind for end in endings for kind in kinds.get(end, ())}))
            rules[arc] = rule_sets.setdefault(completed, len(rule_sets))
            # Turning back inside a restriction's via ways would shed it.
            is_kept[arc] = len(driven) == 1 or link[arc] != driven[-1] ^ 1
    columns = vertex_node, vertex_link, link_vertex, tail[is_kept], head[is_kept], rules[is_kept]
    return TurnGraph(*(column.astype(np.int32, copy=False) for column in columns)), list(rule_sets)
