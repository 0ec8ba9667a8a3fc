"""The flat arrays that every kernel reads, and their vocabulary.

The map has *nodes* and *roads*; link `2 * road` runs along a road and `2 * road + 1` runs back.
Searches run on *vertices* and *arcs*. A node has one vertex, its *root*, and on a map with turns one more
for each way of arriving there. An arc is one copy of a link, and its time includes the turn onto it.
Durations are milliseconds and lengths are decimetres.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints

UNREACHABLE = 2**30 - 1
"""No trip is this long (12 days, or 107,000 km), and the sum of two still fits 32 bits."""

SPOT = np.dtype([("node", "i4"), ("road", "i4"), ("fraction", "f8")], align=True)


EITHER_WAY = -1
"""In place of a node. A vehicle that must set off along its road has -2 there, and against it -3."""


class Spot(NamedTuple):
    """A point of the network: a node (road is -1), or a fraction of a road (node is below 0)."""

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
    """How vertices and arcs stand for nodes and links."""

    vertex_node: Ints
    first_vertex: Ints
    node_vertex: Ints
    """Those at which a trip to each node can end, its root first."""
    link_vertex: Ints
    """Where each link leads a vehicle that sets off on it; -1 if it is closed."""
    first_arc: Ints
    arc_tail: Ints
    arc_turn: Ints
    """With the two before, the arcs of each link and the time of their turns. Empty if no turn takes any."""
    resumed: Ints
    """From which vertex a trip goes on after a via at each. Empty if it is always the same one."""
    may_wait: Flags
    """Per vertex: at a junction off motorways, bridges and tunnels."""
