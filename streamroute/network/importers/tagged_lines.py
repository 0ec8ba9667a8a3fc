"""Lines with OpenStreetMap-like tags, passed through the same profile as an extract."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints
from streamroute.errors import MapError
from streamroute.network.importers.columns import on_earth
from streamroute.network.importers.osm import WayReader, cut_into_roads
from streamroute.network.importers.osm_extract import Extract
from streamroute.network.roadmap import Progress, RoadMap

MAX_TEXT_BYTES = 1 << 30
_SPECIAL = re.compile(r"[,=%]")


class Line(NamedTuple):
    way_id: int
    tags: Mapping[str, str]
    points: Floats
    end_ids: tuple[int, int] | None = None
    """Without them, lines meet wherever they share a point."""


def as_way_id(value: object) -> int:
    """0 unless it holds an OSM id, such as 42 or "way/42"."""
    found = re.search(r"\d{1,18}", str(value))
    return int(found[0]) if found else 0


def tag_text(tags: Mapping[str, str]) -> str:
    def escaped(text: str) -> str:
        return _SPECIAL.sub(lambda special: f"%{ord(special[0]):x}%", text.encode(errors="replace").decode())

    return ",".join(f"{escaped(key)}={escaped(value)}" for key, value in tags.items())


def read_lines(
    path: Path,
    lines: Iterable[Line],
    node_tags: Mapping[int, Mapping[str, str]],
    reader: WayReader,
    progress: Progress,
) -> RoadMap:
    tagged = [(tag_text(line.tags), line) for line in lines]
    kept = [(text, line) for text, line in tagged if reader.is_wanted(text)]
    road_count = sum(reader.is_road(text) for text, _ in kept)
    if not road_count:
        raise MapError(f"{path}: has no lines that are roads open to cars")
    xy = np.concatenate([line.points for _, line in kept])
    size = np.array([len(line.points) for _, line in kept])
    if not on_earth(xy).all():
        raise MapError(
            f"{path}: {xy[~on_earth(xy)][0].tolist()} is not a longitude and latitude; save it as EPSG:4326"
        )
    way_id = np.array([line.way_id for _, line in kept], np.int64)
    is_anchor = [reader.profiles[reader.ways[text].profile].is_anchor for text, _ in kept]
    tags_of_nodes = {node: tag_text(tags) for node, tags in node_tags.items()}
    data = Extract(
        way_id,
        [text for text, _ in kept],
        size,
        _node_ids([line for _, line in kept], xy, size, np.repeat(is_anchor, size)),
        xy,
        tags_of_nodes,
        [],
    )
    roads = cut_into_roads(data, reader, str(path), progress)
    roads.notes += Counter({"lines that are not roads for cars": len(tagged) - road_count})
    return roads


def _node_ids(lines: list[Line], xy: Floats, size: Ints, is_anchor: Flags) -> Ints:
    if lines[0].end_ids is None:
        places, place = np.unique(np.round(xy, 7) @ (1, 1j), return_inverse=True)
        # The points of anchors are numbered first, so that their ids depend on no other line.
        comes_later = np.bincount(place, is_anchor, len(places)) == 0
        return np.argsort(np.argsort(comes_later, kind="stable"))[place] + 1
    ends = np.array([line.end_ids for line in lines], np.int64)
    ids = min(ends.min(), 0) - 1 - np.argsort(np.argsort(~is_anchor, kind="stable"))
    ids[np.cumsum(size) - size], ids[np.cumsum(size) - 1] = ends.T
    return ids
