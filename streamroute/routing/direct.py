"""The usual query in one kernel call: snap its points, take the shortest route, check it and sum it up.

Python then does little for it, and threads do not queue for the interpreter lock between short kernels.
Where speeds change, the call ends with the map's shortest route, and a second checks the true one.
"""

from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.baton import BATON, await_turn, give_way
from streamroute.cch import Metric, PathQuery
from streamroute.index import SURE, RoadSearch, Snapper, choose_road
from streamroute.kernel import inline, kernel, momentary
from streamroute.network import EITHER_WAY, UNREACHABLE, Copies, Spot, measure_offsets
from streamroute.pinning import Pinned, pin, unpin
from streamroute.routing.conflicts import Obstacles
from streamroute.routing.constraints import NO_MARGIN, Constraints
from streamroute.routing.journey import Journey
from streamroute.routing.leeway import first_exposed
from streamroute.routing.shortest_path import shortest_steps
from streamroute.routing.summary import Sheet, Summary, Terms, summarise
from streamroute.routing.trip import STEP, Trip, copy_steps, lay_hops
from streamroute.routing.workspace import Workspace

_NO_STEPS: Records = np.empty(0, STEP)


class _Setting(NamedTuple):
    """All that is the same for each trip."""

    obstacles: Obstacles
    copies: Copies
    metric: Metric
    trip: Trip
    points: Floats
    """For each stop, a row for `measure_offsets`."""
    distances: Floats
    """From each point to its road, unrounded."""
    margin: tuple[float, float]
    terms: Terms
    search: RoadSearch
    path_query: PathQuery
    steps: Records
    sheet: Sheet
    baton: Ints


@momentary
def _pin(memory: Ints, setting: _Setting) -> Any:
    return pin(memory.ctypes.data, setting)


class DirectRouter:
    """For trips with a given number of stops. Its work arrays are a workspace's."""

    def __init__(self, workspace: Workspace, constraints: Constraints, stops: int) -> None:
        network = constraints.profile.network
        self._count = 0
        self._setting = _Setting(
            constraints.obstacles(workspace),
            network.copies,
            network.metrics["duration"],
            workspace.trip(network, [Spot(0)] * stops),
            np.empty((stops, 3)),
            np.empty(stops),
            (*(constraints.margin or NO_MARGIN),),
            constraints.terms,
            network.shared(Snapper).search(constraints.banned, workspace.tree_heap, workspace.candidates),
            workspace.path_query,
            workspace.steps,
            workspace.sheet,
            BATON,
        )
        self._pinned = Pinned(self._setting, _pin)

    @classmethod
    def of(cls, workspace: Workspace, constraints: Constraints, stops: int) -> "DirectRouter":
        routers = constraints.of_workspace.get(workspace)
        if routers is None:
            routers = constraints.of_workspace[workspace] = {}
        router = routers.get(stops)
        if router is None or router._setting.sheet is not workspace.sheet:
            router = routers[stops] = cls(workspace, constraints, stops)
        return router

    def route(
        self, stops: list[Spot | tuple[float, float]], radius_m: float, depart: int
    ) -> tuple[bool, Summary | None]:
        """Whether each point has a road beyond doubt, and a route joins them; its summary if it is clear."""
        setting = self._setting
        for index, stop in enumerate(stops):
            if isinstance(stop, Spot):
                setting.trip.stops[index] = stop
                setting.points[index, 0] = np.nan
            else:
                setting.points[index, 0], setting.points[index, 1] = stop
        self._count, is_clear = _drive(self._pinned, float(radius_m), depart, _NO_STEPS)
        return self._count > 0, self._summary() if is_clear else None

    def check(self, steps: Records, depart: int) -> Summary | None:
        """Of another route for the last trip, if it is clear."""
        return self._summary() if _drive(self._pinned, 0.0, depart, steps)[1] else None

    def _summary(self) -> Summary:
        return self._setting.sheet.read(len(self._setting.obstacles.checks))

    def distances(self) -> list[float]:
        return self._setting.distances.tolist()

    def offsets(self) -> list[list[float]]:
        """Where each stop lies, and how many metres from its point."""
        return self._setting.points.tolist()

    def journey(
        self, workspace: Workspace, constraints: Constraints, depart: int, deadline: float
    ) -> Journey:
        """For the planner to go on from the last route."""
        setting = self._setting
        journey = Journey(
            workspace, list(map(Spot._make, setting.trip.stops.tolist())), constraints, depart, deadline
        )
        steps = copy_steps(setting.steps[: self._count])
        journey.shortest_paths[id(setting.metric)] = setting.metric, depart, steps
        return journey


@inline
def _snap(search: RoadSearch, points: Floats, radius_m: float, stops: Records, distances: Floats) -> bool:
    chosen = search.found[0]
    for index, stop in enumerate(stops):
        points[index, 2] = distances[index] = 0
        if not np.isnan(points[index, 0]):
            if choose_road(search, points[index, 0], points[index, 1], radius_m) != SURE:
                return False
            distances[index] = chosen["distance"]
            is_within = 0 < chosen["fraction"] < 1
            end = search.roads.link_tail[2 * chosen["road"] + (chosen["fraction"] > 0)]
            stop["node"] = EITHER_WAY if is_within else end
            stop["road"] = chosen["road"] if is_within else -1
            stop["fraction"] = chosen["fraction"] if is_within else 0.0
    measure_offsets(search.shapes, stops, points)
    return True


@inline
def _has_instant_part(steps: Records, depart: int) -> bool:
    """Roads that take no time can form a loop, and a route with no road has its spot still to be checked."""
    has_one = steps[-1]["enter"] + steps[-1]["duration"] == depart
    for step in steps:
        has_one |= step["link"] >= 0 and step["duration"] == 0
    return has_one


@kernel
def _drive(pinned: Any, radius_m: float, depart: int, steps: Records) -> tuple[int, bool]:
    """The number of steps, if there are any; and whether they keep the margin and are summed up.

    It finds them, unless they are given.
    """
    setting = unpin(pinned)
    give_way(setting.baton)
    are_timed = len(steps) > 0 or not len(setting.obstacles.times)
    if not len(steps):
        steps = setting.steps[: max(_find(setting, radius_m, depart), 0)]
    is_clear = are_timed and len(steps) > 0 and _check(setting, steps, depart)
    await_turn(setting.baton)
    return len(steps), is_clear


@inline
def _find(setting: _Setting, radius_m: float, depart: int) -> int:
    trip = setting.trip
    if not _snap(setting.search, setting.points, radius_m, trip.stops, setting.distances):
        return 0
    lay_hops(setting.obstacles.roads, setting.copies, trip)
    return shortest_steps(trip.graph, setting.metric, setting.path_query, trip, depart, setting.steps)


@inline
def _check(setting: _Setting, steps: Records, depart: int) -> bool:
    obstacles, copies, trip = setting.obstacles, setting.copies, setting.trip
    if _has_instant_part(steps, depart) or steps[-1]["enter"] + steps[-1]["duration"] >= depart + UNREACHABLE:
        return False
    is_clear = first_exposed(obstacles, copies, trip, steps, depart, (0.0, 0.0))[0] < 0
    if is_clear and max(setting.margin) > 0:
        is_clear = first_exposed(obstacles, copies, trip, steps, depart, setting.margin)[0] < 0
    return is_clear and summarise(obstacles, copies, trip, steps, depart, setting.terms, setting.sheet)
