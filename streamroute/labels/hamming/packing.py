"""Lays codes and the tree of blocks out as the two arrays that `code_distance` reads."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from streamroute.labels.hamming.blocks import Blocks
from streamroute.labels.hamming.codes import Codes, set_bits
from streamroute.labels.hamming.distance import CODE, JUMP, LEVEL, PARENT, TO_ROOT, Hamming
from streamroute.labels.hamming.sketch import Sketch

_WORD_BITS = 64


def _masks(bit_weights: list[int]) -> Iterator[tuple[int, int, int]]:
    """(word, mask, weight): a mask for each weight in a word, or for each binary digit if that is fewer."""
    for word, start in enumerate(range(0, len(bit_weights), _WORD_BITS)):
        by_weight: dict[int, int] = defaultdict(int)
        by_digit: dict[int, int] = defaultdict(int)
        for bit, weight in enumerate(bit_weights[start : start + _WORD_BITS]):
            by_weight[weight] |= 1 << bit
            for digit in set_bits(weight):
                by_digit[1 << digit] |= 1 << bit
        for weight, mask in min(by_weight, by_digit, key=len).items():
            yield word, mask, weight


def pack(graph: Sketch, blocks: Blocks, codes: Codes) -> Hamming:
    _, vertex_of = np.unique(graph.junction_of, return_index=True)
    size = 8 * -(-max(map(len, codes.bit_weights), default=0) // _WORD_BITS)
    tree = [[junction, junction, 0, 0, 0, 0] for junction in range(len(vertex_of))]
    packed = [bytes(size)] * len(tree)
    terms: list[tuple[int, int, int]] = []
    junctions = blocks.junction.tolist()
    first_member = blocks.first_member.tolist()
    for block, bit_weights in enumerate(codes.bit_weights):
        masks = list(_masks(bit_weights))
        top = junctions[first_member[block]]
        near = tree[top][JUMP]
        far = tree[near][JUMP]
        # Two equal jumps in a row merge into one, as the digits of a skew binary number do.
        jump = far if tree[top][LEVEL] + tree[far][LEVEL] == 2 * tree[near][LEVEL] else top
        wide_masks = [(mask << _WORD_BITS * word, weight) for word, mask, weight in masks]
        for member in range(first_member[block] + 1, first_member[block + 1]):
            code = codes.of_member[member]
            junction = junctions[member]
            to_top = sum(weight * (code & mask).bit_count() for mask, weight in wide_masks) // 2
            level = tree[top][LEVEL] + 1
            to_root = tree[top][TO_ROOT] + to_top
            tree[junction] = [top, jump, level, to_root, len(terms), len(terms) + len(masks)]
            packed[junction] = code.to_bytes(size, "little")
        terms += [(CODE + word, mask, weight) for word, mask, weight in masks]
    words = np.frombuffer(b"".join(packed), "<i8").reshape(len(tree), size // 8)
    rows = np.hstack([np.array(tree, np.int64), words])
    rows[:, [PARENT, JUMP]] = vertex_of[rows[:, [PARENT, JUMP]]]
    return Hamming(rows[graph.junction_of], np.array(terms, np.uint64).reshape(-1, 3).view(np.int64))
