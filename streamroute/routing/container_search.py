"""Dijkstra's search over a trip's states, taking only the arcs whose containers hold the next stop."""

import itertools
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.errors import InputError
from streamroute.heap import new_heap, pop, push
from streamroute.index.containers import Containers, contains
from streamroute.kernel import inline, kernel
from streamroute.network import Graph
from streamroute.routing.first_arrivals import MARK, improves, trace
from streamroute.routing.journey import Journey
from streamroute.routing.shortest_path import NO_WAY, UNDECIDED
from streamroute.routing.trip import Trip, copy_steps, last_state
from streamroute.routing.workspace import Workspace


class DijkstraWork(NamedTuple):
    marks: Records
    heap: Ints
    goals: Ints
    """(legs, 2): a vertex at each end from which the leg's last stop is entered."""


def new_dijkstra_work(graph: Graph, trip: Trip) -> DijkstraWork:
    legs = len(trip.stops) - 1
    heap = new_heap(legs * len(graph.head) + len(trip.hops) + 1)
    return DijkstraWork(np.zeros(legs * trip.width + 1, MARK), heap, np.zeros((legs, 2), np.int64))


@inline
def _find_goals(trip: Trip, goals: Ints) -> None:
    """The hops into a stop are grouped by the node that they leave, and there are two nodes at most."""
    for leg in range(len(trip.stops) - 1):
        found = 0
        for index in range(trip.first_hop[leg], trip.first_hop[leg + 1]):
            vertex = trip.hops[index]["tail"] - leg * trip.width - 1
            if vertex >= 0:
                goals[leg, found] = goals[leg, 1] = vertex
                found = 1


@inline
def _reach(
    dijkstra: DijkstraWork, stamp: int, size: int, state: int, cost: int, parent: int, way: int
) -> int:
    is_sooner = improves(dijkstra.marks, stamp, state, cost, parent, way)
    return push(dijkstra.heap, size, cost, state) if is_sooner else size


@kernel
def search(graph: Graph, containers: Containers, trip: Trip, dijkstra: DijkstraWork, stamp: int) -> int:
    """Return the number of vertices visited. The last state gets the stamp if there is a route."""
    _find_goals(trip, dijkstra.goals)
    point = containers.point
    visited = 0
    size = _reach(dijkstra, stamp, 0, 0, 0, -1, -1)
    while size:
        cost, state, size = pop(dijkstra.heap, size)
        if state == last_state(trip):
            break
        if cost > dijkstra.marks[state]["cost"]:
            continue
        leg = 0 if state < trip.width else state // trip.width
        base = leg * trip.width + 1
        if state >= base:
            visited += 1
            one, other = dijkstra.goals[leg, 0], dijkstra.goals[leg, 1]
            x, y = point[one, 0], point[one, 1]
            for arc in range(graph.first_out[state - base], graph.first_out[state - base + 1]):
                if contains(containers, arc, x, y) or (
                    other != one and contains(containers, arc, point[other, 0], point[other, 1])
                ):
                    head = base + graph.head[arc]
                    onward = cost + graph.duration[arc]
                    size = _reach(dijkstra, stamp, size, head, onward, state, graph.link[arc])
        for index in range(trip.first_hop[leg], trip.first_hop[leg + 1]):
            hop = trip.hops[index]
            if hop["tail"] == state:
                size = _reach(dijkstra, stamp, size, hop["head"], cost + hop["duration"], state, ~index)
    return visited


# Made on first use, since most networks have no containers.
_dijkstras: WeakKeyDictionary[Workspace, DijkstraWork] = WeakKeyDictionary()
_stamps = itertools.count(1)


def container_route(journey: Journey) -> Records | int:
    """The shortest route that ignores obstacles, or `NO_WAY` or `UNDECIDED`."""
    network = journey.network
    work = journey.workspace
    trip = journey.trip
    if network.containers is None:
        raise InputError(
            "algorithm: this network has no containers; build it with `--border-lines 2`, "
            "or choose another algorithm"
        )
    if network.is_view:
        return UNDECIDED  # they were fitted to a car's routes
    dijkstra = _dijkstras.get(work)
    stamp = next(_stamps)
    if dijkstra is None or len(dijkstra.marks) <= journey.end_state:
        dijkstra = _dijkstras[work] = new_dijkstra_work(network.forward, trip)
    search(network.forward, network.containers, trip, dijkstra, stamp)
    if dijkstra.marks["stamp"][journey.end_state] != stamp:
        return NO_WAY
    count = trace(trip, journey.obstacles.times, dijkstra.marks, journey.depart, work.steps)
    return UNDECIDED if count < 0 else copy_steps(work.steps[:count])
