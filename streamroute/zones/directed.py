"""The links that run along a line in the line's own direction.

A divided highway's other carriageway may lie beside the line too. Its link in that direction is one that
nobody may drive, so its traffic is left alone.
"""

from typing import Any

import numpy as np

from streamroute.arrays import Flags, Floats, Ints
from streamroute.index import Network
from streamroute.spatial import points_at
from streamroute.zones.covers import Cover

_SAMPLES = 8
_LEAST_COSINE = 0.5
_LEAST_M = 2.0


def directed(
    network: Network, line: Any, scale: Floats, near: Cover, runs_along: Flags, beside_m: float
) -> tuple[Ints, Floats, Floats]:
    """Links and their stretches, of those `near` the line. That is in metres: coordinates times `scale`."""
    import shapely

    shares = np.linspace(near.start, near.end, _SAMPLES + 1, axis=1)
    points: Floats = np.empty((shares.size, 2))
    points_at(network.shapes, np.repeat(near.road, _SAMPLES + 1), shares.ravel(), points)
    points = (points * scale).reshape(-1, _SAMPLES + 1, 2)
    steps = np.diff(points, axis=1)
    places = shapely.line_locate_point(line, shapely.points(points[:, :-1] + steps / 2))
    ahead, behind = (
        shapely.get_coordinates(shapely.line_interpolate_point(line, np.maximum(places + side, 0)))
        for side in (0.5, -0.5)
    )
    tangents = (ahead - behind).reshape(steps.shape)
    progress = (steps * tangents).sum(axis=(1, 2))
    length = np.linalg.norm(steps, axis=2).sum(axis=1)
    links = 2 * near.road + (progress < 0)
    is_aligned = np.abs(progress) > _LEAST_COSINE * length
    is_drivable = network.roads.link_duration[links] >= 0
    taken = is_aligned & runs_along
    # A short line, or one that cuts a bend, meets its road only near its ends.
    stretches = shapely.linestrings(points)
    for end in shapely.points(shapely.get_coordinates(line)[[0, -1]]):
        is_there = is_aligned & shapely.dwithin(stretches, end, beside_m) & is_drivable
        worth = np.abs(progress) * is_there
        if worth.max() >= min(_LEAST_M, line.length / 2) and not (is_there & taken).any():
            taken[worth.argmax()] = True
    return links[taken], near.start[taken], near.end[taken]
