"""A* by weight for a vehicle that never stops. Keys and costs are whole ticks."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.heap import pop, push
from streamroute.kernel import kernel
from streamroute.network import UNREACHABLE, Copies, Graph
from streamroute.routing.conflicts import ON_TIME, Obstacles, can_cross
from streamroute.routing.potentials import Potential, potential_at
from streamroute.routing.result import EXHAUSTED, FOUND, FULL, PAUSED
from streamroute.routing.safest.costs import TICK
from streamroute.routing.timing import leaves_at, time_step
from streamroute.routing.trip import (
    Trip,
    exits,
    last_state,
    may_enter,
    set_way,
    take_exit,
    vertex_of,
    way_from,
    way_of,
)
from streamroute.weather import FOREVER

CHEAPEST_ARRIVALS, LASTING_OBSTACLES, EVERY_PATH = 0, 1, 2
"""The first keeps one label for each state, so its route is clear but need not be the best. The second
heeds only what blocks a road from the departure to the horizon, so it bounds every route from below.
The third is exact, and exponential."""


LABEL = np.dtype([("state", "i8"), ("parent", "i8"), ("way", "i8"), ("cost", "i8"), ("time", "i8")])
RUN = np.dtype(
    [(name, "i8") for name in ("mode", "horizon", "limit", "labels", "queued", "reached", "found")]
)
"""Only routes that cost less than `limit` are sought, and none costs less than `reached`."""


class WeightedSpace(NamedTuple):
    graph: Graph
    copies: Copies
    trip: Trip
    weighed_trip: Trip
    road_weight: Floats
    obstacles: Obstacles
    potential: Potential


class Frontier(NamedTuple):
    run: Records
    labels: Records
    """The first is the origin's."""
    heap: Ints
    visited: Ints


@kernel
def advance(space: WeightedSpace, frontier: Frontier, budget: int) -> int:
    """Expand up to `budget` labels, and return the status."""
    graph = space.graph
    trip = space.trip
    run = frontier.run[0]
    labels = frontier.labels
    visited = frontier.visited
    is_exact = run["mode"] == EVERY_PATH
    for _ in range(budget):
        if run["queued"] == 0:
            return EXHAUSTED
        run["reached"], index, run["queued"] = pop(frontier.heap, run["queued"])
        label = labels[index]
        state = label["state"]
        if visited[state] and not is_exact:
            continue
        if index:
            parent = labels[label["parent"]]
            enters = parent["time"], parent["time"]
            if run["mode"] == LASTING_OBSTACLES:
                enters = labels[0]["time"], run["horizon"]
            after = vertex_of(trip, parent["state"])
            crossed = way_from(trip, parent["state"], label["way"])
            if not can_cross(space.obstacles, after, crossed, ON_TIME, enters, FOREVER):
                continue
        if state == last_state(trip):
            run["found"] = index
            return FOUND
        visited[state] = index + 1
        behind = label["parent"]
        while is_exact and behind >= 0:
            visited[labels[behind]["state"]] = index + 1
            behind = labels[behind]["parent"]
        choices = exits(graph, trip, state)
        for choice in range(choices[0], choices[2]):
            head, duration, way = take_exit(graph, trip, state, choices, choice, True)
            if head < 0 or (visited[head] and not is_exact):
                continue
            if is_exact and not may_enter(space.copies, trip, visited, index + 1, head):
                continue
            weight = space.road_weight[way >> 1] if way >= 0 else space.weighed_trip.hops[~way]["duration"]
            cost = label["cost"] + int(weight / TICK)
            rest = potential_at(space.potential, space.weighed_trip, head)
            key = cost + int(rest / TICK)
            if rest < UNREACHABLE and key < run["limit"]:
                if run["labels"] == len(labels):
                    return FULL
                new = labels[run["labels"]]
                new["state"] = head
                new["parent"] = index
                new["way"] = way
                new["cost"] = cost
                new["time"] = leaves_at(space.obstacles.times, way_of(trip, way, duration), label["time"])
                run["queued"] = push(frontier.heap, run["queued"], key, run["labels"])
                run["labels"] += 1
    return PAUSED


@kernel
def trace(obstacles: Obstacles, trip: Trip, labels: Records, index: int, steps: Records) -> int:
    """Write a label's route at the end of `steps`. Return where it starts, or -1 if it does not fit."""
    first = len(steps)
    while index and first:
        label = labels[index]
        first -= 1
        index = label["parent"]
        set_way(trip, steps[first], labels[index]["state"], label["state"], label["way"])
        time_step(obstacles.times, trip.link_duration, steps[first], labels[index]["time"])
    return -1 if index else first
