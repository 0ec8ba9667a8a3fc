"""The usual query in one kernel call: snap its points, take the shortest route, check it and sum it up.

Python then does little for it, and threads do not queue for the interpreter lock between short kernels.
"""

from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.baton import BATON, await_turn, give_way
from streamroute.cch import Metric, PathQuery
from streamroute.index import SURE, RoadSearch, Snapper, choose_road
from streamroute.kernel import inline, kernel, momentary
from streamroute.network import EITHER_WAY, Copies, Spot, measure_offsets
from streamroute.pinning import Pinned, pin, unpin
from streamroute.routing.conflicts import Obstacles
from streamroute.routing.constraints import NO_MARGIN, Constraints
from streamroute.routing.journey import Journey
from streamroute.routing.leeway import first_exposed
from streamroute.routing.shortest_path import shortest_steps
from streamroute.routing.summary import Sheet, Summary, Terms, summarise
from streamroute.routing.trip import Trip, copy_steps, lay_hops
from streamroute.routing.workspace import Workspace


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
    """For trips with a given number of stops, at the map's own speeds. Its work arrays are a workspace's."""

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
        self._count, is_clear = _drive(self._pinned, float(radius_m), depart)
        return self._count > 0, setting.sheet.read(len(setting.obstacles.checks)) if is_clear else None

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
def _drive(pinned: Any, radius_m: float, depart: int) -> tuple[int, bool]:
    """The number of steps, if there are any; and whether they keep the margin and are summed up."""
    setting = unpin(pinned)
    give_way(setting.baton)
    found = _find(setting, radius_m, depart)
    await_turn(setting.baton)
    return found


@inline
def _find(setting: _Setting, radius_m: float, depart: int) -> tuple[int, bool]:
    obstacles, copies, trip = setting.obstacles, setting.copies, setting.trip
    if not _snap(setting.search, setting.points, radius_m, trip.stops, setting.distances):
        return 0, False
    lay_hops(obstacles.roads, copies, trip)
    count = shortest_steps(trip.graph, setting.metric, setting.path_query, trip, depart, setting.steps)
    steps = setting.steps[: max(count, 0)]
    if count <= 0 or _has_instant_part(steps, depart):
        return count, False
    is_clear = first_exposed(obstacles, copies, trip, steps, depart, (0.0, 0.0))[0] < 0
    if is_clear and max(setting.margin) > 0:
        is_clear = first_exposed(obstacles, copies, trip, steps, depart, setting.margin)[0] < 0
    return count, is_clear and summarise(obstacles, copies, trip, steps, depart, setting.terms, setting.sheet)
