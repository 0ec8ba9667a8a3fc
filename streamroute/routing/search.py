"""Sets up the safe-interval search for a journey, and runs it in slices so that a deadline can end it."""

from functools import cached_property

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.network import UNREACHABLE
from streamroute.routing.bounds import Bound, Bounds, period_for
from streamroute.routing.journey import LONGEST_TRIP_MS, Journey
from streamroute.routing.metrics import MetricCache
from streamroute.routing.perimeter import fence_in
from streamroute.routing.potentials import NO_PIVOTS, prepare_potential
from streamroute.routing.result import FOUND, PAUSED
from streamroute.routing.safe_intervals import (
    ANYWHERE,
    NOWHERE,
    LabelQueue,
    SearchSpace,
    advance,
    raise_floor,
    seed,
    trace,
)
from streamroute.routing.trip import copy_steps
from streamroute.weather import FOREVER

FIRST_BUDGET = 1_500
GROWTH = 3
"""Searches take turns, each round with this many times more labels to expand than the last."""
_FIRST_OUTLOOK_MS = 1_800_000
_SLICE = 5_000


class SearchSpaces:
    """A journey's two search spaces, each with its potential. A workspace holds one such pair at a time."""

    def __init__(self, journey: Journey, bound: Bound, pivots: Ints = NO_PIVOTS) -> None:
        self.journey = journey
        self.bound = bound
        self._pivots = pivots

    @cached_property
    def forward(self) -> SearchSpace:
        return self._prepare(forwards=True)

    @cached_property
    def backward(self) -> SearchSpace:
        return self._prepare(forwards=False)

    @property
    def least_duration(self) -> int:
        return int(self.forward.potential.table[0, 1])

    @cached_property
    def tick(self) -> int:
        """Every route's time to every state is a multiple of this, so no other wait can be driven off."""
        if self.journey.constraints.times.vary:
            return 1
        trip = self.journey.trip
        durations = trip.hops["duration"][: trip.first_hop[-1]]
        return int(np.gcd.reduce(durations, initial=self.journey.network.tick_ms))

    def _prepare(self, *, forwards: bool) -> SearchSpace:
        journey = self.journey
        potential = journey.workspace.potential(self.bound.metric, self._pivots, forwards=forwards)
        prepare_potential(potential, journey.trip._replace(hops=journey.least_hops(self.bound.period)))
        graph = journey.network.forward if forwards else journey.network.backward
        return SearchSpace(graph, journey.network.copies, journey.trip, journey.obstacles, potential)


def bounded_spaces(journey: Journey, arrival: int) -> SearchSpaces:
    """With the tightest bound at hand for the routes that end by then."""
    constraints = journey.constraints
    if not constraints.times.vary:
        return SearchSpaces(journey, Bound(journey.network.shared(MetricCache).tightest(constraints.banned)))
    period = period_for(journey.depart, arrival)
    return SearchSpaces(
        journey, journey.network.shared(Bounds).of(constraints.times, constraints.banned, period)
    )


def is_steady(journey: Journey, arrival: int) -> bool:
    """Whether it is known that no speed changes before then."""
    return bounded_spaces(journey, arrival).bound.is_steady


class IntervalSearch:
    """One run of `safe_intervals.advance`. It is forward and unseeded, unless `settings` say otherwise."""

    def __init__(
        self,
        spaces: SearchSpaces,
        queue: LabelQueue,
        waiting: int,
        *,
        forwards: bool = True,
        **settings: float,
    ) -> None:
        self._journey = journey = spaces.journey
        self._space = spaces.forward if forwards else spaces.backward
        self.queue = queue
        run = {
            "stamp": journey.workspace.stamp(),
            "waiting": waiting,
            "tick": spaces.tick if waiting == ANYWHERE else 1,
            "start": journey.depart,
            "limit": journey.depart + LONGEST_TRIP_MS,
            "floor": journey.depart,
            "quiet": journey.constraints.last_change,
            "goal": journey.end_state,
            "goal_time": -FOREVER,
            "horizon": journey.depart + spaces.least_duration + _FIRST_OUTLOOK_MS,
            "outlook": _FIRST_OUTLOOK_MS,
            "beyond": FOREVER,
            "reached": settings.get("start", journey.depart),
        } | settings
        queue.run[0] = tuple(run.get(field, 0) for field in queue.run.dtype.names or ())

    @property
    def lower_bound(self) -> int:
        """On any arrival that has not been found yet."""
        return int(self.queue.run["reached"][0])

    @property
    def label_count(self) -> int:
        return int(self.queue.run["labels"][0])

    def run(self, budget: int = UNREACHABLE) -> int:
        """`PAUSED` once `budget` labels are expanded, or the time is used up."""
        while True:
            status = advance(self._space, self.queue, min(budget, _SLICE))
            budget -= _SLICE
            if status != PAUSED or budget <= 0 or self._journey.is_late:
                return status

    def route(self, status: int) -> Records | None:
        """What the run that ended with this status found."""
        if status != FOUND:
            return None
        steps = self._journey.workspace.steps
        count = trace(self._space, self.queue.labels, int(self.queue.run["found"][0]), steps)
        return copy_steps(steps[:count]) if count > 0 else None

    def raise_floor(self, floor: int) -> None:
        """Take a lower bound on the arrival that was proved in another way."""
        if floor > self.lower_bound:
            raise_floor(self.queue, self._space.potential.table, floor)

    def has_reached(self, states: Ints) -> Flags:
        return self.queue.latest[states, 0] == self.queue.run["stamp"][0]


def from_origin(spaces: SearchSpaces, queue: LabelQueue, waiting: int, **settings: float) -> IntervalSearch:
    """For the earliest arrival."""
    journey = spaces.journey
    search = IntervalSearch(spaces, queue, waiting, forwards=True, **settings)
    last = FOREVER if waiting == NOWHERE else journey.clear_at_origin_until
    seed(queue, 0, journey.depart, last, spaces.least_duration)
    return search


def from_perimeter(
    spaces: SearchSpaces, queue: LabelQueue, waiting: int, size: int, *, is_far_sighted: bool
) -> IntervalSearch | None:
    """Only among the `size` states nearest to the destination, and nearer than the origin.

    A far-sighted one has no horizon, since each widening of that goes through all the labels again.
    """
    horizon = {"horizon": spaces.journey.depart + LONGEST_TRIP_MS} if is_far_sighted else {}
    search = IntervalSearch(spaces, queue, waiting, forwards=True, is_fenced=True, **horizon)
    return (
        search
        if fence_in(spaces.backward, spaces.forward.potential, queue, size, spaces.bound.period[1])
        else None
    )


def from_destination(
    spaces: SearchSpaces, queue: LabelQueue, waiting: int, earliest: int, latest: int
) -> IntervalSearch:
    """For the latest way to leave the origin and arrive between two times."""
    journey = spaces.journey
    search = IntervalSearch(
        spaces,
        queue,
        waiting,
        forwards=False,
        start=-latest,
        limit=-journey.depart,
        floor=max(-latest, -journey.clear_at_origin_until),
        quiet=FOREVER,
        horizon=-journey.depart,
        goal=0,
        goal_time=-journey.depart,
    )
    seed(
        queue,
        journey.end_state,
        -latest,
        -earliest,
        int(spaces.backward.potential.table[journey.end_state, 1]),
    )
    return search
