"""The sweep up the elimination tree, with which potentials, labels, pivots and matrices all begin."""

from streamroute.arrays import Ints
from streamroute.cch.customisation import Metric
from streamroute.kernel import inline, unsigned
from streamroute.network import UNREACHABLE


@inline
def sweep_up(metric: Metric, side: int, one: int, other: int, row_of: Ints | None, distance: Ints) -> None:
    """Relax the shortcuts of two vertices and of their ancestors, the lowest first. Either may be -1.

    Vertex v has `distance[row_of[v]]`, or `distance[v]`. The caller sets that for all of them.
    """
    while max(one, other) >= 0:
        vertex = min(one, other) if min(one, other) >= 0 else max(one, other)
        here = distance[vertex if row_of is None else row_of[vertex]]
        if here < UNREACHABLE:
            for shortcut in range(metric.first[side, vertex], metric.first[side, vertex + 1]):
                high = unsigned(metric.high[unsigned(shortcut)])
                row = high if row_of is None else unsigned(row_of[high])
                distance[row] = min(distance[row], here + metric.weight[unsigned(shortcut)])
        one = metric.parent[vertex] if one == vertex else one
        other = metric.parent[vertex] if other == vertex else other
