"""Grows an R*-tree by insertion (Beckmann, Kriegel, Schneider and Seeger, 1990).

Items 0..n-1 are the roads and later items are tree nodes, so that both share `box` and `parent`.
A box is (west, south, east, north). A leaf has level 0 and a road has level -1.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.kernel import helper, inline, kernel, view

LEAF_CAPACITY = 32
BRANCH_CAPACITY = 16
MIN_FILL = 0.4
_REINSERTED = 0.3

_Box = tuple[float, float, float, float]


class Growth(NamedTuple):
    box: Floats
    parent: Ints
    level: Ints
    children: Ints
    """Indexed by item less the number of roads, as is `size`."""
    size: Ints
    waiting: Ints
    """Items to insert."""
    sort_key: Floats


def new_growth(boxes: Floats) -> Growth:
    nodes = len(boxes) // 8 + 16
    items = len(boxes) + nodes
    return Growth(
        np.concatenate([boxes, np.zeros((nodes, 4))]),
        np.full(items, -1, np.int32),
        np.full(items, -1, np.int32),
        np.zeros((nodes, LEAF_CAPACITY + 1), np.int32),
        np.zeros(nodes, np.int32),
        np.zeros(32 * LEAF_CAPACITY, np.int32),
        np.zeros(LEAF_CAPACITY + 1),
    )


@inline
def _box(boxes: Floats, item: int) -> _Box:
    return boxes[item, 0], boxes[item, 1], boxes[item, 2], boxes[item, 3]


@inline
def _union(a: _Box, b: _Box) -> _Box:
    return min(a[0], b[0]), min(a[1], b[1]), max(a[2], b[2]), max(a[3], b[3])


@inline
def _area(a: _Box) -> float:
    return (a[2] - a[0]) * (a[3] - a[1])


@inline
def _overlap(a: _Box, b: _Box) -> float:
    return max(0.0, min(a[2], b[2]) - max(a[0], b[0])) * max(0.0, min(a[3], b[3]) - max(a[1], b[1]))


@view
def _members(tree: Growth, node: int) -> Ints:
    row = node - (len(tree.box) - len(tree.size))
    return tree.children[row, : tree.size[row]]


@inline
def _resize(tree: Growth, node: int, count: int) -> None:
    tree.size[node - (len(tree.box) - len(tree.size))] = count


@helper
def _bounds(boxes: Floats, items: Ints) -> _Box:
    box = _box(boxes, items[0])
    for item in items[1:]:
        box = _union(box, _box(boxes, item))
    return box


@helper
def _refit(tree: Growth, node: int) -> None:
    while node >= 0:
        for side, value in enumerate(_bounds(tree.box, _members(tree, node))):
            tree.box[node, side] = value
        node = tree.parent[node]


@helper
def _adopt(tree: Growth, node: int, item: int) -> None:
    count = len(_members(tree, node))
    _resize(tree, node, count + 1)
    _members(tree, node)[count] = item
    tree.parent[item] = node


@helper
def _sort(items: Ints, keys: Floats) -> None:
    for i in range(1, len(items)):
        while i > 0 and keys[i] < keys[i - 1]:
            items[i], items[i - 1], keys[i], keys[i - 1] = items[i - 1], items[i], keys[i - 1], keys[i]
            i -= 1


@kernel
def choose_child(boxes: Floats, children: Ints, new: _Box, are_leaves: bool) -> int:
    """The child whose overlap with its siblings (if leaves), then area, grows least; then the smallest."""
    best = -1
    least = (np.inf, np.inf, np.inf)
    for child in children:
        box = _box(boxes, child)
        grown = _union(box, new)
        overlap = 0.0
        if are_leaves and grown != box:
            for sibling in children:
                if sibling != child and overlap <= least[0]:
                    overlap += _overlap(grown, _box(boxes, sibling)) - _overlap(box, _box(boxes, sibling))
        cost = (overlap, _area(grown) - _area(box), _area(box))
        if cost < least:
            best = child
            least = cost
    return best


@helper
def _sort_by_side(boxes: Floats, items: Ints, keys: Floats, side: int) -> None:
    for i, item in enumerate(items):
        keys[i] = boxes[item, side]
    _sort(items, keys)


@kernel
def choose_split(boxes: Floats, items: Ints, keys: Floats) -> int:
    """Reorder `items` and return where to cut: on the axis of least margin, at the least overlap."""
    fewest = int(MIN_FILL * (len(items) - 1))
    least_margin = np.inf
    side_chosen = 0
    cut_chosen = fewest
    for axis in range(2):
        margin = 0.0
        least = (np.inf, np.inf)
        best_side = axis
        best_cut = fewest
        for side in range(axis, 4, 2):
            _sort_by_side(boxes, items, keys, side)
            for cut in range(fewest, len(items) - fewest + 1):
                a, b = _bounds(boxes, items[:cut]), _bounds(boxes, items[cut:])
                margin += a[2] - a[0] + a[3] - a[1] + b[2] - b[0] + b[3] - b[1]
                cost = (_overlap(a, b), _area(a) + _area(b))
                if cost < least:
                    least = cost
                    best_side = side
                    best_cut = cut
        if margin < least_margin:
            least_margin = margin
            side_chosen = best_side
            cut_chosen = best_cut
    _sort_by_side(boxes, items, keys, side_chosen)
    return cut_chosen


@helper
def _evict(tree: Growth, node: int, waiting: int) -> int:
    """Move the children farthest from the centre to the waiting stack, the closest of them on top."""
    items = _members(tree, node)
    box = _bounds(tree.box, _members(tree, node))
    for i, item in enumerate(items):
        other = _box(tree.box, item)
        east, north = other[0] + other[2] - box[0] - box[2], other[1] + other[3] - box[1] - box[3]
        tree.sort_key[i] = east * east + north * north
    _sort(items, tree.sort_key)
    evicted = int(_REINSERTED * len(items))
    for i in range(evicted):
        tree.waiting[waiting + i] = items[len(items) - 1 - i]
    _resize(tree, node, len(items) - evicted)
    return waiting + evicted


@kernel
def grow(tree: Growth, roads: int) -> int:
    """Insert every road and return the root."""
    root = roads
    unused = roads + 1
    tree.level[root] = 0
    for road in range(roads):
        tree.waiting[0] = road
        waiting = 1
        reinserted_levels = 0
        while waiting:
            waiting -= 1
            item = tree.waiting[waiting]
            node = root
            while tree.level[node] > tree.level[item] + 1:
                node = choose_child(
                    tree.box, _members(tree, node), _box(tree.box, item), tree.level[node] == 1
                )
            _adopt(tree, node, item)
            while tree.size[node - roads] > (BRANCH_CAPACITY if tree.level[node] else LEAF_CAPACITY):
                if node != root and not reinserted_levels >> tree.level[node] & 1:
                    reinserted_levels |= 1 << tree.level[node]
                    waiting = _evict(tree, node, waiting)
                    break
                if node == root:
                    root = unused
                    unused += 1
                    tree.level[root] = tree.level[node] + 1
                    _adopt(tree, root, node)
                items = _members(tree, node)
                cut = choose_split(tree.box, items, tree.sort_key)
                sibling = unused
                unused += 1
                tree.level[sibling] = tree.level[node]
                for moved in items[cut:]:
                    _adopt(tree, sibling, moved)
                _resize(tree, node, cut)
                _refit(tree, sibling)
                _adopt(tree, tree.parent[node], sibling)
                _refit(tree, node)
                node = tree.parent[node]
            _refit(tree, node)
    return root
