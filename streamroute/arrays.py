"""Names for the array types, and the grouping that flat graphs are made of."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.integer[Any]]
Floats = NDArray[np.floating[Any]]
Flags = NDArray[np.bool_]
Records: TypeAlias = Any
"""A structured array or one of its rows, whose fields numpy cannot type."""


def group_by(keys: Ints, groups: int) -> tuple[Ints, Ints]:
    """Return `first` and `items`, where `items[first[g]:first[g + 1]]` are the positions of key g."""
    first = np.zeros(groups + 1, np.int32)
    np.cumsum(np.bincount(keys, minlength=groups), out=first[1:])
    return first, np.argsort(keys, kind="stable").astype(np.int32)


def ranges(starts: Ints, counts: Ints) -> Ints:
    """Concatenate `range(start, start + count)` for each pair."""
    ends = np.cumsum(counts, dtype=np.int64)
    return np.repeat(starts - (ends - counts), counts) + np.arange(ends[-1] if len(ends) else 0)
