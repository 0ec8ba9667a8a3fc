"""The label of a position: the hypercube code of the cell that its road lies in.

A label is one word: the code's bits from the top, then a 1 that marks their end. So labels sort in the
order of the cells, and a run of labels is a compact part of the map.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints
from streamroute.labels.cuts import CODE_BITS, Cuts
from streamroute.network import Copies, Roads

NO_LABEL = 0


class RoadLabels(NamedTuple):
    of_road: Ints
    of_node: Ints
    """The greatest of its roads' labels, or `NO_LABEL` if it has no road."""


def label_roads(cuts: Cuts, roads: Roads, copies: Copies) -> RoadLabels:
    # Of all the vertices at a road's two ends, the lowest lies in a small cell, not on a long separator.
    lowest = np.minimum.reduceat(copies.node_vertex, copies.first_vertex[:-1])
    cell = cuts.cell_of[lowest[roads.link_tail].reshape(-1, 2).min(axis=1)]
    end_mark = 1 << (CODE_BITS - cuts.cells["level"].astype(np.int64))
    of_road = (cuts.cells["code"] << 1 | end_mark)[cell]
    of_node = np.full(len(lowest), NO_LABEL, np.int64)
    np.maximum.at(of_node, roads.link_tail, np.repeat(of_road, 2))
    return RoadLabels(of_road, of_node)


def format_label(label: int) -> str:
    """Its bits, the first cut first. JSON's numbers could hold neither all of them nor leading zeros."""
    return bin(label | 2 << CODE_BITS)[3:].rstrip("0")[:-1]
