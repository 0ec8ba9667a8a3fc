"""HyperEdges against the improved naive method, which joins all zones that see each other, and its growth.

After superfluous edges are dropped both methods hold the same graph. So the baseline's query differs only
in how it links the two places, and its build is timed without that last step, on a sample of the zones.
"""

import math
import time
from functools import partial

import numpy as np

from benchmarks.common import compare, report, timed
from streamroute.engine.warmup import _exercise
from streamroute.kernel import kernel
from streamroute.zones.ledger import Contents
from streamroute.zones.plane.hyperbolas import UNITS_PER_M
from streamroute.zones.plane.leg import Connectors, connectors, least_unsafe
from streamroute.zones.plane.pieces import NO_GROUP, RADIUS, length
from streamroute.zones.plane.safest import PlaneRouter
from streamroute.zones.shapes import Disc
from streamroute.zones.zones import Zone

SPACING_M = 1_000
SAMPLE = 50


@kernel
def in_sight(pieces, x, y, radius, stack, found):
    """List the discs whose gap from the given one meets no third. Return how many."""
    shape = pieces.shape
    box = pieces.box
    leaves = len(pieces.box) // 2
    rows = 0
    for target in range(len(shape)):
        span = length(shape[target, 0] - x, shape[target, 1] - y)
        run = (shape[target, 0] - x) / span
        rise = (shape[target, 1] - y) / span
        near, far = radius + 1e-6, span - shape[target, RADIUS] - 1e-6
        stack[0] = 1
        size = int(far > near)
        is_clear = span > 0
        while size and is_clear:
            size -= 1
            node = stack[size]
            west = (box[node, 0] - x) / run
            east = (box[node, 2] - x) / run
            south = (box[node, 1] - y) / rise
            north = (box[node, 3] - y) / rise
            enters = max(min(west, east), min(south, north))
            ends = min(max(west, east), max(south, north))
            if box[node, 0] > box[node, 2] or max(enters, near) > min(ends, far):
                continue
            if node < leaves:
                stack[size] = 2 * node
                stack[size + 1] = 2 * node + 1
                size = size + 2
                continue
            across = shape[node - leaves, 0] - x
            up = shape[node - leaves, 1] - y
            along = min(max(across * run + up * rise, near), far)
            is_clear = length(across - along * run, up - along * rise) >= shape[node - leaves, RADIUS]
        if is_clear:
            found[rows, 0] = target
            found[rows, 1] = int(max(span - radius - shape[target, RADIUS], 0) * UNITS_PER_M)
            rows += 1
    return rows


def visible(pieces, disc):
    found = np.empty((len(pieces.shape), 2), np.int64)
    return found[: in_sight(pieces, *disc, np.empty(64, np.int64), found)].T


def link_by_sight(layout, point):
    if layout.group_at(point) != NO_GROUP:
        return connectors(layout, point)
    piece, weight = visible(layout.pieces, (*point, 0.0))
    return Connectors(layout.pieces.group[piece], weight, layout.pieces.shape[piece])


def unsafe_m(layout, linker, trip):
    return least_unsafe(layout, *(linker(layout, end) for end in trip), math.dist(*trip))[0] / UNITS_PER_M


def scatter(count, squares=False):
    """Zones at random, as dense at any count. Return the router's call, its layout, build ms and trips."""
    import shapely

    random = np.random.default_rng(1)
    side = SPACING_M * math.sqrt(count)
    discs = map(Disc._make, random.uniform((0, 0, 50), (side, side, 250), (count, 3)).tolist())
    shapes = (shapely.box(*disc.box(False)) for disc in discs) if squares else discs
    zones = Contents(Zone(None, shape, {"set": "safe", "id": str(i)}) for i, shape in enumerate(shapes))
    router = PlaneRouter()
    start = time.thread_time()
    layout = router._build_for(zones, 0, False).finish(math.inf)
    build_ms = 1000 * (time.thread_time() - start)
    trips = [list(map(tuple, trip)) for trip in random.uniform(0, side, (20, 2, 2)).tolist()]
    return partial(router.safest, zones, 0, False, deadline=math.inf), layout, build_ms, trips


def against_improved_naive(count):
    _, layout, build_ms, trips = scatter(count)
    sample = layout.pieces.shape[:: count // SAMPLE, 2:].tolist()
    # Halved, since each pair need be tested only once.
    naive_ms = timed(partial(visible, layout.pieces), sample)[0].mean() * count / 2
    compare(f"build, {count:,} circles", build_ms, "improved naive (extrapolated)", naive_ms)
    ours, theirs = (timed(partial(unsafe_m, layout, linker), trips) for linker in (connectors, link_by_sight))
    assert np.allclose(ours[1], theirs[1], rtol=0, atol=1e-4)
    compare(f"search, {count:,} circles", ours[0].mean(), "improved naive", theirs[0].mean())


def growth(count, squares=False):
    safest, layout, build_ms, trips = scatter(count, squares)
    report(
        f"{count:,} {'squares' if squares else 'circles'}",
        f"build {build_ms / 1000:.2f} s; {len(layout.graph.head) / 2 / count:.1f} edges a zone; "
        f"query with its line {timed(safest, trips)[0].mean():.1f} ms",
    )


if __name__ == "__main__":
    _exercise("others")
    against_improved_naive(10_000)
    for zone_count in (10_000, 40_000, 160_000):
        growth(zone_count)
    growth(10_000, squares=True)
