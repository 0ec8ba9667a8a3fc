"""Costs from many spots to many that keep off closed roads at the time of passage.

1. Without the links that are closed at some time before the trips end, every route is clear.
2. Without only those that are closed throughout, every cost is a lower bound.
3. Where the two differ, each pair gets the search that `route` makes. A pair for which no time is left
   keeps the cost of step 1, which is safe and may be too high.
"""

from functools import lru_cache, partial
from itertools import count, product

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.engine.answers.clear_cost import clear_cost
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.vehicles import keep_deadline
from streamroute.fleet import Closed, cost_matrix
from streamroute.kernel import working_time
from streamroute.network import UNREACHABLE, Spot
from streamroute.routing import (
    Constraints,
    Journey,
    MetricCache,
    first_blocked,
    shortest_route,
    unhindered_route,
)

_LONGEST_DRIVE_MS = UNREACHABLE
_FEW_PAIRS = 32
_SLOW_MS_PER_DM = 36
_SHARES_OF_TIME = 4


def free_costs(request: Request, metric: str, sources: Records, targets: Records) -> Ints:
    return _costs_without(request, metric, Closed(), sources, targets)


def _costs_without(request: Request, metric: str, closed: Closed, sources: Records, targets: Records) -> Ints:
    with request.fleet():
        oracle = request.distances.oracle(metric)
    if closed.counts.any():
        customised = request.network.shared(MetricCache).without(metric, closed.spans.rows[closed.counts])
        oracle = oracle._replace(labels=oracle.labels._replace(metric=customised))
    return cost_matrix(oracle, closed, sources, targets, partial(keep_deadline, request))


class Closures:
    """The closures that one query sees, for trips that all set off at one time."""

    def __init__(self, request: Request, constraints: Constraints, depart: int, metric: str) -> None:
        self.constraints = constraints
        self._request = request
        self._depart = depart
        self._metric = metric
        self._spans = constraints.barriers.spans
        self._begins = self._spans.rows["first"].clip(depart) - depart
        self._ends = self._spans.rows["last"] - depart
        # The other half of the time is for what the query has still to do.
        self._searches_end = (working_time() + request.deadline) / 2

    def change_within(self, duration: int) -> bool:
        return bool((self._at_some_time(duration) != self._throughout(duration)).any())

    def costs(
        self, sources: Records, targets: Records, limit: int | Ints = UNREACHABLE - 1
    ) -> tuple[Ints, Flags]:
        """Each pair's cost by a clear route, and where a lower one may exist.

        A cost above `limit`, which may be given for each target, says only that it is above.
        """
        if len(sources) * len(targets) <= _FEW_PAIRS and self._are_unhindered(sources, targets):
            free = free_costs(self._request, self._metric, sources, targets)
            return free, np.zeros(free.shape, bool)
        costs, least = self._bounds(sources, targets, limit)
        unproved = (least < costs) & (least <= limit)
        if unproved.any():
            self._search(sources, targets, costs, unproved)
        return costs, unproved

    def _at_some_time(self, duration: int) -> Flags:
        return (self._begins <= duration) & (self._ends >= 0)

    def _throughout(self, duration: int) -> Flags:
        return (self._begins == 0) & (self._ends >= duration)

    def _are_unhindered(self, sources: Records, targets: Records) -> bool:
        """For a few pairs, this is cheaper to find out than a metric is to customise."""
        best_route = unhindered_route if self._metric == "duration" else shortest_route
        with self._request.world.workspace() as workspace:
            for source, target in product(sources.tolist(), targets.tolist()):
                stops = [Spot(*source), Spot(*target)]
                journey = Journey(workspace, stops, self.constraints, self._depart, self._request.deadline)
                steps = best_route(journey)
                if steps is None or first_blocked(journey.obstacles, steps) >= 0:
                    return False
        return True

    def _bounds(self, sources: Records, targets: Records, limit: int | Ints) -> tuple[Ints, Ints]:
        """From above and from below."""

        @lru_cache(2)
        def without(counts: bytes) -> Ints:
            closed = Closed(self._spans, np.frombuffer(counts, bool).copy())
            return _costs_without(self._request, self._metric, closed, sources, targets)

        for_good = self._throughout(_LONGEST_DRIVE_MS).tobytes()
        if not self.change_within(_LONGEST_DRIVE_MS):
            return without(for_good), without(for_good)

        # Detours take longer, and so may meet closures that begin later.
        horizon = 0
        for growth in count():
            upper = without(self._at_some_time(horizon).tobytes())
            needed = self._longest_time(int(upper.max(initial=0, where=upper <= limit)))
            if np.array_equal(self._at_some_time(max(needed, horizon)), self._at_some_time(horizon)):
                break
            horizon = needed << growth
        # A route that beats one of these is over by then. Other pairs have until their limit.
        lower = without(self._throughout(needed).tobytes())
        if (is_beyond := upper > limit).any():
            longest = int(np.max(limit))
            until = _LONGEST_DRIVE_MS if longest >= UNREACHABLE - 1 else self._longest_time(longest)
            lower = np.where(is_beyond, without(self._throughout(until).tobytes()), lower)
        return upper, lower

    def _longest_time(self, cost: int) -> int:
        """How long a route of this cost can take: all of it slowly, and every still slower road on top."""
        if self._metric == "duration":
            return cost
        network = self._request.network
        slowly = _SLOW_MS_PER_DM * network.roads.length[network.forward.link >> 1].astype(np.int64)
        # A route may begin and end with part of a road that it also drives whole.
        excess = (network.forward.duration - slowly).clip(0)
        return _SLOW_MS_PER_DM * (cost + 2) + int(excess.sum() + 2 * excess.max(initial=0))

    def _search(self, sources: Records, targets: Records, costs: Ints, unproved: Flags) -> None:
        """Improve `costs` and `unproved` while there is time. Pairs with no known way are the hardest."""
        world = self._request.world
        cells = np.argwhere(unproved)
        cells = cells[np.argsort(costs[unproved] >= UNREACHABLE, kind="stable")]
        with world.workspace() as workspace:
            for done, (row, column) in enumerate(cells):
                left = self._searches_end - working_time()
                if left <= 0:
                    break
                stops = [Spot(*sources.item(row)), Spot(*targets.item(column))]
                deadline = working_time() + left / min(_SHARES_OF_TIME, len(cells) - done)
                journey = Journey(workspace, stops, self.constraints, self._depart, deadline)
                found = clear_cost(journey, self._metric)
                costs[row, column] = min(costs[row, column], found.cost)
                unproved[row, column] = not found.is_proved


def closures_for(request: Request, depart: int) -> Constraints:
    """All that closes a road to the request's vehicle."""
    assert request.profile is not None
    return request.world.take_closures(request.profile, depart)


def closures_from(request: Request, depart: int, metric: str) -> Closures | None:
    """None if no road is closed then or later."""
    constraints = closures_for(request, depart)
    if not (constraints.barriers.spans.rows["last"] >= depart).any():
        return None
    return Closures(request, constraints, depart, metric)
