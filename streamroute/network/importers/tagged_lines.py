"""Lines with OpenStreetMap-like tags, passed through the same car profile as an extract."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.errors import MapError
from streamroute.network.importers.columns import on_earth
from streamroute.network.importers.keywords import KeywordRule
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
    rules: Sequence[KeywordRule],
    progress: Progress,
) -> RoadMap:
    reader = WayReader(rules)
    tagged = [(tag_text(line.tags), line) for line in lines]
    kept = [(text, line) for text, line in tagged if reader.is_road(text)]
    if not kept:
        raise MapError(f"{path}: has no lines that are roads open to cars")
    xy = np.concatenate([line.points for _, line in kept])
    size = np.array([len(line.points) for _, line in kept])
    if not on_earth(xy).all():
        raise MapError(
            f"{path}: {xy[~on_earth(xy)][0].tolist()} is not a longitude and latitude; save it as EPSG:4326"
        )
    way_id = np.array([line.way_id for _, line in kept], np.int64)
    tags_of_nodes = {node: tag_text(tags) for node, tags in node_tags.items()}
    data = Extract(
        way_id,
        [text for text, _ in kept],
        size,
        _node_ids([line for _, line in kept], xy, size),
        xy,
        tags_of_nodes,
        [],
    )
    roads = cut_into_roads(data, reader, str(path), rules, progress)
    roads.notes += Counter({"lines that are not roads for cars": len(tagged) - len(kept)})
    return roads


def _node_ids(lines: list[Line], xy: Floats, size: Ints) -> Ints:
    if lines[0].end_ids is None:
        return np.unique(np.round(xy, 7) @ (1, 1j), return_inverse=True)[1] + 1
    ends = np.array([line.end_ids for line in lines], np.int64)
    ids = min(ends.min(), 0) - 1 - np.arange(len(xy))
    ids[np.cumsum(size) - size], ids[np.cumsum(size) - 1] = ends.T
    return ids
