"""Cuts OSM ways into roads: at missing nodes, junctions and barriers, and wherever a road grows too long."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, ranges
from streamroute.earth import distances_m
from streamroute.errors import MapError

MAX_ROAD_M = 1000
MAX_INTERPOLATED_POINTS = 5_000_000
SPOT_M = 0.5
"""How far a node's rules reach on each side."""
SPOT_EDGE = -1


class Strands(NamedTuple):
    """The unbroken stretches of all ways, end to end, as one row for each point."""

    way: Ints
    osm_node: Ints
    """For an interpolated point, the node before it. For the edge of a spot, the spot's node."""
    step: Ints
    """0 for an OSM node; 1, 2 and so on for the points interpolated after it; or `SPOT_EDGE`."""
    xy: Floats
    is_last: Flags


def strands_of(way: Ints, osm_node: Ints, xy: Floats, notes: Counter[str]) -> Strands:
    """From one row for each node of each way, with NaN in `xy` for a missing node."""
    repeats = np.append(False, (way[1:] == way[:-1]) & (osm_node[1:] == osm_node[:-1]))
    way = way[~repeats]
    osm_node = osm_node[~repeats]
    xy = xy[~repeats]
    present = ~np.isnan(xy[:, 0])
    notes["ways cut at a missing node"] = len(np.unique(way[~present]))
    continues = np.append((way[1:] == way[:-1]) & present[1:] & present[:-1], False)
    kept = continues | np.roll(continues, 1)
    strands = Strands(way[kept], osm_node[kept], np.zeros(kept.sum(), np.int32), xy[kept], ~continues[kept])
    del way, osm_node, xy
    return _interpolated(strands)


def metres_along(strands: Strands) -> Floats:
    """A running total, whose difference between two points of one strand is their distance by road."""
    return np.append(0, np.cumsum(_segments_m(strands)[:-1]))


def junctions(strands: Strands, is_road: Flags, is_anchor: Flags) -> tuple[Flags, Flags]:
    """The ends of strands and the nodes that they share: among the roads, and among the anchors."""
    mapped = strands.step == 0
    _, node = np.unique(strands.osm_node, return_inverse=True)
    is_end = strands.is_last | np.roll(strands.is_last, 1)

    def among(chosen: Flags) -> Flags:
        return is_end | (mapped & (np.bincount(node, mapped & chosen)[node] > 1))

    of_roads = among(is_road)
    return of_roads, np.where(is_anchor, among(is_anchor), of_roads)


def divided(strands: Strands, cuts: Flags, along_m: Floats) -> Flags:
    """`cuts`, and as many more as keep roads short."""
    cuts = cuts.copy()
    first, last = between(cuts, strands.is_last)
    too_long = along_m[last] - along_m[first] > MAX_ROAD_M
    first, last = first[too_long], last[too_long]
    while len(first):
        # Aim at even pieces, but never pass the limit or stand still.
        left_m = along_m[last] - along_m[first]
        even = np.searchsorted(along_m, along_m[first] + left_m / np.ceil(left_m / MAX_ROAD_M))
        furthest = np.searchsorted(along_m, along_m[first] + MAX_ROAD_M, "right") - 1
        first = np.minimum(even, furthest).clip(first + 1, last)
        cuts[first] = True
        too_long = along_m[last] - along_m[first] > MAX_ROAD_M
        first, last = first[too_long], last[too_long]
    return cuts


def with_spot_edges(strands: Strands, spots: Flags, along_m: Floats) -> tuple[Strands, Floats, Ints]:
    """Add a point on each side of the `spots`. Also returns each point's `along_m`, and its old point."""
    has_before = spots & ~np.roll(strands.is_last, 1)
    has_after = spots & ~strands.is_last
    count = 1 + has_before.astype(np.int64) + has_after
    source = np.repeat(np.arange(len(spots)), count)
    side = ranges(-has_before.astype(np.int64), count)
    edge = np.flatnonzero(side)
    xy = strands.xy[source]
    toward = strands.xy[source[edge] + side[edge]]
    # A third at most, which leaves room for a spot at the segment's other end.
    gap_m = along_m[source[edge] + side[edge]] - along_m[source[edge]]
    share = SPOT_M / np.maximum(np.abs(gap_m), 3 * SPOT_M)
    along_m = along_m[source]
    along_m[edge] += gap_m * share
    xy[edge] = _wrapped(xy[edge] + _wrapped(toward - xy[edge]) * share[:, None])
    step = np.where(side, SPOT_EDGE, strands.step[source])
    is_last = strands.is_last[source] & (side == 0)
    return Strands(strands.way[source], strands.osm_node[source], step, xy, is_last), along_m, source


def between(cuts: Flags, is_last: Flags) -> tuple[Ints, Ints]:
    """The first and last point of each road."""
    points = np.flatnonzero(cuts)
    within_strand = ~is_last[points[:-1]]
    return points[:-1][within_strand], points[1:][within_strand]


def _segments_m(strands: Strands) -> Floats:
    """From each point to the next of its strand."""
    return np.where(strands.is_last, 0, distances_m(strands.xy, np.roll(strands.xy, -1, axis=0), True))


def _interpolated(strands: Strands) -> Strands:
    pieces = np.ceil(_segments_m(strands) / MAX_ROAD_M).clip(min=1).astype(np.int64)
    if pieces.sum() - len(pieces) > MAX_INTERPOLATED_POINTS:
        raise MapError(
            f"dividing the map's long segments needs over {MAX_INTERPOLATED_POINTS:,} points; the longest "
            f"starts at node {strands.osm_node[pieces.argmax()]}: are its coordinates right?"
        )
    source = np.repeat(np.arange(len(pieces)), pieces)
    step = ranges(np.zeros_like(pieces), pieces).astype(np.int32)
    xy = strands.xy[source]
    new = np.flatnonzero(step)
    onward = _wrapped(strands.xy[source[new] + 1] - xy[new])
    xy[new] = _wrapped(xy[new] + onward * (step[new] / pieces[source[new]])[:, None])
    return Strands(strands.way[source], strands.osm_node[source], step, xy, strands.is_last[source])


def _wrapped(xy: Floats) -> Floats:
    """With longitudes in -180 to 180, so that a segment crosses the antimeridian the short way."""
    lon = xy[:, 0]
    # A point at 180 stays there, on the side of its road.
    return np.column_stack([np.where(lon == 180, lon, (lon + 180) % 360 - 180), xy[:, 1]])
