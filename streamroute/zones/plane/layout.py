"""All that is worked out once for the zones in force together."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamroute.arrays import Ints, group_by
from streamroute.zones.plane.graph import GroupGraph, build_graph
from streamroute.zones.plane.interior import Interior
from streamroute.zones.plane.members import Members, box_tree, find_overlaps, to_groups, to_members, to_pieces
from streamroute.zones.plane.pieces import NO_GROUP, Pieces, Point
from streamroute.zones.zones import Zone


@dataclass
class Layout:
    members: Members
    tree: Any
    group: Ints
    """Of each member."""
    by_group: tuple[Ints, Ints]
    overlaps: Ints
    overlaps_by_group: tuple[Ints, Ints]
    pieces: Pieces
    graph: GroupGraph
    _interiors: dict[int, Interior] = field(default_factory=dict)

    def group_at(self, point: Point) -> int:
        import shapely

        place = shapely.Point(point)
        near = self.tree.query(place)
        holders = near[shapely.distance(self.members.core[near], place) <= self.members.radius[near]]
        return int(self.group[holders[0]]) if len(holders) else NO_GROUP

    def line_inside(self, group: int, start: Point, end: Point, deadline: float) -> list[Point]:
        interior = self._interior(group)
        return interior.line(start, end, deadline) if interior else [start, end]

    def zones_along(self, group: int, line: list[Point]) -> list[str]:
        interior = self._interior(group)
        first, members = self.by_group
        return interior.zones_along(line) if interior else [self.members.zone_ids[members[first[group]]]]

    def _interior(self, group: int) -> Interior | None:
        """A lone disc needs none."""
        first, members = self.by_group
        own = members[first[group] : first[group + 1]]
        if len(own) == 1 and own[0] < len(self.members.centres):
            return None
        if group not in self._interiors:
            first, pairs = self.overlaps_by_group
            overlaps = self.overlaps[pairs[first[group] : first[group + 1]]]
            self._interiors[group] = Interior(self.members, own, overlaps)
        return self._interiors[group]


def build_layout(zones: list[Zone], geographic: bool) -> Generator[None, None, Layout]:
    """Yields wherever the work can be put down."""
    members = to_members(zones, geographic)
    yield
    tree = box_tree(members)
    overlaps = yield from find_overlaps(members, tree)
    groups, group = to_groups(len(members.core), overlaps) if zones else (0, np.empty(0, np.int64))
    pieces = to_pieces(members, group)
    yield
    graph = yield from build_graph(pieces, groups)
    by_group = group_by(group, groups)
    overlaps_by_group = group_by(group[overlaps[:, 0]], groups)
    return Layout(members, tree, group, by_group, overlaps, overlaps_by_group, pieces, graph)
