"""Short lines that stay inside one group of zones: A* over the corners that jut into it.

A disc is stood in for by a polygon within it, which also holds a point of each zone that the disc meets.
"""

import math
import threading
from collections.abc import Generator
from itertools import pairwise
from typing import Any

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.errors import InputError
from streamroute.zones.plane.deadline import check_deadline
from streamroute.zones.plane.members import Members
from streamroute.zones.plane.pieces import TIE_M, Point

_ROUND = np.array([(math.cos(k * math.tau / 64), math.sin(k * math.tau / 64)) for k in range(64)])
_LINES_KEPT = 64


def _cross(one: Floats, other: Floats) -> Floats:
    return one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]


def _contacts(members: Members, overlaps: Ints) -> tuple[Floats, Floats]:
    """For pairs that begin with a disc: a point in both, and how deeply they overlap."""
    import shapely

    start, end = (
        shapely.get_coordinates(shapely.shortest_line(*members.core[overlaps.T]))
        .reshape(-1, 2, 2)
        .swapaxes(0, 1)
    )
    radii = members.radius[overlaps]
    share = radii[:, :1] / radii.sum(axis=1, keepdims=True)
    return start + share * (end - start), radii.sum(axis=1) - np.linalg.norm(end - start, axis=1)


def _corners(region: Any, pinches: Floats) -> tuple[Floats, Floats, Floats]:
    """Where a shortest line can bend, and the boundary's two directions from there (zero at a pinch)."""
    import shapely

    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(region)))
    loops = [shapely.get_coordinates(ring)[:-1] for ring in shapely.remove_repeated_points(rings)]
    points = np.concatenate(loops)
    back, on = (np.concatenate([np.roll(loop, by, axis=0) for loop in loops]) - points for by in (1, -1))
    juts = _cross(back, on) > 0
    distinct, uses = np.unique(points, axis=0, return_counts=True)
    pinches = np.concatenate([pinches, distinct[uses > 1]])
    back, on = (
        np.concatenate([way[juts] / np.linalg.norm(way[juts], axis=1, keepdims=True), 0 * pinches])
        for way in (back, on)
    )
    return np.concatenate([points[juts], pinches]), back, on


class Interior:
    """Thread-safe."""

    def __init__(self, members: Members, own: Ints, overlaps: Ints) -> None:
        import shapely

        self._zone_ids = [members.zone_ids[member] for member in own]
        self._core = members.core[own]
        self._radius = members.radius[own]
        discs = own[own < len(members.centres)]
        self._centres = members.centres[discs]
        overlaps = overlaps[overlaps[:, 0] < len(members.centres)]
        contacts, depth = _contacts(members, overlaps)
        self._outlines = self._core.copy()
        if len(discs):
            rims = self._centres[:, None] + members.radius[discs, None, None] * _ROUND
            points = np.concatenate([rims.reshape(-1, 2), np.repeat(contacts, 2, axis=0)])
            owner = np.concatenate([np.repeat(discs, len(_ROUND)), overlaps.ravel()])
            order = np.argsort(owner)[: np.count_nonzero(owner < len(members.centres))]
            clouds = shapely.linestrings(points[order], indices=np.searchsorted(discs, owner[order]))
            self._outlines[: len(discs)] = shapely.convex_hull(clouds)
        # A contact may be a corner of both outlines and their only common point.
        is_shallow = depth < 0.01 * members.radius[overlaps].sum(axis=1)
        region = shapely.union_all(self._outlines)
        self._corners, self._back, self._on = _corners(region, contacts[is_shallow])
        self._slack = max(TIE_M, 64 * float(np.spacing(np.abs(region.bounds).max())))
        # Grown a little, so that rounding cannot forbid a line along the boundary.
        self._region = region.buffer(self._slack, quad_segs=2)
        shapely.prepare(self._region)
        self._tree = shapely.STRtree(self._outlines)
        self._lock = threading.Lock()
        self._lines: dict[tuple[Point, Point], list[Point]] = {}
        self._unfinished: dict[tuple[Point, Point], Generator[None, None, list[Point]]] = {}

    def line(self, start: Point, end: Point, deadline: float) -> list[Point]:
        if known := self._lines.get((start, end)):
            return known
        with self._lock:
            search = self._unfinished.pop((start, end), None) or self._search(start, end)
        try:
            while True:
                next(search)
                check_deadline(deadline)
        except StopIteration as done:
            self._keep(self._lines, (start, end), done.value)
            return done.value
        except InputError:
            self._keep(self._unfinished, (start, end), search)
            raise

    def _keep(self, kept: dict[tuple[Point, Point], Any], ends: tuple[Point, Point], value: Any) -> None:
        with self._lock:
            kept[ends] = value
            if len(kept) > _LINES_KEPT:
                del kept[next(iter(kept))]

    def _search(self, start: Point, end: Point) -> Generator[None, None, list[Point]]:
        """Tries ever wider ellipses round the two ends. Yields wherever the work can be put down."""
        ends = np.array([self._step_in(start), self._step_in(end)])
        straight = math.dist(*ends)
        detour = 0.01
        while (bends := (yield from self._bends(ends, straight * (1 + detour) + self._slack))) is None:
            detour *= 4
        return [start, *map(tuple, np.concatenate([ends[:1], bends, ends[1:]]).tolist()), end]

    def zones_along(self, line: list[Point]) -> list[str]:
        import shapely

        passed: list[int] = []
        for start, end in pairwise(line):
            origin = shapely.Point(start)
            step = origin if start == end else shapely.LineString([start, end])
            near = np.sort(self._tree.query(step, "dwithin", self._slack))
            within = shapely.intersection(step, self._outlines[near])
            within = np.where(shapely.is_empty(within), self._outlines[near], within)
            passed += near[np.argsort(shapely.distance(origin, within), kind="stable")].tolist()
        return [self._zone_ids[member] for member in passed]

    def _step_in(self, point: Point) -> Point:
        """From between a disc's rim and its outline, the nearest point of that outline."""
        import shapely

        with self._lock:
            if shapely.intersects_xy(self._region, *point):
                return point
        place = shapely.Point(point)
        holder = np.argmin(shapely.distance(self._core, place) - self._radius)
        return shapely.shortest_line(self._outlines[holder], place).coords[0]

    def _sees(self, point: Floats, others: Floats) -> Any:
        import shapely

        lines = shapely.linestrings(np.stack([np.broadcast_to(point, others.shape), others], axis=1))
        with self._lock:  # a prepared shape must not be used by two threads at once
            return shapely.contains_properly(self._region, lines) | (others == point).all(axis=1)

    def _bends(self, ends: Floats, longest: float) -> Generator[None, None, Floats | None]:
        """Those of the shortest line, unless it is longer than `longest`."""
        near = np.linalg.norm(self._corners[:, None] - ends, axis=2).sum(axis=1) <= longest
        points = np.concatenate([ends, self._corners[near]])
        back, on = (np.concatenate([0 * ends, way[near]]) for way in (self._back, self._on))
        to_go = np.linalg.norm(points - ends[1], axis=1)
        so_far, waiting = np.full((2, len(points)), np.inf)
        before = np.zeros(len(points), int)
        so_far[0] = 0
        at = 0
        while at != 1:
            yield
            waiting[at] = np.inf
            ray = points - points[at]
            total = so_far[at] + np.hypot(*ray.T)
            better = np.flatnonzero((total < so_far - TIE_M) & (total + to_go <= longest))
            for corner in (at, None):  # a taut line grazes the corners at both its ends
                which = better if corner is None else corner
                one, other = _cross(ray[better], back[which]), _cross(ray[better], on[which])
                better = better[(one * other >= 0) | (np.minimum(abs(one), abs(other)) <= self._slack)]
            better = better[self._sees(points[at], points[better])]
            so_far[better] = total[better]
            waiting[better] = (total + to_go)[better]
            before[better] = at
            at = int(np.argmin(waiting))
            if waiting[at] == np.inf:
                return None
        bends = []
        while at := before[at]:
            bends.append(at)
        return points[bends[::-1]]
