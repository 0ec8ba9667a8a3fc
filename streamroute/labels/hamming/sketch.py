"""A network as a simple undirected graph with positive weights and the same distances.

Edge e has two *darts*: `2 * e` runs along it and `2 * e + 1` runs back.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from streamroute.arrays import Floats, Ints
from streamroute.labels.hamming.refusal import MAX_JUNCTIONS, NotCertifiedError
from streamroute.network import Copies, Roads, Shapes


class Sketch(NamedTuple):
    junction_of: Ints
    """For each vertex. Those joined by roads of no weight are one junction."""
    tail: Ints
    """The junction where each dart starts."""
    bearing: Floats
    """The angle at which each dart leaves it."""
    weight: Ints


def linked_groups(one: Ints, other: Ints, count: int) -> Ints:
    """Number the groups that `count` items form when each of `one` is tied to its `other`."""
    ties = csr_array((np.ones(len(one)), (one, other)), (count, count))
    return connected_components(ties, directed=False)[1].astype(np.int64)


def sketch(roads: Roads, shapes: Shapes, copies: Copies, link_weight: Ints) -> Sketch:
    """`link_weight` is negative where the direction is forbidden."""
    along = link_weight[0::2]
    back = link_weight[1::2]
    nodes = len(shapes.node_xy)
    if ((along < 0) != (back < 0)).any():
        raise NotCertifiedError("the network has one-way roads")
    if len(copies.vertex_node) > nodes:
        raise NotCertifiedError("the network has turn restrictions")
    if ((along != back) & (along >= 0)).any():
        raise NotCertifiedError("a road costs more in one direction than in the other")
    if nodes > MAX_JUNCTIONS:
        raise NotCertifiedError(f"the proof is limited to {MAX_JUNCTIONS:,} junctions")

    ends = roads.link_tail.reshape(-1, 2)
    junction = linked_groups(ends[along == 0, 0], ends[along == 0, 1], nodes)
    ends = junction[ends]
    kept = np.flatnonzero((along > 0) & (ends[:, 0] != ends[:, 1]))
    kept = kept[np.argsort(along[kept], kind="stable")]
    _, lightest = np.unique(ends[kept].min(axis=1) * nodes + ends[kept].max(axis=1), return_index=True)
    kept = kept[lightest]

    tail = ends[kept].ravel()
    centre = np.column_stack(
        [np.bincount(junction, axis) / np.bincount(junction) for axis in shapes.node_xy.T]
    )
    next_point = np.column_stack([shapes.first_point[kept] + 1, shapes.first_point[kept + 1] - 2]).ravel()
    east, north = (shapes.points[next_point] - centre[tail]).T
    return Sketch(junction[copies.vertex_node], tail, np.arctan2(north, east), along[kept].astype(np.int64))
