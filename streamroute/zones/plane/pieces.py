"""Discs, polygon sides and places as one kind of thing, a segment with a radius, in a k-d tree of boxes."""

import math
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.kernel import inline

TIE_M = 1e-6
"""Unsafe distances that differ by less are equal."""
RADIUS = 4
NO_GROUP = -1


class Pieces(NamedTuple):
    shape: Floats
    """Rows of (x, y, x, y, radius), in the order of the leaves."""
    group: Ints
    box: Floats
    """Node 1 is the root, node i has the children 2i and 2i + 1, and the second half are leaves."""


def index_pieces(shape: Floats, group: Ints) -> Pieces:
    count = len(shape)
    leaves = 1 << max(count - 1, 0).bit_length()
    # Padding lies at infinity, so every split leaves it at the end.
    middle = np.full((2, leaves), np.inf)
    middle[:, :count] = (shape[:, :2] + shape[:, 2:4]).T
    order = np.arange(leaves)
    for level in range(leaves.bit_length() - 1):
        rows = order.reshape(1 << level, -1)
        x, y = middle[0][rows], middle[1][rows]
        with np.errstate(invalid="ignore"):
            is_wide = np.nan_to_num(np.ptp(x, axis=1) - np.ptp(y, axis=1), nan=level % 2 - 0.5) > 0
        halves = np.argpartition(np.where(is_wide[:, None], x, y), rows.shape[1] // 2, axis=1)
        order = np.take_along_axis(rows, halves, axis=1).ravel()
    shape = shape[order[:count]]
    group = group[order[:count]]

    box = np.tile([np.inf, np.inf, -np.inf, -np.inf], (2 * leaves, 1))
    box[leaves : leaves + count, :2] = np.minimum(shape[:, :2], shape[:, 2:4]) - shape[:, RADIUS:]
    box[leaves : leaves + count, 2:] = np.maximum(shape[:, :2], shape[:, 2:4]) + shape[:, RADIUS:]
    while leaves > 1:
        left = box[leaves : 2 * leaves : 2]
        right = box[leaves + 1 : 2 * leaves : 2]
        box[leaves // 2 : leaves, :2] = np.minimum(left[:, :2], right[:, :2])
        box[leaves // 2 : leaves, 2:] = np.maximum(left[:, 2:], right[:, 2:])
        leaves //= 2
    return Pieces(shape, group.astype(np.int64), box)


@inline
def length(x: float, y: float) -> float:
    return math.sqrt(x * x + y * y)


@inline
def to_axis(shape: Floats, piece: int, x: float, y: float) -> float:
    """From a point to a piece's segment."""
    x, y = x - shape[piece, 0], y - shape[piece, 1]
    run = shape[piece, 2] - shape[piece, 0]
    rise = shape[piece, 3] - shape[piece, 1]
    squared = run * run + rise * rise
    share = min(max((x * run + y * rise) / squared, 0.0), 1.0) if squared > 0 else 0.0
    return length(x - share * run, y - share * rise)


@inline
def gap(shape: Floats, piece: int, others: Floats, other: int) -> float:
    """Too large for sides that cross, which does no harm: they belong to one group."""
    least = to_axis(shape, piece, others[other, 0], others[other, 1])
    if others[other, 0] != others[other, 2] or others[other, 1] != others[other, 3]:
        least = min(least, to_axis(shape, piece, others[other, 2], others[other, 3]))
        for end in range(0, 4, 2):
            least = min(least, to_axis(others, other, shape[piece, end], shape[piece, end + 1]))
    return max(least - shape[piece, RADIUS] - others[other, RADIUS], 0.0)


def _foot(shape: Floats, point: Floats) -> Floats:
    along = shape[2:4] - shape[:2]
    squared = along @ along
    share = (point - shape[:2]) @ along / squared if squared else 0.0
    return shape[2:4] if share >= 1 else shape[:2] + max(share, 0.0) * along


Point = tuple[float, float]


def bridges(tail: Floats, head: Floats, hints: list[Point]) -> set[tuple[Point, Point]]:
    """The shortest segments between two pieces. Parallel sides have many: those at ends and by hints."""
    ax, ay, bx, by, tail_radius = tail.tolist()
    cx, cy, dx, dy, head_radius = head.tolist()
    if (ax, ay, cx, cy) == (bx, by, dx, dy):
        pairs = [(ax, ay, cx, cy)]
    else:
        starts = [tail[:2], tail[2:4], *(_foot(tail, np.array(at)) for at in [(cx, cy), (dx, dy)])]
        pairs = [tuple(start.tolist() + _foot(head, start).tolist()) for start in starts]
        least = min(math.dist(pair[:2], pair[2:]) for pair in pairs)
        pairs = list({pair for pair in pairs if math.dist(pair[:2], pair[2:]) <= least + TIE_M / 1000})
        if len(pairs) > 1:
            for start in (_foot(tail, np.array(at)) for at in hints):
                if math.dist(start, end := _foot(head, start)) <= least + TIE_M / 1000:
                    pairs.append(tuple(start.tolist() + end.tolist()))
    found = set()
    for ax, ay, cx, cy in pairs:
        span = math.hypot(cx - ax, cy - ay) or 1.0
        x, y = (cx - ax) / span, (cy - ay) / span
        found.add(
            ((ax + tail_radius * x, ay + tail_radius * y), (cx - head_radius * x, cy - head_radius * y))
        )
    return found
