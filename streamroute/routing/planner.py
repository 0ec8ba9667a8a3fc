"""The fastest route that meets no obstacle, and an honest word on whether that is proved.

1. The hierarchy's shortest path, if it is clear.
2. A* for a vehicle that may wait anywhere. Nothing that never stops arrives sooner, so if this
   route happens not to wait it is the best, and if there is none there is no route.
3. Otherwise, paths that use up the wait by driving, until one meets the bound or all are tried.

If that route does not keep the query's margin, `margins.py` looks for one that does.
"""

from collections.abc import Iterator

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.index import Network
from streamroute.kernel import working_time
from streamroute.messages import Algorithm
from streamroute.network import UNREACHABLE
from streamroute.routing.bounds import Bound
from streamroute.routing.conflicts import spot_conflict
from streamroute.routing.constraints import NO_MARGIN
from streamroute.routing.container_search import container_route
from streamroute.routing.journey import LONGEST_TRIP_MS, Journey
from streamroute.routing.margins import after_a_wait, plain_safe_plans, with_margin
from streamroute.routing.metrics import MetricCache
from streamroute.routing.nonstop_rounds import NonstopSearch
from streamroute.routing.result import EXHAUSTED, FULL, PAUSED, BlockedAt, SearchResult, Verdict
from streamroute.routing.safe_intervals import ANYWHERE, IN_SHELTER, NOWHERE
from streamroute.routing.search import (
    FIRST_BUDGET,
    GROWTH,
    SearchSpaces,
    bounded_spaces,
    from_destination,
    from_origin,
    from_perimeter,
)
from streamroute.routing.shortest_path import NO_WAY
from streamroute.routing.stepwise import StepwiseSearch, leaving_last
from streamroute.routing.timing import sets_off, waits, waits_until
from streamroute.routing.trip import arrival
from streamroute.routing.unhindered import hierarchy_route, stopped_short, unhindered_route
from streamroute.weather import FOREVER, Window

_LABELS_WORTH_CUSTOMISING = 20_000
_BUDGET_AT_A_WALL = FIRST_BUDGET // GROWTH**2
_FOR_A_DETOUR = 4
_FOR_ADVICE_S = 1.0
_NUDGES_MS = 0, 1, 4, 16, 64
_ZERO_POTENTIAL: Ints = np.empty((1, 2, 0), np.int32)


def plan(
    journey: Journey, may_wait: bool = False, algorithm: Algorithm = "auto", *, keeps_margin: bool = True
) -> SearchResult:
    search = _at_changing_speeds if journey.constraints.times.vary else _at_map_speeds
    found = search(journey, may_wait, algorithm)
    return with_margin(journey, found, may_wait) if keeps_margin else found


def _at_map_speeds(journey: Journey, may_wait: bool, algorithm: Algorithm) -> SearchResult:
    metrics = journey.network.shared(MetricCache)
    waiting = IN_SHELTER if may_wait else ANYWHERE
    metric = journey.network.metrics["duration"]
    if algorithm in ("pivots", "dijkstra"):
        spaces = SearchSpaces(
            journey, Bound(metric), metrics.pivots if algorithm == "pivots" else _ZERO_POTENTIAL
        )
        return _finish(spaces, _earliest_arrival(spaces, waiting), may_wait)
    # Containers would prune a detour, so they settle only the trips that need none.
    if algorithm == "containers" and (found := _if_clear(journey, container_route(journey))):
        return found
    exact = metrics.ready(journey.constraints.banned)
    if found := _if_clear(journey, hierarchy_route(journey, exact or metric)):
        return found
    spaces = SearchSpaces(journey, Bound(exact or metric))
    found = _earliest_arrival(spaces, waiting, UNREACHABLE if exact else _LABELS_WORTH_CUSTOMISING)
    if found.verdict is Verdict.UNDECIDED and not exact and not journey.is_late:
        spaces = SearchSpaces(journey, Bound(metrics.exact(journey.constraints.banned)))
        found = _earliest_arrival(spaces, waiting)
    return _finish(spaces, found, may_wait)


def _at_changing_speeds(journey: Journey, may_wait: bool, algorithm: Algorithm) -> SearchResult:
    """A bound holds only for a period, so a search that passes its end begins anew with a longer one."""
    waiting = IN_SHELTER if may_wait else ANYWHERE
    if (fastest := unhindered_route(journey)) is None or arrival(fastest) - journey.depart >= UNREACHABLE:
        return SearchResult(Verdict.NO_ROUTE)
    if algorithm == "dijkstra":
        bound = Bound(journey.network.metrics["duration"], (journey.depart, FOREVER))
        spaces = SearchSpaces(journey, bound, _ZERO_POTENTIAL)
        return _finish(spaces, _earliest_arrival(spaces, waiting), may_wait)
    if found := _if_clear(journey, fastest):
        return found
    least = expected = arrival(fastest)
    while True:
        spaces = bounded_spaces(journey, expected + (expected - journey.depart) // _FOR_A_DETOUR)
        found = _earliest_arrival(spaces, waiting)
        until = spaces.bound.period[1]
        if found.verdict is Verdict.NO_ROUTE or found.lower_bound <= until:
            return _finish(spaces, found._replace(lower_bound=max(found.lower_bound, least)), may_wait)
        least = until + 1
        expected = found.lower_bound
        if journey.is_late:
            if found.steps is None or not may_wait:
                return SearchResult(Verdict.UNDECIDED, None, least)
            return SearchResult(Verdict.UNPROVED, _finish(spaces, found, may_wait).steps, least)


def leaving_later(journey: Journey) -> int | None:
    """A later departure for which the same query has a route without a stop."""
    patient = journey.leaving_at(journey.depart, max(journey.deadline, working_time() + _FOR_ADVICE_S))
    while patient.clear_at_origin_until < patient.depart:
        lifts = spot_conflict(
            journey.obstacles, journey.trip.stops[0], Window(patient.depart, patient.depart, True)
        )[1]
        if lifts > journey.depart + LONGEST_TRIP_MS:
            return None
        patient = patient.leaving_at(lifts + 1, patient.deadline)
    for leave in _later_departures(patient):
        later = patient.leaving_at(leave, patient.deadline)
        if leave > journey.depart and plan(later, keeps_margin=False).steps is not None:
            return leave
    return None


def _later_departures(journey: Journey) -> Iterator[int]:
    """The waiting plan's, and then those at which the fastest route is clear.

    The waiting plan may loop, or take a way that is refused as using up time.
    """
    margin = journey.constraints.margin or NO_MARGIN
    steps = plan(journey, may_wait=True).steps
    if steps is None:
        return
    if waits(steps, journey.depart)[steps["enter"] > sets_off(steps)].any():
        steps = after_a_wait(journey, steps, margin)
    if steps is not None:
        yield sets_off(steps)
    yield from map(sets_off, plain_safe_plans(journey, margin))


def plan_or_turn_round(
    journey: Journey, may_wait: bool = False, algorithm: Algorithm = "auto", *, keeps_margin: bool = True
) -> SearchResult:
    """A moving vehicle that has no way on turns round where it is. The journey then says so."""
    found = plan(journey, may_wait, algorithm, keeps_margin=keeps_margin)
    if found.verdict is Verdict.NO_ROUTE and journey.turn_round():
        return plan(journey, may_wait, algorithm, keeps_margin=keeps_margin)
    return found


def _if_clear(journey: Journey, steps: Records | int) -> SearchResult | None:
    """The result, if a shortest path that ignores obstacles settles it."""
    if isinstance(steps, int):
        return SearchResult(Verdict.NO_ROUTE) if steps == NO_WAY else None
    if not journey.is_clear(steps):
        return None
    if journey.network.shared(_has_instant_cycle) and not journey.is_loop_free(steps):
        return None
    return SearchResult(Verdict.OPTIMAL, steps, arrival(steps), is_direct=True)


def _has_instant_cycle(network: Network) -> bool:
    """Only then can a shortest path hold a loop."""
    graph = network.forward
    arcs = np.flatnonzero(graph.duration == 0)
    tail = np.searchsorted(graph.first_out, arcs, side="right") - 1
    head = graph.head[arcs]
    # Peel off the arcs that no other leads to.
    while len(tail) and not (is_led_to := np.isin(tail, head)).all():
        tail = tail[is_led_to]
        head = head[is_led_to]
    return len(tail) > 0


def _earliest_arrival(spaces: SearchSpaces, waiting: int, most_labels: int = UNREACHABLE) -> SearchResult:
    """Take turns between A*, the stepwise search and ever wider perimeters, whichever settles it first."""
    journey = spaces.journey
    if (clear_until := journey.clear_at_origin_until) < journey.depart:
        return SearchResult(Verdict.NO_ROUTE, blocked_at=BlockedAt.AT_ORIGIN)
    if spaces.least_duration >= UNREACHABLE:
        return SearchResult(Verdict.NO_ROUTE)
    stepwise = StepwiseSearch(spaces, waiting, clear_until) if StepwiseSearch.suits(spaces) else None
    if stepwise and (found := stepwise.run(0)):
        return found
    search = from_origin(spaces, journey.workspace.main, waiting)
    # With an obstacle on the destination, A* gets nowhere until a perimeter has found the delay.
    is_long_wait = not journey.is_destination_clear(journey.depart + spaces.least_duration)
    budget = _BUDGET_AT_A_WALL if is_long_wait else FIRST_BUDGET
    while (status := search.run(budget)) == PAUSED and not journey.is_late and budget < most_labels:
        if search.lower_bound > spaces.bound.period[1]:
            break
        if stepwise:
            if found := stepwise.run(budget):
                return found
            search.raise_floor(stepwise.lower_bound)
        aside = journey.workspace.aside
        if nearby := from_perimeter(spaces, aside, waiting, budget, is_far_sighted=is_long_wait):
            if (nearby_status := nearby.run(4 * budget)) == EXHAUSTED:
                return SearchResult(Verdict.NO_ROUTE, blocked_at=BlockedAt.AROUND_DESTINATION)
            is_long_wait |= nearby_status == PAUSED
            search.raise_floor(nearby.lower_bound)
        budget *= GROWTH
    if status == EXHAUSTED:
        return stopped_short(journey, search.has_reached)
    if (steps := search.route(status)) is None:
        return SearchResult(Verdict.UNDECIDED, None, search.lower_bound)
    return SearchResult(Verdict.OPTIMAL, steps, arrival(steps), label_count=search.label_count)


def _finish(spaces: SearchSpaces, found: SearchResult, may_wait: bool) -> SearchResult:
    """Move the waits of the earliest route to the origin, or find a route that does without them."""
    journey = spaces.journey
    if found.steps is None or found.leaves_last:
        return found
    never_waits = found.steps["duration"].sum() == found.lower_bound - journey.depart
    if may_wait:
        late = _waiting_first(spaces, found, never_waits)
        steps = found.steps if late is None else late
        return found._replace(steps=_retimed(journey, steps) if journey.constraints.times.vary else steps)
    if never_waits and journey.is_loop_free(found.steps):
        return found
    if not journey.constraints.may_drive_about:
        return _plain_detour(journey, found.lower_bound)
    if spaces.bound.period[1] < FOREVER:
        spaces = bounded_spaces(journey, FOREVER)
    return NonstopSearch(spaces, found.steps).run()


def _waiting_first(spaces: SearchSpaces, found: SearchResult, never_waits: bool) -> Records | None:
    journey = spaces.journey
    if not never_waits and StepwiseSearch.suits(spaces):
        steps = leaving_last(spaces, found.lower_bound)
        if steps is not None:
            return steps
    # At steady speeds, only by chance can a later start arrive with a route that never waits.
    is_unlikely = never_waits and not journey.constraints.times.vary
    if is_unlikely and not journey.constraints.changes_between(journey.depart, found.lower_bound):
        return None
    # None arrives sooner, but a span of arrivals lets one label cover every detour where none may wait.
    search = from_destination(spaces, journey.workspace.aside, IN_SHELTER, journey.depart, found.lower_bound)
    return search.route(
        search.run(FIRST_BUDGET if is_unlikely else 4 * found.label_count + 50 * FIRST_BUDGET)
    )


def _retimed(journey: Journey, steps: Records) -> Records:
    """The search rounds a crossing that slows down, and a watch would time it otherwise."""
    ends = waits_until(steps, journey.depart)
    for nudge in _NUDGES_MS:
        if journey.is_clear(retimed := journey.timed(steps, ends + nudge)):
            return retimed
    return steps


def _plain_detour(journey: Journey, lower_bound: int) -> SearchResult:
    """A way round that gains nothing by being late, and so uses up no time.

    What counts as late is measured against the bound, so every algorithm must take the same one.
    """
    spaces = bounded_spaces(journey, lower_bound)
    search = from_origin(spaces, journey.workspace.main, NOWHERE, heeds_past=True)
    status = search.run()
    if (steps := search.route(status)) is not None and journey.is_loop_free(steps):
        return SearchResult(
            Verdict.OPTIMAL if arrival(steps) <= lower_bound else Verdict.UNPROVED, steps, lower_bound
        )
    verdict = Verdict.UNDECIDED if status in (PAUSED, FULL) else Verdict.NO_ROUTE
    return SearchResult(verdict, None, lower_bound, BlockedAt.UNLESS_WAITING)
