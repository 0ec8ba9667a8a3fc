"""The `.cnode` and `.cedge` files of the spatial database literature: two-way roads with lengths only."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.earth import distances_m
from streamroute.network.importers.columns import (
    ASSUMED_SPEED_KMH,
    assumed_duration_ms,
    id_texts,
    on_earth,
    on_plane,
    rounded,
)
from streamroute.network.importers.number_lines import (
    ID,
    NUMBER,
    NumberLines,
    node_positions,
    read_number_lines,
)
from streamroute.network.roadmap import MAX_WEIGHT, RoadMap

# Any line without a digit that starts a word, such as "EdgeID StartNodeID EndNodeID L2Distance".
_HEADER = r"(?!.*\b\d)\S"
_MAX_TYPICAL_ROAD_DEGREES = 0.5


def read_cnode(node_path: Path, edge_path: Path) -> RoadMap:
    nodes = read_number_lines(node_path, fields={"id": ID, "x": NUMBER, "y": NUMBER}, comment=_HEADER)
    edges = read_number_lines(
        edge_path, fields={"id": ID, "from": ID, "to": ID, "length": NUMBER}, comment=_HEADER
    )
    tail, head = node_positions(nodes, edges, edges.rows[:, 1:3]).T.copy()
    geographic, node_xy = _coordinates(nodes, tail, head)
    # On the globe the given lengths are in degrees, which are shorter eastwards than northwards.
    with np.errstate(over="ignore"):
        length_dm = 10 * (distances_m(node_xy[tail], node_xy[head], True) if geographic else edges.rows[:, 3])
        duration_ms = assumed_duration_ms(length_dm)
    edges.require((duration_ms >= 0) & (duration_ms <= MAX_WEIGHT), "the length is negative or too great")
    coordinates = "longitude and latitude" if geographic else "metres on a plane"
    return RoadMap(
        geographic=geographic,
        node_id=id_texts(nodes.rows[:, 0].astype(np.int64)),
        node_xy=node_xy,
        tail=tail,
        head=head,
        duration_ms=rounded(np.column_stack([duration_ms, duration_ms])),
        length_dm=rounded(length_dm),
        notes=Counter(
            {
                f"nodes read as {coordinates}": len(node_xy),
                f"roads timed at {ASSUMED_SPEED_KMH} km/h": len(tail),
            }
        ),
    )


def _coordinates(nodes: NumberLines, tail: Ints, head: Ints) -> tuple[bool, Floats]:
    xy = nodes.rows[:, 1:].copy()
    nodes.require(on_plane(xy), "a coordinate is out of range")
    axes = re.findall(r"lon|lat", " ".join(nodes.comments).lower())
    if axes == ["lat", "lon"]:
        xy = xy[:, ::-1].copy()
    if len(axes) == 2:
        nodes.require(on_earth(xy), "is not a longitude and a latitude")
        return True, xy
    # As degrees, a road over the 180th meridian is short. It must not make the map pass for a plane.
    extent = np.abs(xy[tail] - xy[head])
    extent[:, 0] = np.minimum(extent[:, 0], np.abs(360 - extent[:, 0]))
    typical_road = np.median(np.linalg.norm(extent, axis=1))
    return bool(on_earth(xy).all() and typical_road < _MAX_TYPICAL_ROAD_DEGREES), xy
