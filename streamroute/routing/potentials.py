"""Lower bounds on the time from a state to the trip's end, or back to its start, for A*.

With the hierarchy they are the exact obstacle-free times, each worked out when first asked for
(Strasser and Zeitz, 2021). With pivots they come from the triangle inequality.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints
from streamroute.cch import IN, OUT, Metric, sweep_up
from streamroute.kernel import helper, inline, kernel, unsigned
from streamroute.network import UNREACHABLE
from streamroute.routing.trip import Trip

BY_HIERARCHY, BY_PIVOTS = 0, 1
NO_PIVOTS: Ints = np.empty((0, 2, 0), np.int32)


class Potential(NamedTuple):
    method: int
    forwards: bool
    metric: Metric
    pivots: Ints
    """Shape (vertices, 2, pivots): the times to each pivot (`OUT`) and from it (`IN`)."""
    table: Ints
    """Shape (states, 2): a mark and a time. The mark is `stamp` while tentative, `stamp + 1` once final."""
    stamp: int
    stack: Ints
    hop_rest: Ints
    """For each hop, the bound on all that follows its near end."""


@inline
def settle(potential: Potential, offset: int, vertex: int) -> int:
    """Work out a vertex's time from those of its ancestors, which must be final."""
    metric = potential.metric
    table = potential.table
    side = OUT if potential.forwards else IN
    state = unsigned(offset + vertex)
    best = table[state, 1] if 0 <= table[state, 0] - potential.stamp <= 1 else UNREACHABLE
    for shortcut in range(metric.first[side, vertex], metric.first[side, vertex + 1]):
        high = unsigned(offset + metric.high[unsigned(shortcut)])
        best = min(best, metric.weight[unsigned(shortcut)] + table[high, 1])
    table[state, 0], table[state, 1] = potential.stamp + 1, best
    return best


@helper
def _from_hierarchy(potential: Potential, offset: int, vertex: int) -> None:
    depth = 0
    while vertex >= 0 and potential.table[offset + vertex, 0] != potential.stamp + 1:
        potential.stack[depth] = vertex
        depth += 1
        vertex = potential.metric.parent[vertex]
    for i in range(depth - 1, -1, -1):
        settle(potential, offset, potential.stack[i])


@helper
def _from_pivots(potential: Potential, trip: Trip, offset: int, vertex: int) -> None:
    best = UNREACHABLE
    for index in range(trip.first_hop[-1]):
        port = (trip.hops[index]["tail"] if potential.forwards else trip.hops[index]["head"]) - offset
        if 0 <= port < trip.width - 1:
            start, end = (vertex, port) if potential.forwards else (port, vertex)
            pivots = potential.pivots
            bound = 0
            for pivot in range(pivots.shape[2]):
                bound = max(bound, pivots[start, OUT, pivot] - pivots[end, OUT, pivot])
                bound = max(bound, pivots[end, IN, pivot] - pivots[start, IN, pivot])
            best = min(best, bound + potential.hop_rest[index])
    potential.table[offset + vertex, 0], potential.table[offset + vertex, 1] = potential.stamp + 1, best


@inline
def potential_at(potential: Potential, trip: Trip, state: int) -> int:
    """`UNREACHABLE` if there is no way."""
    if potential.table[state, 0] != potential.stamp + 1:
        vertex = state % trip.width - 1
        if potential.method == BY_HIERARCHY:
            _from_hierarchy(potential, state - vertex, vertex)
        else:
            _from_pivots(potential, trip, state - vertex, vertex)
    return potential.table[state, 1]


@helper
def _offer(potential: Potential, offset: int, vertex: int, time: int) -> None:
    """Spread a way out of a leg to the ancestors of the vertex where it starts."""
    table = potential.table[offset:]
    above = vertex
    while above >= 0 and table[above, 0] != potential.stamp:
        table[above, 0], table[above, 1] = potential.stamp, UNREACHABLE
        above = potential.metric.parent[above]
    table[vertex, 1] = min(table[vertex, 1], time)
    sweep_up(potential.metric, IN if potential.forwards else OUT, vertex, -1, None, table[:, 1])


@kernel
def prepare_potential(potential: Potential, trip: Trip) -> None:
    """Work from the far end's stop and leg to the near end's."""
    parts = 2 * len(trip.stops) - 1
    for i in range(parts):
        part = parts - 1 - i if potential.forwards else i
        stop = part // 2 * trip.width
        is_leg = part % 2 == 1
        best = UNREACHABLE if i else 0
        for index in range(trip.first_hop[-1]):
            hop = trip.hops[index]
            near, far = (hop["tail"], hop["head"]) if potential.forwards else (hop["head"], hop["tail"])
            if stop < near < stop + trip.width if is_leg else near == stop:
                rest = potential.hop_rest[index] = min(
                    hop["duration"] + potential_at(potential, trip, far), UNREACHABLE
                )
                best = min(best, rest)
                if is_leg and potential.method == BY_HIERARCHY:
                    _offer(potential, stop + 1, near - stop - 1, rest)
        if not is_leg:
            potential.table[stop, 0], potential.table[stop, 1] = potential.stamp + 1, best
