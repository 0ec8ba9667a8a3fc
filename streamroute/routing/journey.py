"""The problem that every search is given: a trip, its obstacles, its departure and a deadline."""

import copy

from streamroute.arrays import Ints, Records
from streamroute.cch import Metric
from streamroute.kernel import working_time
from streamroute.network import EITHER_WAY, Spot
from streamroute.routing.conflicts import spot_conflict
from streamroute.routing.constraints import NO_MARGIN, Constraints, Margin
from streamroute.routing.leeway import first_exposed
from streamroute.routing.measures import forecast_coverage
from streamroute.routing.summary import Summary, summarise
from streamroute.routing.timing import NO_WAITS, schedule
from streamroute.routing.trip import arrival, copy_steps, is_loop_free
from streamroute.routing.workspace import Workspace
from streamroute.weather import FOREVER, NONE, Window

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
        self.shortest_paths: dict[int, tuple[Metric, int, Records | int]] = {}
        """By the id of their metric, with a departure. Their roads hold at any time, under any obstacles."""
        self.fastest: dict[int, Records | None] = {}
        """Where speeds change: by the departure, the fastest route if nothing were in the way."""
        self.has_turned_round = False

    def turn_round(self) -> bool:
        """Let a moving vehicle set off either way. False if it could already."""
        if self.stops[0].node >= EITHER_WAY:
            return False
        self.stops = [self.stops[0]._replace(node=EITHER_WAY), *self.stops[1:]]
        self.trip = self.workspace.trip(self.network, self.stops)
        self.shortest_paths = {}
        self.fastest = {}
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
    def halfway(self) -> float:
        """The deadline for a search that must leave time for another."""
        return (working_time() + self.deadline) / 2

    @property
    def clear_at_origin_until(self) -> int:
        """Before the departure if the origin is blocked from the start."""
        return spot_conflict(self.obstacles, self.trip.stops[0], Window(self.depart, FOREVER, True))[0] - 1

    def is_destination_clear(self, time: int) -> bool:
        return spot_conflict(self.obstacles, self.trip.stops[-1], Window(time, time, True)) == NONE

    def timed(self, path: Records, waits_until: Ints = NO_WAITS) -> Records:
        """The same roads, set off on at once, with only these waits."""
        steps = copy_steps(path)
        schedule(self.obstacles.times, self.network.roads.link_duration, steps, self.depart, waits_until)
        return steps

    def least_hops(self, period: tuple[int, int]) -> Records:
        """They bound the trip's own, as that period's metric does the arcs."""
        if not self.constraints.times.vary:
            return self.trip.hops
        hops = copy_steps(self.trip.hops[: self.trip.first_hop[-1]])
        self.constraints.times.lower(hops, period)
        return hops

    def is_clear(self, steps: Records, margin: Margin = NO_MARGIN) -> bool:
        """Driving and standing."""
        if self.constraints.is_empty:
            return True
        if (
            first_exposed(self.obstacles, self.network.copies, self.trip, steps, self.depart, (*margin,))[0]
            >= 0
        ):
            return False
        return arrival(steps) > self.depart or self.clear_at_origin_until >= self.depart

    def keeps_margin(self, steps: Records) -> bool:
        return self.constraints.margin is None or self.is_clear(steps, self.constraints.margin)

    def is_loop_free(self, steps: Records) -> bool:
        work = self.workspace
        return is_loop_free(self.network.copies, self.trip, steps, work.visited, work.stamp())

    def forecast_coverage(self, steps: Records) -> float:
        rules = len(self.constraints.weather.rules)
        if not rules:
            return 1
        return forecast_coverage(self.obstacles, self.network.copies, self.trip, steps, self.depart, rules)

    def summary(self, steps: Records) -> Summary:
        """Of a clear route."""
        work = self.workspace
        given = self.obstacles, self.network.copies, self.trip, steps, self.depart, self.constraints.terms
        while not summarise(*given, work.sheet):
            work.enlarge_sheet()
        return work.sheet.read(len(self.constraints.weather.checks))
