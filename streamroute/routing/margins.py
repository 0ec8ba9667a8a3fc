"""Turns the fastest clear route into one that stays clear at every pace within a margin.

How far a vehicle may be from its plan grows with the time that it has driven, so a later label can beat
an earlier one, and no search here proves anything. Each only offers a route, which is then checked
exactly. One offer is always the plain safe plan: wait at the origin, then take the fastest route.
"""

from collections.abc import Iterator

from streamroute.arrays import Records
from streamroute.network import UNREACHABLE
from streamroute.routing.constraints import Margin
from streamroute.routing.journey import LONGEST_TRIP_MS, Journey
from streamroute.routing.leeway import first_departure
from streamroute.routing.result import SearchResult, Verdict
from streamroute.routing.safe_intervals import IN_SHELTER, NOWHERE
from streamroute.routing.search import bounded_spaces, from_origin
from streamroute.routing.trip import arrival, copy_steps
from streamroute.routing.unhindered import unhindered_route

_SHARES = 1, 0.75, 0.5, 0.25, 0.1
_LABELS_TO_IMPROVE = 30_000
_WORTH_AS_MANY_MS = 600_000
_WORTH_A_STOP_MS = 30_000
_FASTEST_ROUTES = 4
_TO_SPARE = 1, 1.05
"""Where speeds change, the search only estimates the time driven."""


def with_margin(journey: Journey, found: SearchResult, may_wait: bool) -> SearchResult:
    """Failing the whole margin, as large a share of it as can be kept."""
    margin = journey.constraints.margin
    if found.steps is None or margin is None:
        return found
    for share in _SHARES:
        part = Margin(share * margin.early, share * margin.late)
        if journey.is_clear(found.steps, part) or (share < 1 and journey.is_late):
            break
        attempt = journey.leaving_at(journey.depart, journey.halfway)
        if (steps := _keeping(attempt, found, part, may_wait)) is not None:
            verdict = Verdict.OPTIMAL if arrival(steps) <= found.lower_bound else Verdict.UNPROVED
            return SearchResult(verdict, steps, found.lower_bound, drives_about=found.drives_about)
    return found


def after_a_wait(journey: Journey, path: Records | None, margin: Margin) -> Records | None:
    """The same roads, after the shortest wait at the origin that needs no other stop."""
    if path is None:
        return None
    steps = copy_steps(path)
    period = journey.depart, min(journey.clear_at_origin_until, journey.depart + LONGEST_TRIP_MS)
    is_found = first_departure(
        journey.obstacles, journey.network.copies, journey.trip, steps, period, (*margin,)
    )
    return steps if is_found else None


def plain_safe_plans(journey: Journey, margin: Margin) -> Iterator[Records]:
    """The fastest route after a wait. Where speeds change, another may be the fastest by then."""
    later = journey
    for _ in range(_FASTEST_ROUTES if journey.constraints.times.vary else 1):
        if (steps := after_a_wait(later, unhindered_route(later), margin)) is None:
            return
        yield steps
        leave = int(steps["enter"][0])
        if leave == later.depart:
            return
        later = journey.leaving_at(leave, journey.deadline)


def _keeping(journey: Journey, found: SearchResult, margin: Margin, may_wait: bool) -> Records | None:
    if not may_wait:
        return _searched(journey, found, margin, NOWHERE, None)
    offers = [*plain_safe_plans(journey, margin), after_a_wait(journey, found.steps, margin)]
    searched = _searched(journey, found, margin, IN_SHELTER, _first(offers))
    best = _first([*offers, after_a_wait(journey, searched, margin)])
    if searched is not None and (best is None or arrival(searched) + _WORTH_A_STOP_MS < arrival(best)):
        return searched
    return best


def _first(offers: list[Records | None]) -> Records | None:
    return min((steps for steps in offers if steps is not None), key=arrival, default=None)


def _searched(
    journey: Journey, found: SearchResult, margin: Margin, waiting: int, rival: Records | None
) -> Records | None:
    """With a rival in hand, only a sooner route is sought, for longer the more it could gain."""
    limit = journey.depart + LONGEST_TRIP_MS if rival is None else arrival(rival) - 1
    if limit < found.lower_bound:
        return None
    spaces = bounded_spaces(journey, found.lower_bound)
    heeds_past = waiting == NOWHERE and not journey.constraints.may_drive_about
    budget = _LABELS_TO_IMPROVE * (1 + (limit - found.lower_bound) // _WORTH_AS_MANY_MS)
    if rival is None or spaces.bound.is_stand_in:  # a metric that is not ready must not cost a route
        budget = UNREACHABLE
    for spare in _TO_SPARE:
        search = from_origin(
            spaces,
            journey.workspace.main,
            waiting,
            early=min(spare * margin.early, 1),
            late=spare * margin.late,
            limit=limit,
            heeds_past=heeds_past,
        )
        steps = search.route(search.run(budget))
        if steps is None or (journey.is_clear(steps, margin) and (waiting or journey.is_loop_free(steps))):
            return steps
    return None
