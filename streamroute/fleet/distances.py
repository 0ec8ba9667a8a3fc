"""Road distances between spots, from the labels of the vertices on either side of them.

A spot on a two-way road may be left, and reached, in either direction, unless a heading binds it.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.kernel import inline, kernel
from streamroute.labels import Labels, distance
from streamroute.labels.hamming import Hamming, code_distance
from streamroute.network import UNREACHABLE, Copies, Graph, may_leave, on_link


class DistanceOracle(NamedTuple):
    """Measures in one metric."""

    labels: Labels
    copies: Copies
    link_weight: Ints
    """Negative where the direction is forbidden."""
    turn_weight: Ints
    """Like `copies.arc_turn`."""
    backward: Graph
    """With its weights in place of durations."""
    hamming: Hamming
    """Empty unless the metric is certified."""


@inline
def is_on_map(spot: Records) -> bool:
    return spot["road"] >= 0 or spot["node"] >= 0


@inline
def _part(link_weight: Ints, link: int, share: float) -> int:
    return int(np.rint(link_weight[link] * share))


@inline
def way_out(copies: Copies, spot: Records, direction: int) -> int:
    """The first vertex after a spot in direction 0 or 1, or -1."""
    link = 2 * spot["road"] + direction
    if spot["road"] >= 0:
        return copies.link_vertex[link] if may_leave(spot, direction) else -1
    return (
        copies.node_vertex[copies.first_vertex[spot["node"]]] if spot["node"] >= 0 and direction == 0 else -1
    )


@inline
def cost_out(link_weight: Ints, spot: Records, direction: int) -> int:
    link = 2 * spot["road"] + direction
    return _part(link_weight, link, 1 - on_link(link, spot["fraction"])) if spot["road"] >= 0 else 0


@inline
def ways_in(copies: Copies, spot: Records) -> tuple[int, int]:
    """A range for `way_in`."""
    if spot["road"] >= 0:
        return copies.first_arc[2 * spot["road"]], copies.first_arc[2 * spot["road"] + 2]
    return copies.first_vertex[spot["node"]], copies.first_vertex[spot["node"] + 1]


@inline
def way_in(oracle: DistanceOracle, spot: Records, index: int) -> tuple[int, int]:
    """A last vertex before a spot, and the cost from there."""
    if spot["road"] < 0:
        return oracle.copies.node_vertex[index], 0
    link = 2 * spot["road"] + (index >= oracle.copies.first_arc[2 * spot["road"] + 1])
    part = _part(oracle.link_weight, link, on_link(link, spot["fraction"]))
    return oracle.copies.arc_tail[index], turn_in(oracle, spot, index) + part


@inline
def turn_in(oracle: DistanceOracle, spot: Records, index: int) -> int:
    """The share of the turn in the cost of `way_in`."""
    return oracle.turn_weight[index] if spot["road"] >= 0 and len(oracle.turn_weight) else 0


@inline
def along_one_road(link_weight: Ints, source: Records, target: Records) -> int:
    least = UNREACHABLE
    if source["road"] >= 0 and source["road"] == target["road"]:
        for link in range(2 * source["road"], 2 * source["road"] + 2):
            share = on_link(link, target["fraction"]) - on_link(link, source["fraction"])
            if link_weight[link] >= 0 and share >= 0 and may_leave(source, link & 1):
                least = min(least, _part(link_weight, link, share))
    return least


@inline
def vertex_distance(oracle: DistanceOracle, source_vertex: int, target_vertex: int) -> int:
    """`UNREACHABLE` if there is no way."""
    if len(oracle.hamming.rows):
        return code_distance(oracle.hamming, source_vertex, target_vertex)
    return distance(oracle.labels, source_vertex, target_vertex)


@inline
def from_vertex(oracle: DistanceOracle, vertex: int, target: Records) -> int:
    least = UNREACHABLE
    first, end = ways_in(oracle.copies, target)
    for index in range(first, end):
        last, cost = way_in(oracle, target, index)
        least = min(least, vertex_distance(oracle, vertex, last) + cost)
    return least


@kernel
def between(oracle: DistanceOracle, source: Records, target: Records) -> int:
    least = along_one_road(oracle.link_weight, source, target)
    for direction in range(2):
        vertex = way_out(oracle.copies, source, direction)
        if vertex >= 0:
            least = min(
                least, cost_out(oracle.link_weight, source, direction) + from_vertex(oracle, vertex, target)
            )
    return least
