"""The bearings of a route, and the roads that it passes. Bearings are degrees clockwise from north."""

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.kernel import allocating, helper, inline
from streamroute.network import Graph, Roads, Shapes, extend_line, metres_per_unit, on_link, point_at

# A bearing is taken over the longer distance, or up to the next junction beyond the shorter one.
_REACH_M = 20.0
_LEAST_REACH_M = 5.0
_JUNCTION, _TURNING_POINT = 1, 2

JUNCTION = np.dtype([("point", "i8"), ("before", "f8"), ("after", "f8"), ("first_branch", "i8")])
"""Where a step begins: its place in the route's line, and the bearings on either side."""

BRANCH = np.dtype([("link", "i8"), ("bearing", "f8"), ("has_arc", "?")], align=True)
"""A link out of a junction, on neither of the route's two roads. With no arc, nobody may turn into it."""


@inline
def _offset_m(x: float, y: float, to_x: float, to_y: float, geographic: bool) -> tuple[float, float]:
    east, north = metres_per_unit(y, geographic)
    across = (to_x - x + 180) % 360 - 180 if geographic else to_x - x
    return east * across, north * (to_y - y)


@helper
def _line_bearing(line: Floats, marks: Ints, point: int, way: int, geographic: bool) -> float:
    """Of travel, after the point if `way` is 1 and before it if -1."""
    east = north = covered = 0.0
    while covered < _REACH_M and 0 <= point + way < len(line):
        dx, dy = _offset_m(
            line[point, 0], line[point, 1], line[point + way, 0], line[point + way, 1], geographic
        )
        gap = np.hypot(dx, dy)
        share = way * min(1.0, (_REACH_M - covered) / max(gap, 1e-9))
        east += share * dx
        north += share * dy
        covered += gap
        point += way
        if marks[point] == _TURNING_POINT or (marks[point] == _JUNCTION and covered >= _LEAST_REACH_M):
            break
    return float(np.degrees(np.arctan2(east, north)) % 360)


@helper
def _link_bearing(roads: Roads, shapes: Shapes, first_link: Ints, links: Ints, link: int) -> float:
    """Where the link is short, this follows its road on past nodes that only divide it."""
    x, y = point_at(shapes, link >> 1, on_link(link, 0.0))
    first = link
    left_dm = 10 * _REACH_M
    while roads.length[link >> 1] < left_dm:
        node = roads.link_tail[link ^ 1]
        if first_link[node + 1] - first_link[node] != 2:
            break
        onward = links[first_link[node]] + links[first_link[node] + 1] - (link ^ 1)
        if onward == first:
            break
        left_dm -= roads.length[link >> 1]
        link = onward
    fraction = min(1.0, left_dm / max(roads.length[link >> 1], 1))
    to_x, to_y = point_at(shapes, link >> 1, on_link(link, fraction))
    east, north = _offset_m(x, y, to_x, to_y, shapes.geographic)
    return float(np.degrees(np.arctan2(east, north)) % 360)


@allocating
def find_junctions(
    roads: Roads, shapes: Shapes, graph: Graph, first_link: Ints, links: Ints, steps: Records, width: int
) -> tuple[Floats, Records, Records]:
    """Return the route's line, a `JUNCTION` for each step and one for the end, and their branches.

    `first_link` and `links` group all links, open or not, by their tail.
    """
    most_points = 1
    most_branches = 0
    for step in steps:
        if step["link"] >= 0:
            road = step["link"] >> 1
            node = roads.link_tail[step["link"]]
            most_points += shapes.first_point[road + 1] - shapes.first_point[road] + 2
            most_branches += first_link[node + 1] - first_link[node]
    line = np.empty((most_points, 2))
    marks = np.zeros(most_points, np.int8)
    junctions = np.empty(len(steps) + 1, JUNCTION)
    branches = np.empty(most_branches, BRANCH)
    points = 0
    count = 0
    came_by = -1
    for index in range(len(junctions)):
        point = max(points - 1, 0)
        junctions[index]["point"] = point
        junctions[index]["first_branch"] = count
        if index == len(steps) or steps[index]["link"] < 0:
            continue
        step = steps[index]
        vertex = step["tail"] % width - 1
        node = roads.link_tail[step["link"]]
        for slot in range(first_link[node], first_link[node + 1]):
            link = links[slot]
            if vertex >= 0 and link != step["link"] and link != came_by ^ 1:
                has_arc = False
                for arc in range(graph.first_out[vertex], graph.first_out[vertex + 1]):
                    has_arc = has_arc or graph.link[arc] == link
                branches[count]["link"] = link
                branches[count]["bearing"] = _link_bearing(roads, shapes, first_link, links, link)
                branches[count]["has_arc"] = has_arc
                count += 1
                marks[point] = _JUNCTION
        if step["link"] == came_by ^ 1:
            marks[point] = _TURNING_POINT
        came_by = step["link"]
        points = extend_line(shapes, step["link"], step["start"], step["end"], line, points)
    line = line[:points]
    for junction in junctions:
        junction["before"] = _line_bearing(line, marks, junction["point"], -1, shapes.geographic)
        junction["after"] = _line_bearing(line, marks, junction["point"], 1, shapes.geographic)
    return line, junctions, branches[:count]
