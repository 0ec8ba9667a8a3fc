"""A drive without a stop at the map's speeds, which one kernel call can check again with no journey."""

from typing import NamedTuple

from streamroute.arrays import Records
from streamroute.kernel import inline, kernel
from streamroute.routing.conflicts import Leeway, Obstacles, node_conflict, way_conflict
from streamroute.routing.constraints import Constraints, Margin
from streamroute.routing.trip import way_taken
from streamroute.routing.workspace import Workspace
from streamroute.weather import FOREVER, NONE, Window

_ROUNDED_UP = 1 + 1e-9
"""A lag is a product here and a sum in `first_exposed`, and must never come out smaller."""


class Course(NamedTuple):
    """The steps' own times are not read, so `rest` can be a view of a route that was planned long ago."""

    first: Records
    """One step."""
    rest: Records


class CourseCheck:
    """For any number of courses under the same constraints. They share what the tree has vouched for."""

    def __init__(self, workspace: Workspace, constraints: Constraints) -> None:
        self.constraints = constraints
        rules = len(constraints.weather.rules)
        self._obstacles = constraints.obstacles(workspace)._replace(rules_needing_values=rules)

    def first_doubt(self, course: Course, departs: tuple[int, int], margin: Margin) -> int:
        """The first of these departures that may meet an obstacle or a gap in the forecast.

        With none, the one after the last. It may err on the early side.
        """
        return _first_doubt(self._obstacles, course.first, course.rest, *departs, (*margin,))


@inline
def _window(departs: tuple[int, int], driven: int) -> Window:
    return Window(departs[0] + driven, min(departs[1] + driven, FOREVER), True)


@inline
def _before(departs: tuple[int, int], driven: int, conflict: tuple[int, int]) -> tuple[int, int]:
    """The departures that pass ahead of a conflict."""
    return departs if conflict == NONE else (departs[0], min(departs[1], conflict[0] - driven - 1))


@kernel
def _first_doubt(
    obstacles: Obstacles,
    first: Records,
    rest: Records,
    soonest: int,
    latest: int,
    margin: tuple[float, float],
) -> int:
    departs = soonest, latest
    early, late = margin[0] * _ROUNDED_UP, margin[1] * _ROUNDED_UP
    driven = way_taken(obstacles.roads.link_duration, first[0]).duration
    for step in rest:
        driven += way_taken(obstacles.roads.link_duration, step).duration
    # Backwards: the last road meets the forecast's end first, and the tree then vouches for the others.
    for index in range(len(rest), -1, -1):
        step = rest[index - 1] if index else first[0]
        way = way_taken(obstacles.roads.link_duration, step)
        driven -= way.duration
        if way.link < 0:
            continue
        leeway = Leeway(early * driven, late * driven, early, late)
        after = step["tail"] % obstacles.width - 1
        conflict = way_conflict(obstacles, after, way, way.duration, leeway, _window(departs, driven))
        departs = _before(departs, driven, conflict)
        # A stop at a node needs a forecast of its own.
        previous = rest[index - 2] if index > 1 else first[0]
        for end in range(2):
            is_stop = index < len(rest) and rest[index]["link"] < 0 if end else previous["link"] < 0
            if is_stop and departs[0] <= departs[1]:
                node = obstacles.roads.link_tail[way.link ^ end]
                reached = driven + end * way.duration
                conflict = node_conflict(obstacles, node, way.link >> 1, _window(departs, reached))
                departs = _before(departs, reached, conflict)
        if departs[1] < soonest:
            return soonest
    return departs[1] + 1
