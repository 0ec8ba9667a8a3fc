"""The problem that every search is given: a trip, its obstacles, its departure and a deadline."""

import copy

from streamroute.arrays import Records
from streamroute.cch import Metric
from streamroute.kernel import working_time
from streamroute.network import EITHER_WAY, Spot
from streamroute.routing.conflicts import spot_conflict
from streamroute.routing.constraints import Constraints
from streamroute.routing.measures import forecast_coverage
from streamroute.routing.shortest_path import first_blocked
from streamroute.routing.trip import arrival, is_loop_free
from streamroute.routing.workspace import Workspace
from streamroute.weather import FOREVER, Window

LONGEST_TRIP_MS = 60 * 86_400_000


class Journey:
    """Journeys that share a workspace can search only one at a time."""

    def __init__(
        self, workspace: Workspace, stops: list[Spot], constraints: Constraints, depart: int, deadline: float
    ) -> None:
        self.workspace = workspace
        self.network = constraints.profile.network
        self.stops = stops
        self.trip = workspace.trip(self.network, stops)
        self.end_state = (len(stops) - 1) * self.trip.width
        self.constraints = constraints
        self.obstacles = constraints.obstacles(workspace)
        self.depart = depart
        self.deadline = deadline
        self.shortest_paths: dict[int, tuple[Metric, Records | int]] = {}
        """By the id of their metric. They hold for every departure and under any obstacles."""
        self.has_turned_round = False

    def turn_round(self) -> bool:
        """Let a moving vehicle set off either way. False if it could already."""
        if self.stops[0].node >= EITHER_WAY:
            return False
        self.stops = [self.stops[0]._replace(node=EITHER_WAY), *self.stops[1:]]
        self.trip = self.workspace.trip(self.network, self.stops)
        self.shortest_paths = {}
        self.has_turned_round = True
        return True

    def leaving_at(self, depart: int, deadline: float) -> "Journey":
        other = copy.copy(self)
        other.depart = depart
        other.deadline = deadline
        return other

    def under(self, constraints: Constraints) -> "Journey":
        other = copy.copy(self)
        other.constraints = constraints
        other.obstacles = constraints.obstacles(self.workspace)
        return other

    @property
    def is_late(self) -> bool:
        return working_time() > self.deadline

    @property
    def clear_at_origin_until(self) -> int:
        """Before the departure if the origin is blocked from the start."""
        return spot_conflict(self.obstacles, self.trip.stops[0], Window(self.depart, FOREVER, True))[0] - 1

    def is_clear(self, steps: Records) -> bool:
        """Of a route that never waits."""
        if self.constraints.is_empty:
            return True
        if first_blocked(self.obstacles, steps) >= 0:
            return False
        return arrival(steps) > self.depart or self.clear_at_origin_until >= self.depart

    def is_loop_free(self, steps: Records) -> bool:
        work = self.workspace
        return is_loop_free(self.network.copies, self.trip, steps, work.visited, work.stamp())

    def forecast_coverage(self, steps: Records) -> float:
        """Never rounded up to 1."""
        if not (rules := len(self.constraints.weather.rules)):
            return 1
        share = forecast_coverage(self.obstacles, self.network.copies, self.trip, steps, self.depart, rules)
        return share if share == 1 else min(round(share, 6), 0.999999)
