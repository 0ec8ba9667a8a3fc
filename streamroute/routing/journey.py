"""One trip at one departure: its searches, set up and run in slices so that a deadline can end them."""

import copy
import math
from functools import cached_property

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.cch import Metric
from streamroute.kernel import working_time
from streamroute.network import NO_SPANS, Spot
from streamroute.routing.conflicts import spot_conflict
from streamroute.routing.constraints import Constraints
from streamroute.routing.measures import forecast_coverage
from streamroute.routing.potentials import BY_HIERARCHY, BY_PIVOTS, Potential, prepare_potential
from streamroute.routing.safe_intervals import (
    ANYWHERE,
    NOWHERE,
    PAUSED,
    IntervalSearch,
    SearchSpace,
    advance,
    seed,
    trace,
)
from streamroute.routing.shortest_path import schedule, shortest_steps
from streamroute.routing.trip import STEP, is_loop_free
from streamroute.routing.workspace import Workspace
from streamroute.weather import FOREVER, Window

LONGEST_TRIP_MS = 60 * 86_400_000
_FIRST_OUTLOOK_MS = 1_800_000
FIRST_BUDGET = 1_500
GROWTH = 3
"""Searches take turns, each round with more labels to expand than the last."""
_SLICE = 50_000
_NO_PIVOTS: Ints = np.empty((0, 2, 0), np.int32)


def copy_steps(steps: Records) -> Records:
    """As bytes: numpy copies records field by field, five times slower."""
    return steps.view(np.uint8).copy().view(STEP)


def arrival(steps: Records) -> int:
    return int(steps["enter"][-1] + steps["duration"][-1])


class Journey:
    def __init__(
        self,
        workspace: Workspace,
        stops: list[Spot],
        constraints: Constraints,
        depart: int,
        deadline: float,
    ) -> None:
        self.workspace = workspace
        self.network = workspace.network
        self.constraints = constraints
        self.depart = depart
        self.deadline = deadline
        self.stops = stops
        self.trip = workspace.trip(stops)
        self.obstacles = constraints.obstacles(workspace)
        self.end_state = (len(stops) - 1) * self.trip.width
        self.metric = self.network.metrics["duration"]
        self._pivots = _NO_PIVOTS
        self._spaces: dict[bool, tuple[SearchSpace, int]] = {}
        self._shortest: dict[int, tuple[Metric, Records | int]] = {}
        self._clear_until: int | None = None

    def use_metric(self, metric: Metric, pivots: Ints = _NO_PIVOTS) -> None:
        if metric is not self.metric or pivots is not self._pivots:
            self.metric = metric
            self._pivots = pivots
            self._spaces.clear()

    def leaving_at(self, depart: int, deadline: float) -> "Journey":
        """The same trip at another time. The two share a workspace, so only one can search at a time."""
        later = copy.copy(self)
        later.depart = depart
        later.deadline = deadline
        later._clear_until = None
        later._spaces = {}
        return later

    def under(self, constraints: Constraints) -> "Journey":
        """The same trip among other obstacles."""
        other = self.leaving_at(self.depart, self.deadline)
        other.constraints = constraints
        other.obstacles = constraints.obstacles(self.workspace)
        return other

    def without_obstacles(self) -> "Journey":
        free = self.leaving_at(self.depart, math.inf)
        free.use_metric(self.network.metrics["duration"])
        free.obstacles = self.obstacles._replace(
            banned=np.zeros_like(self.obstacles.banned),
            spans=NO_SPANS,
            checks=self.obstacles.checks[:0],
            rules_needing_values=0,
            stamp=self.workspace.stamp(),
        )
        return free

    def shortest_steps(self, metric: Metric) -> Records | int:
        """The shortest route that ignores obstacles, or `NO_WAY` or `UNDECIDED`."""
        if id(metric) not in self._shortest:
            work = self.workspace
            count = shortest_steps(
                self.network.forward, metric, work.path_query, self.trip, self.depart, work.steps
            )
            self._shortest[id(metric)] = metric, copy_steps(work.steps[:count]) if count >= 0 else count
        steps = self._shortest[id(metric)][1]
        if not isinstance(steps, int) and steps["enter"][0] != self.depart:
            steps = copy_steps(steps)
            schedule(steps, self.depart)
        return steps

    def forecast_coverage(self, steps: Records) -> float:
        """Never rounded up to 1."""
        rules = len(self.constraints.weather.rules)
        share = (
            forecast_coverage(self.obstacles, self.network.copies, self.trip, steps, self.depart, rules)
            if rules
            else 1
        )
        return share if share == 1 else min(round(share, 6), 0.999999)

    def were_reached(self, states: Ints) -> Flags:
        """By the last forward search."""
        search = self.workspace.main
        return search.latest[states, 0] == search.run["stamp"][0]

    def _aimed(self, forwards: bool) -> tuple[SearchSpace, int]:
        if forwards not in self._spaces:
            work = self.workspace
            network = self.network
            side = int(forwards)
            method = BY_PIVOTS if len(self._pivots) else BY_HIERARCHY
            tables = work.bounds[side], work.stamp(), work.stacks[side], work.hop_rests[side]
            potential = Potential(method, forwards, self.metric, self._pivots, *tables)
            graph = network.forward if forwards else network.backward
            space = SearchSpace(graph, network.copies, self.trip, self.obstacles, potential)
            self._spaces[forwards] = space, prepare_potential(potential, self.trip)
        return self._spaces[forwards]

    def space(self, forwards: bool = True) -> SearchSpace:
        return self._aimed(forwards)[0]

    @property
    def least_duration(self) -> int:
        return self._aimed(True)[1]

    @property
    def is_late(self) -> bool:
        return working_time() > self.deadline

    @cached_property
    def tick(self) -> int:
        """Every route's time to every state is a multiple of this, so no other wait can be driven off."""
        durations = self.trip.hops["duration"][: self.trip.first_hop[-1]]
        return int(np.gcd.reduce(durations, initial=self.network.tick_ms))

    @property
    def clear_at_origin_until(self) -> int:
        """Before the departure if the origin is blocked from the start."""
        if self._clear_until is None:
            window = Window(self.depart, FOREVER, True)
            self._clear_until = spot_conflict(self.obstacles, self.trip.stops[0], window)[0] - 1
        return self._clear_until

    def reset(self, search: IntervalSearch, waiting: int, **settings: int) -> None:
        """Make ready for a forward search, unless the settings say otherwise."""
        start = settings.get("start", self.depart)
        run = {
            "stamp": self.workspace.stamp(),
            "waiting": waiting,
            "tick": self.tick if waiting == ANYWHERE else 1,
            "start": start,
            "limit": self.depart + LONGEST_TRIP_MS,
            "floor": start,
            "quiet": self.constraints.last_change(),
            "goal": self.end_state,
            "goal_time": -FOREVER,
            "horizon": max(settings.get("floor", start), start + self.least_duration) + _FIRST_OUTLOOK_MS,
            "outlook": _FIRST_OUTLOOK_MS,
            "beyond": FOREVER,
            "reached": start,
        } | settings
        search.run[0] = tuple(run.get(field, 0) for field in search.run.dtype.names or ())

    def start_forwards(self, search: IntervalSearch, waiting: int) -> None:
        self.reset(search, waiting)
        last = FOREVER if waiting == NOWHERE else self.clear_at_origin_until
        seed(search, 0, self.depart, last, self.least_duration)

    def start_backwards(self, search: IntervalSearch, waiting: int, earliest: int, latest: int) -> None:
        """Search for the latest way to leave the origin and arrive between two times."""
        self.reset(
            search,
            waiting,
            start=-latest,
            limit=-self.depart,
            floor=max(-latest, -self.clear_at_origin_until),
            quiet=FOREVER,
            horizon=-self.depart,
            goal=0,
            goal_time=-self.depart,
        )
        seed(search, self.end_state, -latest, -earliest, self._aimed(False)[1])

    def run(self, search: IntervalSearch, budget: int, forwards: bool = True) -> int:
        """`PAUSED` once the budget or the time is used up."""
        while True:
            status = advance(self.space(forwards), search, min(budget, _SLICE))
            budget -= _SLICE
            if status != PAUSED or budget <= 0 or self.is_late:
                return status

    def found(self, search: IntervalSearch, forwards: bool = True) -> Records | None:
        steps = self.workspace.steps
        count = trace(
            self.network.roads, self.trip, search.labels, int(search.run["found"][0]), forwards, steps
        )
        return copy_steps(steps[:count]) if count > 0 else None

    def is_loop_free(self, steps: Records) -> bool:
        return is_loop_free(
            self.network.copies, self.trip, steps, self.workspace.visited, self.workspace.stamp()
        )
