"""The clear route of least weight, and a bound that says whether it is proved.

1. The customised hierarchy's path, if it is clear.
2. A* with the obstacles at the time of passage, or failing that the fastest clear route.
3. A* with only the obstacles that outlast every better route, which bounds them all from below.
4. Loop-free paths in order of weight, until one is clear or the labels run out.
"""

from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Records
from streamroute.cch import PathQuery
from streamroute.heap import new_heap
from streamroute.kernel import working_time
from streamroute.network import UNREACHABLE
from streamroute.routing.journey import LONGEST_TRIP_MS, Journey
from streamroute.routing.planner import plan
from streamroute.routing.potentials import BY_HIERARCHY, NO_PIVOTS, Potential, prepare_potential
from streamroute.routing.result import EXHAUSTED, FOUND, PAUSED, BlockedAt, SearchResult, Verdict
from streamroute.routing.safest.costs import TICK, WEIGHED_STEP, Costs, measure, weighed
from streamroute.routing.safest.search import (
    CHEAPEST_ARRIVALS,
    EVERY_PATH,
    LABEL,
    LASTING_OBSTACLES,
    RUN,
    Frontier,
    WeightedSpace,
    advance,
    trace,
)
from streamroute.routing.shortest_path import NO_WAY, first_blocked, shortest_steps
from streamroute.routing.trip import copy_steps

_MOST_LABELS = 8_000_000
_MOST_PATHS = 100_000
_SLICE = 2_000


class Cheapest(NamedTuple):
    plan: SearchResult
    least_weight: float = 0.0
    """No clear route weighs less."""


def cheapest(journey: Journey, costs: Costs, path_query: PathQuery) -> Cheapest:
    if journey.clear_at_origin_until < journey.depart:
        return Cheapest(SearchResult(Verdict.NO_ROUTE, blocked_at=BlockedAt.AT_ORIGIN))
    network = journey.network
    work = journey.workspace
    trip = weighed(costs.zone_weights, journey.trip)
    count = shortest_steps(network.forward, costs.metric, path_query, trip, 0, work.steps.view(WEIGHED_STEP))
    if count == NO_WAY:
        return Cheapest(SearchResult(Verdict.NO_ROUTE))
    if count >= 0:
        steps = journey.timed(work.steps[:count])
        if first_blocked(journey.obstacles, steps) < 0:
            return Cheapest(SearchResult(Verdict.OPTIMAL, steps), measure(costs.zone_weights, steps)[0])
    return _Detour(journey, costs).settle()


class _Detour:
    def __init__(self, journey: Journey, costs: Costs) -> None:
        self._journey = journey
        self._zone_weights = costs.zone_weights
        network = journey.network
        trip = weighed(costs.zone_weights, journey.trip)
        table: Any = np.zeros((journey.end_state + 1, 2))
        hop_rest: Any = np.empty(len(trip.hops))
        potential = Potential(
            BY_HIERARCHY, True, costs.metric, NO_PIVOTS, table, 1, journey.workspace.stacks[0], hop_rest
        )
        self._space = WeightedSpace(
            network.forward,
            network.copies,
            journey.trip,
            trip,
            costs.road_weight,
            journey.obstacles,
            potential,
        )
        self._best: Records | None = None
        prepare_potential(potential, trip)
        self._least = float(table[0, 1])
        self._limit = float(UNREACHABLE)

    def settle(self) -> Cheapest:
        journey = self._journey
        labels = min((len(journey.stops) - 1) * len(journey.network.forward.head), _MOST_LABELS)
        labels += len(journey.trip.hops) + 1
        # Half of the time is kept for the fastest route, so that a slow search still ends with one.
        self._search(CHEAPEST_ARRIVALS, labels, journey.halfway)
        if self._best is None:
            fastest = plan(journey, keeps_margin=False)
            if fastest.verdict is Verdict.NO_ROUTE:
                return Cheapest(fastest)
            self._offer(fastest.steps)
        for mode, most in (LASTING_OBSTACLES, labels), (EVERY_PATH, _MOST_PATHS):
            if self._least < self._limit and not journey.is_late:
                self._search(mode, most, journey.deadline)
        if self._least >= self._limit:
            verdict = Verdict.NO_ROUTE if self._best is None else Verdict.OPTIMAL
        else:
            verdict = Verdict.UNDECIDED if self._best is None else Verdict.UNPROVED
        return Cheapest(SearchResult(verdict, self._best), min(self._least, self._limit))

    def _offer(self, steps: Records | None) -> None:
        journey = self._journey
        if steps is not None and first_blocked(journey.obstacles, steps) < 0 and journey.is_loop_free(steps):
            weight = measure(self._zone_weights, steps)[0]
            if weight < self._limit:
                self._best = steps
                self._limit = weight

    def _horizon(self) -> int:
        """By when every route that beats the best so far has arrived."""
        journey = self._journey
        if journey.constraints.times.vary:
            return journey.depart + LONGEST_TRIP_MS
        graph = journey.network.forward
        pace = (graph.duration / self._space.road_weight[graph.link >> 1]).max(initial=0)
        hops = journey.trip.hops["duration"][: journey.trip.first_hop[-1]].sum()
        return journey.depart + int(min(self._limit * pace + hops + 1, LONGEST_TRIP_MS))

    def _search(self, mode: int, most_labels: int, deadline: float) -> None:
        journey = self._journey
        steps = self._journey.workspace.steps
        horizon = self._horizon() if mode == LASTING_OBSTACLES else 0
        run = np.array([(mode, horizon, int(self._limit / TICK), 1, 1, 0, 0)], RUN)
        visited = np.zeros(journey.end_state + 1, np.int32)
        frontier = Frontier(run, np.empty(most_labels, LABEL), new_heap(most_labels), visited)
        frontier.labels[0] = (0, -1, 0, 0, journey.depart)
        frontier.heap[0] = (0, 0)
        while (outcome := advance(self._space, frontier, _SLICE)) == PAUSED and working_time() <= deadline:
            pass
        if mode != CHEAPEST_ARRIVALS:
            reached = self._limit if outcome == EXHAUSTED else int(run["reached"][0]) * TICK
            self._least = max(self._least, reached)
        if outcome == FOUND:
            first = trace(journey.obstacles, journey.trip, frontier.labels, int(run["found"][0]), steps)
            self._offer(copy_steps(steps[first:]) if first >= 0 else None)
