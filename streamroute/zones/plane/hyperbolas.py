"""HyperEdges: the pieces worth a direct crossing from a source.

Pieces are met nearest first. Each one met is a witness: whatever is nearer by way of it than directly
lies behind a hyperbola, and is skipped. That region is convex, so four corners settle a whole box.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.heap import new_heap, pop, push
from streamroute.kernel import inline, kernel
from streamroute.zones.plane.pieces import RADIUS, TIE_M, Pieces, gap, length, to_axis

UNITS_PER_M = 1e9
"""Whole nanometres add up exactly, and twice the plane's diagonal still fits 63 bits."""
_WITNESSES = 256
_STEPS_PER_CALL = 200_000


class Scan(NamedTuple):
    heap: Ints
    witness: Ints
    witness_m: Floats
    """The unsafe distance to each witness."""
    found: Ints
    """Rows of (source, piece, gap in units)."""


def new_scan(pieces: Pieces) -> Scan:
    count = len(pieces.shape)
    found = np.empty((count + _STEPS_PER_CALL, 3), np.int64)
    return Scan(new_heap(count + 1), np.empty(_WITNESSES, np.int64), np.empty(_WITNESSES), found)


@inline
def _is_within(x: float, y: float, radius: float) -> bool:
    return x * x + y * y < radius * abs(radius)


@inline
def _is_behind(box: Floats, node: int, x: float, y: float, lead: float, reach: tuple[float, ...]) -> bool:
    """Whether each corner is more than `lead` nearer to the focus than its `reach` from the source."""
    west = box[node, 0] - x
    south = box[node, 1] - y
    east = box[node, 2] - x
    north = box[node, 3] - y
    return (
        _is_within(west, south, reach[0] - lead)
        & _is_within(east, south, reach[1] - lead)
        & _is_within(west, north, reach[2] - lead)
        & _is_within(east, north, reach[3] - lead)
    )


@inline
def _is_hidden(pieces: Pieces, scan: Scan, witnesses: int, sources: Floats, source: int, node: int) -> bool:
    box = pieces.box
    shape = pieces.shape
    reach = (
        to_axis(sources, source, box[node, 0], box[node, 1]),
        to_axis(sources, source, box[node, 2], box[node, 1]),
        to_axis(sources, source, box[node, 0], box[node, 3]),
        to_axis(sources, source, box[node, 2], box[node, 3]),
    )
    for index in range(witnesses):
        by = scan.witness[index]
        # With a negative lead the region would not be convex; the half-plane within it is.
        lead = max(scan.witness_m[index] + sources[source, RADIUS] - shape[by, RADIUS], 0.0) + TIE_M
        for end in range(0, 2 if shape[by, RADIUS] > 0 else 4, 2):
            if _is_behind(box, node, shape[by, end], shape[by, end + 1], lead, reach):
                return True
    return False


@kernel
def find_edges(pieces: Pieces, scan: Scan, sources: Floats, groups: Ints, source: int) -> tuple[int, int]:
    """Fill `scan.found` for some sources from `source` on. Return the next source and the row count.

    An edge that matters is found from both ends, so only those to a later group are listed.
    """
    box = pieces.box
    shape = pieces.shape
    heap = scan.heap
    leaves = len(box) // 2
    rows = 0
    steps = 0
    while source < len(sources) and steps < _STEPS_PER_CALL:
        x, y = (sources[source, 0] + sources[source, 2]) / 2, (sources[source, 1] + sources[source, 3]) / 2
        witnesses = 0
        size = push(heap, 0, 0, 1) if len(shape) else 0
        while size:
            _, node, size = pop(heap, size)
            steps += 1
            if _is_hidden(pieces, scan, witnesses, sources, source, node):
                continue
            if node < leaves:
                for child in range(2 * node, 2 * node + 2):
                    if box[child, 0] <= box[child, 2]:
                        across = max(max(box[child, 0] - x, x - box[child, 2]), 0.0)
                        up = max(max(box[child, 1] - y, y - box[child, 3]), 0.0)
                        size = push(heap, size, int(length(across, up) * UNITS_PER_M), child)
                continue
            piece = node - leaves
            least = direct = gap(sources, source, shape, piece)
            for index in range(witnesses):
                least = min(least, scan.witness_m[index] + gap(shape, scan.witness[index], shape, piece))
            # Even a piece that gets no edge is a witness: it covers the seam between two hyperbolas.
            if witnesses < _WITNESSES:
                scan.witness[witnesses] = piece
                scan.witness_m[witnesses] = 0.0 if pieces.group[piece] == groups[source] else least
                witnesses += 1
            if direct <= least + TIE_M and pieces.group[piece] > groups[source]:
                scan.found[rows, 0], scan.found[rows, 1] = source, piece
                scan.found[rows, 2] = int(direct * UNITS_PER_M)
                rows += 1
        source += 1
    return source, rows
