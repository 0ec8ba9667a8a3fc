"""Costs from many spots to many that keep off closed roads at the time of passage.

1. Without the links that are closed at some time before the trips end, every route is clear.
2. Without only those that are closed throughout, every cost is a lower bound.
3. Where the two differ, each pair gets the search that `route` makes. A pair for which no time is left
   keeps the cost of step 1, which is safe and may be too high.
"""

import math
from functools import cached_property, lru_cache
from itertools import count, product

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.engine.answers.pair_costs import PairCosts, costs_without
from streamroute.fleet import Closed
from streamroute.network import UNREACHABLE, Spot
from streamroute.routing import NO_MARGIN, Journey, shortest_route, unhindered_route

_LONGEST_DRIVE_MS = UNREACHABLE
_FEW_PAIRS = 32
_SLOW_MS_PER_DM = 36


class Closures(PairCosts):
    """For obstacles that are all spans, at the map's own speeds."""

    @cached_property
    def _begins(self) -> Ints:
        return self._spans.rows["first"].clip(self._depart) - self._depart

    @cached_property
    def _ends(self) -> Ints:
        return self._spans.rows["last"] - self._depart

    @property
    def _slowest(self) -> float:
        return 1 + (self.constraints.margin or NO_MARGIN).late

    def change_within(self, duration: int) -> bool:
        return bool((self._at_some_time(duration) != self._throughout(duration)).any())

    def costs(
        self, sources: Records, targets: Records, limit: int | Ints = UNREACHABLE - 1
    ) -> tuple[Ints, Flags]:
        if len(sources) * len(targets) <= _FEW_PAIRS and self._are_unhindered(sources, targets):
            free = costs_without(self._request, self._without(Closed()), Closed(), sources, targets)
            return free, np.zeros(free.shape, bool)
        costs, least = self._bounds(sources, targets, limit)
        unproved = (least < costs) & (least <= limit)
        if unproved.any():
            self._search(sources, targets, costs, unproved)
        return costs, unproved

    def _at_some_time(self, duration: int) -> Flags:
        return (self._begins <= math.ceil(self._slowest * duration)) & (self._ends >= 0)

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
                if steps is None or not journey.is_clear(steps, self.constraints.margin or NO_MARGIN):
                    return False
        return True

    def _bounds(self, sources: Records, targets: Records, limit: int | Ints) -> tuple[Ints, Ints]:
        """From above and from below."""

        @lru_cache(2)
        def without(counts: bytes) -> Ints:
            closed = Closed(self._spans, np.frombuffer(counts, bool).copy())
            return costs_without(self._request, self._without(closed), closed, sources, targets)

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
