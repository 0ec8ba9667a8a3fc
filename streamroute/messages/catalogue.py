"""Every type of query, by its name. A model is listed by being defined in one of these modules."""

from typing import get_args

from streamroute.messages import (
    fleet_queries,
    isochrone_queries,
    map_queries,
    match_queries,
    queries,
    safest_queries,
    snap_queries,
    via_queries,
    watch_queries,
)

QUERY_MODELS: dict[str, type[queries.Query]] = {
    name: model
    for module in (
        queries,
        via_queries,
        safest_queries,
        isochrone_queries,
        fleet_queries,
        match_queries,
        watch_queries,
        map_queries,
        snap_queries,
    )
    for model in vars(module).values()
    if isinstance(model, type) and issubclass(model, queries.Query)
    for name in get_args(model.model_fields["type"].annotation)
}
