"""Bins: a coarse map on which routes, regions and updates can be compared in a few instructions.

Vertices are numbered cut by cut, so the leading bits of a number name a compact cell. A set of
bins is a row of words with one bit for each.
"""

import numpy as np

from streamroute.arrays import Flags, Ints

BIN_BITS = 9
BIN_WORDS = 2**BIN_BITS // 64
NO_BINS = np.zeros(BIN_WORDS, np.int64)
ALL_BINS = np.full(BIN_WORDS, -1, np.int64)


def as_set(bins: Ints) -> Ints:
    flags = np.zeros(2**BIN_BITS, bool)
    flags[bins] = True
    return np.packbits(flags, bitorder="little").view(np.int64)


def meeting(sets: Ints, wanted: Ints) -> Flags:
    """For each set, whether it has one of the wanted bins."""
    return np.bitwise_or.reduce(sets & wanted, axis=-1) != 0
