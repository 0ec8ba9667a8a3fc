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

from streamroute.arrays import Floats, Ints, group_by
from streamroute.earth import ECCENTRICITY_SQUARED, EQUATOR_RADIUS_M, in_space
from streamroute.index import Network
from streamroute.kernel import inline, kernel
from streamroute.network import Shapes
from streamroute.spatial import Tree

_LONGEST_CHORD_M = 2_000
"""A line of constant bearing keeps within a few centimetres of a chord this long."""
_STEP_M = 1e-3
"""A shorter stretch is rounding noise."""
_OVERLAP = 1e-9
"""The hazard rule's intervals are open, so neighbours overlap to leave no point between them."""
_Point = tuple[float, float, float]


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


class _Candidates(NamedTuple):
    """For each entry of the tree, the sites that can be the nearest somewhere on its own roads."""

    first: Ints
    points: Floats
    radius_m: Floats
    number: Ints


def find_stretches(network: Network, reaches: Sequence[Reach], nearest: Ints, node_site: Ints) -> Stretches:
    """`node_site` differs from `nearest` where a site names a node."""
    rows = _cut(network, reaches, nearest[network.roads.link_tail]) if reaches else np.empty((0, 4))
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

    # A node on the border of two areas may take a site that no stretch has.
    tips = np.repeat(np.setdiff1d(cut_roads, whole), 2)
    tip_end = np.arange(len(tips)) % 2

    first_stretch, order = group_by(np.concatenate([road[is_kept], whole, tips]), network.road_count)
    bounds = np.concatenate(
        [rows[is_kept, 1:3], np.tile((0.0, 1.0), (len(whole), 1)), tip_end[:, None] * (1, 1)]
    )
    one_site = np.ones(2, np.int32)
    sites = np.concatenate(
        [
            site[is_kept, None] * one_site,
            node_site[ends[whole]],
            node_site[ends[tips, tip_end], None] * one_site,
        ]
    )
    return Stretches(first_stretch, bounds[order] + (-_OVERLAP, _OVERLAP), sites[order])


def _cut(network: Network, reaches: Sequence[Reach], link_site: Ints) -> Floats:
    """Rows of (road, start, end, site), for the roads that pass a site which neither end takes."""
    candidates = _candidates(network, reaches)
    chosen = np.empty(np.diff(candidates.first).max(), np.int64)
    # Generous, since a shortage starts the work over, while rows that stay unused take no memory.
    found = np.empty((network.road_count + len(candidates.number), 4))
    while (count := _cut_roads(network.tree, network.shapes, candidates, link_site, chosen, found)) > len(
        found
    ):
        found = np.empty((2 * count, 4))
    return found[:count]


def _candidates(network: Network, reaches: Sequence[Reach]) -> _Candidates:
    leaves = np.arange(network.road_leaf[0], network.entry_count)
    box = network.tree.box[leaves]
    centres = in_space((box[:, :2] + box[:, 2:]) / 2, network.geographic)
    corners = (in_space(corner, network.geographic) for corner in (box[:, :2], box[:, 2:]))
    extent_m = np.maximum(*(np.linalg.norm(corner - centres, axis=1) for corner in corners)) + 1
    columns = []
    for tree, radius_m, number in reaches:
        nearest_m = tree.query(centres)[0]
        found = tree.query_ball_point(centres, np.minimum(nearest_m + extent_m, radius_m) + extent_m)
        index = np.fromiter(chain.from_iterable(found), np.int64)
        leaf = np.repeat(leaves, list(map(len, found)))
        columns.append((leaf, tree.data[index], np.full(len(index), radius_m), number[index]))
    leaf, points, radii_m, numbers = map(np.concatenate, zip(*columns, strict=True))
    first, order = group_by(leaf, network.entry_count)
    return _Candidates(first, points[order], radii_m[order], numbers[order])


@inline
def _in_space(x: float, y: float, geographic: bool) -> _Point:
    if not geographic:
        return x, y, 0.0
    sine = np.sin(np.radians(y))
    normal = EQUATOR_RADIUS_M / np.sqrt(1 - ECCENTRICITY_SQUARED * sine * sine)
    ring = normal * np.cos(np.radians(y))
    return (
        ring * np.cos(np.radians(x)),
        ring * np.sin(np.radians(x)),
        normal * (1 - ECCENTRICITY_SQUARED) * sine,
    )


@inline
def _less(a: _Point, b: _Point) -> _Point:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def _dot(a: _Point, b: _Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _distance_m(a: _Point, b: _Point) -> float:
    return np.sqrt(_dot(_less(a, b), _less(a, b)))


@inline
def _site(candidates: _Candidates, index: int) -> _Point:
    return candidates.points[index, 0], candidates.points[index, 1], candidates.points[index, 2]


@inline
def _choose(tree: Tree, geographic: bool, candidates: _Candidates, item: int, chosen: Ints) -> int:
    """Keep those of its leaf's candidates that can matter to a road. 0 if one site, or none, has it all."""
    box = tree.box[item]
    centre = _in_space((box[0] + box[2]) / 2, (box[1] + box[3]) / 2, geographic)
    extent_m = (
        1 + _distance_m(_in_space(box[0], box[1], geographic), _in_space(box[2], box[3], geographic)) * 0.51
    )
    first = candidates.first[tree.parent[item]]
    end = candidates.first[tree.parent[item] + 1]
    surely_m = np.inf
    for index in range(first, end):
        farthest_m = _distance_m(_site(candidates, index), centre) + extent_m
        if farthest_m <= candidates.radius_m[index]:
            surely_m = min(surely_m, farthest_m)
    count = 0
    for index in range(first, end):
        if _distance_m(_site(candidates, index), centre) - extent_m <= min(
            surely_m, candidates.radius_m[index]
        ):
            chosen[count] = index
            count += 1
    return 0 if count == 1 and surely_m < np.inf else count


@inline
def _area_from(
    candidates: _Candidates, chosen: Ints, start: _Point, end: _Point, at_m: float
) -> tuple[int, float]:
    """The site that a chord takes `at_m` along it, or -1, and how far along it that holds at least."""
    until_m = length_m = _distance_m(start, end)
    own = -1
    own_along = own_squared = 0.0
    for index in chosen:
        offset = _less(_site(candidates, index), start)
        along = _dot(offset, _less(end, start)) / length_m
        squared = _dot(offset, offset)
        # NaN if the site reaches no point of the chord's line, and then both tests fail.
        half_reach = np.sqrt(candidates.radius_m[index] ** 2 - squared + along * along)
        if along - half_reach > at_m:
            until_m = min(until_m, along - half_reach)
        elif along + half_reach >= at_m:
            until_m = min(until_m, along + half_reach)
            if own < 0 or squared - 2 * along * at_m < own_squared - 2 * own_along * at_m:
                own = index
                own_along = along
                own_squared = squared
    if own < 0:
        return -1, until_m
    for index in chosen:
        offset = _less(_site(candidates, index), start)
        along = _dot(offset, _less(end, start)) / length_m
        crossing_m = (_dot(offset, offset) - own_squared) / (2 * (along - own_along))
        if along > own_along and crossing_m >= at_m:
            until_m = min(until_m, crossing_m)
    return candidates.number[own], until_m


@inline
def _point_on(shapes: Shapes, point: int, share: float) -> _Point:
    x = shapes.points[point, 0] + share * (shapes.points[point + 1, 0] - shapes.points[point, 0])
    y = shapes.points[point, 1] + share * (shapes.points[point + 1, 1] - shapes.points[point, 1])
    return _in_space(x, y, shapes.geographic)


@inline
def _walk(shapes: Shapes, candidates: _Candidates, chosen: Ints, road: int, found: Floats, first: int) -> int:
    """Write a road's rows from `first` on. Return where they end, even if they do not fit."""
    count = first
    held = -2
    for point in range(shapes.first_point[road], shapes.first_point[road + 1] - 1):
        end = _point_on(shapes, point, 0.0)
        chords = int(_distance_m(end, _point_on(shapes, point, 1.0)) / _LONGEST_CHORD_M) + 1
        for chord in range(chords):
            start = end
            end = _point_on(shapes, point, (chord + 1) / chords)
            length_m = _distance_m(start, end)
            at_m = 0.0
            while at_m + _STEP_M < length_m:
                site, until_m = _area_from(candidates, chosen, start, end, at_m + _STEP_M)
                if site != held and count < len(found):
                    share = (chord + at_m / length_m) / chords
                    fraction = (1 - share) * shapes.fraction[point] + share * shapes.fraction[point + 1]
                    if count > first:
                        found[count - 1, 2] = fraction
                    found[count, 0] = road
                    found[count, 1] = fraction if count > first else 0.0
                    found[count, 2] = 1.0
                    found[count, 3] = site
                count += site != held
                held = site
                at_m = until_m
    return count


@kernel
def _cut_roads(
    tree: Tree, shapes: Shapes, candidates: _Candidates, link_site: Ints, chosen: Ints, found: Floats
) -> int:
    """Return how many rows there are, or a number above `len(found)` if they do not fit."""
    entries = len(tree.first_child) - 1
    count = 0
    for road in range(len(link_site) // 2):
        choices = _choose(tree, shapes.geographic, candidates, entries + road, chosen)
        end = _walk(shapes, candidates, chosen[:choices], road, found, count) if choices else count
        if end > len(found):
            return end
        for row in range(count, end):
            if found[row, 3] != link_site[2 * road] and found[row, 3] != link_site[2 * road + 1]:
                count = end
    return count
