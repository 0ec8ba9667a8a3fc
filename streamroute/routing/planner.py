"""The fastest route that meets no obstacle, and an honest word on whether that is proved.

1. The hierarchy's shortest path, if it is clear.
2. A* for a vehicle that may wait anywhere. Nothing that never stops arrives sooner, so if this
   route happens not to wait it is the best, and if there is none there is no route.
3. Otherwise, paths that use up the wait by driving, until one meets the bound or all are tried.
"""

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.messages import Algorithm
from streamroute.network import UNREACHABLE
from streamroute.routing.by_containers import container_steps
from streamroute.routing.journey import FIRST_BUDGET, GROWTH, Journey, arrival, copy_steps
from streamroute.routing.metrics import MetricCache
from streamroute.routing.nonstop_rounds import NonstopSearch
from streamroute.routing.perimeter import fence_in
from streamroute.routing.result import BlockedAt, SearchResult, Verdict
from streamroute.routing.safe_intervals import (
    ANYWHERE,
    EXHAUSTED,
    FOUND,
    IN_SHELTER,
    NOWHERE,
    PAUSED,
    raise_floor,
)
from streamroute.routing.shortest_path import NO_WAY, first_blocked, schedule, shortest_steps

_LABELS_WORTH_CUSTOMISING = 20_000
_NO_BOUNDS: Ints = np.empty((1, 2, 0), np.int32)


def plan(
    journey: Journey, metrics: MetricCache, may_wait: bool = False, algorithm: Algorithm = "auto"
) -> SearchResult:
    waiting = IN_SHELTER if may_wait else ANYWHERE
    if algorithm in ("pivots", "dijkstra"):
        journey.use_metric(journey.metric, metrics.pivots if algorithm == "pivots" else _NO_BOUNDS)
        found = earliest_arrival(journey, waiting)
    elif algorithm == "containers":
        found = _by_containers(journey, metrics, waiting)
    else:
        found = _by_hierarchy(journey, metrics, waiting)
    if found.steps is None or found.is_direct:
        return found
    if may_wait:
        return _leave_late(journey, found)
    if found.steps["duration"].sum() == found.lower_bound - journey.depart and journey.is_loop_free(
        found.steps
    ):
        return found
    return NonstopSearch(journey, found.steps).run()


def unhindered_route(journey: Journey) -> Records | None:
    """The fastest route if nothing were in the way."""
    metric = journey.network.metrics["duration"]
    steps = journey.shortest_steps(metric)
    if not isinstance(steps, int):
        return steps
    if steps == NO_WAY:
        return None
    free = journey.without_obstacles()
    free.start_forwards(free.workspace.aside, NOWHERE)
    return free.found(free.workspace.aside) if free.run(free.workspace.aside, UNREACHABLE) == FOUND else None


def clear_shortest_route(journey: Journey) -> Records | None:
    """The shortest route by distance, if nothing blocks it."""
    steps = shortest_route(journey)
    return steps if steps is not None and _is_clear(journey, steps) else None


def shortest_route(journey: Journey) -> Records | None:
    """By distance, if nothing were in the way. None if the hierarchy gives none."""
    network = journey.network
    work = journey.workspace
    trip = journey.trip
    by_length = trip._replace(hops=copy_steps(trip.hops[: trip.first_hop[-1]]))
    _weigh(by_length.hops, network.roads.length[by_length.hops["link"] >> 1])
    count = shortest_steps(
        network.forward, network.metrics["distance"], work.path_query, by_length, 0, work.steps
    )
    if count < 0:
        return None
    steps = copy_steps(work.steps[:count])
    _weigh(steps, network.roads.link_duration[steps["link"]])
    schedule(steps, journey.depart)
    return steps


def _weigh(steps: Records, whole_link: Ints) -> None:
    steps["duration"] = np.rint(whole_link * (steps["end"] - steps["start"]))


def _by_containers(journey: Journey, metrics: MetricCache, waiting: int) -> SearchResult:
    """Containers would prune a detour, so they settle only the trips that need none."""
    steps = container_steps(journey)
    if isinstance(steps, int):
        if steps == NO_WAY:
            return SearchResult(Verdict.NO_ROUTE)
    elif _is_clear(journey, steps):
        return SearchResult(Verdict.OPTIMAL, steps, arrival(steps), is_direct=True)
    return _by_hierarchy(journey, metrics, waiting)


def _by_hierarchy(journey: Journey, metrics: MetricCache, waiting: int) -> SearchResult:
    exact = metrics.ready(journey.constraints.banned)
    journey.use_metric(exact or journey.metric)
    steps = journey.shortest_steps(journey.metric)
    if isinstance(steps, int):
        if steps == NO_WAY:
            return SearchResult(Verdict.NO_ROUTE)
    elif _is_clear(journey, steps):
        return SearchResult(Verdict.OPTIMAL, steps, arrival(steps), is_direct=True)
    found = earliest_arrival(journey, waiting, UNREACHABLE if exact else _LABELS_WORTH_CUSTOMISING)
    if found.verdict is Verdict.UNDECIDED and not exact and not journey.is_late:
        journey.use_metric(metrics.exact(journey.constraints.banned))
        return earliest_arrival(journey, waiting)
    return found


def _leave_late(journey: Journey, found: SearchResult) -> SearchResult:
    """Of the routes that arrive as early, the one that does the most of its waiting at the origin."""
    search = journey.workspace.aside
    budget = 4 * int(journey.workspace.main.run["labels"][0]) + 50 * FIRST_BUDGET
    journey.start_backwards(search, IN_SHELTER, found.lower_bound, found.lower_bound)
    late = (
        journey.found(search, forwards=False)
        if journey.run(search, budget, forwards=False) == FOUND
        else None
    )
    return found if late is None else found._replace(steps=late)


def _is_clear(journey: Journey, steps: Records) -> bool:
    if first_blocked(journey.obstacles, steps) >= 0:
        return False
    if journey.network.has_instant_roads and not journey.is_loop_free(steps):
        return False
    return arrival(steps) > journey.depart or journey.clear_at_origin_until >= journey.depart


def earliest_arrival(journey: Journey, waiting: int, most_labels: int = UNREACHABLE) -> SearchResult:
    """Take turns between the search and ever wider perimeters, whichever settles it first."""
    if journey.clear_at_origin_until < journey.depart:
        return SearchResult(Verdict.NO_ROUTE, blocked_at=BlockedAt.AT_ORIGIN)
    if journey.least_duration >= UNREACHABLE:
        return SearchResult(Verdict.NO_ROUTE)
    search = journey.workspace.main
    budget = FIRST_BUDGET
    journey.start_forwards(search, waiting)
    while (status := journey.run(search, budget)) == PAUSED and not journey.is_late and budget < most_labels:
        floor = _perimeter_bound(journey, waiting, budget)
        if floor is None:
            return SearchResult(Verdict.NO_ROUTE, blocked_at=BlockedAt.AROUND_DESTINATION)
        if floor > search.run["reached"][0]:
            raise_floor(search, journey.space().potential.table, floor)
        budget *= GROWTH
    if status == EXHAUSTED:
        return SearchResult(Verdict.NO_ROUTE, blocked_at=BlockedAt.AHEAD)
    steps = journey.found(search) if status == FOUND else None
    if steps is None:
        return SearchResult(Verdict.UNDECIDED, None, int(search.run["reached"][0]))
    return SearchResult(Verdict.OPTIMAL, steps, arrival(steps))


def _perimeter_bound(journey: Journey, waiting: int, size: int) -> int | None:
    """None if the destination cannot be reached even from nearby."""
    search = journey.workspace.aside
    journey.reset(search, waiting, is_fenced=True)
    potentials = journey.space().potential, journey.space(False).potential
    if not fence_in(journey.network.backward, journey.trip, *potentials, search, size):
        return journey.depart
    return None if journey.run(search, 4 * size) == EXHAUSTED else int(search.run["reached"][0])
