"""Costs from many spots to many, under weather or speeds that change.

A few pairs each get the search that `route` makes. More than that, and any for which no time is left,
take the conditions at the departure as lasting, and the reply says so.
"""

from dataclasses import replace

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.engine.answers.pair_costs import PairCosts, costs_without
from streamroute.engine.answers.request import Request
from streamroute.fleet import Closed
from streamroute.messages import Reply, format_time
from streamroute.network import UNREACHABLE
from streamroute.routing import Constraints, blocked_times
from streamroute.zones import Barrier, Barriers, closed_links, join

_MOST_SEARCHES = 1_000


class ChangingCosts(PairCosts):
    batch = 8
    _has_frozen = False

    def change_within(self, duration: int) -> bool:
        return self.constraints.is_timed

    def costs(
        self, sources: Records, targets: Records, limit: int | Ints = UNREACHABLE - 1
    ) -> tuple[Ints, Flags]:
        costs = np.full((len(sources), len(targets)), UNREACHABLE, np.int32)
        unproved = np.zeros(costs.shape, bool)
        pending = ~unproved
        if np.min(limit) < UNREACHABLE - 1:
            least = self.least_costs(int(np.max(limit)))
            pending = costs_without(self._request, least, Closed(), sources, targets) <= limit
        if np.count_nonzero(pending) <= _MOST_SEARCHES:
            unproved = pending.copy()
            pending &= ~self._search(sources, targets, costs, unproved)
        if pending.any():
            self._has_frozen = True
            unproved |= pending
            np.copyto(costs, self._at_departure(sources, targets), where=pending)
        return costs, unproved

    def remarked(self, reply: Reply, warnings: list[str], doubt: str | None) -> Reply:
        if not self._has_frozen:
            return super().remarked(reply, warnings, doubt)
        moment = format_time(self._depart)
        warning = (
            f"these are too many trips to follow each through time, so the conditions at {moment} were used "
            "throughout: a storm, a closure or a speed that begins or ends later is not heeded"
        )
        return super().remarked(reply | {"conditions_at": moment}, warnings, warning)

    def _at_departure(self, sources: Records, targets: Records) -> Ints:
        constraints = self.constraints
        network = self._request.network
        rows = self._spans.rows
        barriers = [Barrier(rows[(rows["first"] <= self._depart) & (self._depart <= rows["last"])], {})]
        if constraints.weather.rules:
            moment = self._depart, self._depart
            wary = replace(constraints, avoids_unknown=True)
            in_doubt = stormy_roads(self._request, wary, np.arange(network.road_count), moment)
            stormy = stormy_roads(self._request, constraints, in_doubt, moment)
            barriers.append(closed_links(np.concatenate([2 * stormy, 2 * stormy + 1])))
            if len(in_doubt) > len(stormy):
                self._caveats.least_coverage = 0
        spans = join(network, barriers).spans
        link_times = None
        if constraints.times.vary and self._metric == "duration":
            link_times = constraints.times.least(self._depart, self._depart)[0]
        closed = Closed(spans, np.ones(len(spans.rows), bool))
        return costs_without(self._request, self._without(closed, link_times), closed, sources, targets)


def stormy_roads(request: Request, constraints: Constraints, roads: Ints, period: tuple[int, int]) -> Ints:
    """Those of these sorted roads of which the weather bars some part, at some time in the period."""
    weather = replace(constraints, banned=np.zeros_like(constraints.banned), barriers=Barriers())
    is_stormy = np.zeros(request.network.road_count, bool)
    found = np.empty((len(roads), 3), np.int64)
    with request.world.workspace() as workspace:
        obstacles = weather.obstacles(workspace)
        # A road has a row for each time that it is barred, so one call may not get through them all.
        while count := blocked_times(obstacles, roads, period, len(roads), found):
            is_stormy[found[:count, 0]] = True
            roads = roads[roads > found[count - 1, 0]] if count == len(found) else roads[:0]
    return np.flatnonzero(is_stormy)
