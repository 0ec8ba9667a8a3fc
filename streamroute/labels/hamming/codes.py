"""Each member's code: one bit for each cut of its block, set if the cut parts it from the top."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamroute.labels.hamming.alternating import CutPieces
from streamroute.labels.hamming.blocks import Blocks
from streamroute.labels.hamming.refusal import MAX_BITS, NotCertifiedError


class Codes(NamedTuple):
    of_member: list[int]
    bit_weights: list[list[int]]
    """For each block, in doubled weights. They ascend, which puts equal weights in the same word."""


def set_bits(code: int) -> Iterator[int]:
    while code:
        bit = code.bit_length() - 1
        yield bit
        code ^= 1 << bit


def assign_codes(blocks: Blocks, pieces: CutPieces) -> Codes:
    _, sample = np.unique(pieces.cut, return_index=True)
    block = blocks.of_dart[2 * pieces.edge[sample]]
    width = pieces.width[sample]
    order = np.lexsort((width, block))
    first_bit = np.searchsorted(block[order], np.arange(len(blocks.first_member)))
    if np.diff(first_bit).max() > MAX_BITS:
        raise NotCertifiedError(f"a block has more than {MAX_BITS:,} alternating cuts")
    bit_of_cut = np.argsort(order) - first_bit[block]

    flips = [0] * (len(blocks.tail) // 2)
    for edge, bit in zip(pieces.edge.tolist(), bit_of_cut[pieces.cut].tolist(), strict=True):
        flips[edge] ^= 1 << bit
    tails = blocks.tail.tolist()
    codes: list[int] = []
    for dart in blocks.entry.tolist():
        codes.append(codes[tails[dart]] ^ flips[dart >> 1] if dart >= 0 else 0)
    return Codes(codes, [weights.tolist() for weights in np.split(width[order], first_bit[1:-1])])
