"""`snap`."""

from typing import Any

from streamroute.engine.answers.request import Request
from streamroute.engine.answers.stops import nearest_approaches
from streamroute.engine.answers.vehicles import keep_deadline
from streamroute.index import Network, Snapped
from streamroute.messages import ObstacleQuery, Reply, SnapQuery


def snap(request: Request, query: SnapQuery) -> Reply:
    vehicle = query.model_dump(include=set(ObstacleQuery.model_fields), exclude_unset=True)
    request = request.under(request.world.take_constraints(ObstacleQuery(**vehicle)))
    roads = []
    for place in query.places:
        keep_deadline(request)
        found = nearest_approaches(request, place, query.max_snap_m, query.k)
        roads.append([_describe(request.network, one.snapped) for one in found])
    return {"status": "ok", "roads": roads}


def _describe(network: Network, snapped: Snapped) -> dict[str, Any]:
    return {
        "place": network.place(snapped.spot),
        "moved_m": round(snapped.distance_m, 1),
        "edge": network.node_ids(list(network.ends(snapped.spot))),
        "street": network.names[network.road_name[snapped.road]],
    }
