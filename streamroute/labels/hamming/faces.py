"""The faces of every block, as the map draws them."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints
from streamroute.labels.hamming.blocks import Blocks
from streamroute.labels.hamming.refusal import NotCertifiedError
from streamroute.labels.hamming.sketch import Sketch


class Faces(NamedTuple):
    first: Ints
    darts: Ints
    """Face after face, each in the order of a walk around it."""
    outer: Ints
    """One face for each block."""


def find_faces(graph: Sketch, blocks: Blocks) -> Faces:
    around = np.lexsort((graph.bearing, blocks.tail))
    bounds = np.searchsorted(blocks.tail[around], np.arange(len(blocks.junction) + 1))
    successor = np.arange(1, len(around) + 1)
    successor[bounds[1:] - 1] = bounds[:-1]
    following = np.empty_like(around)
    following[around ^ 1] = around[successor]

    unwalked = following.tolist()
    walk = []
    starts = [0]
    for start in range(len(unwalked)):
        dart = start
        while unwalked[dart] >= 0:
            walk.append(dart)
            unwalked[dart], dart = -1, unwalked[dart]
        if len(walk) > starts[-1]:
            starts.append(len(walk))
    first = np.array(starts)
    darts = np.array(walk, np.int64)

    block_count = len(blocks.first_member) - 1
    # Euler's formula gives 2 for a block that is drawn without crossings, and less for any other.
    if len(blocks.junction) - len(graph.weight) + len(first) - 1 != 2 * block_count:
        raise NotCertifiedError("a block is not planar as drawn: roads cross without a junction")
    # Taking the longest face as the outer one needs no geometry, which curved roads would mislead.
    block = blocks.of_dart[darts[first[:-1]]]
    by_length = np.lexsort((-np.add.reduceat(graph.weight[darts >> 1], first[:-1]), block))
    return Faces(first, darts, by_length[np.searchsorted(block[by_length], np.arange(block_count))])
