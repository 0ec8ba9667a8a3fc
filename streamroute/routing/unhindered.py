"""A journey's best routes if nothing were in the way."""

import math
from collections.abc import Callable

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.cch import Metric
from streamroute.errors import InputError
from streamroute.kernel import working_time
from streamroute.routing.bounds import Bound, Bounds, period_for
from streamroute.routing.first_arrivals import Arrivals, advance
from streamroute.routing.journey import LONGEST_TRIP_MS, Journey
from streamroute.routing.result import FOUND, FULL, PAUSED, SearchResult, Verdict
from streamroute.routing.shortest_path import NO_WAY, shortest_steps
from streamroute.routing.trip import arrival, copy_steps

_SLICE = 20_000
_LEAST_TIME_S = 1.0
"""A route that was found in time must still be explained."""


def hierarchy_route(journey: Journey, metric: Metric) -> Records | int:
    """The fastest route in a metric of durations, or `NO_WAY` or `UNDECIDED`."""
    if known := journey.shortest_paths.get(id(metric)):
        _, depart, steps = known
    else:
        work = journey.workspace
        depart = journey.depart
        count = shortest_steps(
            journey.network.forward, metric, work.path_query, journey.trip, depart, work.steps
        )
        steps = copy_steps(work.steps[:count]) if count >= 0 else count
        journey.shortest_paths[id(metric)] = metric, depart, steps
    if isinstance(steps, int) or (depart == journey.depart and not journey.constraints.times.vary):
        return steps
    return journey.timed(steps)


def unhindered_route(journey: Journey) -> Records | None:
    """The fastest. None if no road leads there."""
    if journey.depart in journey.fastest:
        return journey.fastest[journey.depart]
    steps = hierarchy_route(journey, journey.network.metrics["duration"])
    if isinstance(steps, int):
        if steps == NO_WAY:
            return None
    elif not journey.constraints.times.vary:
        return steps
    # The map's fastest route tells by when the true one has arrived.
    latest = journey.depart + LONGEST_TRIP_MS if isinstance(steps, int) else arrival(steps)
    found = _searched(journey, latest)
    fastest = journey.fastest[journey.depart] = (
        steps if found is None and not isinstance(steps, int) else found
    )
    return fastest


def _searched(journey: Journey, latest: int) -> Records | None:
    work = journey.workspace
    times = journey.constraints.times
    bound = Bound(journey.network.metrics["duration"])
    if times.vary:
        no_bans = np.zeros(journey.constraints.banned.shape, bool)
        bound = journey.network.shared(Bounds).of(times, no_bans, period_for(journey.depart, latest))
    deadline = max(journey.deadline, working_time() + _LEAST_TIME_S) if times.vary else math.inf
    longest = latest - journey.depart
    arrivals = Arrivals(
        work.marks, work.aside.heap, work.steps, work.stamp(), journey.depart, longest, _SLICE
    )
    given = journey.trip, journey.least_hops(bound.period), times.row, work.potential(bound.metric), arrivals
    status, count = advance(*given, 0)
    while status == PAUSED and working_time() <= deadline:
        status, count = advance(*given, count)
    if status in (PAUSED, FULL) and times.vary:
        raise InputError("the search ran out of time or room before it found the fastest route", "timeout")
    return copy_steps(work.steps[:count]) if status == FOUND else None


def stopped_short(journey: Journey, has_reached: Callable[[Ints], Flags]) -> SearchResult:
    """For a search that has found no route: how much of the fastest one it got past."""
    fastest = unhindered_route(journey)
    passed = 0 if fastest is None else int(np.argmin(has_reached(fastest["head"])))
    return SearchResult(Verdict.NO_ROUTE, steps_passed=passed)


def shortest_route(journey: Journey) -> Records | None:
    """By distance. None if the hierarchy gives none."""
    network = journey.network
    work = journey.workspace
    trip = journey.trip._replace(hops=copy_steps(journey.trip.hops[: journey.trip.first_hop[-1]]))
    hops = trip.hops
    hops["duration"] = np.rint(network.roads.length[hops["link"] >> 1] * (hops["end"] - hops["start"]))
    count = shortest_steps(network.forward, network.metrics["distance"], work.path_query, trip, 0, work.steps)
    return journey.timed(work.steps[:count]) if count >= 0 else None
