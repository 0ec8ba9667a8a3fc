"""`isochrone`."""

from typing import Any

import numpy as np

from streamroute.engine.answers.areas import area_of
from streamroute.engine.answers.places import as_snapped, snap_warnings
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.trips import with_warnings
from streamroute.engine.answers.vehicles import keep_deadline
from streamroute.index import Role
from streamroute.messages import IsochroneQuery, Reply, format_time, to_ms
from streamroute.routing import Journey, has_gaps, reached_from, reaching
from streamroute.zones import Polygonal


def isochrone(request: Request, query: IsochroneQuery) -> Reply:
    depart = request.time_ms(query.depart)
    constraints = request.world.take_constraints(query, (depart, depart))
    request = request.under(constraints)
    field, place = query.place()
    is_outward = field == "from"
    role = Role.ORIGIN if is_outward else Role.DESTINATION
    snapped = request.connect(place, request.locate(field, place, query), role)
    warnings = snap_warnings([(field, snapped)])
    features = []
    area = None
    with request.world.workspace() as workspace:
        journey = Journey(workspace, [snapped.spot] * 2, constraints, depart, request.deadline)
        if is_outward and journey.clear_at_origin_until < depart:
            warnings.append("the origin is blocked, so nothing can be reached")
        for duration_s in query.durations():
            keep_deadline(request)
            cover = (reached_from if is_outward else reaching)(journey, to_ms(duration_s), query.wait)
            own = area_of(request.network, cover)
            # Each is drawn on its own grid, and must still hold those before it.
            area = own if area is None else own | area
            properties = {"max_duration_s": duration_s}
            features.append({"type": "Feature", "geometry": _as_geojson(area), "properties": properties})
        if has_gaps(journey, cover.road, depart + to_ms(duration_s)):
            warnings.append("the forecast does not cover all of the area for all of that time")
    if not is_outward and constraints.margin and constraints.is_timed:
        warnings.append("with `to`, the margin is not kept: these trips are clear at their planned pace")
    reply = {
        "status": "ok",
        "depart": format_time(depart),
        "isochrones": {"type": "FeatureCollection", "features": features},
        "snapped": as_snapped(request.network, [place], journey.trip.stops[:1]),
    }
    return with_warnings(reply, warnings)


def _as_geojson(area: Polygonal) -> dict[str, Any]:
    import shapely

    polygons = [
        [np.round(shapely.get_coordinates(ring), 7) for ring in shapely.get_rings(polygon)]
        for polygon in shapely.get_parts(shapely.orient_polygons(area))
        if not polygon.is_empty
    ]
    return {"type": "MultiPolygon", "coordinates": polygons}
