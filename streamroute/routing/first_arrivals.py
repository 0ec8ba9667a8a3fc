"""A* over a trip's states for a vehicle that meets no obstacle.

Entering a road later never leaves it sooner, so only the first arrival at each state counts.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.heap import pop, push
from streamroute.kernel import inline, kernel
from streamroute.network import UNREACHABLE
from streamroute.routing.potentials import Potential, potential_at, prepare_potential
from streamroute.routing.result import EXHAUSTED, FOUND, FULL, PAUSED
from streamroute.routing.timing import NO_WAITS, leaves_at, schedule
from streamroute.routing.trip import Trip, exits, last_state, set_way, take_exit, way_of

MARK = np.dtype([("stamp", "i8"), ("cost", "i8"), ("parent", "i4"), ("way", "i4")])
"""Of a state. It counts only if it has the search's stamp."""

_KEY_SHIFT = 30  # of equal promises, the one nearest to the end goes first


class Arrivals(NamedTuple):
    marks: Records
    heap: Ints
    steps: Records
    stamp: int
    depart: int
    longest: int
    """No slower route is sought."""
    budget: int
    """How many states to expand before a pause."""


@inline
def improves(marks: Records, stamp: int, state: int, cost: int, parent: int, way: int) -> bool:
    """If so, mark it."""
    mark = marks[state]
    if mark["stamp"] == stamp and mark["cost"] <= cost:
        return False
    mark["stamp"] = stamp
    mark["cost"] = cost
    mark["parent"] = parent
    mark["way"] = way
    return True


@kernel
def trace(trip: Trip, times: Records, marks: Records, depart: int, steps: Records) -> int:
    """Write the route to the last state, and return how many steps it has, or -1 if they do not fit."""
    count = 0
    state = last_state(trip)
    while state:
        state = marks[state]["parent"]
        count += 1
    if count > len(steps):
        return -1
    state = last_state(trip)
    for index in range(count - 1, -1, -1):
        set_way(trip, steps[index], marks[state]["parent"], state, marks[state]["way"])
        state = marks[state]["parent"]
    schedule(times, trip.link_duration, steps[:count], depart, NO_WAITS)
    return count


@kernel
def advance(
    trip: Trip, least_hops: Records, times: Records, potential: Potential, arrivals: Arrivals, queued: int
) -> tuple[int, int]:
    """Begin with `queued` 0. Return the status, and the steps if `FOUND`, or else the next `queued`.

    The potential's metric and `least_hops` must bound the true times from below.
    """
    marks, heap, steps, stamp, depart, longest, budget = arrivals
    if not queued:
        prepare_potential(potential, Trip(trip.stops, least_hops, *trip[2:]))
        improves(marks, stamp, 0, 0, -1, -1)
        queued = push(heap, 0, 0, 0)
    for _ in range(budget):
        key, state, queued = pop(heap, queued)
        if state == last_state(trip):
            count = trace(trip, times, marks, depart, steps)
            return FOUND if count > 0 else FULL, count
        cost = marks[state]["cost"]
        choices = exits(trip.graph, trip, state)
        is_stale = key >> _KEY_SHIFT > cost + potential.table[state, 1]
        for choice in range(choices[0], choices[0] if is_stale else choices[2]):
            head, duration, way = take_exit(trip.graph, trip, state, choices, choice, True)
            rest = potential_at(potential, trip, head) if head >= 0 else UNREACHABLE
            if rest < UNREACHABLE and cost + rest <= longest:
                onward = leaves_at(times, way_of(trip, way, duration), depart + cost) - depart
                if onward + rest <= longest and improves(marks, stamp, head, onward, state, way):
                    if queued == len(heap):
                        return FULL, queued
                    queued = push(heap, queued, (onward + rest) << _KEY_SHIFT | rest, head)
        if not queued:
            return EXHAUSTED, 0
    return PAUSED, queued
