"""The flat arrays that every kernel reads, and their vocabulary.

The map has *nodes* and *roads*; link `2 * road` runs along a road and `2 * road + 1` runs back.
Searches run on *vertices* and *arcs*. A node has one vertex, its *root*, plus one for each turn
restriction that a vehicle can be part-way through there; an arc is one copy of a link.
Durations are milliseconds and lengths are decimetres.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints

UNREACHABLE = 2**30 - 1
"""No trip is this long (12 days, or 107,000 km), and the sum of two still fits 32 bits."""

SPOT = np.dtype([("node", "i4"), ("road", "i4"), ("fraction", "f8")], align=True)


class Spot(NamedTuple):
    """A point of the network: a node (road is -1), or a fraction of the way along a road (node is -1)."""

    node: int
    road: int = -1
    fraction: float = 0.0


class Roads(NamedTuple):
    link_tail: Ints
    """The node where each link starts. It ends at `link_tail[link ^ 1]`."""
    link_duration: Ints
    """Negative where the direction is forbidden."""
    length: Ints
    kind: Ints


class Shapes(NamedTuple):
    first_point: Ints
    points: Floats
    fraction: Floats
    """How much of its road lies before each point."""
    node_xy: Floats
    geographic: bool


class Graph(NamedTuple):
    """The arcs out of each vertex. In the reversed graph they are the arcs into it."""

    first_out: Ints
    head: Ints
    duration: Ints
    link: Ints


class Copies(NamedTuple):
    """How vertices and arcs stand for nodes and links. A root, or the arc out of one, comes first."""

    vertex_node: Ints
    first_vertex: Ints
    node_vertex: Ints
    first_arc: Ints
    arc_tail: Ints
    arc_head: Ints
    may_wait: Flags
    """Per vertex: at a junction off motorways, bridges and tunnels."""
