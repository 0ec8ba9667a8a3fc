"""Lays a reply's line on the raw ways of an OpenStreetMap file, and names every rule that it breaks."""

from collections import defaultdict, deque
from datetime import datetime
from functools import cache
from itertools import accumulate, groupby, pairwise, product
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import osmium
import shapely
from pyproj import Geod

from tests.times import seconds
from tests.trucks import tags as law
from tests.trucks.tags import CLOSED, ENDS_ONLY, OPEN

GEOD = Geod(ellps="WGS84")
SCALE = 10_000_000
"""Places are whole numbers of OpenStreetMap's own unit, about a centimetre."""


class Segment(NamedTuple):
    """From one node of a way to the next, in the direction of travel."""

    way: int
    tail: int
    head: int
    is_forward: bool

    def reverse(self):
        return Segment(self.way, self.head, self.tail, not self.is_forward)


class Restriction(NamedTuple):
    id: int
    tags: dict
    paths: list
    """For each `to` way: the via ways, if any, and then that."""


class Fault(NamedTuple):
    rule: str
    where: object


class Signs:
    """Tags that the law reads. The ways or nodes that have the same ones share their verdicts."""

    def __init__(self, tags):
        self.tags = dict(tags)
        self.are_timed = any("@" in text for text in self.tags.values())


class Checker:
    def __init__(self, path, time_zone):
        self.zone = ZoneInfo(time_zone)
        self.way_tags = {}
        self.way_ends = {}
        self.node_tags = {}
        self.place = {}
        self.leaving = defaultdict(list)
        self.between = defaultdict(list)
        self.restrictions = defaultdict(list)
        """By the `from` way and the node where it ends."""
        self.way_signs = {}
        self._signs = cache(Signs)
        self._verdict = cache(lambda signs, is_forward, moment: law.on_way(signs.tags, is_forward, moment))
        self._at_node = cache(lambda signs, moment: law.at_node(signs.tags, moment))
        self.speed_limits = {}
        for item in osmium.FileProcessor(path).with_locations().with_filter(osmium.filter.EmptyTagFilter()):
            if item.is_node():
                self.node_tags[item.id] = dict(item.tags)
            elif item.is_way() and law.is_road(item.tags):
                self._add_way(item)
            elif item.is_relation() and item.tags.get("type", "").startswith("restriction"):
                self._add_restriction(item)
        self.lines = [ends for ends in self.between if ends[0] < ends[1]]
        self.tree = shapely.STRtree(shapely.linestrings(np.array(self.lines, float)))

    def _add_way(self, way):
        self.way_tags[way.id] = tags = dict(way.tags)
        self.way_signs[way.id] = self._signs(tuple(tag for tag in tags.items() if law.WAY_KEY.match(tag[0])))
        nodes = [(node.ref, (node.x, node.y) if node.location.valid() else None) for node in way.nodes]
        self.way_ends[way.id] = {ref for ref, _ in nodes[:1] + nodes[-1:]}
        self.place.update(nodes)
        for (tail, start), (head, end) in pairwise(nodes):
            if start and end and tail != head:
                forward = Segment(way.id, tail, head, True)
                backward = forward.reverse()
                self.leaving[tail].append(forward)
                self.leaving[head].append(backward)
                self.between[start, end].append(forward)
                self.between[end, start].append(backward)

    def _add_restriction(self, relation):
        members = defaultdict(list)
        for member in relation.members:
            members[member.role, member.type].append(member.ref)
        via = members["via", "w"]
        starts = self.way_ends.get(via[0], set()) if via else set(members["via", "n"])
        paths = [[*via, target] for target in members["to", "w"]]
        for source in members["from", "w"] if paths else ():
            for node in starts & self.way_ends.get(source, set()):
                self.restrictions[source, node].append(Restriction(relation.id, dict(relation.tags), paths))

    def faults(self, route):
        """`route` must have its `steps`, for their times."""
        faults = []
        drive = []
        for segment, window in self._replay(route, faults):
            if not drive or drive[-1][0] != segment:
                drive.append((segment, window))
        segments = [segment for segment, _ in drive]
        grades = []
        for index, (segment, window) in enumerate(drive):
            before = segments[index - 1] if index else None
            grade, rule = min(
                self._entering(before, segment, window[0]), self._entering(before, segment, window[1])
            )
            grades.append(grade)
            if grade == CLOSED:
                faults.append(Fault(rule, segment))
            if before and segment == before.reverse() and not self._may_turn_round(before, window[0]):
                faults.append(Fault("u-turn", before))
            if before and (before.way, before.head) in self.restrictions:
                broken = [self._broken_restriction(before, segments[index:], time) for time in window]
                faults += [Fault("restriction", broken[0])] * all(broken)
        return faults + self._short_cuts(drive, grades, route.get("warnings", []))

    def has_open_route(self, query):
        """Whether roads that are open to the truck at its departure join the query's two places."""
        ends = []
        for place in query["from"], query["to"]:
            a, b = self.lines[self.tree.nearest(shapely.Point(place["lon"] * SCALE, place["lat"] * SCALE))]
            ends.append(self.between[a, b] + self.between[b, a])
        return any(self._are_joined(first, last, query["depart"]) for first, last in product(*ends))

    def _replay(self, route, faults):
        """Each segment, with the earliest and the latest time at which a lawful driver can enter it."""
        line = np.asarray(route["geometry"]["coordinates"])
        metres = GEOD.line_lengths(*line.T)
        points = list(map(tuple, np.rint(line * SCALE).astype(int).tolist()))
        for step in route["steps"]:
            start = seconds(step["time"])
            segments = []
            least_s = []
            for index in range(*step["geometry_range"]):
                if points[index] == points[index + 1]:
                    continue
                if found := self._under(points[index], points[index + 1]):
                    segments.append(self._most_open(found, (start, start + step["duration_s"])))
                    least_s.append(metres[index] / self._speed_limit(segments[-1]))
                else:
                    faults.append(Fault("off the road", points[index]))
            # Lengths are kept to the decimetre, and times to the millisecond.
            rounding_s = 0.05 + 0.001 * step["duration_s"]
            spare_s = step["duration_s"] - sum(least_s) + rounding_s
            if spare_s < 0:
                faults.append(Fault("speed", (segments[0], step["duration_s"], sum(least_s))))
            for segment, earliest in zip(segments, accumulate(least_s, initial=start), strict=False):
                yield segment, (earliest, earliest + spare_s)

    def _under(self, start, end):
        """The segments that a piece of line runs along. Several ways may share two nodes."""
        if (start, end) in self.between:
            return self.between[start, end]
        nearest = self.tree.nearest(shapely.Point(np.add(start, end) / 2))
        if shapely.distance(self.tree.geometries[nearest], shapely.points([start, end])).max() > 10:
            return []
        a, b = self.lines[nearest]
        return self.between[(a, b) if np.subtract(b, a) @ np.subtract(end, start) > 0 else (b, a)]

    def _most_open(self, segments, window):
        if len(segments) == 1:
            return segments[0]
        return min(segments, key=lambda one: min(self._on_way(one, time) for time in window))

    def _speed_limit(self, segment):
        key = segment.way, segment.is_forward
        if key not in self.speed_limits:
            self.speed_limits[key] = law.speed_limit(self.way_tags[segment.way], segment.is_forward)
        return self.speed_limits[key]

    def _minute(self, time):
        """The local time, to the minute, as signs give it."""
        return datetime.fromtimestamp(time // 60 * 60, self.zone)

    def _on_way(self, segment, time):
        signs = self.way_signs[segment.way]
        return self._verdict(signs, segment.is_forward, self._minute(time) if signs.are_timed else None)

    def _entering(self, before, segment, time):
        verdict = self._on_way(segment, time)
        if before and segment.tail in self.node_tags and segment != before.reverse():
            signs = self._signs(tuple(self.node_tags[segment.tail].items()))
            return max(verdict, self._at_node(signs, self._minute(time) if signs.are_timed else None))
        return verdict

    def _broken_restriction(self, before, onward, time):
        for restriction in self.restrictions.get((before.way, before.head), ()):
            kind = law.turn_rule(restriction.tags, self._minute(time))
            # A turn back inside a via way leaves the sequence of ways as it is.
            ways = [way for way, _ in groupby(segment.way for segment in onward)][: len(restriction.paths[0])]
            if kind == "no" and ways in restriction.paths:
                return restriction.id
            if kind == "only" and ways not in [path[: len(ways)] for path in restriction.paths]:
                return restriction.id
        return None

    def _may_turn_round(self, before, time):
        """At a junction, or where the truck cannot go on."""
        others = [one for one in self.leaving[before.head] if one != before.reverse()]
        return len(others) != 1 or self._entering(before, others[0], time)[0] != OPEN

    def _short_cuts(self, drive, grades, warnings):
        """A road for access only may lie between open ones only if nothing else joins them."""
        runs = [list(run) for _, run in groupby(range(len(drive)), lambda index: grades[index] == OPEN)]
        faults = []
        for before, run, after in zip(runs, runs[1:], runs[2:], strict=False):
            segment, (time, _) = drive[run[0]]
            if grades[run[0]] != ENDS_ONLY:
                continue
            if self._are_joined(drive[before[0]][0], drive[after[-1]][0], time):
                faults.append(Fault("short cut", segment))
            elif not any("access only" in warning or "private" in warning for warning in warnings):
                faults.append(Fault("no warning", segment))
        return faults

    def _are_joined(self, first, last, time):
        """By open roads, turning round only where one ends.

        It searches from both ends, so that it stops soon if either is shut in.
        """

        def is_open(before, after):
            return (
                self._entering(before, after, time)[0] == self._on_way(before, time)[0] == OPEN
                and (after != before.reverse() or len(self.leaving[before.head]) == 1)
                and not self._broken_restriction(before, [after], time)
            )

        def successors(segment):
            return [one for one in self.leaving[segment.head] if is_open(segment, one)]

        def predecessors(segment):
            return [one for one in map(Segment.reverse, self.leaving[segment.tail]) if is_open(one, segment)]

        seen = {first}, {last}
        queues = deque([first]), deque([last])
        while all(queues):
            for side, neighbours in enumerate([successors, predecessors]):
                new = [one for one in neighbours(queues[side].popleft()) if one not in seen[side]]
                if not seen[1 - side].isdisjoint(new):
                    return True
                seen[side].update(new)
                queues[side].extend(new)
        return False
