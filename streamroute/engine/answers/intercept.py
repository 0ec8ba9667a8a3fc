"""`intercept`: where a chaser can first meet a vehicle."""

import math

import numpy as np

from streamroute.arrays import Flags, Floats, Records
from streamroute.engine.answers.closures import Closures, closures_for, closures_from
from streamroute.engine.answers.description import describe, route_warnings
from streamroute.engine.answers.places import as_snapped, cut_off, snap_warnings
from streamroute.engine.answers.reasons import no_road, no_route
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.trips import out_of_time, with_warnings
from streamroute.engine.answers.vehicles import motion_of, spot_in
from streamroute.errors import InputError
from streamroute.fleet import PIECE, Interval, first_meetings, spot_of
from streamroute.index import Network, Role, Snapped
from streamroute.messages import InterceptQuery, Place, Reply, format_time
from streamroute.network import SPOT, UNREACHABLE, Spot
from streamroute.routing import Journey, Verdict, arrival, first_blocked, plan, unhindered_route

_ROUNDING_MS = 2
"""A route's first and last steps are each rounded to the millisecond."""
_PROBES = 64
_NO_ROAD = "no road leads to where the target is or will be"


def intercept(request: Request, query: InterceptQuery) -> Reply:
    request = request.for_vehicle(query)
    network = request.network
    chaser, depart = _setting_off(request, query)
    with request.fleet() as fleet:
        target = motion_of(fleet, "target", query.target, Interval(depart, depart + 2 * UNREACHABLE))
    time = _on_free_roads(request, chaser.spot, target)
    if time == math.inf:
        chaser = request.connect(query.chaser, chaser, Role.ORIGIN)
        time = _on_free_roads(request, chaser.spot, target)
    places = {"chaser": query.chaser, "target": Place(vehicle=query.target)}
    warnings = snap_warnings([("chaser", chaser)])
    if time == math.inf:
        last = spot_in(network, target, target["begins"][-1])
        ends = [
            cut_off(network, "chaser", query.chaser, chaser.spot, Role.ORIGIN),
            cut_off(network, "target", places["target"], last, Role.DESTINATION),
        ]
        return with_warnings(no_road(_NO_ROAD, ends), warnings)

    closures = closures_from(request, depart, "duration")
    constraints = closures.constraints if closures else closures_for(request, depart)
    with request.world.workspace() as workspace:
        stops = [chaser.spot, spot_in(network, target, time)]
        journey = Journey(workspace, stops, constraints, depart, request.deadline)
        steps = unhindered_route(journey)
        if steps is None:
            raise InputError("the meeting place lies where the chaser's route cannot end", "internal")
        if closures and first_blocked(journey.obstacles, steps) >= 0:
            time = _round_closures(network, closures, chaser.spot, target, time)
            # Failing all else, the chaser drives to where the target stays.
            stops = [chaser.spot, spot_in(network, target, min(time, target["ends"][-1]))]
            journey = Journey(workspace, stops, constraints, depart, request.deadline)
            found = plan(journey)
            if found.verdict is Verdict.NO_ROUTE:
                return with_warnings(no_route(journey, found, places), warnings)
            steps = found.steps
            if time == math.inf and steps is not None:
                time = max(target["begins"][-1], arrival(steps) - depart)
            if steps is None or arrival(steps) > depart + time + _ROUNDING_MS:
                raise out_of_time()
            if time > target["ends"][-1]:
                return with_warnings(no_road(_NO_ROAD, ["it leaves the map before it can be met"]), warnings)
            if found.drives_about:
                warnings.append("the route drives on where it could wait for a closure to end")
            if closures.change_within(math.ceil(time)):
                warnings.append("closures begin or end on the way, so an earlier meeting may be possible")
        route = describe(journey, steps, query)
        route["snapped"] = as_snapped(network, places.values(), journey.trip.stops)
    reply = {
        "status": "ok",
        "time": format_time(depart + round(time)),
        "place": network.place(stops[1]),
        "routes": [route],
    }
    return with_warnings(reply, warnings + route_warnings([route]))


def _setting_off(request: Request, query: InterceptQuery) -> tuple[Snapped, int]:
    """Where and when the chaser does."""
    depart = request.time_ms(query.depart)
    name = query.chaser.vehicle
    if name is None:
        return request.locate("chaser", query.chaser, query), depart
    with request.fleet() as fleet:
        if query.depart is None:
            depart = max(depart, int(fleet.vehicles[fleet.number(name)]["time"]))
        pieces = motion_of(fleet, "chaser", name, Interval(depart, depart))
        last_known = spot_of(fleet.vehicles[fleet.number(name)])
    spot = spot_in(request.network, pieces, 0)
    # Where it has not left its last fix, it keeps its heading.
    if (
        last_known
        and spot.road == last_known.road >= 0
        and math.isclose(spot.fraction, last_known.fraction, abs_tol=1e-8)
    ):
        spot = last_known
    return Snapped(spot), depart


def _on_free_roads(request: Request, start: Spot, target: Records) -> float:
    """How long after the departure they can first meet; infinite if never."""
    chaser = np.array([(*start, start.fraction, 0, 2 * UNREACHABLE, -1)], PIECE)
    times = np.empty(len(target))
    with request.fleet():
        first_meetings(request.distances.oracle("duration"), chaser, target, 0.0, 1.0, times)
    return float(times.min())


def _round_closures(
    network: Network, closures: Closures, start: Spot, target: Records, earliest: float
) -> float:
    """The first meeting by a clear route before the target comes to rest; infinite if there is none.

    Between two turning points, the chaser's lateness is the least of a few linear functions of time. So
    if it is late at both it is late throughout, and otherwise it is in time from one moment on.
    """
    source = np.array([start], SPOT)
    times = _turning_points(closures, start, target, earliest)
    best = math.inf
    while len(times := times[_is_on_map(target, times)]):
        spots = np.array([spot_in(network, target, time) for time in times], SPOT)
        limit = np.minimum(times, UNREACHABLE - 1).astype(np.int64)
        in_time = closures.costs(source, spots, limit)[0][0] <= limit
        if not in_time.any():
            break
        first = int(in_time.argmax())
        best = float(times[first])
        if first == 0 or best - times[first - 1] <= 1:
            break
        times = np.unique(np.linspace(times[first - 1], best, _PROBES).round())
    return best


def _is_on_map(target: Records, times: Floats) -> Flags:
    piece = np.searchsorted(target["begins"], times, "right") - 1
    is_on_map: Flags = (piece >= 0) & (times <= target["ends"][piece])
    return is_on_map


def _turning_points(closures: Closures, start: Spot, target: Records, earliest: float) -> Floats:
    """The milliseconds round each passage of a node, of the chaser's spot, or of a closure's end."""
    spans = closures.constraints.barriers.spans
    times = [earliest, *target["begins"], *target["ends"][target["ends"] < UNREACHABLE]]
    moving = target[(target["road"] >= 0) & (target["fraction"] != target["last_fraction"])]
    for piece in moving:
        fractions = [start.fraction] if start.road == piece["road"] else []
        index = spans.latest[piece["road"]]
        while index:
            span = spans.rows[index - 1]
            fractions += [span["start"], span["end"]]
            index = span["previous"]
        shares = (np.array(fractions) - piece["fraction"]) / (piece["last_fraction"] - piece["fraction"])
        shares = shares[(shares >= 0) & (shares <= 1)]
        times.extend(piece["begins"] + shares * (piece["ends"] - piece["begins"]))
    around = np.unique(np.add.outer(np.round(times), [-1, 0, 1]))
    points: Floats = around[around >= math.floor(earliest)]
    return points
