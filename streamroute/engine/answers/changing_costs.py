"""Costs from many spots to many, under weather or speeds that change.

A few pairs each get the search that `route` makes. More than that, and any for which no time is left,
take the conditions at the departure as lasting, and the reply says so.
"""

from dataclasses import replace

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.engine.answers.pair_costs import PairCosts, costs_without
from streamroute.engine.answers.trips import with_warnings
from streamroute.fleet import Closed
from streamroute.messages import Reply, format_time
from streamroute.network import UNREACHABLE
from streamroute.routing import blocked_times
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
        return with_warnings(
            reply | {"conditions_at": moment}, [*warnings, warning, *self._caveats.warnings()]
        )

    def _at_departure(self, sources: Records, targets: Records) -> Ints:
        constraints = self.constraints
        network = self._request.network
        rows = self._spans.rows
        barriers = [Barrier(rows[(rows["first"] <= self._depart) & (self._depart <= rows["last"])], {})]
        if constraints.weather.rules:
            stormy = self._stormy_roads(avoids_unknown=constraints.avoids_unknown)
            barriers.append(closed_links(np.concatenate([2 * stormy, 2 * stormy + 1])))
            self._caveats.has_gaps |= len(self._stormy_roads(avoids_unknown=True)) > len(stormy)
        spans = join(network, barriers).spans
        link_times = None
        if constraints.times.vary and self._metric == "duration":
            link_times = constraints.times.least(self._depart, self._depart)[0]
        closed = Closed(spans, np.ones(len(spans.rows), bool))
        return costs_without(self._request, self._without(closed, link_times), closed, sources, targets)

    def _stormy_roads(self, *, avoids_unknown: bool) -> Ints:
        banned = np.zeros_like(self.constraints.banned)
        weather = replace(self.constraints, banned=banned, barriers=Barriers(), avoids_unknown=avoids_unknown)
        roads = np.arange(self._request.network.road_count)
        found = np.empty((len(roads), 3), np.int64)
        with self._request.world.workspace() as workspace:
            moment = self._depart, self._depart
            count = blocked_times(weather.obstacles(workspace), roads, moment, len(roads), found)
        return found[:count, 0]
