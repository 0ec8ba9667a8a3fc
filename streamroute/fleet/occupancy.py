"""Which vehicles are about to reach each vertex, and how many each cell holds.

Vehicle i has *entries* `2 * i` and `2 * i + 1`, one for each way it can leave its road.
They move only when it changes road.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.fleet.distances import way_out
from streamroute.kernel import inline, kernel
from streamroute.labels import Cuts
from streamroute.network import Copies

ENTRY = np.dtype([("vertex", "i4"), ("next", "i4"), ("previous", "i4")])


class Occupancy(NamedTuple):
    first_entry: Ints
    entries: Records
    in_cell: Ints


def new_occupancy(cuts: Cuts) -> Occupancy:
    return Occupancy(
        np.full(len(cuts.depth), -1, np.int32), np.empty(0, ENTRY), np.zeros(len(cuts.cells), np.int32)
    )


def with_room(occupancy: Occupancy, vehicles: int) -> Occupancy:
    entries = np.full(2 * vehicles, -1, ENTRY)
    entries[: len(occupancy.entries)] = occupancy.entries
    return occupancy._replace(entries=entries)


@inline
def _count(occupancy: Occupancy, cuts: Cuts, vertex: int, change: int) -> None:
    cell = cuts.cell_of[vertex]
    while cell >= 0:
        occupancy.in_cell[cell] += change
        cell = cuts.cells[cell]["parent"]


@kernel
def refile(occupancy: Occupancy, cuts: Cuts, copies: Copies, vehicles: Records, changed: Ints) -> None:
    entries = occupancy.entries
    for vehicle in changed:
        for direction in range(2):
            index = 2 * vehicle + direction
            vertex = way_out(copies, vehicles[vehicle], direction)
            entry = entries[index]
            if vertex == entry["vertex"]:
                continue
            if entry["vertex"] >= 0:
                _count(occupancy, cuts, entry["vertex"], -1)
                if entry["next"] >= 0:
                    entries[entry["next"]]["previous"] = entry["previous"]
                if entry["previous"] >= 0:
                    entries[entry["previous"]]["next"] = entry["next"]
                else:
                    occupancy.first_entry[entry["vertex"]] = entry["next"]
            entry["vertex"] = vertex
            if vertex >= 0:
                _count(occupancy, cuts, vertex, 1)
                entry["next"] = occupancy.first_entry[vertex]
                entry["previous"] = -1
                if entry["next"] >= 0:
                    entries[entry["next"]]["previous"] = index
                occupancy.first_entry[vertex] = index
