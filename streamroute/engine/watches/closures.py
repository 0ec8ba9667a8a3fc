"""Obstacles, as the watches of fleet queries need them."""

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.earth import metres_per_degree
from streamroute.engine.answers import Request
from streamroute.engine.watches.watch import next_retry
from streamroute.index import ALL_BINS
from streamroute.messages import DrivingQuery
from streamroute.routing import NO_MARGIN, Constraints
from streamroute.spatial import points_at
from streamroute.weather import FOREVER

SPEEDS_MOVE_MS = 30_000
"""How often to look at an answer that moves with the speeds."""
_SAME_PLACE_M = 0.5
# Short of its ends, where a route may pass by other roads.
_SHARES_OF_A_STRETCH = 0.02, 0.5, 0.98


def _closed_spans(constraints: Constraints) -> Records:
    """Those on roads."""
    rows = constraints.barriers.spans.rows
    return rows[rows["place"] < constraints.profile.network.road_count]


def when_obstacles_matter(request: Request, query: DrivingQuery, trip_ms: int, bins: Ints = ALL_BINS) -> int:
    """From when the clock alone can change a trip that long in these bins. It may be in the past."""
    constraints = request.world.take_constraints(query)
    if constraints.weather.rules and constraints.last_change >= request.now_ms:
        return next_retry(request.now_ms)
    by_speeds = request.now_ms + SPEEDS_MOVE_MS if constraints.times.vary else FOREVER
    trip_ms = round(trip_ms * (1 + (constraints.margin or NO_MARGIN).late))
    spans = _closed_spans(constraints)
    is_wanted = np.unpackbits(bins.view(np.uint8), bitorder="little").astype(bool)
    spans = spans[is_wanted[request.world.fleet.bins.road_bin[spans["place"]]]]
    times = np.concatenate([spans["first"], spans["last"] + 1])
    times = times[(times > request.now_ms) & (times < FOREVER)]
    return min(by_speeds, int(times.min()) - trip_ms) if len(times) else by_speeds


def is_diverted(request: Request, query: DrivingQuery, told: Floats, line: Floats) -> bool:
    """Whether a closure that has not ended lies on the line that was told, and not on the new one."""
    import shapely

    network = request.world.network
    spans = _closed_spans(request.world.take_constraints(query))
    spans = spans[spans["last"] >= request.now_ms]
    if not len(spans):
        return False
    fractions = spans["start"] + np.outer(_SHARES_OF_A_STRETCH, spans["end"] - spans["start"])
    roads = np.tile(spans["place"].astype(np.int64), len(_SHARES_OF_A_STRETCH))
    closed = np.empty((len(roads), 2))
    points_at(network.shapes, roads, fractions.ravel(), closed)
    scale = metres_per_degree(float(told[0, 1])) if network.geographic else 1
    points = shapely.points(closed * scale)
    on_told = points[shapely.distance(shapely.LineString(told * scale), points) <= _SAME_PLACE_M]
    return bool((shapely.distance(shapely.LineString(line * scale), on_told) > _SAME_PLACE_M).any())
