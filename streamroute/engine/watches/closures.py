"""Closures, as the watches of fleet queries need them."""

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.earth import metres_per_degree
from streamroute.engine.answers import Request, closures_for
from streamroute.index import ALL_BINS
from streamroute.spatial import points_at
from streamroute.weather import FOREVER

_SAME_PLACE_M = 0.5
# Short of its ends, where a route may pass by other roads.
_SHARES_OF_A_STRETCH = 0.02, 0.5, 0.98


def _closed_spans(request: Request) -> Records:
    return closures_for(request, request.now_ms).barriers.spans.rows


def when_closures_matter(request: Request, trip_ms: int, bins: Ints = ALL_BINS) -> int:
    """From when a closure in these bins starts or ends during a trip that long. It may be in the past."""
    spans = _closed_spans(request)
    is_wanted = np.unpackbits(bins.view(np.uint8), bitorder="little").astype(bool)
    spans = spans[is_wanted[request.world.fleet.bins.road_bin[spans["place"]]]]
    times = np.concatenate([spans["first"], spans["last"] + 1])
    times = times[(times > request.now_ms) & (times < FOREVER)]
    return int(times.min()) - trip_ms if len(times) else FOREVER


def is_diverted(request: Request, told: Floats, line: Floats) -> bool:
    """Whether a closure that has not ended lies on the line that was told, and not on the new one."""
    import shapely

    network = request.world.network
    spans = _closed_spans(request)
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
