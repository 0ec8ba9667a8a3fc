"""`route` and `departures`."""

import math
from typing import Any

from streamroute.engine.answers.description import asks_for_details, describe, from_summary, route_warnings
from streamroute.engine.answers.places import far_warnings, from_offsets
from streamroute.engine.answers.reasons import no_route
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.stops import is_directed
from streamroute.engine.answers.trips import (
    journey_under,
    open_journey,
    out_of_time,
    snapped_stops,
    with_warnings,
)
from streamroute.errors import InputError
from streamroute.kernel import working_time
from streamroute.messages import DeparturesQuery, Reply, RouteQuery, TripQuery, format_time, limits, to_ms
from streamroute.network import Spot
from streamroute.routing import (
    Constraints,
    DirectRouter,
    Journey,
    SearchResult,
    Summary,
    Verdict,
    arrival,
    leaving_later,
    plan_or_turn_round,
    unhindered_route,
)

_DEFAULT_WINDOW_MS = 6 * 3_600_000
_SHARES_OF_TIME = 3
_GRACE_S = 0.25  # a departure whose fastest route is clear needs no search, so it is still worth a try
_NOT_TRIED = {"optimal": False, "lower_bound_s": 0}


def route(request: Request, query: RouteQuery) -> Reply:
    depart = request.time_ms(query.depart)
    constraints = request.world.take_constraints(query, (depart, depart))
    if reply := _from_the_direct_route(request, query, constraints, depart):
        return reply
    with journey_under(request, query, constraints, depart) as (journey, warnings):
        return route_reply(journey, plan_or_turn_round(journey, query.wait, query.algorithm), query, warnings)


def _from_the_direct_route(
    request: Request, query: RouteQuery, constraints: Constraints, depart: int
) -> Reply | None:
    """None for the trips whose stops need more thought."""
    network = constraints.profile.network
    if query.straight_on or query.algorithm not in ("auto", "hierarchy"):
        return None
    stops: list[Spot | tuple[float, float]] = []
    places = query.places()
    for field, place in places.items():
        if is_directed(place):
            return None
        x, y = (place.lon, place.lat) if network.geographic else (place.x, place.y)
        stops.append(request.locate(field, place, query).spot if x is None or y is None else (x, y))
    with request.world.workspace() as workspace:
        router = DirectRouter.of(workspace, constraints, len(stops))
        is_found, summary = router.route(stops, query.max_snap_m, depart)
        if not is_found:
            return None
        warnings = far_warnings(places, router.distances())
        journey = None
        if constraints.times.vary:
            journey = router.journey(workspace, constraints, depart, request.deadline)
            summary = router.check(unhindered_route(journey), depart)
        if summary and _says_all(summary, query):
            described = from_summary(constraints, depart, summary, keeps_margin=True)
            described["snapped"] = from_offsets(network, router.offsets())
            return with_warnings({"status": "ok", "optimal": True, "routes": [described]}, warnings)
        journey = journey or router.journey(workspace, constraints, depart, request.deadline)
        if summary and (steps := unhindered_route(journey)) is not None:
            found = SearchResult(Verdict.OPTIMAL, steps, summary.arrival, is_direct=True)
        else:
            found = plan_or_turn_round(journey, query.wait, query.algorithm)
        return route_reply(journey, found, query, warnings, summary)


def _says_all(summary: Summary, query: RouteQuery) -> bool:
    needs_remarks = summary.is_flagged or summary.forecast_coverage < 1
    return not (needs_remarks or asks_for_details(query))


def route_reply(
    journey: Journey, found: SearchResult, query: TripQuery, warnings: list[str], known: Summary | None = None
) -> Reply:
    if found.verdict is Verdict.UNDECIDED:
        raise out_of_time()
    if found.steps is None:
        return with_warnings(no_route(journey, found, query.places()), warnings)
    described = describe(journey, found.steps, query, explains=True, known=known)
    reply = {
        "status": "ok",
        **proof(journey, found),
        "routes": [described | snapped_stops(journey, query)],
    }
    if found.drives_about:
        warnings.append('the route drives on where it could wait for an obstacle to pass; try "wait": true')
        if (leave := leaving_later(journey)) is not None:
            reply["leave_at"] = format_time(leave)
            warnings[-1] += f", or leave at {reply['leave_at']}"
    return with_warnings(reply, warnings + route_warnings(reply["routes"]))


def proof(journey: Journey, found: SearchResult) -> dict[str, Any]:
    if found.verdict in (Verdict.OPTIMAL, Verdict.NO_ROUTE):
        return {"optimal": True}
    return {"optimal": False, "lower_bound_s": (found.lower_bound - journey.depart) / 1000}


def _rank(row: dict[str, Any]) -> tuple[bool, float]:
    return not row.get("margin_kept", True), row["duration_s"]


def departures(request: Request, query: DeparturesQuery) -> Reply:
    start = request.time_ms(query.depart if query.start is None else query.start)
    end = start + _DEFAULT_WINDOW_MS if query.end is None else to_ms(query.end)
    times = range(start, end + 1, to_ms(query.step_s))
    if not 0 < len(times) <= limits.DEPARTURES:
        raise InputError(
            f"start, end and step_s give {len(times):,} departures; give 1 to {limits.DEPARTURES:,}"
        )
    with open_journey(request, query, start, times[-1]) as (first, warnings):
        rows: list[dict[str, Any]] = []
        best = None
        for index, depart in enumerate(times):
            if rows and working_time() > request.deadline + _GRACE_S:
                rows.append({"depart": format_time(depart), "duration_s": None, **_NOT_TRIED})
                continue
            # One hard departure must not use up the time of those after it.
            share = min(1, _SHARES_OF_TIME / (len(times) - index))
            journey = first.leaving_at(depart, working_time() + share * (request.deadline - working_time()))
            found = plan_or_turn_round(journey, query.wait, query.algorithm)
            row = {"depart": format_time(depart), "duration_s": None, **proof(journey, found)}
            if found.steps is not None:
                row |= {
                    "duration_s": (arrival(found.steps) - depart) / 1000,
                    "arrive": format_time(arrival(found.steps)),
                }
                row["forecast_coverage"] = journey.forecast_coverage(found.steps)
                if query.margin:
                    row["margin_kept"] = journey.keeps_margin(found.steps)
                if best is None or _rank(row) < _rank(best[0]):
                    best = row, journey, found
            rows.append(row)
        undecided = sum(row["duration_s"] is None and not row["optimal"] for row in rows)
        if undecided:
            warnings.append(f"time ran out for {undecided} of the departures; they may have a route")
        if best is None and undecided:
            raise out_of_time()
        if best is None:
            return route_reply(journey, found, query, warnings) | {"departures": rows, "best": None}
        reply = route_reply(best[1], best[2], query, warnings) | {"departures": rows, "best": best[0]}
    if bounds := [
        row["lower_bound_s"] for row in rows if row.get("lower_bound_s", math.inf) < best[0]["duration_s"]
    ]:
        reply |= {"optimal": False, "lower_bound_s": min(bounds)}
    return reply
