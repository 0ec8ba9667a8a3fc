"""Compiles turn restrictions into the graph, so that no search needs to know of them.

Each proper prefix of a forbidden sequence of links becomes one more vertex. An arc leads to the
longest such prefix that the links driven so far end with, and is left out if they end with a
whole forbidden sequence.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, group_by
from streamroute.network.graph import Roads


class Arcs(NamedTuple):
    """Vertex i is the root of node i, and the arcs out of roots come first."""

    vertex_node: Ints
    tail: Ints
    head: Ints
    link: Ints


def compile_turns(roads: Roads, nodes: int, forbidden: list[tuple[int, ...]]) -> Arcs:
    banned = set(forbidden)
    prefixes = sorted({links[:length] for links in banned for length in range(1, len(links))})
    vertex_of = {prefix: nodes + i for i, prefix in enumerate(prefixes)}
    link_head = roads.link_tail.reshape(-1, 2)[:, ::-1].ravel()
    links = np.flatnonzero(roads.link_duration >= 0)
    first_out, out = group_by(roads.link_tail[links], nodes)

    head_from_root = link_head.copy()
    copies = []
    for prefix, vertex in vertex_of.items():
        if len(prefix) == 1:
            head_from_root[prefix[0]] = vertex
        node = link_head[prefix[-1]]
        for link in links[out[first_out[node] : first_out[node + 1]]].tolist():
            endings = [(*prefix[start:], link) for start in range(len(prefix) + 1)]
            if banned.isdisjoint(endings):
                head = next((vertex_of[end] for end in endings if end in vertex_of), link_head[link])
                copies.append((vertex, head, link))

    from_roots = np.column_stack([roads.link_tail[links], head_from_root[links], links])
    arcs = np.concatenate([from_roots, np.array(copies, np.int64).reshape(-1, 3)]).astype(np.int32)
    vertex_node = np.concatenate([np.arange(nodes), link_head[[prefix[-1] for prefix in prefixes]]])
    return Arcs(vertex_node.astype(np.int32), *arcs.T)
