"""Which sites a road passes between its ends.

Most roads lie in the areas of their ends' sites, and the hazard rule interpolates between those two.
A road that passes another site's area, or leaves every site's reach, is cut into *stretches* with
one site each. The cuts are exact: along a straight line, the difference between the squared
distances to two sites is linear.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from streamroute._arrays import Flags, Floats, Ints, group_by, ranges
from streamroute._kernel import inline, kernel
from streamroute.index._network import Network
from streamroute.network._earth import in_space

# A line of constant bearing bends away from its chord by under 10 cm in this length.
_LONGEST_SEGMENT_M = 2_000
_STEP_M = 1e-3
"""A shorter stretch is rounding noise."""
_OVERLAP = 1e-9
"""The hazard rule's intervals are open, so neighbours overlap to leave no point between them."""
_ROADS_AT_ONCE = 4_096


class Reach(NamedTuple):
    """The sites that share a radius."""

    tree: Any
    """A KD-tree of their points in space."""
    radius_m: float
    number: Ints


class Stretches(NamedTuple):
    """A road with no row is judged by its ends' sites."""

    first: Ints
    """Of each road."""
    bounds: Floats
    """Shape (stretches, 2): fractions of the road."""
    sites: Ints
    """Shape (stretches, 2): the site twice, or those of the road's ends where they count as well."""


class _Lines(NamedTuple):
    first_point: Ints
    points: Floats
    fraction: Floats


class _Candidates(NamedTuple):
    first: Ints
    points: Floats
    radius_m: Floats
    number: Ints


def find_stretches(
    network: Network, reaches: Sequence[Reach], roads: Ints, nearest: Ints, node_site: Ints
) -> Stretches:
    """Only `roads` can pass several areas. `node_site` differs from `nearest` where a site names a node."""
    parts: list[Floats] = [np.empty((0, 4))]
    for first in range(0, len(roads), _ROADS_AT_ONCE):
        parts.append(_cut(network, reaches, roads[first : first + _ROADS_AT_ONCE]))
    rows = np.concatenate(parts)
    road = rows[:, 0].astype(np.int64)
    site = rows[:, 3].astype(np.int32)
    ends = network.roads.link_tail.reshape(-1, 2)

    is_third = (site[:, None] != nearest[ends[road]]).all(axis=1)
    is_named = (node_site != nearest)[ends]
    # A point that names a node takes the place of the site around that node.
    is_replaced = ((rows[:, 1:3] == (0, 1)) & is_named[road]).any(axis=1)
    is_gap_between_named = (site < 0) & is_named[road].any(axis=1)
    cut_roads = np.unique(road[is_third & ~is_gap_between_named])
    is_kept = np.isin(road, cut_roads) & ~is_replaced & ~is_gap_between_named

    # The ends still speak for a road that lies within their reach, or that passes no other site.
    radius_m = np.zeros(int(node_site.max()) + 2)
    for reach in reaches:
        radius_m[reach.number[reach.number < len(radius_m) - 1]] = reach.radius_m
    is_near = network.roads.length[cut_roads] / 10 <= radius_m[node_site[ends[cut_roads]]].max(axis=1)
    has_third_site = np.isin(cut_roads, road[is_third & (site >= 0)])
    whole = cut_roads[is_near | is_named[cut_roads].any(axis=1) | ~has_third_site]

    first_stretch, order = group_by(np.concatenate([road[is_kept], whole]), network.road_count)
    bounds = np.concatenate([rows[is_kept, 1:3], np.tile((0.0, 1.0), (len(whole), 1))])
    sites = np.concatenate([np.column_stack([site, site])[is_kept], node_site[ends[whole]]])
    return Stretches(first_stretch, bounds[order] + (-_OVERLAP, _OVERLAP), sites[order])


def road_extents(network: Network) -> tuple[Floats, Floats]:
    """For each road, the centre and the radius of a ball in space that holds it."""
    box = network.tree.box[network.entry_count :]
    centres = in_space((box[:, :2] + box[:, 2:]) / 2, network.geographic)
    corners = (in_space(corner, network.geographic) for corner in (box[:, :2], box[:, 2:]))
    return centres, 1.001 * np.maximum(*(np.linalg.norm(corner - centres, axis=1) for corner in corners))


def may_pass_several(reaches: Sequence[Reach], centres: Floats, extent_m: Floats) -> Flags:
    """False only for the roads that lie wholly in one site's area, or out of every site's reach."""
    in_reach = np.zeros(len(centres), np.int32)
    is_unsure = np.zeros(len(centres), bool)
    for reach in reaches:
        farthest_m = reach.radius_m + 3 * extent_m.max()
        first, second = reach.tree.query(centres, 2, distance_upper_bound=farthest_m)[0].T
        is_reached = first - extent_m <= reach.radius_m
        in_reach += is_reached
        is_unsure |= is_reached & ((second <= first + 2 * extent_m) | (first + extent_m > reach.radius_m))
    return is_unsure | (in_reach > 1)


def _cut(network: Network, reaches: Sequence[Reach], roads: Ints) -> Floats:
    """Rows of (road, start, end, site)."""
    lines = _lines(network, roads)
    candidates = _candidates(reaches, lines)
    found = np.empty((4 * len(roads), 4))
    while (count := _walk(lines, candidates, roads, found)) > len(found):
        found = np.empty((count, 4))
    return found[:count]


def _lines(network: Network, roads: Ints) -> _Lines:
    shapes = network.shapes
    counts = shapes.first_point[roads + 1] - shapes.first_point[roads]
    point = ranges(shapes.first_point[roads], counts)
    corners = np.column_stack([shapes.points[point], shapes.fraction[point]])
    length_m = np.linalg.norm(np.diff(in_space(corners[:, :2], network.geographic), axis=0), axis=1)
    parts = np.append(length_m // _LONGEST_SEGMENT_M * network.geographic + 1, 1).astype(np.int64)
    parts[np.cumsum(counts) - 1] = 1
    share = ranges(np.zeros_like(parts), parts) / np.repeat(parts, parts)
    onward = np.repeat(np.diff(corners, axis=0, append=corners[-1:]), parts, axis=0)
    corners = np.repeat(corners, parts, axis=0) + share[:, None] * onward
    first_point = np.append(0, np.cumsum(parts)[np.cumsum(counts) - 1])
    return _Lines(first_point, in_space(corners[:, :2], network.geographic), corners[:, 2].copy())


def _candidates(reaches: Sequence[Reach], lines: _Lines) -> _Candidates:
    """For each segment, every site that can be the nearest somewhere on it."""
    is_segment = np.ones(len(lines.points), bool)
    is_segment[lines.first_point[1:] - 1] = False
    start = np.flatnonzero(is_segment)
    centres = (lines.points[start] + lines.points[start + 1]) / 2
    half_m = np.linalg.norm(lines.points[start] - centres, axis=1) + _STEP_M
    columns = []
    for reach in reaches:
        nearest_m = reach.tree.query(centres)[0]
        found = reach.tree.query_ball_point(centres, np.minimum(nearest_m + half_m, reach.radius_m) + half_m)
        index = np.fromiter(chain.from_iterable(found), np.int64)
        owner = np.repeat(start, list(map(len, found)))
        columns.append(
            (owner, reach.tree.data[index], np.full(len(index), reach.radius_m), reach.number[index])
        )
    owner, points, radius_m, number = map(np.concatenate, zip(*columns, strict=True))
    first, order = group_by(owner, len(lines.points))
    return _Candidates(first, points[order], radius_m[order], number[order])


@inline
def _offsets(lines: _Lines, point: int, length_m: float, site: Floats) -> tuple[float, float]:
    """How far along a segment a site lies, and the square of its distance from the segment's start."""
    along = squared = 0.0
    for axis in range(3):
        offset = site[axis] - lines.points[point, axis]
        along += offset * (lines.points[point + 1, axis] - lines.points[point, axis]) / length_m
        squared += offset * offset
    return along, squared


@inline
def _area_from(
    lines: _Lines, candidates: _Candidates, point: int, length_m: float, at_m: float
) -> tuple[int, float]:
    """The site that a segment takes `at_m` along it, or -1, and how far along it that holds at least."""
    own = -1
    own_along = own_squared = 0.0
    until_m = length_m
    for i in range(candidates.first[point], candidates.first[point + 1]):
        along, squared = _offsets(lines, point, length_m, candidates.points[i])
        half_chord = np.sqrt(candidates.radius_m[i] ** 2 - squared + along * along)
        if along - half_chord > at_m:
            until_m = min(until_m, along - half_chord)
        elif along + half_chord >= at_m:
            until_m = min(until_m, along + half_chord)
            if own < 0 or squared - 2 * along * at_m < own_squared - 2 * own_along * at_m:
                own = i
                own_along = along
                own_squared = squared
    if own < 0:
        return -1, until_m
    for i in range(candidates.first[point], candidates.first[point + 1]):
        along, squared = _offsets(lines, point, length_m, candidates.points[i])
        if along > own_along:
            crossing_m = (squared - own_squared) / (2 * (along - own_along))
            if crossing_m >= at_m:
                until_m = min(until_m, crossing_m)
    return candidates.number[own], until_m


@kernel
def _walk(lines: _Lines, candidates: _Candidates, roads: Ints, found: Floats) -> int:
    """Write rows of (road, start, end, site). Return how many there are, even if they do not fit."""
    count = 0
    for index, road in enumerate(roads):
        held = -2
        for point in range(lines.first_point[index], lines.first_point[index + 1] - 1):
            length_m = np.sqrt(_offsets(lines, point, 1.0, lines.points[point + 1])[1])
            at_m = 0.0
            while at_m + _STEP_M < length_m:
                site, until_m = _area_from(lines, candidates, point, length_m, at_m + _STEP_M)
                if site != held and count < len(found):
                    before = lines.fraction[point]
                    start = before + (lines.fraction[point + 1] - before) * at_m / length_m
                    if held != -2:
                        found[count - 1, 2] = start
                    found[count, 0] = road
                    found[count, 1] = start if held != -2 else 0.0
                    found[count, 2] = 1.0
                    found[count, 3] = site
                count += site != held
                held = site
                at_m = until_m
    return count
