"""The one priority queue: a 4-ary min-heap of (key, item) rows. The caller keeps its size."""

import numpy as np

from streamroute.arrays import Ints
from streamroute.kernel import inline, unsigned


def new_heap(capacity: int) -> Ints:
    return np.empty((capacity + 1, 2), np.int64)


@inline
def push(heap: Ints, size: int, key: int, item: int) -> int:
    """Return the new size."""
    hole = size
    while hole > 0:
        parent = (hole - 1) >> 2
        if heap[unsigned(parent), 0] <= key:
            break
        heap[unsigned(hole), 0], heap[unsigned(hole), 1] = (
            heap[unsigned(parent), 0],
            heap[unsigned(parent), 1],
        )
        hole = parent
    heap[unsigned(hole), 0], heap[unsigned(hole), 1] = key, item
    return size + 1


@inline
def pop(heap: Ints, size: int) -> tuple[int, int, int]:
    """Return the least key, its item and the new size."""
    top_key = heap[0, 0]
    top_item = heap[0, 1]
    size -= 1
    key = heap[unsigned(size), 0]
    item = heap[unsigned(size), 1]
    hole = 0
    while 4 * hole + 1 < size:
        least = 4 * hole + 1
        least_key = heap[unsigned(least), 0]
        for child in range(least + 1, min(least + 4, size)):
            if heap[unsigned(child), 0] < least_key:
                least = child
                least_key = heap[unsigned(child), 0]
        if least_key >= key:
            break
        heap[unsigned(hole), 0], heap[unsigned(hole), 1] = least_key, heap[unsigned(least), 1]
        hole = least
    heap[unsigned(hole), 0], heap[unsigned(hole), 1] = key, item
    return top_key, top_item, size
