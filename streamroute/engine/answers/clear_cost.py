"""The time or the length of one trip's best clear route, for the queries that compare many trips."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Records
from streamroute.engine.answers.description import last_known_hazards
from streamroute.errors import InputError
from streamroute.network import UNREACHABLE
from streamroute.routing import (
    LONGEST_TRIP_MS,
    Journey,
    SearchResult,
    Verdict,
    arrival,
    plan,
    shortest_route,
)
from streamroute.routing.safest import RoadRouter
from streamroute.weather import FOREVER
from streamroute.zones import Contents, Zone

_NO_ZONES: Contents[Zone] = Contents()


class ClearCost(NamedTuple):
    cost: int
    """`UNREACHABLE` without steps."""
    steps: Records | None
    is_proved: bool
    """No clear route costs less."""


class Caveats:
    """What must be said of routes that a reply does not show."""

    def __init__(self) -> None:
        self.least_coverage: float = 1
        self.meets_last_known = False
        self.lacks_margin = False

    def note(self, journey: Journey, steps: Records | None) -> None:
        if steps is not None:
            self.lacks_margin = self.lacks_margin or not journey.keeps_margin(steps)
            coverage = journey.forecast_coverage(steps)
            self.least_coverage = min(coverage, self.least_coverage)
            if coverage < 1 and not self.meets_last_known:
                self.meets_last_known = bool(last_known_hazards(journey, steps))

    def warnings(self) -> list[str]:
        said = {
            "the forecast does not cover all of every route": self.least_coverage < 1,
            "a route enters a place with no forecast whose last known value broke a rule; "
            '"unknown": "persist" keeps out of it': self.meets_last_known,
            "some of the routes do not keep the margin": self.lacks_margin,
        }
        return [warning for warning, is_so in said.items() if is_so]


def clear_cost(journey: Journey, metric: str, may_wait: bool = False) -> ClearCost:
    if metric == "duration":
        found = plan(journey, may_wait)
        cost = UNREACHABLE if found.steps is None else arrival(found.steps) - journey.depart
        # No search proves the best route with a margin, but this is the one that `route` gives.
        is_as_routed = journey.constraints.margin and found.steps is not None and not journey.is_late
        return ClearCost(min(cost, UNREACHABLE), found.steps, _is_proved(found) or bool(is_as_routed))
    if (steps := shortest_route(journey)) is not None and journey.is_clear(steps):
        return _by_length(journey, SearchResult(Verdict.OPTIMAL, steps))
    nonstop = _shortest_nonstop(journey)
    if not may_wait or journey.constraints.last_change < journey.depart:
        return nonstop
    return _shortest_with_waits(journey, nonstop)


def _is_proved(found: SearchResult) -> bool:
    return found.verdict in (Verdict.OPTIMAL, Verdict.NO_ROUTE)


def _by_length(journey: Journey, found: SearchResult) -> ClearCost:
    steps = found.steps
    if steps is None:
        return ClearCost(UNREACHABLE, None, _is_proved(found))
    lengths = journey.network.roads.length[steps["link"] >> 1] * (steps["end"] - steps["start"])
    return ClearCost(int(np.rint(lengths).sum()), steps, _is_proved(found))


def _shortest_nonstop(journey: Journey) -> ClearCost:
    """With no safe zones, the safest path is the shortest."""
    try:
        return _by_length(journey, journey.network.shared(RoadRouter).safest(journey, _NO_ZONES, 1.0).plan)
    except InputError:
        # Time ran out while another query was customising the same metric.
        return _by_length(journey, SearchResult(Verdict.UNDECIDED))


def _shortest_with_waits(journey: Journey, nonstop: ClearCost) -> ClearCost:
    """The best of not waiting, of arriving first, and of waiting until nothing changes any more."""
    fastest = plan(journey, may_wait=True)
    if fastest.verdict is Verdict.NO_ROUTE:
        return _by_length(journey, fastest)
    options = [nonstop, _by_length(journey, fastest)]
    free = shortest_route(journey)
    least = 0 if free is None else _by_length(journey, SearchResult(Verdict.OPTIMAL, free)).cost
    constraints = journey.constraints
    # Weather is not waited out in this way: all that its last change shows is that the forecast ends.
    if not constraints.weather.rules:
        quiet = constraints.last_change + 1
        late = _shortest_nonstop(journey.leaving_at(quiet, journey.deadline))
        is_in_time = late.steps is not None and arrival(late.steps) <= journey.depart + LONGEST_TRIP_MS
        if is_in_time and quiet <= journey.clear_at_origin_until:
            options.append(late)
        rows = constraints.barriers.spans.rows
        if late.is_proved and (rows["first"][rows["last"] >= FOREVER] <= journey.depart).all():
            # What is left by then was there all along.
            least = late.cost
    best = min(options, key=lambda option: option.cost)
    return best._replace(is_proved=best.steps is not None and best.cost <= least)
