"""A *span* is a stretch of a road, or a node, that is out of bounds for a time."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records

ALONG, AGAINST, STANDING = 0, 1, 2
"""The bits of `blocks`."""

SPAN = np.dtype(
    [
        ("place", "i4"),  # a road, or the number of roads plus a node
        ("previous", "i4"),
        ("start", "f8"),
        ("end", "f8"),
        ("first", "i8"),  # milliseconds, both included
        ("last", "i8"),
        ("blocks", "i4"),
        ("cause", "i4"),
        ("after", "i8"),  # for a banned turn, the vertex that it is made from; otherwise -1
    ]
)


class Spans(NamedTuple):
    rows: Records
    latest: Ints
    """For each place, one more than the index of its last span, or 0. `previous` continues the list."""


NO_SPANS = Spans(np.empty(0, SPAN), np.empty(0, np.int32))
