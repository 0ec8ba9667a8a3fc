"""Safest paths in the plane, against the complete graph and against shapely."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyproj
import pytest
import shapely
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra

from streamroute.errors import InputError
from streamroute.zones.ledger import Contents
from streamroute.zones.plane.safest import PlaneRouter
from streamroute.zones.shapes import Disc
from streamroute.zones.zones import Zone


def as_zones(shapes):
    return Contents(Zone(None, shape, {"set": "safe", "id": str(i)}) for i, shape in enumerate(shapes))


def safest(shapes, *stops, geographic=False):
    return PlaneRouter().safest(as_zones(shapes), 0, geographic, list(stops), math.inf)


def random_shape(random, size, kinds):
    centre, radius, kind = random.uniform(0, 1000, 2), random.uniform(0.1, 1) * size, random.integers(kinds)
    if kind == 0:
        return Disc(*centre, radius)
    if kind == 1:  # on a lattice, so that sides are parallel and corners touch
        corner = centre // 50 * 50
        return shapely.box(*corner, *(corner + 50 * random.integers(1, 3, 2)))
    angles = (np.arange(9) + random.random(9)) * math.tau / 9
    rays = np.column_stack([np.cos(angles), np.sin(angles)]) * random.uniform(0.3, 1.5, (9, 1))
    star = shapely.Polygon(centre + radius * rays)
    if kind == 2:
        return star
    if kind == 3:
        return star - shapely.Polygon(centre + 0.7 * radius * rays)
    return star | shapely.Polygon(centre[::-1] + radius * rays)


def cores(shapes):
    return (
        np.array([shapely.Point(shape[:2]) if isinstance(shape, Disc) else shape for shape in shapes]),
        np.array([shape.radius_m if isinstance(shape, Disc) else 0 for shape in shapes]),
    )


def by_complete_graph(shapes, start, end):
    core, radius = cores([Disc(*start, 0), Disc(*end, 0), *shapes])
    core, owner = shapely.get_parts(core, return_index=True)
    gaps = np.maximum(shapely.distance(core[:, None], core) - radius[owner, None] - radius[owner], 0)
    return dijkstra(csgraph_from_dense(gaps, null_value=np.inf), indices=0)[1]


@pytest.mark.parametrize("seed", range(24))
def test_unsafe_distance_is_the_complete_graphs_and_the_lines(seed):
    random = np.random.default_rng(seed)
    shapes = [random_shape(random, (15, 60, 130)[seed % 3], (1, 2, 5, 5)[seed % 4]) for _ in range(50)]
    core, radius = cores(shapes)
    grown = np.array([one.buffer(by + 2e-4, 512 if by else 2) for one, by in zip(core, radius, strict=True)])
    zones, router = as_zones(shapes), PlaneRouter()
    for start, end in random.uniform(-50, 1050, (4, 2, 2)).tolist():
        path = router.safest(zones, 0, False, [start, end], math.inf)
        line = shapely.LineString(path.line)
        assert path.line[[0, -1]].tolist() == [start, end]
        assert path.unsafe_m == pytest.approx(by_complete_graph(shapes, start, end), abs=1e-4)
        safe = shapely.union_all(grown[shapely.intersects(line, grown)])
        assert path.unsafe_m == pytest.approx((line - safe).length, abs=0.02)
        assert path.distance_m == pytest.approx(line.length)
        assert shapely.intersects(line, grown[[int(name) for name in path.zone_ids]]).all()


def test_a_line_bends_round_the_notch_of_a_concave_zone():
    path = safest([shapely.box(0, 0, 30, 30) - shapely.box(10, 10, 20, 30)], (5, 25), (25, 25))
    assert path.line.tolist() == [[5, 25], [10, 10], [20, 10], [25, 25]]
    assert (path.unsafe_m, path.zone_ids) == (0, ["0"])


def test_zones_that_only_touch_are_passed_at_that_point():
    shapes = [Disc(0, 0, 5), Disc(6, 8, 5), shapely.box(11, 0, 20, 20), shapely.box(20, 20, 30, 30)]
    path = safest(shapes, (-3, 3), (21, 29))
    assert (path.unsafe_m, path.zone_ids) == (0, ["0", "1", "2", "3"])
    assert path.line[1:-1] == pytest.approx(np.array([[3, 4], [11, 8], [20, 20]]))


@pytest.mark.parametrize("side", [1, -1])
def test_of_equally_safe_paths_the_shortest_wins(side):
    banks = [shapely.box(0, -100, 10, 100), shapely.box(40, -100, 50, 100)]
    path = safest([*banks, Disc(25, 80, 10), Disc(25, -80, 10)], (5, 30 * side), (45, 30 * side))
    assert path.unsafe_m == pytest.approx(10)
    assert path.zone_ids == ["0", "2" if side == 1 else "3", "1"]
    assert safest(banks, (5, 30 * side), (45, 30 * side)).distance_m == pytest.approx(40)


def test_only_zones_in_force_count():
    zones, router = (
        Contents([Zone(None, Disc(50, 0, 10), {"set": "safe", "id": "a"}, (100, 199))]),
        PlaneRouter(),
    )
    paths = [router.safest(zones, at, False, [(0, 0), (100, 0)], math.inf) for at in (99, 100, 199, 200, 150)]
    assert [path.unsafe_m for path in paths] == [100, 80, 80, 100, 80]


def test_stops_are_visited_in_order_and_may_repeat():
    path = safest([Disc(50, 0, 10)], (0, 0), (0, 0), (100, 0), (50, 0))
    assert (path.distance_m, path.unsafe_m, path.zone_ids) == (150, 120, ["0"])
    assert safest([], (1, 1), (1, 1)).line.shape == (2, 2)


@pytest.mark.parametrize("lon, lat", [(-8.6, 41.1), (179.9, -60), (20, 89)])
def test_degrees_are_measured_in_metres(lon, lat):
    earth = pyproj.Geod(ellps="WGS84")
    start, *centres, end = (earth.fwd(lon, lat, 70, km * 1000)[:2] for km in (-450, -400, 0, 400, 450))
    path = safest([Disc(*centre, 5000) for centre in centres], start, end, geographic=True)
    assert path.unsafe_m == pytest.approx(870_000, abs=5)
    assert path.distance_m == pytest.approx(earth.line_length(*path.line.T), abs=1)


def test_a_line_stays_inside_a_polygon_in_degrees():
    zone = shapely.box(10, 50, 11, 51) - shapely.box(10.2, 50.2, 10.8, 51)
    path = safest([zone], (10.1, 50.9), (10.9, 50.9), geographic=True)
    assert path.unsafe_m == 0
    assert zone.buffer(1e-6).covers(shapely.LineString(path.line))


def test_a_continent_is_refused():
    with pytest.raises(InputError, match="500 km") as refusal:
        safest([Disc(-8, 41, 100), Disc(20, 50, 100)], (0, 45), (1, 45), geographic=True)
    assert refusal.value.code == "too_large"


def test_a_build_survives_timeouts_and_is_shared_by_threads(monkeypatch):
    random = np.random.default_rng(1)
    shapes, stops = [random_shape(random, 20, 5) for _ in range(200)], [(0, 0), (1000, 1000)]
    zones, router = as_zones(shapes), PlaneRouter()
    for _ in range(30):  # more than the steps of the build
        with pytest.raises(InputError) as late:
            router.safest(zones, 0, False, stops, -math.inf)
        assert late.value.code == "timeout"
    monkeypatch.setattr("streamroute.zones.plane.safest._Build._advance", lambda _: pytest.fail("not kept"))
    with ThreadPoolExecutor(3) as pool:
        paths = list(pool.map(lambda _: router.safest(zones, 0, False, stops, math.inf), range(3)))
    assert all(np.array_equal(one.line, other.line) for one, other in itertools.pairwise(paths))
    assert paths[0].unsafe_m == pytest.approx(by_complete_graph(shapes, *stops))
