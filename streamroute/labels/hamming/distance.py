"""Distances from packed codes: XOR and popcount inside a block, and sums along the tree of blocks.

A vertex's parent is the top of its block, and a root is its own parent. Its jump is a farther
ancestor, spaced so that any climb takes a logarithmic number of steps.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic

from streamroute.arrays import Ints
from streamroute.kernel import helper, inline
from streamroute.network import UNREACHABLE

PARENT, JUMP, LEVEL, TO_ROOT, FIRST_TERM, END_TERM, CODE = range(7)
COLUMN, MASK, WEIGHT = range(3)


class Hamming(NamedTuple):
    rows: Ints
    """For each vertex, the columns from `PARENT` on. The words of its code start at `CODE`."""
    terms: Ints
    """Rows of (column, mask, weight): each differing bit under the mask adds that doubled weight."""


def no_codes() -> Hamming:
    return Hamming(np.empty((0, CODE), np.int64), np.empty((0, 3), np.int64))


@intrinsic  # type: ignore[untyped-decorator]
def _popcount(_: Any, word: Any) -> Any:
    return word(word), lambda _context, builder, _signature, arguments: builder.ctpop(arguments[0])


@inline
def _ancestor(rows: Ints, vertex: int, level: int) -> int:
    while rows[vertex, LEVEL] > level:
        jump = rows[vertex, JUMP]
        vertex = jump if rows[jump, LEVEL] >= level else rows[vertex, PARENT]
    return vertex


@helper
def code_distance(hamming: Hamming, source: int, target: int) -> int:
    """`UNREACHABLE` if there is no way."""
    rows, terms = hamming
    a, b = _ancestor(rows, source, rows[target, LEVEL]), _ancestor(rows, target, rows[source, LEVEL])
    while rows[a, PARENT] != rows[b, PARENT]:
        if rows[a, LEVEL] == 0:
            return UNREACHABLE
        step = JUMP if rows[a, JUMP] != rows[b, JUMP] else PARENT
        a, b = rows[a, step], rows[b, step]
    by_root = rows[source, TO_ROOT] + rows[target, TO_ROOT]
    if rows[a, FIRST_TERM] != rows[b, FIRST_TERM]:
        return min(by_root - 2 * rows[rows[a, PARENT], TO_ROOT], UNREACHABLE)
    doubled = 0
    for term in range(rows[a, FIRST_TERM], rows[a, END_TERM]):
        column = terms[term, COLUMN]
        doubled += terms[term, WEIGHT] * _popcount((rows[a, column] ^ rows[b, column]) & terms[term, MASK])
    return min(by_root - rows[a, TO_ROOT] - rows[b, TO_ROOT] + doubled // 2, UNREACHABLE)
