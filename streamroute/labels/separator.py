"""Separator labels: exact road distances from two short vectors.

A vertex's label holds its distances to, or from, the vertices of every cut above it. The XOR of two
codes finds the cut that first parts them; every way between them passes a vertex of that cut or of
an earlier one, so their distance is the least sum over that shared part of their labels.
Labels are made when first needed and kept in a bounded pool, so only occupied vertices have one.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from streamroute.arrays import Ints, sparse_zeros
from streamroute.cch import IN, OUT, Metric, sweep_up
from streamroute.kernel import helper, inline, unsigned, wide
from streamroute.labels.cuts import CODE_BITS, Cuts
from streamroute.network import UNREACHABLE

_POOL_BYTES = 96 * 2**20


class Labels(NamedTuple):
    """The pool has a half for each side. Reading a distance may change it: one thread at a time."""

    metric: Metric
    cuts: Cuts
    rows: Ints
    row_of: Ints
    owner: Ints
    next_row: Ints


def new_labels(metric: Metric, cuts: Cuts) -> Labels:
    width = int(cuts.depth.max()) + 1
    rows = min(len(cuts.depth), _POOL_BYTES // (4 * width))
    return Labels(
        metric,
        cuts,
        np.empty((2, rows, width), np.int32),
        sparse_zeros((2, len(cuts.depth)), np.int32),
        np.full((2, rows), -1, np.int32),
        np.zeros(2, np.int64),
    )


@helper
def _make_label(labels: Labels, side: int, vertex: int) -> None:
    depth = labels.cuts.depth
    row = labels.next_row[side]
    labels.next_row[side] = (row + 1) % labels.rows.shape[1]
    labels.row_of[side, vertex] = row
    labels.owner[side, row] = vertex
    label = labels.rows[side, row]
    label[: depth[vertex]] = UNREACHABLE
    label[depth[vertex]] = 0
    sweep_up(labels.metric, side, vertex, -1, depth, label)


@inline
def _row(labels: Labels, side: int, vertex: int) -> int:
    if labels.owner[side, labels.row_of[side, vertex]] != vertex:
        _make_label(labels, side, vertex)
    return labels.row_of[side, vertex]


@inline
def _shared_length(cuts: Cuts, a: int, b: int) -> int:
    cell = cuts.cells[cuts.cell_of[a]]
    other = cuts.cells[cuts.cell_of[b]]
    level = min(leading_zeros(cell["code"] ^ other["code"]) - (64 - CODE_BITS), other["level"])
    while cell["level"] > level:
        cell = cuts.cells[cell["parent"]]
    if cell["child"] >= 0:
        return min(cuts.depth[cell["first_own"] - 1], cuts.depth[a] + 1, cuts.depth[b] + 1)
    while a != b and min(a, b) >= 0:
        a, b = wide(cuts.parent[min(a, b)]), max(a, b)
    return cuts.depth[a] + 1 if a == b else 0


@inline
def distance(labels: Labels, source: int, target: int) -> int:
    """`UNREACHABLE` if there is no way."""
    out = labels.rows[OUT, _row(labels, OUT, source)]
    into = labels.rows[IN, _row(labels, IN, target)]
    least = np.int32(UNREACHABLE)
    for i in range(_shared_length(labels.cuts, source, target)):
        least = min(least, np.int32(out[unsigned(i)] + into[unsigned(i)]))
    return int(least)
