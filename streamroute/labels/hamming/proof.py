"""Proves, for every pair of members of a block, that their codes give their distance.

1. Across each edge the codes differ by exactly its weight. So no path is shorter than the codes say.
2. From each member towards each other one, some edge flips only bits in which the two differ. That
   step closes the gap by its whole weight, so repeating it gives a path as short as the codes say.

Sets of members are integers with a bit for each, so the second test covers all targets at once.
Nothing here trusts the faces or the cuts: a poor drawing can cost the certificate, never exactness.
"""

import numpy as np

from streamroute.arrays import group_by
from streamroute.labels.hamming.blocks import Blocks
from streamroute.labels.hamming.codes import Codes, set_bits
from streamroute.labels.hamming.refusal import NOT_ISOMETRIC, NotCertifiedError
from streamroute.labels.hamming.sketch import Sketch


def _members_with_bit(codes: list[int], bits: int) -> list[int]:
    size = bits // 8 + 1
    table = np.frombuffer(b"".join(code.to_bytes(size, "little") for code in codes), np.uint8)
    return [
        int.from_bytes(np.packbits(table[bit >> 3 :: size] & 1 << (bit & 7), bitorder="little"), "little")
        for bit in range(bits)
    ]


def prove(graph: Sketch, blocks: Blocks, codes: Codes) -> None:
    """Raise `NotCertifiedError` unless the codes are exact."""
    first_dart, darts = (array.tolist() for array in group_by(blocks.tail, len(blocks.junction)))
    tails = blocks.tail.tolist()
    weights = graph.weight.tolist()
    first_member = blocks.first_member.tolist()
    for block, bit_weights in enumerate(codes.bit_weights):
        first, end = first_member[block : block + 2]
        everyone = (1 << end - first) - 1
        ones = _members_with_bit(codes.of_member[first:end], len(bit_weights))
        sides = [(everyone ^ members, members) for members in ones]
        for member in range(first, end):
            approached = 1 << member - first
            for dart in darts[first_dart[member] : first_dart[member + 1]]:
                neighbour = codes.of_member[tails[dart ^ 1]]
                ahead = everyone
                flipped_weight = 0
                for bit in set_bits(codes.of_member[member] ^ neighbour):
                    ahead &= sides[bit][neighbour >> bit & 1]
                    flipped_weight += bit_weights[bit]
                if flipped_weight != 2 * weights[dart >> 1]:
                    raise NotCertifiedError(NOT_ISOMETRIC)
                approached |= ahead
            if approached != everyone:
                raise NotCertifiedError(NOT_ISOMETRIC)
