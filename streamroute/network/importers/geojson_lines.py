"""GeoJSON lines, as Overpass, ogr2ogr, Geofabrik and GIS programs export them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import orjson

from streamroute.errors import MapError
from streamroute.files import read_text
from streamroute.messages import parts
from streamroute.network.importers.osm import WayReader
from streamroute.network.importers.tagged_lines import MAX_TEXT_BYTES, Line, as_way_id, read_lines
from streamroute.network.roadmap import Progress, RoadMap

_PACKED_TAG = re.compile(r'"((?:[^"\\]|\\.)*)"=>"((?:[^"\\]|\\.)*)"')
_ID_KEYS = ("osm_id", "@id", "osmid", "id")
_ONE_WAY = {"true": "yes", "false": "no", "b": "no", "f": "yes", "t": "-1", "ft": "yes", "tf": "-1"}
_YES_OR_NO = {"true": "yes", "t": "yes", "1": "yes", "false": "no", "f": "no", "0": "no"}


def read_geojson(path: Path, reader: WayReader, progress: Progress) -> RoadMap:
    progress(f"reading {path.name}")
    text = read_text(path, limit=MAX_TEXT_BYTES)
    lines = list(_lines(path, _features(path, text.content)))
    is_untagged = not any("highway" in line.tags for line in lines)
    if is_untagged:
        lines = [line._replace(tags={**line.tags, "highway": "road"}) for line in lines]
    roads = read_lines(path, lines, {}, reader, progress)
    roads.notes["lines taken as minor roads, since none has a `highway`"] = len(lines) * is_untagged
    roads.notes["files read as Windows-1252"] = int(text.encoding_is_guessed)
    roads.notes = +roads.notes
    return roads


def _features(path: Path, text: str) -> list[Any]:
    try:
        document = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        try:
            return [orjson.loads(line.lstrip("\x1e")) for line in text.split("\n") if line.strip()]
        except orjson.JSONDecodeError:
            raise MapError(f"{path}, line {error.lineno}: is truncated or broken JSON: {error.msg}") from None
    system = str(document.get("crs") or "4326") if isinstance(document, dict) else "4326"
    if not re.search("4326|CRS84|4269|4258", system):
        raise MapError(f"{path}: is in another coordinate system, {system[:80]}; save it as EPSG:4326")
    features = document.get("features", [document]) if isinstance(document, dict) else document
    return features if isinstance(features, list) else []


def _lines(path: Path, features: list[Any]) -> Iterator[Line]:
    for index, feature in enumerate(features):
        if not isinstance(feature, dict):
            raise MapError(f"{path}, feature {index + 1}: is not a JSON object")
        if feature.get("geometry", feature) is None:
            continue
        try:
            found = [rings[0] for kind, rings in parts(feature) if kind == "LineString"]
        except ValueError as error:
            raise MapError(f"{path}, feature {index + 1}: {error}") from None
        if not found:
            continue
        tags = _tags(feature.get("properties"))
        way_id = as_way_id(next((tags[key] for key in _ID_KEYS if tags.get(key)), feature.get("id")))
        yield from (Line(way_id, tags, points) for points in found)


def _text(value: object) -> str:
    """A table's column of whole numbers is exported as 1.0 if it has gaps."""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value).strip()


def _tags(properties: Any) -> dict[str, str]:
    given = dict(properties) if isinstance(properties, dict) else {}
    given |= given.pop("tags") if isinstance(given.get("tags"), dict) else {}
    given |= dict(_PACKED_TAG.findall(str(given.pop("other_tags", None) or "")))
    tags = {key.lower(): _text(value) for key, value in given.items() if value is not None and value != ""}
    if "highway" not in tags and "fclass" in tags:
        tags["highway"] = tags["fclass"]
    for key in tags.keys() & {"highway", "oneway", "bridge", "tunnel", "toll", "ford"}:
        value = tags[key].lower()
        tags[key] = (_ONE_WAY if key == "oneway" else _YES_OR_NO).get(value, value)
    return tags
