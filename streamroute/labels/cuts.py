"""The hierarchy's cuts as a binary tree of *cells*, which gives each vertex a hypercube code.

A cell is a run of vertices. Its last few are the separator, and the rest falls into two halves with
no road between them. A code has one bit for the side of each cut, the first cut highest.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.cch import Hierarchy
from streamroute.kernel import kernel

CODE_BITS = 62
_SMALLEST_CUT = 24

CELL = np.dtype(
    [
        (field, "i4")
        for field in ("first", "first_own", "end", "parent", "child", "level", "first_gate", "end_gate")
    ]
    + [("code", "i8")]
)
"""`child` is the first of two, or -1. Every way out of a cell leads through one of its *gates*."""


class Cuts(NamedTuple):
    parent: Ints
    depth: Ints
    """How many ancestors each vertex has."""
    cell_of: Ints
    cells: Records
    gates: Ints


@kernel
def _measure(parent: Ints, depth: Ints, lowest: Ints) -> None:
    for vertex in range(len(parent) - 1, -1, -1):
        depth[vertex] = depth[parent[vertex]] + 1 if parent[vertex] >= 0 else 0
    for vertex in range(len(parent)):
        if parent[vertex] >= 0:
            lowest[parent[vertex]] = min(lowest[parent[vertex]], lowest[vertex])


@kernel
def _divide(hierarchy: Hierarchy, lowest: Ints, listed_for: Ints, cuts: Cuts) -> tuple[int, int]:
    """Return how many cells and gates there are. Gates beyond the room for them are only counted."""
    cells = cuts.cells
    count = 1
    gates = 0
    index = 0
    cells[0]["end"] = len(lowest)
    cells[0]["parent"] = -1
    while index < count:
        cell = cells[index]
        first = cell["first"]
        end = cell["end"]
        cell["first_gate"] = gates
        top = end - 1
        while top >= first:
            for gate in hierarchy.up_head[hierarchy.first_up[top] : hierarchy.first_up[top + 1]]:
                if listed_for[gate] != index:
                    listed_for[gate] = index
                    if gates < len(cuts.gates):
                        cuts.gates[gates] = gate
                    gates = gates + 1
            top = lowest[top] - 1
        cell["end_gate"] = gates
        cell["child"] = -1
        if end - first < _SMALLEST_CUT or cell["level"] == CODE_BITS:
            end = first
        while end > first and lowest[end - 1] == first:
            end -= 1
        cell["first_own"] = end
        cuts.cell_of[end : cell["end"]] = index
        if end > first:
            middle = lowest[end - 1]
            while lowest[middle - 1] > first and middle + lowest[middle - 1] > first + end:
                middle = lowest[middle - 1]
            cell["child"] = count
            for side in range(2):
                half = cells[count]
                count = count + 1
                half["first"], half["end"] = (middle, end) if side else (first, middle)
                half["parent"] = index
                half["level"] = cell["level"] + 1
                half["code"] = cell["code"] | side << (CODE_BITS - half["level"])
        index += 1
    return count, gates


def find_cuts(hierarchy: Hierarchy) -> Cuts:
    parent = hierarchy.parent
    depth = np.empty_like(parent)
    lowest = np.arange(len(parent), dtype=np.int32)
    _measure(parent, depth, lowest)

    def divide(room: int) -> tuple[Cuts, int, int]:
        cells = np.zeros(2 * len(parent) + 1, CELL)
        cuts = Cuts(parent, depth, np.empty_like(parent), cells, np.empty(room, np.int32))
        return cuts, *_divide(hierarchy, lowest, np.full(len(parent), -1, np.int32), cuts)

    cuts, cell_count, _ = divide(room=divide(room=0)[2])
    return cuts._replace(cells=cuts.cells[:cell_count].copy())
