"""Keeps the elimination tree from forking for the sake of a few vertices.

Nested dissection of a turn graph leaves many such twigs on its separators. Each fork takes a bit of the
hypercube code, which would run out while cells are still large. So twigs are moved to the next real fork.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import depth_first_order

from streamroute.arrays import Ints

_TWIGS_SHARE = 1 / 64


def move_twigs(parent: Ints) -> tuple[Ints, Ints, Ints]:
    """Of a tree in postorder: each vertex's new number, and the ends of the edges that must be added."""
    count = len(parent)
    vertices = np.arange(count)
    child = np.flatnonzero(parent >= 0)
    first_child = vertices.copy()
    np.minimum.at(first_child, parent[child], child)
    size = vertices - _follow(first_child) + 1

    by_size = np.zeros(count, np.int64)
    np.maximum.at(by_size, parent[child], size[child] * count + child)
    heavy_size, heavy = np.divmod(by_size, count)
    has_only_twigs = (heavy_size > 0) & (size - 1 - heavy_size <= _TWIGS_SHARE * size)
    fork = _follow(np.where(has_only_twigs, heavy, vertices))
    twig = child[has_only_twigs[parent[child]] & (heavy[parent[child]] != child)]

    above = np.where(parent >= 0, parent, count)
    above[twig] = fork[parent[twig]]
    tree = csr_array((np.ones(count), (above, vertices)), (count + 1, count + 1))
    number = np.empty(count, np.int32)
    number[depth_first_order(tree, count, return_predecessors=False)[:0:-1]] = vertices
    return number, twig, above[twig]


def _follow(step: Ints) -> Ints:
    """Where each vertex ends, by steps until one leads to itself."""
    while not np.array_equal(further := step[step], step):
        step = further
    return step
