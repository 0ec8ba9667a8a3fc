"""Obstacles, as the watches of fleet queries need them."""

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.earth import metres_per_degree
from streamroute.engine.answers import Request, stormy_roads
from streamroute.engine.watches.watch import next_retry
from streamroute.index import ALL_BINS
from streamroute.messages import DrivingQuery
from streamroute.routing import NO_MARGIN, Constraints
from streamroute.spatial import points_at, roads_in_box
from streamroute.weather import FOREVER
from streamroute.zones import Cover, whole

SPEEDS_MOVE_MS = 30_000
"""How often to look at an answer that moves with the speeds."""
_SAME_PLACE_M = 0.5
# Short of its ends, where a route may pass by other roads.
_SHARES_OF_A_STRETCH = 0.02, 0.5, 0.98


def _closed_spans(constraints: Constraints) -> Records:
    """Those on roads."""
    rows = constraints.barriers.spans.rows
    return rows[rows["place"] < constraints.profile.network.road_count]


def _at_slowest(constraints: Constraints, trip_ms: int) -> int:
    return round(trip_ms * (1 + (constraints.margin or NO_MARGIN).late))


def when_obstacles_matter(request: Request, query: DrivingQuery, trip_ms: int, bins: Ints = ALL_BINS) -> int:
    """From when the clock alone can change a trip that long in these bins. It may be in the past."""
    constraints = request.world.take_constraints(query)
    if constraints.weather.rules and constraints.last_change >= request.now_ms:
        return next_retry(request.now_ms)
    by_speeds = request.now_ms + SPEEDS_MOVE_MS if constraints.times.vary else FOREVER
    trip_ms = _at_slowest(constraints, trip_ms)
    spans = _closed_spans(constraints)
    is_wanted = np.unpackbits(bins.view(np.uint8), bitorder="little").astype(bool)
    spans = spans[is_wanted[request.world.fleet.bins.road_bin[spans["place"]]]]
    times = np.concatenate([spans["first"], spans["last"] + 1])
    times = times[(times > request.now_ms) & (times < FOREVER)]
    return min(by_speeds, int(times.min()) - trip_ms) if len(times) else by_speeds


def is_diverted(request: Request, query: DrivingQuery, told: Floats, line: Floats, arrival: int) -> bool:
    """Whether an obstacle lies on the line that was told, and not on the new one.

    A closure counts until it has ended, and a storm if it comes before the vehicle can have arrived.
    """
    import shapely

    network = request.world.network
    constraints = request.world.take_constraints(query)
    spans = _closed_spans(constraints)
    spans = spans[spans["last"] >= request.now_ms]
    covers = [Cover(spans["place"].astype(np.int64), spans["start"], spans["end"])]
    if constraints.weather.rules:
        near = roads_in_box(network.tree, shapely.LineString(told).bounds).astype(np.int64)
        latest = request.now_ms + _at_slowest(constraints, max(0, arrival - request.now_ms))
        covers.append(whole(stormy_roads(request, constraints, near, (request.now_ms, latest))))
    roads, start, end = map(np.concatenate, zip(*covers, strict=True))
    fractions = start + np.outer(_SHARES_OF_A_STRETCH, end - start)
    barred = np.empty((fractions.size, 2))
    points_at(network.shapes, np.tile(roads, len(_SHARES_OF_A_STRETCH)), fractions.ravel(), barred)
    scale = metres_per_degree(float(told[0, 1])) if network.geographic else 1
    points = shapely.points(barred * scale)
    lines = [shapely.LineString(one * scale) for one in (told, line)]
    shapely.prepare(lines)
    on_told = points[shapely.dwithin(lines[0], points, _SAME_PLACE_M)]
    return not shapely.dwithin(lines[1], on_told, _SAME_PLACE_M).all()
