"""`hazards`: which roads are blocked, and when."""

from itertools import groupby
from typing import Any

import numpy as np

from streamroute.arrays import Ints
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.vehicles import keep_deadline
from streamroute.index import Network
from streamroute.messages import HazardsQuery, Reply, format_time, limits
from streamroute.routing import Constraints, blocked_times, mark_stormy
from streamroute.spatial import roads_in_box
from streamroute.zones import cover, to_area

_MOST_SPANS = 50 * limits.REPLY_ITEMS
_ROADS_AT_ONCE = 2_000


def hazards(request: Request, query: HazardsQuery) -> Reply:
    world = request.world
    network = request.world.network
    start, end = request.period(query, world.forecasts.window_ms)
    times = start, max(start, end - 1)
    area = None if query.geometry is None else to_area(network, query.geometry, "geometry")
    constraints = world.take_constraints(query, times)
    roads = _suspects(
        network, constraints, tuple(network.tree.box[0]) if area is None else area.bounds, times
    )
    if area is not None:
        roads = np.intersect1d(roads, cover(network, area).road)
    spans = np.empty((_MOST_SPANS, 3), np.int64)
    features: list[dict[str, Any]] = []
    count = 0
    with world.workspace() as workspace:
        obstacles = constraints.obstacles(workspace)
        for first in range(0, len(roads), _ROADS_AT_ONCE):
            if first:
                keep_deadline(request)
            some = roads[first : first + _ROADS_AT_ONCE]
            found = blocked_times(obstacles, some, times, query.limit + 1 - len(features), spans[count:])
            features += [
                _feature(network, road, list(rows))
                for road, rows in groupby(spans[count : count + found].tolist(), lambda row: row[0])
            ]
            count += found
            if len(features) > query.limit or count == _MOST_SPANS:
                break
    return {
        "status": "ok",
        "hazards": {"type": "FeatureCollection", "features": features[: query.limit]},
        "truncated": len(features) > query.limit or count == _MOST_SPANS,
    }


def _suspects(network: Network, constraints: Constraints, box: Any, times: tuple[int, int]) -> Ints:
    if constraints.avoids_unknown or constraints.profile.rules.is_too_small.any():
        return np.arange(network.road_count)
    avoided = np.packbits(
        [keyword in constraints.avoided for keyword in network.keywords] + [False], bitorder="little"
    )
    is_stormy = np.zeros(network.entry_count, bool)
    mark_stormy(network.tree, constraints.weather.checks, times, is_stormy)
    found = roads_in_box(network.tree, box, ~(is_stormy | (network.tree_keywords & avoided).any(axis=1)))
    places = constraints.barriers.spans.rows["place"]
    return np.union1d(found, places[places < network.road_count])


def _feature(network: Network, road: int, spans: list[list[int]]) -> dict[str, Any]:
    shapes = network.shapes
    tail, head = network.node_ids(network.roads.link_tail[2 * road : 2 * road + 2])
    blocked = [{"start": format_time(first), "end": format_time(last + 1)} for _, first, last in spans]
    line = shapes.points[shapes.first_point[road] : shapes.first_point[road + 1]]
    return {
        "type": "Feature",
        "geometry": {"type": "LineString", "coordinates": line},
        "properties": {"from": tail, "to": head, "street": network.names[network.road_name[road]] or None}
        | {"start": blocked[0]["start"], "end": blocked[-1]["end"], "blocked": blocked},
    }
