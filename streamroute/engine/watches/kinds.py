"""The queries that can be watched."""

from streamroute.engine.answers import parse_query
from streamroute.engine.watches.fleet_watches import AnswerWatch, RegionWatch, WithinWatch
from streamroute.engine.watches.route_watch import RouteWatch
from streamroute.engine.watches.watch import StandingQuery
from streamroute.errors import InputError
from streamroute.messages import WatchQuery

_KINDS: dict[str, type[StandingQuery]] = {
    "route": RouteWatch,
    "within": WithinWatch,
    "in_region": RegionWatch,
}
_KINDS |= dict.fromkeys(
    ("nearest", "pairs", "position", "matrix", "encounters", "shared_waypoints", "intercept"), AnswerWatch
)


def new_watch(terms: WatchQuery) -> StandingQuery:
    try:
        query, handler = parse_query({"id": terms.id} | terms.query)
    except InputError as error:
        raise InputError(f"query: {error}", error.code) from None
    if query.type not in _KINDS:
        raise InputError(f"query: {query.type!r} cannot be watched; these can: {', '.join(_KINDS)}")
    watch = _KINDS[query.type](terms, query)
    if isinstance(watch, AnswerWatch):
        watch.handler = handler
    return watch
