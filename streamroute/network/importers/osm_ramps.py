"""Keeps a link from being faster than the main road that it leaves and rejoins.

A link often carries a speed limit that its main road lacks, which would make it look like a short cut.
"""

import heapq
import math
from collections import defaultdict

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.network.roadmap import RoadMap

MAIN_CLASSES = ("motorway", "trunk", "primary", "secondary", "tertiary")
MAX_RAMP_M = 5000
MAX_DETOUR = 1.5
"""A main road that is this many times as long as the link is another way, and not one beside it."""

_Arcs = dict[int, list[tuple[int, int, float]]]
"""From each node: the link, its head and its metres."""
_Tree = dict[int, tuple[float, int, int]]
"""To each node: the metres, the last link and the node before."""


def slow_ramps(roads: RoadMap, length_m: Floats, speed_kmh: Floats) -> None:
    """Lower `speed_kmh`, of shape (links, types of vehicle)."""

    def arcs(is_chosen: list[bool]) -> _Arcs:
        links = np.flatnonzero(np.repeat(np.array(is_chosen)[roads.road_kind], 2) & (speed_kmh[:, 0] > 0))
        leaving = defaultdict(list)
        columns = (tail[links], links, tail[links ^ 1], length_m[links >> 1])
        for node, link, head, metres in zip(*(column.tolist() for column in columns), strict=True):
            leaving[node].append((link, head, metres))
        return leaving

    tail = roads.link_tail
    ramps = arcs(["link" in kind.keywords for kind in roads.kinds])
    for name in MAIN_CLASSES if ramps else ():
        main = arcs([name in kind.keywords and "link" not in kind.keywords for kind in roads.kinds])
        on_main = {head for leaving in main.values() for _, head, _ in leaving}
        for start in ramps.keys() & main.keys():
            by_ramp = _shortest_paths(ramps, start, MAX_RAMP_M)
            ends = [node for node in by_ramp if node in on_main and node != start]
            if not ends:
                continue
            by_main = _shortest_paths(main, start, MAX_DETOUR * max(by_ramp[end][0] for end in ends))
            for end in ends:
                if end in by_main and 0 < by_main[end][0] <= MAX_DETOUR * by_ramp[end][0]:
                    passed = _path(by_main, end)
                    mean_kmh = by_main[end][0] / (length_m[passed >> 1] @ (1 / speed_kmh[passed]))
                    ramp = _path(by_ramp, end)
                    speed_kmh[ramp] = np.minimum(speed_kmh[ramp], mean_kmh)


def _shortest_paths(arcs: _Arcs, start: int, most_m: float) -> _Tree:
    tree = {start: (0.0, -1, -1)}
    queue = [(0.0, start)]
    while queue:
        reached_m, node = heapq.heappop(queue)
        for link, head, metres in arcs.get(node, ()):
            total_m = reached_m + metres
            if total_m <= most_m and total_m < tree.get(head, (math.inf,))[0]:
                tree[head] = total_m, link, node
                heapq.heappush(queue, (total_m, head))
    return tree


def _path(tree: _Tree, node: int) -> Ints:
    links = []
    while tree[node][1] >= 0:
        _, link, node = tree[node]
        links.append(link)
    return np.array(links)
