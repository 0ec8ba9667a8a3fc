"""Costs from many spots to many, for trips that all set off at one time and meet no obstacle."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.engine.answers.clear_cost import Caveats, clear_cost
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.trips import with_warnings
from streamroute.engine.answers.vehicles import keep_deadline
from streamroute.fleet import Closed, DistanceOracle, cost_matrix
from streamroute.kernel import working_time
from streamroute.messages import Reply
from streamroute.network import UNREACHABLE, Spot
from streamroute.routing import Constraints, Journey, MetricCache, period_for
from streamroute.zones import Barrier, closed_links, join

_SHARES_OF_TIME = 4


def free_oracle(request: Request, metric: str) -> DistanceOracle:
    """By the map's own times or lengths."""
    with request.fleet():
        return request.distances.oracle(metric)


def least_oracle(
    request: Request, constraints: Constraints, metric: str, period: tuple[int, int]
) -> DistanceOracle:
    """No trip within the period costs less."""
    oracle = free_oracle(request, metric)
    if metric != "duration" or not constraints.times.vary:
        return oracle
    return request.distances.lowered(oracle, constraints, period)


def costs_without(
    request: Request, oracle: DistanceOracle, closed: Closed, sources: Records, targets: Records
) -> Ints:
    return cost_matrix(oracle, closed, sources, targets, partial(keep_deadline, request))


class PairCosts(ABC):
    batch = UNREACHABLE
    """How many pairs to ask for at once, if the first few may settle the question."""

    def __init__(
        self, request: Request, constraints: Constraints, depart: int, metric: str, may_wait: bool
    ) -> None:
        self.constraints = constraints
        self._may_wait = may_wait
        self._request = request
        self._depart = depart
        self._metric = metric
        self._spans = constraints.barriers.spans
        if constraints.banned.any():
            # A matrix knows of no bans.
            banned = closed_links(np.flatnonzero(constraints.banned[request.network.roads.kind]))
            self._spans = join(request.network, [Barrier(self._spans.rows, {}), banned]).spans
        self._caveats = Caveats()
        # The other half of the time is for what the query has still to do.
        self._searches_end = (working_time() + request.deadline) / 2

    @abstractmethod
    def costs(
        self, sources: Records, targets: Records, limit: int | Ints = UNREACHABLE - 1
    ) -> tuple[Ints, Flags]:
        """Each pair's cost by a clear route, and where that is not proved the least.

        A cost above `limit`, which may be given for each target, says only that it is above.
        """

    @abstractmethod
    def change_within(self, duration: int) -> bool:
        """Whether an obstacle may begin or end during a trip that long."""

    def remarked(self, reply: Reply, warnings: list[str], doubt: str | None) -> Reply:
        """With what must be said of the costs. `doubt` is the warning for those that are not proved."""
        return with_warnings(reply, [*warnings, *filter(None, [doubt]), *self._caveats.warnings()])

    def least_costs(self, longest_ms: int) -> DistanceOracle:
        period = period_for(self._depart, self._depart + longest_ms + 1)
        return least_oracle(self._request, self.constraints, self._metric, period)

    def _without(self, closed: Closed, link_times: Ints | None = None) -> DistanceOracle:
        oracle = free_oracle(self._request, self._metric)
        if link_times is None and not closed.counts.any():
            return oracle
        metrics = self._request.network.shared(MetricCache)
        metric = metrics.without(self._metric, closed.spans.rows[closed.counts], link_times)
        link_weight = oracle.link_weight if link_times is None else link_times
        return oracle._replace(labels=oracle.labels._replace(metric=metric), link_weight=link_weight)

    def _search(self, sources: Records, targets: Records, costs: Ints, unproved: Flags) -> Flags:
        """Improve `costs` and `unproved` while there is time, and return which pairs were searched."""
        cells = np.argwhere(unproved)
        # Pairs with no known way are the hardest.
        cells = cells[np.argsort(costs[unproved] >= UNREACHABLE, kind="stable")]
        is_searched = np.zeros(costs.shape, bool)
        with self._request.world.workspace() as workspace:
            for done, (row, column) in enumerate(cells):
                left = self._searches_end - working_time()
                if left <= 0:
                    break
                stops = [Spot(*sources.item(row)), Spot(*targets.item(column))]
                deadline = working_time() + left / min(_SHARES_OF_TIME, len(cells) - done)
                journey = Journey(workspace, stops, self.constraints, self._depart, deadline)
                found = clear_cost(journey, self._metric, self._may_wait)
                self._caveats.note(journey, found.steps)
                costs[row, column] = min(costs[row, column], found.cost)
                unproved[row, column] = not found.is_proved
                is_searched[row, column] = True
        return is_searched
