"""Alternating cuts, found on intervals, so the work does not grow with the weights.

With every weight doubled, each point on the rim of an inner face has one opposite point. A cut
enters a face, leaves it at the opposite point, and goes on until it closes or reaches the outer
face. Neighbouring cuts have the same sides unless a line from a junction runs between them, so
those lines divide the edges into *pieces*, and a chain of opposite pieces is one weighted cut.

The rims of all faces are laid end to end on one axis, where an edge appears once for each dart.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Ints
from streamroute.labels.hamming.faces import Faces
from streamroute.labels.hamming.refusal import MAX_CROSSINGS, NOT_ISOMETRIC, NotCertifiedError
from streamroute.labels.hamming.sketch import Sketch, linked_groups


class CutPieces(NamedTuple):
    edge: Ints
    cut: Ints
    width: Ints
    """In doubled weights, and the same all along a cut."""


class _Rims:
    """A *slot* is a dart's place on the axis."""

    def __init__(self, graph: Sketch, faces: Faces) -> None:
        self.start = np.concatenate([[0], np.cumsum(2 * graph.weight[faces.darts >> 1])])
        self._twin = np.argsort(faces.darts)[faces.darts ^ 1]
        face = np.repeat(np.arange(len(faces.first) - 1), np.diff(faces.first))
        self._face_start = self.start[faces.first[face]]
        self._perimeter = self.start[faces.first[face + 1]] - self._face_start
        self.is_inner: Flags = ~np.isin(face, faces.outer)

    def slot(self, point: Ints) -> Ints:
        return np.searchsorted(self.start, point, "right") - 1

    def opposite(self, point: Ints, slot: Ints) -> Ints:
        origin = self._face_start[slot]
        perimeter = self._perimeter[slot]
        return origin + (point - origin + perimeter // 2) % perimeter

    def across(self, point: Ints, slot: Ints) -> tuple[Ints, Ints]:
        """The same point of the edge, and its slot, in the face on the other side."""
        twin = self._twin[slot]
        return self.start[twin + 1] - (point - self.start[slot]), twin


def _piece_ends(rims: _Rims, face_count: int) -> Ints:
    """Follow a line from every corner of every inner face to a junction or the outer face."""
    slot: Ints = np.flatnonzero(rims.is_inner)
    point = rims.start[slot]
    ends = [rims.start]
    crossings = 0
    # A convex cut passes through no face twice.
    for _ in range(face_count):
        point = rims.opposite(point, slot)
        slot = rims.slot(point)
        is_mid_edge = point > rims.start[slot]
        ends.append(point[is_mid_edge])
        point, slot = rims.across(point[is_mid_edge], slot[is_mid_edge])
        ends.append(point)
        crossings += len(point)
        if crossings > MAX_CROSSINGS:
            raise NotCertifiedError(f"the cuts cross roads more than {MAX_CROSSINGS:,} times")
        point = point[rims.is_inner[slot]]
        slot = slot[rims.is_inner[slot]]
        if not len(point):
            ordered = np.sort(np.concatenate(ends))
            return ordered[np.diff(ordered, prepend=-1) > 0]
    raise NotCertifiedError(NOT_ISOMETRIC)


def find_pieces(graph: Sketch, faces: Faces) -> CutPieces:
    rims = _Rims(graph, faces)
    ends = _piece_ends(rims, len(faces.first) - 1)
    start = ends[:-1]
    index = np.arange(len(ends) - 1)
    slot = rims.slot(start)
    # The other dart runs the other way, so a piece starts there where it ends here.
    twin = np.searchsorted(start, rims.across(ends[1:], slot)[0])
    opposite = np.where(rims.is_inner[slot], np.searchsorted(start, rims.opposite(start, slot)), index)
    cut = linked_groups(np.tile(index, 2), np.concatenate([twin, opposite]), len(index))
    once = index < twin
    return CutPieces(faces.darts[slot[once]] >> 1, cut[once], np.diff(ends)[once])
