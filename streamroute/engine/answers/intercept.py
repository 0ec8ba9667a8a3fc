"""`intercept`: where a chaser can first meet a vehicle."""

import math

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records
from streamroute.engine.answers.choice_of_costs import pair_costs
from streamroute.engine.answers.description import describe, route_warnings
from streamroute.engine.answers.pair_costs import PairCosts, least_oracle
from streamroute.engine.answers.places import as_snapped, cut_off, snap_warnings
from streamroute.engine.answers.reasons import no_road, no_route
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.trips import out_of_time, with_warnings
from streamroute.engine.answers.vehicles import keep_deadline, motion_of, snapshot_of, spot_in
from streamroute.errors import InputError
from streamroute.fleet import PIECE, DistanceOracle, Interval, first_meetings, spot_of
from streamroute.index import Network, Role, Snapped
from streamroute.messages import InterceptQuery, Place, Reply, format_time
from streamroute.network import SPOT, UNREACHABLE, Spot
from streamroute.routing import NO_MARGIN, Journey, Verdict, arrival, period_for, plan, unhindered_route
from streamroute.weather import FOREVER

_ROUNDING_MS = 2
"""A route's first and last steps are each rounded to the millisecond."""
_PROBES = 64
_PIECES_AT_ONCE = 1_024
_NO_ROAD = "no road leads to where the target is or will be"


def intercept(request: Request, query: InterceptQuery) -> Reply:
    depart = _departure(request, query)
    constraints = request.world.take_constraints(query, (depart, depart))
    request = request.under(constraints)
    network = request.network
    chaser = _setting_off(request, query, depart)
    least = least_oracle(request, constraints, "duration", period_for(depart, FOREVER))
    period = Interval(depart, depart + 2 * UNREACHABLE)
    target = motion_of(snapshot_of(request, "target", query.target), "target", period)
    time = _on_free_roads(request, least, chaser.spot, target)
    if time == math.inf:
        chaser = request.connect(query.chaser, chaser, Role.ORIGIN)
        time = _on_free_roads(request, least, chaser.spot, target)
    places = {"chaser": query.chaser, "target": Place(vehicle=query.target)}
    warnings = snap_warnings([("chaser", chaser)])
    if time == math.inf:
        last = spot_in(network, target, target["begins"][-1])
        ends = [
            cut_off(network, "chaser", query.chaser, chaser.spot, Role.ORIGIN),
            cut_off(network, "target", places["target"], last, Role.DESTINATION),
        ]
        return with_warnings(no_road(_NO_ROAD, ends), warnings)

    clear = pair_costs(request, constraints, depart, "duration", query.wait)
    with request.world.workspace() as workspace:
        stops = [chaser.spot, spot_in(network, target, time)]
        journey = Journey(workspace, stops, constraints, depart, request.deadline)
        steps = unhindered_route(journey)
        if steps is None:
            raise InputError("the meeting place lies where the chaser's route cannot end", "internal")
        if clear and (constraints.times.vary or not journey.is_clear(steps, constraints.margin or NO_MARGIN)):
            time, is_proved = _by_a_clear_route(network, clear, chaser.spot, target, time)
            # Failing all else, the chaser drives to where the target stays.
            stops = [chaser.spot, spot_in(network, target, min(time, target["ends"][-1]))]
            journey = Journey(workspace, stops, constraints, depart, request.deadline)
            found = plan(journey, query.wait)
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
                warnings.append("the route drives on where it could wait for an obstacle to pass")
            if clear.change_within(math.ceil(time)):
                warnings.append("obstacles begin or end on the way, so an earlier meeting may be possible")
            elif not is_proved:
                warnings.append("time ran out for some places, so an earlier meeting may be possible")
        route = describe(journey, steps, query)
        route["snapped"] = as_snapped(network, places.values(), journey.trip.stops)
    reply = {
        "status": "ok",
        "time": format_time(depart + round(time)),
        "place": network.place(stops[1]),
        "routes": [route],
    }
    return with_warnings(reply, warnings + route_warnings([route]))


def _departure(request: Request, query: InterceptQuery) -> int:
    if query.depart is not None or query.chaser.vehicle is None:
        return request.time_ms(query.depart)
    with request.fleet() as fleet:
        return max(request.now_ms, int(fleet.vehicles[fleet.number(query.chaser.vehicle)]["time"]))


def _setting_off(request: Request, query: InterceptQuery, depart: int) -> Snapped:
    """Where the chaser does."""
    name = query.chaser.vehicle
    if name is None:
        return request.locate("chaser", query.chaser, query)
    fleet = snapshot_of(request, "chaser", name)
    pieces = motion_of(fleet, "chaser", Interval(depart, depart))
    last_known = spot_of(fleet.vehicles[0])
    spot = spot_in(request.network, pieces, 0)
    # Where it has not left its last fix, it keeps its heading.
    if (
        last_known
        and spot.road == last_known.road >= 0
        and math.isclose(spot.fraction, last_known.fraction, abs_tol=1e-8)
    ):
        spot = last_known
    return Snapped(spot)


def _on_free_roads(request: Request, oracle: DistanceOracle, start: Spot, target: Records) -> float:
    """How long after the departure they can first meet, at the oracle's times; infinite if never."""
    chaser = np.array([(*start, start.fraction, 0, 2 * UNREACHABLE, -1)], PIECE)
    # The pieces are in order of time, so the first run with a meeting has the earliest.
    for first in range(0, len(target), _PIECES_AT_ONCE):
        if first:
            keep_deadline(request)
        some = target[first : first + _PIECES_AT_ONCE]
        with request.fleet():
            first_meetings(oracle, chaser, some, 0.0, 1.0, times := np.empty(len(some)))
        if times.min() < math.inf:
            return float(times.min())
    return math.inf


def _by_a_clear_route(
    network: Network, clear: PairCosts, start: Spot, target: Records, earliest: float
) -> tuple[float, bool]:
    """The first meeting by a clear route before the target comes to rest; infinite if there is none.

    With it comes whether each place that was passed over is proved to be out of reach.

    Between two turning points, the chaser's lateness is the least of a few linear functions of time. So
    if it is late at both it is late throughout, and otherwise it is in time from one moment on. Where
    speeds change, that holds only for as long as they do not.
    """
    source = np.array([start], SPOT)
    times = _turning_points(clear, start, target, earliest)
    best = math.inf
    is_proved = True
    while len(times := times[_is_on_map(target, times)]):
        spots = np.array([spot_in(network, target, time) for time in times], SPOT)
        limit = np.minimum(times, UNREACHABLE - 1).astype(np.int64)
        first, has_doubt = _first_in_time(clear, source, spots, limit)
        is_proved &= not has_doubt
        if first is None:
            break
        best = float(times[first])
        if first == 0 or best - times[first - 1] <= 1:
            break
        times = np.unique(np.linspace(times[first - 1], best, min(_PROBES, clear.batch)).round())
    return best, is_proved


def _first_in_time(clear: PairCosts, source: Records, spots: Records, limit: Ints) -> tuple[int | None, bool]:
    """Also whether one before it may be in time after all."""
    has_doubt = False
    for first in range(0, len(spots), clear.batch):
        some = slice(first, first + clear.batch)
        [costs], [unproved] = clear.costs(source, spots[some], limit[some])
        late = int(np.argmax(np.append(costs <= limit[some], True)))
        has_doubt |= bool(unproved[:late].any())
        if late < len(costs):
            return first + late, has_doubt
    return None, has_doubt


def _is_on_map(target: Records, times: Floats) -> Flags:
    piece = np.searchsorted(target["begins"], times, "right") - 1
    is_on_map: Flags = (piece >= 0) & (times <= target["ends"][piece])
    return is_on_map


def _turning_points(clear: PairCosts, start: Spot, target: Records, earliest: float) -> Floats:
    """The milliseconds round each passage of a node, of the chaser's spot, or of a closure's end."""
    spans = clear.constraints.barriers.spans
    times = [earliest, *target["begins"], *target["ends"][target["ends"] < UNREACHABLE]]
    moving = target[(target["road"] >= 0) & (target["fraction"] != target["last_fraction"])]
    for piece in moving:
        fractions = [start.fraction] if start.road == piece["road"] else []
        index = spans.latest[piece["road"]] if len(spans.rows) else 0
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
