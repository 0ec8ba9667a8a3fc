"""`safest_path`."""

import math

from streamroute.engine.answers.description import describe, route_warnings
from streamroute.engine.answers.reasons import no_route
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.trips import open_journey, out_of_time, snapped_stops, with_warnings
from streamroute.errors import InputError
from streamroute.index import coordinates
from streamroute.messages import Place, Reply, SafestPathQuery
from streamroute.network import Spot
from streamroute.routing import Verdict
from streamroute.routing.safest import RoadRouter
from streamroute.zones import Contents, Zone


def safest_path(request: Request, query: SafestPathQuery) -> Reply:
    with request.world.lock:
        zones = request.world.zones.named(query.zones, "zones")
    return (_on_roads if query.space == "roads" else _in_the_plane)(request, query, zones)


def _on_roads(request: Request, query: SafestPathQuery, zones: Contents[Zone]) -> Reply:
    with open_journey(request, query, request.time_ms(query.depart)) as (journey, warnings):
        router = journey.network.shared(RoadRouter)
        found = router.safest(journey, zones, query.inside_cost)
        if found.plan.verdict is Verdict.NO_ROUTE and journey.turn_round():
            found = router.safest(journey, zones, query.inside_cost)
        if found.plan.verdict is Verdict.UNDECIDED:
            raise out_of_time()
        if found.plan.steps is None:
            return with_warnings(no_route(journey, found.plan, query.places()), warnings)
        route = describe(journey, found.plan.steps, query) | snapped_stops(journey, query)
    route |= {"unsafe_m": round(found.unsafe_m, 1), "cost_m": round(found.cost_m, 1)}
    reply: Reply = {"status": "ok", "optimal": found.plan.verdict is Verdict.OPTIMAL}
    if not reply["optimal"]:
        reply["lower_bound_m"] = math.floor(10 * found.least_cost_m) / 10
    return with_warnings(reply | {"routes": [route]}, warnings + route_warnings([route]))


def _in_the_plane(request: Request, query: SafestPathQuery, zones: Contents[Zone]) -> Reply:
    world = request.world
    stops = [_as_given(request, *named) for named in query.places().items()]
    path = world.plane_router.safest(
        zones, request.time_ms(query.depart), world.network.geographic, stops, request.deadline
    )
    route = {
        "distance_m": round(path.distance_m, 1),
        "unsafe_m": round(path.unsafe_m, 1),
        "zones": path.zone_ids,
        "geometry": {"type": "LineString", "coordinates": path.line},
    }
    return {"status": "ok", "optimal": True, "routes": [route]}


def _as_given(request: Request, field: str, place: Place) -> tuple[float, float]:
    """A vehicle is at its last fix, even off the map."""
    network = request.world.network
    try:
        if place.vehicle is not None:
            with request.fleet() as fleet:
                vehicle = fleet.vehicles[fleet.number(place.vehicle)]
                return float(vehicle["x"]), float(vehicle["y"])
        if place.node is not None:
            return network.xy(Spot(network.find_node(place.node)))
        return coordinates(network, place)
    except InputError as error:
        raise InputError(f"{field}: {error}", error.code) from None
