"""`nearest`, `within` and `pairs`: distances at one moment."""

import math
from bisect import insort
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Records
from streamroute.engine.answers.choice_of_costs import pair_costs
from streamroute.engine.answers.clear_cost import Caveats, clear_cost
from streamroute.engine.answers.pair_costs import free_oracle, least_oracle
from streamroute.engine.answers.places import as_snapped, cut_off, snap_warnings
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.trips import out_of_time, with_warnings
from streamroute.engine.answers.vehicles import keep_deadline, listing, tagged_snapshot, vehicles_at
from streamroute.fleet import UNITS, FleetPositions, NearestCriteria
from streamroute.index import Role, Snapped
from streamroute.kernel import working_time
from streamroute.messages import NearestQuery, PairsQuery, Reply, WithinQuery, brief, limits
from streamroute.network import EITHER_WAY, SPOT, UNREACHABLE, Spot
from streamroute.routing import Constraints, Journey, period_for
from streamroute.weather import FOREVER

_FIRST_CANDIDATES = 16
_USUAL_TRIP_MS = 1_200_000
_UNPROVED = "time ran out for some vehicles, which may be nearer"
_MAY_BE_SHORTER = "some vehicles may have a shorter clear way than was found"


class _Candidate(NamedTuple):
    cost: int
    name: str
    spot: Spot
    target: Snapped


class _Searched(NamedTuple):
    positions: FleetPositions
    ids: list[str]
    tag_sets: tuple[Flags, int]


def _all_of(vehicles: Records) -> tuple[Flags, int]:
    """The sets of tags that qualify in a snapshot, which has only vehicles that do."""
    return np.ones(vehicles["tag_set"].max(initial=0) + 1, bool), len(vehicles)


def _reach(amount: float, metric: str) -> int:
    return min(int(amount * UNITS[metric][1] + 1e-6), UNREACHABLE - 1)


class _Destination:
    """The place that vehicles drive to. As in `route`, each takes its first choice of road if it can."""

    def __init__(self, request: Request, query: NearestQuery | WithinQuery, metric: str) -> None:
        self._request = request
        self._query = query
        self._metric = metric
        self._at_its_time: _Searched | None = None
        self._first = request.locate("to", query.to, query)
        self._second = request.connect(query.to, self._first, Role.DESTINATION)
        self.oracle = free_oracle(request, metric)

    def closest(self, most: int, reach: int = UNREACHABLE - 1) -> list[_Candidate]:
        """By the oracle's costs."""
        if self._second is self._first:
            return self._closest_to(self._first, most, reach)
        inside = self._closest_to(self._first, limits.TRACKED_VEHICLES, UNREACHABLE - 1)
        names = {one.name for one in inside}
        found = [one for one in inside if one.cost <= reach]
        found += [
            one for one in self._closest_to(self._second, most + len(inside), reach) if one.name not in names
        ]
        return sorted(found)[:most]

    def _laid_out(self) -> _Searched:
        """Laying out a whole fleet is slow, so it is done once, and outside the lock."""
        fleet = tagged_snapshot(self._request, self._query.tags)
        vehicles = vehicles_at(self._request, fleet, self._query.time)
        positions = self._request.world.fleet.distances.filed(self._request.network, vehicles)
        return _Searched(positions, fleet.ids, _all_of(vehicles))

    def _closest_to(self, target: Snapped, most: int, reach: int) -> list[_Candidate]:
        request = self._request
        if self._query.time is not None and self._at_its_time is None:
            self._at_its_time = self._laid_out()
        with request.fleet() as fleet:
            positions, ids, tag_sets = self._at_its_time or _Searched(
                fleet.positions(request.network), fleet.ids, fleet.tags.having(self._query.tags, len(fleet))
            )
            found = request.distances.closest(
                positions, target.spot, self.oracle, NearestCriteria(most + 1, reach, *tag_sets)
            )
            if len(found) > most and found[-1, 1] == found[-2, 1]:
                # Equals go by their ids, so that the answer does not depend on the order of arrival.
                equals = NearestCriteria(most + limits.REPLY_ITEMS, int(found[-1, 1]), *tag_sets)
                found = request.distances.closest(positions, target.spot, self.oracle, equals)
            names = [ids[number] for number in found[:, 0].tolist()]
            vehicles = positions.vehicles.take(found[:, 0])
        rows = sorted(zip(found[:, 1].tolist(), names, range(len(names)), strict=True))[:most]
        return [_Candidate(cost, name, Spot(*vehicles.item(row)[:3]), target) for cost, name, row in rows]

    def reply(self, found: list[_Candidate]) -> tuple[Reply, list[str]]:
        network = self._request.network
        field, scale = UNITS[self._metric]
        is_moved = not found or any(one.target is self._second for one in found)
        target = self._second if is_moved else self._first
        reply = listing("vehicles", [{"id": one.name, field: one.cost / scale} for one in found])
        reply["snapped"] = as_snapped(network, [self._query.to], np.array([target.spot], SPOT))
        warnings = snap_warnings([("to", target)])
        if not found and (why := cut_off(network, "to", self._query.to, target.spot, Role.DESTINATION)):
            warnings.append(why)
        return reply, warnings


def within(request: Request, query: WithinQuery) -> Reply:
    metric = "duration" if query.max_distance_m is None else "distance"
    reach = _reach(query.max_duration_s or query.max_distance_m or 0, metric)
    depart = request.time_ms(query.time if query.depart is None else query.depart)
    constraints = request.world.take_constraints(query, (depart, depart))
    request = request.under(constraints)
    destination = _Destination(request, query, metric)
    clear = pair_costs(request, constraints, depart, metric, query.wait)
    if clear is None:
        return with_warnings(*destination.reply(destination.closest(limits.REPLY_ITEMS + 1, reach)))
    # Obstacles only add to a cost, so no other vehicle can be within reach.
    destination.oracle = clear.least_costs(reach)
    candidates = destination.closest(limits.TRACKED_VEHICLES, reach)
    found: list[_Candidate] = []
    is_optimal = True
    for target in {one.target for one in candidates}:
        group = [one for one in candidates if one.target == target]
        sources = np.array([one.spot for one in group], SPOT)
        costs, unproved = clear.costs(sources, np.array([target.spot], SPOT), reach)
        found += [
            _Candidate(cost, *one[1:])
            for one, cost in zip(group, costs[:, 0].tolist(), strict=True)
            if cost <= reach
        ]
        is_optimal &= not unproved.any()
    reply, warnings = destination.reply(sorted(found))
    return clear.remarked(reply | {"optimal": is_optimal}, warnings, None if is_optimal else _UNPROVED)


def nearest(request: Request, query: NearestQuery) -> Reply:
    depart = request.time_ms(query.time if query.depart is None else query.depart)
    constraints = request.world.take_constraints(query, (depart, depart))
    request = request.under(constraints)
    destination = _Destination(request, query, query.metric)
    if not (constraints.times.vary and query.metric == "duration"):
        if constraints.is_empty:
            return with_warnings(*destination.reply(destination.closest(query.k)))
        return _nearest_unblocked(request, query, destination, constraints, depart)
    # The bounds of a short period are tight, and rule out the other vehicles if these arrive within it.
    for period in period_for(depart, depart + _USUAL_TRIP_MS), period_for(depart, FOREVER):
        destination.oracle = least_oracle(request, constraints, query.metric, period)
        reply = _nearest_unblocked(request, query, destination, constraints, depart)
        if all(depart + 1000 * vehicle["duration_s"] <= period[1] for vehicle in reply["vehicles"]):
            break
    return reply


def _nearest_unblocked(
    request: Request, query: NearestQuery, destination: _Destination, constraints: Constraints, depart: int
) -> Reply:
    """Route the vehicles in order of their least cost, until that alone rules the next one out."""
    best: list[_Candidate] = []
    tried: dict[str, Caveats] = {}
    least_unproved = math.inf
    most = max(_FIRST_CANDIDATES, 2 * query.k)
    is_settled = False
    with request.world.workspace() as workspace:
        while not is_settled:
            candidates = destination.closest(most)
            is_settled = len(candidates) < most
            most *= 4
            for free in (one for one in candidates if one.name not in tried):
                if len(best) >= query.k and free[:2] > best[query.k - 1][:2]:
                    is_settled = True
                    break
                if (left := request.deadline - working_time()) <= 0:
                    least_unproved = min(least_unproved, free.cost)
                    is_settled = True
                    break
                stops = [free.spot, free.target.spot]
                journey = Journey(workspace, stops, constraints, depart, working_time() + left / 4)
                found = clear_cost(journey, query.metric, query.wait)
                tried[free.name] = Caveats()
                tried[free.name].note(journey, found.steps)
                if not found.is_proved:
                    least_unproved = min(least_unproved, free.cost)
                if found.steps is not None:
                    insort(best, free._replace(cost=found.cost))
    if not best and least_unproved < math.inf:
        raise out_of_time()
    is_optimal = least_unproved >= (best[query.k - 1].cost if len(best) >= query.k else math.inf)
    best = best[: query.k]
    reply, warnings = destination.reply(best)
    if not is_optimal:
        warnings.append(_UNPROVED if query.metric == "duration" else _MAY_BE_SHORTER)
    if any(tried[one.name].least_coverage < 1 for one in best):
        warnings.append("the forecast does not cover all of every vehicle's route")
    if exposed := [one.name for one in best if tried[one.name].meets_last_known]:
        warnings.append(
            f"the route of {brief(exposed[0])} enters a place with no forecast whose last known value broke "
            'a rule; "unknown": "persist" keeps out of it'
        )
    if hurried := [one.name for one in best if tried[one.name].lacks_margin]:
        warnings.append(f"the route of {brief(hurried[0])} does not keep the margin")
    reply["optimal"] = is_optimal
    for vehicle in reply["vehicles"]:
        if query.weather:
            vehicle["forecast_coverage"] = tried[vehicle["id"]].least_coverage
        if query.margin:
            vehicle["margin_kept"] = not tried[vehicle["id"]].lacks_margin
    return with_warnings(reply, warnings)


def pairs(request: Request, query: PairsQuery) -> Reply:
    found: set[tuple[str, str]] = set()
    fleet = tagged_snapshot(request, query.tags)
    vehicles = vehicles_at(request, fleet, query.time)
    vehicles["node"] = vehicles["node"].clip(EITHER_WAY)
    wanted = NearestCriteria(
        limits.REPLY_ITEMS + 2, _reach(query.max_distance_m, "distance"), *_all_of(vehicles)
    )
    with fleet.distances.borrow() as distances:
        positions = distances.filed(fleet.network, vehicles)
        oracle = distances.oracle("distance")
        for number in np.flatnonzero(np.maximum(vehicles["node"], vehicles["road"]) >= 0).tolist():
            keep_deadline(request)
            near = distances.closest(positions, Spot(*vehicles.item(number)[:3]), oracle, wanted)
            name = fleet.ids[number]
            found.update(
                (min(name, fleet.ids[i]), max(name, fleet.ids[i])) for i in near[:, 0].tolist() if i != number
            )
            if len(found) > limits.REPLY_ITEMS:
                break
    return listing("pairs", sorted(found))
