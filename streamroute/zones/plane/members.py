"""Zones in metres, as discs and single polygons, and which of them overlap."""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.errors import InputError
from streamroute.zones.plane.pieces import Pieces, index_pieces
from streamroute.zones.plane.projection import Projection
from streamroute.zones.shapes import Disc
from streamroute.zones.zones import Zone

PIECES = 2_000_000
OVERLAPS = 5_000_000
STEP_DEGREES = 0.01
"""GeoJSON lines are straight in degrees. Over this step they bend by centimetres on the map."""
_PAIRS_PER_STEP = 20_000_000


class Members(NamedTuple):
    """Each is all within `radius` of its `core`, a shapely point or polygon. Discs come first."""

    zone_ids: list[str]
    core: Any
    radius: Floats
    centres: Floats
    """Of the discs."""
    projection: Projection | None


def _check_size(pieces: float) -> None:
    if pieces > PIECES:
        raise InputError(f"zones: the set has more than {PIECES:,} circles and polygon corners", "too_large")


def to_members(zones: list[Zone], geographic: bool) -> Members:
    import shapely

    round_zones = [zone for zone in zones if isinstance(zone.shape, Disc)]
    others = [zone for zone in zones if not isinstance(zone.shape, Disc)]
    discs = np.array([value for zone in round_zones for value in zone.shape], float).reshape(-1, 3)
    centres = discs[:, :2]
    radius = discs[:, 2]
    projection = None
    polygons, owner = shapely.get_parts(np.array([zone.shape for zone in others], object), return_index=True)
    added = shapely.length(polygons).sum() / STEP_DEGREES if geographic else 0
    _check_size(len(discs) + shapely.get_num_coordinates(polygons).sum() + added)
    if geographic and zones:
        projection = Projection(np.concatenate([centres, shapely.get_coordinates(polygons)]))
        centres, radius = projection.to_metres(centres, radius), radius * projection.scale(centres)
        polygons = shapely.transform(shapely.segmentize(polygons, STEP_DEGREES), projection.to_metres)
        # Bending can push a ring across one that it touched.
        polygons = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
        polygons, whole = shapely.get_parts(polygons, return_index=True)
        owner = owner[whole]
    return Members(
        [zone.id for zone in round_zones] + [others[index].id for index in owner],
        np.concatenate([shapely.points(centres), polygons]),
        np.concatenate([radius, np.zeros(len(polygons))]),
        centres,
        projection,
    )


def box_tree(members: Members) -> Any:
    import shapely

    bounds = shapely.bounds(members.core) + members.radius[:, None] * (-1, -1, 1, 1)
    return shapely.STRtree(shapely.box(*bounds.T))


def find_overlaps(members: Members, tree: Any) -> Generator[None, None, Ints]:
    """Rows of two members that meet, the lower first. Yields wherever the work can be put down."""
    import shapely

    count = len(members.core)
    total = 0
    chunks = [np.empty((0, 2), np.int64)]
    step = min(1024, _PAIRS_PER_STEP // max(count, 1))
    for start in range(0, count, step):
        one, other = tree.query(tree.geometries[start : start + step])
        pairs = np.column_stack([one + start, other])[one + start < other]
        meet = shapely.distance(*members.core[pairs.T]) <= members.radius[pairs].sum(axis=1)
        chunks.append(pairs[meet])
        total += len(chunks[-1])
        if total > OVERLAPS:
            raise InputError(f"zones: more than {OVERLAPS:,} pairs of zones overlap", "too_large")
        yield
    return np.concatenate(chunks)


def to_groups(count: int, overlaps: Ints) -> tuple[int, Ints]:
    """How many connected components there are, and each member's."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    links = csr_array((np.ones(len(overlaps), np.int8), tuple(overlaps.T)), shape=(count, count))
    return connected_components(links, directed=False)


def to_pieces(members: Members, group: Ints) -> Pieces:
    import shapely

    discs = len(members.centres)
    rings, polygon = shapely.get_rings(members.core[discs:], return_index=True)
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    side = np.flatnonzero(ring[1:] == ring[:-1])
    shape = [
        np.column_stack([members.centres, members.centres, members.radius[:discs]]),
        np.column_stack([corners[side], corners[side + 1], np.zeros(len(side))]),
    ]
    groups = [group[:discs], group[discs + polygon[ring[side]]]]
    return index_pieces(np.concatenate(shape), np.concatenate(groups))
