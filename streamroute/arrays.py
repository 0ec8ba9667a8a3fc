"""Names for the array types, and the grouping that flat graphs are made of."""

import math
import mmap
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Ints = NDArray[np.integer[Any]]
Floats = NDArray[np.floating[Any]]
Flags = NDArray[np.bool_]
Records: TypeAlias = Any
"""A structured array or one of its rows, whose fields numpy cannot type."""

_ROWS_A_PART = 2**17
_HUGE_PAGES_FROM_BYTES = 4 * 2**20


def sparse_zeros(shape: int | tuple[int, ...], dtype: DTypeLike) -> Records:
    """For work that touches a few scattered rows. Numpy would ask for huge pages, at 2 MB a touch."""
    size = math.prod(shape if isinstance(shape, tuple) else (shape,)) * np.dtype(dtype).itemsize
    if size < _HUGE_PAGES_FROM_BYTES or not hasattr(mmap, "MADV_NOHUGEPAGE"):
        return np.zeros(shape, dtype)
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    with suppress(OSError):  # a kernel without huge pages
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, dtype).reshape(shape)


def parts_of(rows: int) -> Iterator[slice]:
    """Slices for work whose temporaries would be many times the size of its result."""
    return (slice(start, start + _ROWS_A_PART) for start in range(0, rows, _ROWS_A_PART))


def group_by(keys: Ints, groups: int) -> tuple[Ints, Ints]:
    """Return `first` and `items`, where `items[first[g]:first[g + 1]]` are the positions of key g."""
    first = np.zeros(groups + 1, np.int32)
    np.cumsum(np.bincount(keys, minlength=groups), out=first[1:])
    return first, np.argsort(keys, kind="stable").astype(np.int32)


def ranges(starts: Ints, counts: Ints) -> Ints:
    """Concatenate `range(start, start + count)` for each pair."""
    ends = np.cumsum(counts, dtype=np.int64)
    return np.repeat(starts - (ends - counts), counts) + np.arange(ends[-1] if len(ends) else 0)
