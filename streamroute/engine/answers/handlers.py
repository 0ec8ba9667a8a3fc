"""Every type of query, with its model and its handler."""

from collections.abc import Callable
from typing import Any, get_args, get_type_hints

from streamroute.engine.answers.alternatives import alternatives, k_shortest
from streamroute.engine.answers.forecast import forecast
from streamroute.engine.answers.hazards import hazards
from streamroute.engine.answers.intercept import intercept
from streamroute.engine.answers.isochrone import isochrone
from streamroute.engine.answers.map import map_layer
from streamroute.engine.answers.match import match
from streamroute.engine.answers.matrix import matrix
from streamroute.engine.answers.movements import encounters, in_region, position, shared_waypoints
from streamroute.engine.answers.nearest import nearest, pairs, within
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.route import departures, route
from streamroute.engine.answers.safest import safest_path
from streamroute.engine.answers.snap import snap
from streamroute.engine.answers.status import status
from streamroute.engine.answers.watch import unwatch, watch
from streamroute.errors import InputError
from streamroute.messages import Query, Reply, brief, suggestion, validate

Handler = Callable[[Request, Any], Reply]

_HANDLERS: list[Handler] = [
    route,
    departures,
    alternatives,
    k_shortest,
    safest_path,
    isochrone,
    hazards,
    forecast,
    snap,
    matrix,
    nearest,
    within,
    pairs,
    position,
    in_region,
    encounters,
    shared_waypoints,
    intercept,
    match,
    watch,
    unwatch,
    map_layer,
    status,
]

# A handler's second parameter names its model, and the model's `type` names the query.
_MODELS: dict[Handler, type[Query]] = {
    handler: list(get_type_hints(handler).values())[1] for handler in _HANDLERS
}
TYPES = {
    get_args(model.model_fields["type"].annotation)[0]: (model, handler) for handler, model in _MODELS.items()
}


def parse_query(data: object) -> tuple[Query, Handler]:
    if not isinstance(data, dict):
        raise InputError(f"a query is a JSON object, not {brief(data)}")
    name = data.get("type")
    if name is None:
        raise InputError(f"type: this field is required{suggestion('', TYPES)}")
    if not isinstance(name, str) or name not in TYPES:
        raise InputError(f"type: unknown type {brief(name)}{suggestion(brief(name), TYPES)}", "unknown_type")
    model, handler = TYPES[name]
    return validate(model, data), handler
