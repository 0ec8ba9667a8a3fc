"""Tells a map's format from its content, and hands the files to that format's importer."""

import re
from collections import defaultdict
from collections.abc import Sequence
from enum import Enum
from pathlib import Path

from streamroute.errors import InputError, MapError
from streamroute.files import preview, read_start
from streamroute.network.importers.cnode import read_cnode
from streamroute.network.importers.csv_folder import is_edge_table, is_node_table, read_csv_map, tables_in
from streamroute.network.importers.dimacs import read_dimacs
from streamroute.network.importers.keywords import parse_keyword_rules
from streamroute.network.importers.region import check_region, set_region
from streamroute.network.importers.speeds import SpeedSource, read_speeds
from streamroute.network.roadmap import Progress, RoadMap

MAX_MAP_FILES = 256

_START_BYTES = 1 << 16
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_OTHER_FORMATS = {b"PK\x03\x04": "a zip archive, so unpack it first", b"GRIB": "a GRIB forecast"}


class _Part(Enum):
    OSM_PBF = "OSM PBF"
    OSM_XML = "OSM XML"
    GEOJSON = "GeoJSON"
    GRAPHML = "GraphML"
    NODE_TABLE = "nodes.csv"
    EDGE_TABLE = "edges.csv"
    DIMACS_ARCS = "DIMACS .gr"
    DIMACS_COORDINATES = "DIMACS .co"
    CNODE = ".cnode"
    CEDGE = ".cedge"


_OSM_FORMATS = {_Part.OSM_PBF: "pbf", _Part.OSM_XML: "osm"}
_PAIRS = (
    (_Part.NODE_TABLE, _Part.EDGE_TABLE),
    (_Part.DIMACS_COORDINATES, _Part.DIMACS_ARCS),
    (_Part.CNODE, _Part.CEDGE),
)


def read_map(
    paths: Sequence[Path],
    *,
    keywords: Sequence[str] = (),
    speeds: SpeedSource | None = None,
    time_zone: str | None = None,
    driving_side: str | None = None,
    progress: Progress,
) -> RoadMap:
    """Read the files of one map, given in any order. `keywords` and `speeds` are for OSM's tags."""
    check_region(time_zone, driving_side)
    try:
        roads = _read(list(dict.fromkeys(paths)), keywords, speeds, progress)
    except InputError as error:
        raise MapError(str(error), error.code) from None
    set_region(roads, time_zone, driving_side)
    return roads


def _read(
    paths: list[Path], keywords: Sequence[str], speeds: SpeedSource | None, progress: Progress
) -> RoadMap:
    if not 0 < len(paths) <= MAX_MAP_FILES:
        raise MapError(f"a map is 1 to {MAX_MAP_FILES} files, not {len(paths)}")
    rules = parse_keyword_rules(keywords)
    files = [file for path in paths for file in _files_of(path)]
    if all(part in _OSM_FORMATS for _, part in files):
        from streamroute.network.importers.osm import WayReader, read_osm

        reader = WayReader(rules, read_speeds(speeds), is_osm=True)
        return read_osm({path: _OSM_FORMATS[part] for path, part in files}, reader, progress)

    if {part for _, part in files} in ({_Part.GEOJSON}, {_Part.GRAPHML}):
        if len(files) > 1:
            raise MapError(f"a {files[0][1].value} map is one file, not {len(files)}")
        from streamroute.network.importers.geojson_lines import read_geojson
        from streamroute.network.importers.graphml import read_graphml
        from streamroute.network.importers.osm import WayReader

        path, part = files[0]
        read = read_geojson if part is _Part.GEOJSON else read_graphml
        return read(path, WayReader(rules, read_speeds(speeds)), progress)

    pair, nodes, edges = _as_pair(files)
    if rules:
        raise MapError(f"{edges[0]}: keyword rules select OSM tags, which this map does not have")
    if speeds is not None:
        raise MapError(f"{edges[0]}: speeds go by OSM tags, which this map does not have")
    progress(f"reading {', '.join(path.name for path in paths)}")
    if _Part.DIMACS_ARCS in pair:
        return read_dimacs(nodes, edges)
    return (read_cnode if _Part.CNODE in pair else read_csv_map)(nodes, edges[0])


def _as_pair(files: list[tuple[Path, _Part]]) -> tuple[tuple[_Part, _Part], Path, list[Path]]:
    """The format of a map that keeps its nodes apart, its node file, and its edge files."""
    by_part = defaultdict(list)
    for path, part in files:
        by_part[part].append(path)
    listing = ", ".join(f"{path} ({part.value})" for path, part in files)
    pair = next((pair for pair in _PAIRS if set(by_part) <= set(pair)), None)
    if pair is None:
        raise MapError(f"these files are of different map formats: {listing}")
    for part in pair:
        if not by_part[part]:
            raise MapError(f"{listing}: needs its {part.value} file as well")
        if len(by_part[part]) > (2 if part is _Part.DIMACS_ARCS else 1):
            raise MapError(f"too many {part.value} files for one map: {listing}")
    return pair, by_part[pair[0]][0], by_part[pair[1]]


def _files_of(path: Path) -> list[tuple[Path, _Part]]:
    try:
        if path.is_dir():
            return list(zip(tables_in(path), (_Part.NODE_TABLE, _Part.EDGE_TABLE), strict=True))
        if path.exists() and not path.is_file():
            raise MapError(f"{path}: is a pipe or a device; a map is read twice, so save it to a file")
    except OSError as error:
        raise MapError(f"{path}: cannot be read: {error.strerror}") from None
    return [(path, _recognise(path))]


def _recognise(path: Path) -> _Part:
    start = read_start(path, _START_BYTES)
    if b"\x0a\x09OSMHeader" in start[:32]:
        return _Part.OSM_PBF
    text = preview(start).replace("\r", "\n").strip()
    if not text:
        raise MapError(f"{path}: is empty")
    what = next((name for magic, name in _OTHER_FORMATS.items() if start.startswith(magic)), None)
    if what is None and (part := _recognise_text(text)):
        return part
    raise MapError(
        f"{path}: is not a map: {f'it is {what}' if what else f'it starts with {text[:40]!a}'}. "
        "Maps are OSM PBF or XML, GeoJSON, GraphML, a folder with nodes.csv and edges.csv, "
        "DIMACS .gr and .co, or .cnode and .cedge"
    )


def _recognise_text(text: str) -> _Part | None:
    if text.startswith("<"):
        root = re.search(r"<(osm|graphml)[\s>/]", text)
        return (_Part.OSM_XML if root[1] == "osm" else _Part.GRAPHML) if root else None
    if text.startswith(("{", "[", "\x1e")) and re.search(
        r'"(Feature|FeatureCollection|(Multi)?LineString)"', text
    ):
        return _Part.GEOJSON
    if re.search(r"^[ \t]*p[ \t]+aux[ \t]+sp[ \t]+co[ \t]", text, re.MULTILINE):
        return _Part.DIMACS_COORDINATES
    if re.search(r"^[ \t]*p[ \t]+sp[ \t]", text, re.MULTILINE):
        return _Part.DIMACS_ARCS
    if is_edge_table(text):
        return _Part.EDGE_TABLE
    for part, ids, numbers in ((_Part.CNODE, 1, 2), (_Part.CEDGE, 3, 1)):
        row = r"[ \t]+".join([r"\d+"] * ids + [_NUMBER] * numbers)
        if re.match(rf"(?:[^\d\s].*\n\s*)?{row}[ \t]*(?:\n|$)", text):
            return part
    return _Part.NODE_TABLE if is_node_table(text) else None
