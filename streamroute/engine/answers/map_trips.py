"""The `trips` layer of `map`: where the vehicles are going, those at risk first."""

from itertools import islice
from typing import Any

from streamroute.engine.answers.request import Request, WatchedTrip
from streamroute.messages import MapQuery, Reply, format_time
from streamroute.routing import arrival, arrival_at, line_of, waits

_TRIPS = 200
_TRIPS_OF_A_VEHICLE = 4
_LINE_POINTS = 5_000
_STATES = "no_route", "error", "margin_lost", "forecast_gaps", "held_up", "clear"
"""The gravest first."""


def trips_layer(request: Request, query: MapQuery, _box: object) -> Reply:
    """Watched routes as they were last reported, and then the destinations that nothing watches."""
    network = request.world.network
    watched = [trip for trip in request.watches.trips() if query.vehicle in (None, trip.vehicle)]
    watched.sort(key=lambda trip: (_STATES.index(_state(trip)), trip.vehicle, trip.watch))
    most = _TRIPS_OF_A_VEHICLE if query.vehicle else _TRIPS
    rows = [_row(request, trip, has_line=query.vehicle is not None) for trip in watched[:most]]
    names = {trip.vehicle for trip in watched}
    with request.fleet() as fleet:
        others = [
            (name, itinerary.stops[itinerary.passed :] or itinerary.stops[-1:])
            for number, itinerary in fleet.itineraries.assigned.items()
            if (name := fleet.ids[number]) not in names and query.vehicle in (None, name)
        ]
    rows += [
        {"vehicle": name, "watch": None, "state": "unwatched", "stops": list(map(network.place, stops))}
        for name, stops in islice(others, most - len(rows))
    ]
    return {
        "trips": rows,
        "total": len(watched) + len(others),
        "at_risk": sum(_state(trip) != "clear" for trip in watched),
    }


def _state(trip: WatchedTrip) -> str:
    if trip.error:
        return "error"
    if trip.steps is None:
        return "no_route"
    if not trip.keeps_margin:
        return "margin_lost"
    if trip.has_gaps:
        return "forecast_gaps"
    return "held_up" if trip.is_hindered else "clear"


def _row(request: Request, trip: WatchedTrip, *, has_line: bool) -> dict[str, Any]:
    network = request.world.network
    row: dict[str, Any] = {"vehicle": trip.vehicle, "watch": trip.watch, "state": _state(trip)}
    if trip.error:
        row["error_code"] = trip.error
    if (steps := trip.steps) is None:
        return row
    early, late = request.world.spread
    row["arrive"] = format_time(arrival(steps))
    row["arrive_range"] = list(map(format_time, arrival_at(steps, trip.depart, (1.0 - early, 1.0 + late))))
    setting_off = steps["enter"][waits(steps, trip.depart) > 0].tolist()
    row["waits_until"] = [format_time(time) for time in setting_off if time > request.now_ms]
    if has_line:
        line = line_of(network.shapes, steps)
        points = line[: -1 : 1 + len(line) // _LINE_POINTS].tolist() + line[-1:].tolist()
        if len(points) > 1:
            row["geometry"] = {"type": "LineString", "coordinates": points}
    return row
