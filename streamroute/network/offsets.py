"""Where spots lie, and how far from the points that they stand for."""

import numpy as np

from streamroute.arrays import Floats, Records
from streamroute.kernel import momentary
from streamroute.network.graph import Shapes
from streamroute.network.shapes import metres_per_unit, point_at


@momentary
def measure_offsets(shapes: Shapes, spots: Records, rows: Floats) -> None:
    """Each row comes as a point's (x, y, 0), and leaves as its spot's (x, y, metres from the point).

    A point of NaN is the spot itself.
    """
    for index, spot in enumerate(spots):
        row = rows[index]
        if spot["road"] >= 0:
            x, y = point_at(shapes, spot["road"], spot["fraction"])
        else:
            x, y = shapes.node_xy[spot["node"], 0], shapes.node_xy[spot["node"], 1]
        if not np.isnan(row[0]):
            east, north = metres_per_unit(row[1], shapes.geographic)
            row[2] = np.rint(10 * np.hypot((x - row[0]) * east, (y - row[1]) * north)) / 10
        row[0] = x
        row[1] = y
