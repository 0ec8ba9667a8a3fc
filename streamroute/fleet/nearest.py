"""The vehicles that reach a spot soonest, in order.

A handful of vehicles are all measured by their labels. Among many, the nearest are a few junctions
away, and a short Dijkstra finds them. Failing that, cells are opened nearest first, and only the
vehicles in them are measured. All three fill one heap, which one loop empties.
"""

from typing import NamedTuple

from streamroute.arrays import Flags, Ints, Records
from streamroute.fleet.distances import (
    DistanceOracle,
    along_one_road,
    between,
    cost_out,
    from_vertex,
    is_on_map,
    way_in,
    ways_in,
)
from streamroute.fleet.occupancy import Occupancy
from streamroute.heap import pop, push
from streamroute.kernel import helper, inline, kernel

_ROOT_CELL = 0
_HANDFUL = 48
_VERTICES_NEARBY = 400
_MAP_SHARE_NEARBY = 0.001
"""A large map has long labels, so there Dijkstra is worth more vertices."""
_VERTICES_PER_VEHICLE = 4


class NearestCriteria(NamedTuple):
    most: int
    reach: int
    tag_sets: Flags
    """Which sets of tags qualify."""
    qualified: int
    """How many vehicles have one of them."""


class NearestWork(NamedTuple):
    """In the heap, vehicle i is ~i. `seen` has a stamp for each vertex, and from its end for each vehicle."""

    heap: Ints
    seen: Ints
    stamp: int
    found: Ints
    """Rows of (vehicle, cost)."""


class FleetPositions(NamedTuple):
    vehicles: Records
    occupancy: Occupancy


@inline
def _queue_vertex(
    oracle: DistanceOracle,
    positions: FleetPositions,
    criteria: NearestCriteria,
    heap: Ints,
    size: int,
    vertex: int,
    cost: int,
) -> int:
    entry = positions.occupancy.first_entry[vertex]
    while entry >= 0:
        vehicle = positions.vehicles[entry >> 1]
        if criteria.tag_sets[vehicle["tag_set"]]:
            size = push(heap, size, cost + cost_out(oracle.link_weight, vehicle, entry & 1), ~(entry >> 1))
        entry = positions.occupancy.entries[entry]["next"]
    return size


@inline
def _queue_same_road(
    oracle: DistanceOracle, positions: FleetPositions, criteria: NearestCriteria, target: Records, heap: Ints
) -> int:
    size = 0
    for direction in range(2 if target["road"] >= 0 else 0):
        vertex = oracle.copies.link_vertex[2 * target["road"] + direction]
        entry = positions.occupancy.first_entry[vertex] if vertex >= 0 else -1
        while entry >= 0:
            vehicle = positions.vehicles[entry >> 1]
            if vehicle["road"] == target["road"] and criteria.tag_sets[vehicle["tag_set"]]:
                size = push(heap, size, along_one_road(oracle.link_weight, vehicle, target), ~(entry >> 1))
            entry = positions.occupancy.entries[entry]["next"]
    return size


@helper
def _open_cell(
    oracle: DistanceOracle,
    positions: FleetPositions,
    criteria: NearestCriteria,
    target: Records,
    heap: Ints,
    size: int,
    index: int,
) -> int:
    cuts = oracle.labels.cuts
    cell = cuts.cells[index]
    for vertex in range(cell["first_own"], cell["end"]):
        if positions.occupancy.first_entry[vertex] >= 0:
            size = _queue_vertex(
                oracle, positions, criteria, heap, size, vertex, from_vertex(oracle, vertex, target)
            )
    for child in range(cell["child"], cell["child"] + 2 * (cell["child"] >= 0)):
        if positions.occupancy.in_cell[child]:
            half = cuts.cells[child]
            least = criteria.reach + 1
            first, end = ways_in(oracle.copies, target)
            for way in range(first, end):
                if half["first"] <= way_in(oracle, target, way)[0] < half["end"]:
                    least = 0
            for gate in cuts.gates[half["first_gate"] : half["end_gate"] if least else 0]:
                least = min(least, from_vertex(oracle, gate, target))
            size = push(heap, size, least, child)
    return size


@inline
def _search(
    oracle: DistanceOracle,
    positions: FleetPositions,
    criteria: NearestCriteria,
    target: Records,
    work: NearestWork,
    size: int,
    by_cells: bool,
) -> int:
    """Beside vehicles, the heap holds cells or vertices. -1 if it gives up, after too many vertices."""
    heap = work.heap
    graph = oracle.backward
    stamp = work.stamp + by_cells
    nearby = max(_VERTICES_NEARBY, int(_MAP_SHARE_NEARBY * len(graph.first_out)))
    count = settled = 0
    while size and count < criteria.most and heap[0, 0] <= criteria.reach:
        cost, item, size = pop(heap, size)
        if by_cells and item >= 0:
            size = _open_cell(oracle, positions, criteria, target, heap, size, item)
            continue
        if work.seen[item] == stamp:
            continue
        work.seen[item] = stamp
        if item < 0:
            work.found[count, 0], work.found[count, 1] = ~item, cost
            count += 1
            continue
        settled += 1
        if settled > nearby + _VERTICES_PER_VEHICLE * count:
            return -1
        size = _queue_vertex(oracle, positions, criteria, heap, size, item, cost)
        for arc in range(graph.first_out[item], graph.first_out[item + 1]):
            if work.seen[graph.head[arc]] != stamp:
                size = push(heap, size, cost + graph.duration[arc], graph.head[arc])
    return count


@kernel
def closest(
    oracle: DistanceOracle,
    positions: FleetPositions,
    criteria: NearestCriteria,
    target: Records,
    work: NearestWork,
) -> int:
    """Fill `work.found` and return how many."""
    heap = work.heap
    if criteria.qualified <= _HANDFUL:
        size = 0
        for index, vehicle in enumerate(positions.vehicles):
            if is_on_map(vehicle) and criteria.tag_sets[vehicle["tag_set"]]:
                size = push(heap, size, between(oracle, vehicle, target), ~index)
    else:
        size = _queue_same_road(oracle, positions, criteria, target, heap)
        first, end = ways_in(oracle.copies, target)
        for index in range(first, end):
            vertex, cost = way_in(oracle, target, index)
            size = push(heap, size, cost, vertex)
        count = _search(oracle, positions, criteria, target, work, size, False)
        if count >= 0:
            return count
        size = push(heap, _queue_same_road(oracle, positions, criteria, target, heap), 0, _ROOT_CELL)
    return _search(oracle, positions, criteria, target, work, size, True)
