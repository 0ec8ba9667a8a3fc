"""Customisation: gives the hierarchy's edges their weights, and keeps those that shortest paths use."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints
from streamroute.cch.contraction import Hierarchy
from streamroute.kernel import kernel, unsigned
from streamroute.network import UNREACHABLE

OUT, IN = 0, 1
"""The two sides of a metric: shortcuts from a vertex to its ancestors, and from them to it."""


class Metric(NamedTuple):
    parent: Ints
    first: Ints
    """Shape (2, vertices + 1): each side's shortcuts at each vertex."""
    low: Ints
    high: Ints
    weight: Ints
    parts: Ints
    """Shape (shortcuts, 2): the two shortcuts that one stands for, or an arc of the graph and -1."""


@kernel
def relax_upwards(hierarchy: Hierarchy, arc_weight: Ints, weight: Ints, edge_to: Ints) -> None:
    """Make `weight[edge, side]` the shortest path between the edge's ends through lower vertices."""
    first_up = hierarchy.first_up
    up_head = hierarchy.up_head
    for edge in range(len(weight)):
        weight[edge, OUT] = weight[edge, IN] = UNREACHABLE
    for arc, slot in enumerate(hierarchy.arc_slot):
        if slot >= 0:
            weight[slot >> 1, slot & 1] = min(weight[slot >> 1, slot & 1], arc_weight[arc])
    for middle in range(len(edge_to)):
        for edge in range(first_up[middle], first_up[middle + 1]):
            edge_to[unsigned(up_head[unsigned(edge)])] = edge
        for down in range(hierarchy.first_down[middle], hierarchy.first_down[middle + 1]):
            base = unsigned(hierarchy.down_edge[unsigned(down)])
            climb = weight[base, OUT]
            descend = weight[base, IN]
            for i in range(base + 1, first_up[hierarchy.down_tail[unsigned(down)] + 1]):
                side = unsigned(i)
                top = unsigned(edge_to[unsigned(up_head[side])])
                weight[top, OUT] = min(weight[top, OUT], descend + weight[side, OUT])
                weight[top, IN] = min(weight[top, IN], weight[side, IN] + climb)


@kernel
def _relax_downwards(hierarchy: Hierarchy, basic: Ints, exact: Ints, parts: Ints) -> None:
    """Make `exact` the true distances, and note in `parts` the slots that each shortcut is made of."""
    first_up = hierarchy.first_up
    up_head = hierarchy.up_head
    for low in range(len(first_up) - 2, -1, -1):
        for base in range(first_up[low], first_up[low + 1]):
            top = unsigned(first_up[up_head[base]])
            climb = exact[base, OUT]
            descend = exact[base, IN]
            for i in range(base + 1, first_up[low + 1]):
                side = unsigned(i)
                while up_head[top] != up_head[side]:
                    top = unsigned(top + 1)
                if basic[base, IN] + basic[side, OUT] == exact[top, OUT]:
                    parts[2 * top + OUT, 0], parts[2 * top + OUT, 1] = 2 * base + IN, 2 * side + OUT
                if basic[side, IN] + basic[base, OUT] == exact[top, IN]:
                    parts[2 * top + IN, 0], parts[2 * top + IN, 1] = 2 * side + IN, 2 * base + OUT
                exact[side, OUT] = min(exact[side, OUT], climb + exact[top, OUT])
                exact[side, IN] = min(exact[side, IN], exact[top, IN] + descend)
                climb = min(climb, exact[side, OUT] + exact[top, IN])
                descend = min(descend, exact[top, OUT] + exact[side, IN])
            exact[base, OUT], exact[base, IN] = climb, descend


@kernel
def _keep_shortest(hierarchy: Hierarchy, arc_weight: Ints, kept: Ints, parts: Ints, metric: Metric) -> None:
    """`kept` holds each slot's weight, or `UNREACHABLE`; it is overwritten with the slot's shortcut."""
    for arc, slot in enumerate(hierarchy.arc_slot):
        if slot >= 0 and arc_weight[arc] == kept[slot]:
            parts[slot, 0], parts[slot, 1] = arc, -1
    count = 0
    for side in range(2):
        for low in range(len(metric.parent)):
            metric.first[side, low] = count
            for edge in range(hierarchy.first_up[low], hierarchy.first_up[low + 1]):
                slot = 2 * edge + side
                if kept[slot] < UNREACHABLE:
                    metric.low[count] = low
                    metric.high[count] = hierarchy.up_head[edge]
                    metric.weight[count] = kept[slot]
                    kept[slot] = count
                    metric.parts[count, 0], metric.parts[count, 1] = parts[slot, 0], parts[slot, 1]
                    count += 1
        metric.first[side, -1] = count
    for shortcut in range(count):
        if metric.parts[shortcut, 1] >= 0:
            for half in range(2):
                metric.parts[shortcut, half] = kept[metric.parts[shortcut, half]]


def customise(hierarchy: Hierarchy, arc_weight: Ints) -> Metric:
    """`arc_weight` is `UNREACHABLE` for an arc that must not be used. Float weights stay floats."""
    kind = np.float64 if arc_weight.dtype.kind == "f" else np.int32
    vertices = len(hierarchy.parent)
    edges = len(hierarchy.up_head)
    basic: Ints = np.empty((edges, 2), kind)
    relax_upwards(hierarchy, arc_weight, basic, np.empty(vertices, np.int32))
    exact = basic.copy()
    parts = np.empty((2 * edges, 2), np.int32)
    _relax_downwards(hierarchy, basic, exact, parts)
    np.putmask(basic, basic != exact, UNREACHABLE)
    del exact
    kept = basic.ravel()
    count = np.count_nonzero(kept < UNREACHABLE)
    low, high = np.empty((2, count), np.int32)
    weight: Ints = np.empty(count, kind)
    first = np.empty((2, vertices + 1), np.int32)
    metric = Metric(hierarchy.parent, first, low, high, weight, np.empty((count, 2), np.int32))
    _keep_shortest(hierarchy, arc_weight, kept, parts, metric)
    return metric
