"""Stops that may be passed in one direction only: for a heading, a side of the road, or to go straight on."""

import math
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Records
from streamroute.engine.answers.request import Request
from streamroute.errors import InputError
from streamroute.index import Snapped, Snapper, coordinates
from streamroute.messages import Place, Query, Stop
from streamroute.network import EITHER_WAY, Spot
from streamroute.routing import Journey, Verdict, arrival, plan_or_turn_round

Directions = tuple[int, ...]
"""Those in which a stop may be passed: 0 is along its road, and 1 against it."""
BOTH: Directions = (0, 1)

_CANDIDATES = (16, 256, 4_096, 65_536)
_ON_THE_LINE_M = 0.05
_INSIDE = 1e-6  # a road's very end is a node, which has no direction


class Approach(NamedTuple):
    snapped: Snapped
    directions: Directions = BOTH


def is_directed(place: Place) -> bool:
    return isinstance(place, Stop) and place.is_directed


def locate_stop(request: Request, field: str, place: Place, query: Query) -> Approach:
    if not (isinstance(place, Stop) and place.is_directed):
        return Approach(request.locate(field, place, query))
    # A side alone must not move an address to another road.
    only = None if place.heading_deg is not None else request.locate(field, place, query).road
    for approach in nearest_approaches(request, place, query.max_snap_m, 1, only):
        return approach
    raise InputError(f"{field}: no road within {query.max_snap_m:,.0f} m runs that way", "off_map")


def nearest_approaches(
    request: Request, stop: Stop, radius_m: float, count: int, only_road: int | None = None
) -> list[Approach]:
    """The nearest roads that can be driven as the stop asks, the nearest first."""
    network = request.network
    x, y = coordinates(network, stop)
    found: list[Approach] = []
    for wanted in _CANDIDATES:
        with request.world.lock:
            candidates = network.shared(Snapper).candidates(x, y, radius_m, wanted)
        found = []
        for candidate in candidates if only_road is None else candidates[candidates["road"] == only_road]:
            if directions := _directions(request, stop, candidate):
                road, fraction, distance_m = candidate.item()[:3]
                spot = Spot(EITHER_WAY, road, min(max(fraction, _INSIDE), 1 - _INSIDE))
                found.append(Approach(Snapped(spot, distance_m, road), directions))
            if len(found) == count:
                return found
        if len(candidates) < wanted:
            break
    return found


def _directions(request: Request, stop: Stop, candidate: Records) -> Directions:
    network = request.network
    road, _, distance_m, east, north, to_east, to_north = candidate.item()
    ways = [way for way in BOTH if network.roads.link_duration[2 * road + way] >= 0]
    # Either kerb of a one-way street can be reached without crossing oncoming traffic.
    if stop.side and len(ways) == 2 and distance_m > _ON_THE_LINE_M:
        lies_on_the_right = east * to_north - north * to_east > 0
        wants_it_on_the_right = (stop.side == "curb") != network.drives_on_left
        ways = [int(lies_on_the_right != wants_it_on_the_right)]
    if stop.heading_deg is not None:
        off = math.degrees(math.atan2(east, north)) - stop.heading_deg
        ways = [way for way in ways if abs((off + 180 * way + 180) % 360 - 180) <= stop.heading_within_deg]
    banned = request.banned
    return tuple(way for way in ways if banned is None or not banned[network.roads.kind[road], way])


class DirectedJourney(Journey):
    """Its trip lacks the hops that would reach or leave a stop the wrong way."""

    def keep_to(self, directions: list[Directions]) -> "DirectedJourney":
        self._directions = directions
        if all(ways == BOTH for ways in directions):
            return self
        trip = self.trip
        hops = trip.hops[: trip.first_hop[-1]]
        is_allowed = np.array([[way in ways for way in BOTH] for ways in directions])
        is_kept = np.ones(len(hops), bool)
        for end in "tail", "head":
            stop, vertex = np.divmod(hops[end], trip.width)
            is_kept &= (vertex > 0) | (hops["link"] < 0) | is_allowed[stop, hops["link"] & 1]
        hops[: np.count_nonzero(is_kept)] = hops[is_kept]
        trip.first_hop[:] = np.append(0, np.cumsum(is_kept))[trip.first_hop]
        return self

    def turn_round(self) -> bool:
        if has_turned := super().turn_round():
            self.keep_to(self._directions)
        return has_turned


def straight_through(journey: Journey, directions: list[Directions], may_wait: bool) -> list[Directions]:
    """One direction for each via within a road, by the earliest arrival at each in turn."""
    stops = journey.stops
    reached = [(journey.depart, directions[:1])]
    for index in range(1, len(stops)):
        is_via = index < len(stops) - 1 and stops[index].road >= 0
        options: list[Directions] = [(way,) for way in directions[index]] if is_via else [directions[index]]
        onward = []
        for ways in options:
            arrivals = []
            for time, chosen in reached:
                ends = stops[index - 1 : index + 1]
                leg = DirectedJourney(journey.workspace, ends, journey.constraints, time, journey.deadline)
                found = plan_or_turn_round(leg.keep_to([chosen[-1], ways]), may_wait, keeps_margin=False)
                if found.verdict is Verdict.UNDECIDED:
                    raise InputError("time ran out while choosing the way through each via", "timeout")
                if found.steps is not None:
                    arrivals.append((arrival(found.steps), [*chosen, ways]))
            onward += sorted(arrivals)[:1]
        # With no way on, any choice will do: the search of the whole trip then tells why.
        reached = onward or [(reached[0][0], [*reached[0][1], ways]) for ways in options]
    return min(reached)[1]
