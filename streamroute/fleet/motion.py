"""Where vehicles are over time, as *pieces* of steady motion along one road, or of standing.

Between two sightings a vehicle takes the fastest way at an even pace; if there is none that it
could have driven, it stands at the first. After the last it follows its plan, and then stands.

By *true places*, a vehicle that was seen plainly off the road is not on it. It stands where it was
seen, in a piece that has neither a node nor a road.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.fleet.distances import is_on_map
from streamroute.fleet.legs import LegRouter, route_leg
from streamroute.fleet.matching import OFF_MAP_M, metres_to
from streamroute.fleet.plans import Plans, begins
from streamroute.fleet.records import NEVER, VehicleTable
from streamroute.kernel import helper, inline, kernel
from streamroute.network import Shapes, on_link, point_at

PIECE = np.dtype(
    [("node", "i4"), ("road", "i4"), ("fraction", "f8"), ("last_fraction", "f8")]
    + [("begins", "f8"), ("ends", "f8"), ("vehicle", "i8")]
)
"""Starts like the spot where it begins. Its times are milliseconds after the start of the period."""
BY_ROAD = -1
"""In place of the present time, which only true places need."""
_TOP_SPEED_DM_PER_MS = 1.0
_ARRIVED = 1.5  # a destination is reached within this many times the distance to the road
_Where = tuple[int, int, float, float]
"""The node, the road, and the first and last fractions of a piece."""


class Interval(NamedTuple):
    start: int
    end: int


@inline
def _add(pieces: Records, count: int, period: Interval, where: _Where, first: float, last: float) -> int:
    """Append what lies within the period. Past the array's end it only counts."""
    begins_at = max(first, 0.0)
    ends_at = min(last, period.end - period.start)
    if begins_at > ends_at:
        return count
    if count < len(pieces):
        piece = pieces[count]
        node, road, start, end = where
        pace = (end - start) / (last - first) if last > first else 0.0
        piece["node"], piece["road"] = node, road
        piece["begins"], piece["ends"] = begins_at, ends_at
        piece["fraction"] = start + pace * (begins_at - first)
        piece["last_fraction"] = end - pace * (last - ends_at) if end != start else end
    return count + 1


@inline
def _stand(pieces: Records, count: int, period: Interval, spot: Records, first: float, last: float) -> int:
    where = max(spot["node"], -1), spot["road"], spot["fraction"], spot["fraction"]
    return _add(pieces, count, period, where, first, last) if is_on_map(spot) else count


@inline
def _stand_off_road(pieces: Records, count: int, period: Interval, first: float, last: float) -> int:
    return _add(pieces, count, period, (-1, -1, 0.0, 0.0), first, last)


@inline
def _kept_off_road(shapes: Shapes, before: Records, after: Records) -> bool:
    """Whether two sightings are both off the road, and too close for the road to have been the way."""
    if not (before["off_road_m"] > 0 and after["off_road_m"] > 0):
        return False
    by_road_m = before["off_road_m"] + after["off_road_m"]
    return metres_to(shapes, before, after["x"], after["y"]) <= max(by_road_m, OFF_MAP_M)


@inline
def _on(part: Records) -> _Where:
    return -1, part["link"] >> 1, on_link(part["link"], part["start"]), on_link(part["link"], part["end"])


@helper
def _between(
    router: LegRouter,
    before: Records,
    after: Records,
    period: Interval,
    by_road: bool,
    pieces: Records,
    count: int,
) -> int:
    first = float(before["time"] - period.start)
    last = float(after["time"] - period.start)
    steps = -1
    until = last - 1
    is_off_road = not by_road and before["off_road_m"] > 0
    if is_off_road:
        if _kept_off_road(router.shapes, before, after):
            return _stand_off_road(pieces, count, period, first, until)
        count = _stand_off_road(pieces, count, period, first, first)
        first += 1
    if not by_road and after["off_road_m"] > 0:
        last -= 1
    if is_on_map(before) and is_on_map(after):
        if before["road"] == after["road"] and before["road"] >= 0:
            where = -1, before["road"], before["fraction"], after["fraction"]
            return _add(pieces, count, period, where, first, last)
        for index, seen in enumerate((before, after)):
            stop = router.trip.stops[index]
            stop["node"], stop["road"], stop["fraction"] = seen["node"], seen["road"], seen["fraction"]
        steps = route_leg(router)
    duration = 0
    length = 0.0
    for step in router.steps[: max(steps, 0)]:
        if step["link"] >= 0:
            duration += step["duration"]
            length += router.roads.length[step["link"] >> 1] * (step["end"] - step["start"])
    if not duration or length > _TOP_SPEED_DM_PER_MS * (last - first):
        if is_off_road:
            return _stand_off_road(pieces, count, period, first, until)
        return _stand(pieces, count, period, before, first, until)
    for step in router.steps[:steps]:
        if step["link"] >= 0:
            enters = first + step["enter"] / duration * (last - first)
            leaves = first + (step["enter"] + step["duration"]) / duration * (last - first)
            count = _add(pieces, count, period, _on(step), enters, leaves)
    return count


@helper
def _onward(
    router: LegRouter,
    plans: Plans,
    number: int,
    vehicle: Records,
    period: Interval,
    pieces: Records,
    count: int,
) -> int:
    """From the last sighting on."""
    plan = plans.rows[number]
    since = float(vehicle["time"] - period.start)
    anchor = plan["anchor"] - period.start
    if not plan["end"]:
        return _stand(pieces, count, period, vehicle, since, np.inf)
    for index in range(plan["next"], plan["end"]):
        stretch = plans.pool[index]
        _, road, start, end = _on(stretch)
        first = float(anchor + begins(plans, plan, index))
        if first > period.end - period.start:
            break
        if index == plan["next"] and first < since:
            first = since
            start = vehicle["fraction"] if vehicle["road"] >= 0 else end
        count = _add(pieces, count, period, (-1, road, start, end), first, float(anchor + stretch["ends"]))
        if index == plan["end"] - 1:
            node = -1 if 0 < end < 1 else router.roads.link_tail[2 * road + int(end)]
            where = node, road if node < 0 else -1, end, end
            count = _add(pieces, count, period, where, float(anchor + stretch["ends"]), np.inf)
    return count


@helper
def _off_road_until(shapes: Shapes, table: VehicleTable, plans: Plans, number: int, now: int) -> int:
    """The last moment at which a vehicle that was last seen off the road is taken to be there."""
    vehicle = table.vehicles[number]
    plan = plans.rows[number]
    if not plan["end"]:
        return NEVER
    last = plans.pool[plan["end"] - 1]
    x, y = point_at(shapes, last["link"] >> 1, on_link(last["link"], last["end"]))
    is_last_leg = last["leg"] == plans.pool[plan["next"]]["leg"]
    if is_last_leg and metres_to(shapes, vehicle, x, y) <= _ARRIVED * vehicle["off_road_m"]:
        return NEVER
    # One that waits in a yard with its next trip planned would otherwise leave anew after each fix.
    count = vehicle["sightings"]
    if count > 1 and _kept_off_road(shapes, table.history[number, count - 2], vehicle):
        return max(now, vehicle["time"])
    return vehicle["time"]


@kernel
def lay_out(
    router: LegRouter,
    table: VehicleTable,
    plans: Plans,
    numbers: Ints,
    period: Interval,
    now: int,
    pieces: Records,
) -> int:
    """Write each vehicle's pieces in order of time. Return how many there are, even if they do not fit."""
    count = 0
    by_road = now == BY_ROAD
    for number in numbers:
        first_piece = count
        vehicle = table.vehicles[number]
        history = table.history[number]
        for i in range(1, vehicle["sightings"]):
            if history[i]["time"] > period.start and history[i - 1]["time"] <= period.end:
                count = _between(router, history[i - 1], history[i], period, by_road, pieces, count)
        start = period.start
        if not by_road and vehicle["off_road_m"] > 0:
            until = _off_road_until(router.shapes, table, plans, number, now)
            count = _stand_off_road(
                pieces, count, period, float(vehicle["time"] - start), float(until - start)
            )
            start = max(start, until + 1)
        if start <= period.end:
            first_onward = count
            count = _onward(router, plans, number, vehicle, Interval(start, period.end), pieces, count)
            for piece in pieces[first_onward:count]:
                piece["begins"] += start - period.start
                piece["ends"] += start - period.start
        for piece in pieces[first_piece:count]:
            piece["vehicle"] = number
    return count
