"""From a query to a journey and its plan, for every type of query that drives somewhere."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from streamroute.engine.answers.places import as_snapped, roles, snap_warnings
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.stops import DirectedJourney, is_directed, locate_stop, straight_through
from streamroute.errors import InputError
from streamroute.messages import Reply, RoutingQuery, TripQuery
from streamroute.routing import Constraints, Journey, unhindered_route


def out_of_time() -> InputError:
    return InputError("the search ran out of time before it found a route or proved there is none", "timeout")


def with_warnings(reply: Reply, warnings: list[str]) -> Reply:
    return reply | {"warnings": warnings} if warnings else reply


def open_journey(
    request: Request, query: TripQuery, depart: int, last_depart: int = 0
) -> AbstractContextManager[tuple[Journey, list[str]]]:
    """Give the journey, and warnings about its places."""
    return journey_under(request, query, request.world.take_constraints(query, (depart, last_depart)), depart)


@contextmanager
def journey_under(
    request: Request, query: TripQuery, constraints: Constraints, depart: int
) -> Iterator[tuple[Journey, list[str]]]:
    places = query.places()
    request = request.under(constraints)
    approaches = [locate_stop(request, *named, query) for named in places.items()]
    snapped = [one.snapped for one in approaches]
    directions = [one.directions for one in approaches]
    with request.world.workspace() as workspace:

        def begin() -> Journey:
            stops = [one.spot for one in snapped]
            return DirectedJourney(workspace, stops, constraints, depart, request.deadline).keep_to(
                directions
            )

        journey = begin()
        if not all(one.is_exact for one in snapped) and unhindered_route(journey) is None:
            snapped = [
                first if is_directed(place) else request.connect(place, first, role)
                for place, first, role in zip(places.values(), snapped, roles(len(places)), strict=True)
            ]
            journey = begin()
        if isinstance(query, RoutingQuery) and query.straight_on and query.via:
            directions = straight_through(journey, directions, query.wait)
            journey = begin()
        yield journey, snap_warnings(zip(places, snapped, strict=True))


def snapped_stops(journey: Journey, query: TripQuery) -> Reply:
    """The field that each route of a trip has."""
    return {"snapped": as_snapped(journey.network, query.places().values(), journey.trip.stops)}
