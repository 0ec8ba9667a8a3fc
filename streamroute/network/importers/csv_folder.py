"""The plainest map: a table of nodes and a table of edges, whose ids and weights are kept as given."""

from pathlib import Path

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.earth import distances_m
from streamroute.errors import MapError
from streamroute.files import Columns, Table, has_header, read_table
from streamroute.network.access import RoadKind
from streamroute.network.importers.columns import (
    MAX_PLANE_COORDINATE_M,
    line_lengths_m,
    numbered,
    on_earth,
    on_plane,
    rounded,
)
from streamroute.network.importers.keywords import MAX_KEYWORD_LENGTH
from streamroute.network.roadmap import CLOSED, MAX_WEIGHT, RoadMap

MAX_ID_BYTES = 128
MAX_GEOMETRY_GAP_M = 50

_NODE_COLUMNS: Columns = {
    "id": ["node_id"],
    "lat": ["latitude"],
    "lon": ["longitude", "lng", "long"],
    "x": [],
    "y": [],
}
_EDGE_COLUMNS: Columns = {
    "from": ["source"],
    "to": ["target"],
    "duration_s": [],
    "length_m": [],
    "oneway": [],
    "keywords": [],
    "name": [],
    "geometry": ["wkt"],
}


def is_edge_table(start: str) -> bool:
    return has_header(start, _EDGE_COLUMNS, required=["from", "to", "duration_s"])


def is_node_table(start: str) -> bool:
    return has_header(start, _NODE_COLUMNS, required=["id"])


def tables_in(folder: Path) -> tuple[Path, Path]:
    """The folder's node table and edge table."""
    return _table_in(folder, "nodes"), _table_in(folder, "edges")


def read_csv_map(node_path: Path, edge_path: Path) -> RoadMap:
    nodes = read_table(node_path, _NODE_COLUMNS, required=["id"])
    edges = read_table(edge_path, _EDGE_COLUMNS, required=["from", "to", "duration_s"])
    if not len(edges):
        raise MapError(f"{edge_path}: has a header but no roads")
    geographic, node_xy = _coordinates(nodes)
    node_number = _node_numbers(nodes)
    tail, head = (_ends(edges, column, node_number, node_path) for column in ("from", "to"))

    first_point = points = None
    if any(edges.texts("geometry")):
        first_point, points = _geometry(edges, node_xy[tail], node_xy[head], geographic)
        measured_m = line_lengths_m(first_point, points, geographic)
    else:
        measured_m = distances_m(node_xy[tail], node_xy[head], geographic)
    given_m = edges.numbers("length_m", optional=True)
    duration_ms = _weights(edges, "duration_s", edges.numbers("duration_s"), per_unit=1000)
    keyword_sets, road_kind = numbered(_keywords(edges), frozenset())
    names, road_name = numbered(edges.texts("name"), "")
    return RoadMap(
        geographic=geographic,
        node_id=np.array([node.encode() for node in node_number], np.bytes_),
        node_xy=node_xy,
        tail=tail,
        head=head,
        duration_ms=np.column_stack([duration_ms, np.where(edges.flags("oneway"), CLOSED, duration_ms)]),
        length_dm=_weights(edges, "length_m", np.where(np.isnan(given_m), measured_m, given_m), per_unit=10),
        first_point=first_point,
        points=points,
        kinds=[RoadKind(keywords) for keywords in keyword_sets],
        road_kind=road_kind,
        names=names,
        road_name=road_name,
        notes=nodes.notes + edges.notes,
    )


def _table_in(folder: Path, stem: str) -> Path:
    names = {f"{stem}.{kind}{packing}" for kind in ("csv", "tsv", "txt") for packing in ("", ".gz", ".bz2")}
    found = sorted(path for path in folder.iterdir() if path.name.lower() in names)
    if not found:
        raise MapError(f"{folder}: has no {stem}.csv; a map folder holds nodes.csv and edges.csv")
    if len(found) > 1:
        raise MapError(f"{folder}: has both {found[0].name} and {found[1].name}; keep one")
    return found[0]


def _coordinates(nodes: Table) -> tuple[bool, Floats]:
    geographic = "lat" in nodes and "lon" in nodes
    if not geographic and not ("x" in nodes and "y" in nodes):
        raise MapError(f"{nodes.path}: needs the columns lat and lon, or x and y")
    limits = {"lon": 180, "lat": 90} if geographic else dict.fromkeys("xy", MAX_PLANE_COORDINATE_M)
    xy = np.column_stack([nodes.numbers(column) for column in limits])
    for values, (column, limit) in zip(xy.T, limits.items(), strict=True):
        nodes.require(np.abs(values) <= limit, column, f"is outside -{limit:,.0f} to {limit:,.0f}")
    return geographic, xy


def _node_numbers(nodes: Table) -> dict[str, int]:
    numbers: dict[str, int] = {}
    for row, node in enumerate(nodes.texts("id")):
        if not 0 < len(node.encode()) <= MAX_ID_BYTES:
            raise nodes.error(row, f"an id must have 1 to {MAX_ID_BYTES} bytes")
        if numbers.setdefault(node, row) != row:
            raise nodes.error(row, f"the id {node!r} is already on line {nodes.lines[numbers[node]]}")
    return numbers


def _ends(edges: Table, column: str, node_number: dict[str, int], node_path: Path) -> Ints:
    ends = np.array([node_number.get(node, -1) for node in edges.texts(column)], np.int32)
    edges.require(ends >= 0, column, f"is not an id in {node_path.name}")
    return ends


def _weights(edges: Table, column: str, values: Floats, *, per_unit: int) -> Ints:
    limit = MAX_WEIGHT // per_unit
    edges.require((values >= 0) & (values <= limit), column, f"is outside 0 to {limit:,}")
    return rounded(values * per_unit)


def _keywords(edges: Table) -> list[frozenset[str]]:
    cells = edges.texts("keywords")
    parsed = {cell: frozenset(word.strip() for word in cell.lower().split("|")) - {""} for cell in set(cells)}
    # "toll,ferry" as one keyword would let a query that avoids tolls drive this road.
    joined_otherwise = {cell for cell in parsed if "," in cell or ";" in cell}
    too_long = {cell for cell, words in parsed.items() if any(len(w) > MAX_KEYWORD_LENGTH for w in words)}
    for faulty, cause in (
        (joined_otherwise, "must be joined by |"),
        (too_long, f"has a keyword of more than {MAX_KEYWORD_LENGTH} characters"),
    ):
        edges.require(np.array([cell not in faulty for cell in cells]), "keywords", cause)
    return [parsed[cell] for cell in cells]


def _geometry(edges: Table, starts: Floats, ends: Floats, geographic: bool) -> tuple[Ints, Floats]:
    """Each road's line from its tail to its head: straight where the cell is empty."""
    import shapely

    cells = np.array(edges.texts("geometry"), object)
    given = cells != ""
    lines = shapely.linestrings(np.stack([starts, ends], axis=1))
    with np.errstate(invalid="ignore"):
        lines[given] = shapely.from_wkt(cells[given], on_invalid="ignore")
    in_one_part = shapely.get_num_geometries(lines) == 1  # QGIS exports lines as MULTILINESTRING
    lines[in_one_part] = shapely.get_geometry(lines[in_one_part], 0)
    counts = shapely.get_num_points(lines)
    edges.require(counts >= 2, "geometry", "is not a WKT LINESTRING")

    first_point = np.append(0, np.cumsum(counts))
    first, last = first_point[:-1], first_point[1:] - 1
    points = shapely.get_coordinates(lines)
    in_range = on_earth(points) if geographic else on_plane(points)
    edges.require(np.logical_and.reduceat(in_range, first), "geometry", "has a coordinate out of range")

    def gap_m(at_tail: Ints, at_head: Ints) -> Floats:
        return np.maximum(
            distances_m(points[at_tail], starts, geographic), distances_m(points[at_head], ends, geographic)
        )

    forwards = gap_m(first, last)
    backwards = gap_m(last, first)
    edges.require(
        np.minimum(forwards, backwards) <= MAX_GEOMETRY_GAP_M,
        "geometry",
        f"ends more than {MAX_GEOMETRY_GAP_M} m from its nodes; points are written lon lat, or x y",
    )
    points = shapely.get_coordinates(np.where(backwards < forwards, shapely.reverse(lines), lines))
    points[first], points[last] = starts, ends
    return first_point, points
