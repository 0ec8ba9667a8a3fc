"""Pivots, whose travel times bound every other by the triangle inequality.

A set of pivots is worth the sum of its bounds over all pairs, estimated here on a sample of pairs.
From several random starts, a pivot is swapped for another vertex whenever that raises the sum.
"""

import numpy as np

from streamroute.arrays import Ints
from streamroute.cch import IN, OUT, Metric, sweep_up
from streamroute.index import Network
from streamroute.kernel import kernel
from streamroute.labels import Labels, distance, new_labels
from streamroute.network import UNREACHABLE

PIVOTS = 8
_PAIRS = 300
_CANDIDATES = 300
_STARTS = 4
_SWAPS = 600


@kernel
def _tabulate(labels: Labels, sources: Ints, targets: Ints, table: Ints) -> None:
    for row, source in enumerate(sources):
        for column, target in enumerate(targets):
            table[row, column] = distance(labels, source, target)


@kernel
def _sweep(metric: Metric, side: int, pivot: int, times: Ints) -> None:
    """Every vertex's time to the pivot (`OUT`) or from it (`IN`): up the hierarchy, then all the way down."""
    times[:] = UNREACHABLE
    times[pivot] = 0
    sweep_up(metric, 1 - side, pivot, -1, None, times)
    for vertex in range(len(times) - 1, -1, -1):
        for shortcut in range(metric.first[side, vertex], metric.first[side, vertex + 1]):
            times[vertex] = min(times[vertex], times[metric.high[shortcut]] + metric.weight[shortcut])


def swap_search(bounds: Ints, count: int, random: np.random.Generator) -> Ints:
    """The rows of `bounds` (candidates, pairs) whose column maxima have the greatest sum found."""
    best = np.arange(count)
    best_worth = -1
    for _ in range(_STARTS):
        chosen = random.choice(len(bounds), count, replace=False)
        worth = bounds[chosen].max(axis=0).sum()
        for place, candidate in random.integers((count, len(bounds)), size=(_SWAPS, 2)):
            swapped = np.where(np.arange(count) == place, candidate, chosen)
            if (swapped_worth := bounds[swapped].max(axis=0).sum()) > worth:
                chosen = swapped
                worth = swapped_worth
        if worth > best_worth:
            best = chosen
            best_worth = worth
    return best


def pivot_times(network: Network) -> Ints:
    """Shape (vertices, 2, pivots)."""
    random = np.random.default_rng(0)
    metric = network.metrics["duration"]
    on_mainland = network.forward.head[network.road_on_mainland[network.forward.link >> 1]]
    vertices = on_mainland.astype(np.int64) if len(on_mainland) else np.arange(network.vertex_count)
    candidates = random.choice(vertices, _CANDIDATES)
    ends = random.choice(vertices, 2 * _PAIRS)
    labels = new_labels(metric, network.cuts)
    to_pivot = np.empty((len(ends), _CANDIDATES), np.int64)
    from_pivot = np.empty((_CANDIDATES, len(ends)), np.int64)
    _tabulate(labels, ends, candidates, to_pivot)
    _tabulate(labels, candidates, ends, from_pivot)
    bounds = np.maximum(
        (to_pivot[:_PAIRS] - to_pivot[_PAIRS:]).T, from_pivot[:, _PAIRS:] - from_pivot[:, :_PAIRS]
    )
    bounds[(bounds < 0) | (bounds > UNREACHABLE // 2)] = 0

    times = np.empty((2, PIVOTS, network.vertex_count), np.int32)
    for index, pivot in enumerate(candidates[swap_search(bounds, PIVOTS, random)]):
        for side in OUT, IN:
            _sweep(metric, side, pivot, times[side, index])
    return np.ascontiguousarray(times.transpose(2, 0, 1))
