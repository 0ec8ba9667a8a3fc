"""Takes the ways, tagged nodes and turn restrictions out of OSM files.

Visiting objects through pyosmium costs several microseconds for each tag and node. So libosmium filters
them and writes its line format, OPL, to a scratch file, which is split as text several times faster.
"""

import ctypes
import re
import tempfile
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import osmium

from streamroute.arrays import Floats, Ints, ranges
from streamroute.errors import MapError
from streamroute.files import compression_of, read_chunks
from streamroute.network.importers.osm_rules import MODES, is_rule_key
from streamroute.network.importers.pbf_strings import check_strings
from streamroute.network.roadmap import Progress

MAX_OSM_FILE_BYTES = 8 << 30

_NODE_KEYS = {"barrier", "highway", "ford", "mountain_pass"}
_WAY_KEYS = ("highway", "route")
_RESTRICTION_KEYS = tuple(
    key + suffix
    for key in ("restriction", *(f"restriction:{mode}" for mode in MODES))
    for suffix in ("", ":conditional")
)
_WAYS_A_BATCH = 20_000
_ESCAPE = re.compile(r"%([0-9a-f]+)%")
_KEY = re.compile(r"([^,=]*)=[^,]*")
_ID_IN_NODE_LIST = re.compile(r"n(-?\d+)")
_NODE_LIST_MARKS = str.maketrans("xy,", "   ")


class Member(NamedTuple):
    type: str
    """`n`, `w` or `r`."""
    id: int
    role: str


class Relation(NamedTuple):
    tags: dict[str, str]
    members: list[Member]


class Extract(NamedTuple):
    way_id: Ints
    way_tags: list[str]
    """As `parse_tags` reads them. Equal tags are equal text, so the text can key a cache."""
    way_size: Ints
    """How many of the following belong to each way in turn."""
    node_id: Ints
    node_xy: Floats
    """NaN where the files lack the node."""
    node_tags: dict[int, str]
    relations: list[Relation]


class _Object(NamedTuple):
    version: int
    visible: bool
    tags: str
    body: str


_Entry = tuple[str, int, _Object]
"""With its type and id."""


class _Ways:
    """Every version that was read, in columns: objects for each would take several times the memory."""

    def __init__(self) -> None:
        self._rows = array("q")
        self._texts: dict[str, int] = {}
        self._unparsed: list[str] = []
        self._ids = array("q")
        self._coordinates = array("d")

    def taken_from(self, objects: Iterable[_Entry]) -> Iterator[_Entry]:
        """Keep the ways, and pass on the rest."""
        for kind, number, entry in objects:
            if kind != "w":
                yield kind, number, entry
                continue
            size = entry.body.count(",") + 1 if entry.body and entry.visible else 0
            text = self._texts.setdefault(entry.tags, len(self._texts))
            self._rows.extend((number, *_rank(entry), size, text))
            if size:
                self._unparsed.append(entry.body)
                if len(self._unparsed) == _WAYS_A_BATCH:
                    self._parse()

    def _parse(self) -> None:
        if self._unparsed:
            ids, coordinates = _node_list(",".join(self._unparsed))
            self._ids.frombytes(ids.tobytes())
            self._coordinates.frombytes(coordinates.tobytes())
            self._unparsed.clear()

    def newest(self, is_wanted: Callable[[str], bool]) -> Extract:
        """In the order of their ids. Of equal versions, the first that was read counts."""
        self._parse()
        way_id, version, length, size, text = np.array(self._rows, np.int64).reshape(-1, 5).T
        order = np.lexsort((-length, -version, way_id))
        rows = order[np.unique(way_id[order], return_index=True)[1]]
        rows = rows[size[rows] > 0]
        texts = np.array(list(self._texts), object)
        rows = rows[np.fromiter(map(is_wanted, texts[text[rows]]), bool)]
        nodes = ranges((np.cumsum(size) - size)[rows], size[rows])
        node_id = np.asarray(self._ids)[nodes]
        node_xy = np.asarray(self._coordinates).reshape(-1, 2)[nodes]
        return Extract(way_id[rows], texts[text[rows]].tolist(), size[rows], node_id, node_xy, {}, [])


def parse_tags(text: str) -> dict[str, str]:
    return dict(map(_parsed_tag, filter(None, text.split(","))))


def extract(files: Mapping[Path, str], is_wanted: Callable[[str], bool], progress: Progress) -> Extract:
    """Merge `files`, each with its libosmium format, keeping the ways whose tags satisfy `is_wanted`."""
    with _scratch_folder() as scratch:
        sources = {
            path: _source(path, form, scratch / str(n)) for n, (path, form) in enumerate(files.items())
        }
        opl = scratch / "objects.opl"
        locations = osmium.NodeLocationsForWays(osmium.index.create_map("flex_mem"))
        locations.ignore_errors()
        # All nodes go first, because a way may precede its nodes or have them in another file.
        progress(f"reading nodes from {', '.join(path.name for path in files)}")
        # A rule's key has too many forms to list for libosmium.
        tagged = _objects(sources, opl, osmium.osm.NODE, locations, osmium.filter.EmptyTagFilter())
        nodes = _newest(node for node in tagged if _concerns_roads(node[2].tags))

        progress("reading ways and turn restrictions")
        way_filter = osmium.filter.KeyFilter(*_WAY_KEYS)
        way_filter.enable_for(osmium.osm.WAY)
        relation_filter = osmium.filter.KeyFilter(*_RESTRICTION_KEYS)
        relation_filter.enable_for(osmium.osm.RELATION)

        def read(is_kept: Callable[[str], bool], *locators: Any) -> tuple[Extract, dict[int, _Object]]:
            ways = _Ways()
            entities = osmium.osm.WAY | osmium.osm.RELATION
            found = _objects(sources, opl, entities, way_filter, relation_filter, *locators)
            relations = _newest(ways.taken_from(found))
            return ways.newest(is_kept), relations

        data, relations = read(is_wanted, locations)
        if (data.node_id < 0).any():
            _place_negative_ids(sources, data.node_id, data.node_xy)
        if (is_missing := np.isnan(data.node_xy)).sum() > len(is_missing):
            # Most nodes are missing: Overpass's `out geom` and some PBFs put locations on the ways instead.
            located, _ = read(set(data.way_tags).__contains__)
            data.node_xy[is_missing] = located.node_xy[is_missing]

    return data._replace(
        node_tags={node: entry.tags for node, entry in nodes.items()},
        relations=[Relation(parse_tags(entry.tags), _members(entry.body)) for entry in relations.values()],
    )


def _concerns_roads(node_tags: str) -> bool:
    return any(key in _NODE_KEYS or is_rule_key(key) for key in _KEY.findall(node_tags))


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="streamroute-") as folder:
            yield Path(folder)
    except OSError as error:
        raise MapError(f"cannot use a temporary folder: {error}; set TMPDIR to one with room") from None


@contextmanager
def _explaining_failures(path: Path) -> Iterator[None]:
    try:
        yield
    except MapError:
        raise
    except osmium.InvalidLocationError as error:
        raise MapError(f"{path}: has a coordinate that is unreadable or out of range: {error}") from None
    except (RuntimeError, ValueError, IndexError, OverflowError) as error:
        if str(error).startswith("Write failed"):
            raise OSError(str(error)) from None
        raise MapError(f"{path}: is truncated or not valid OSM data: {error}") from None


@contextmanager
def _opl_writer(path: Path) -> Iterator[osmium.SimpleWriter]:
    target = osmium.io.File(str(path), "opl,add_metadata=version,locations_on_ways=true")
    writer = osmium.SimpleWriter(target, overwrite=True)
    try:
        yield writer
        writer.close()
    except BaseException:
        # The destructor of a writer that has failed aborts the process, so it must never run.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(writer))
        raise


def _source(path: Path, form: str, scratch_path: Path) -> osmium.io.File:
    unpacked = _unpacked(path, scratch_path)
    if "pbf" in form:
        check_strings(unpacked, path)
    return osmium.io.File(str(unpacked), form)


def _unpacked(path: Path, scratch_path: Path) -> Path:
    if compression_of(path):
        with scratch_path.open("wb") as scratch:
            scratch.writelines(read_chunks(path, limit=MAX_OSM_FILE_BYTES))
        return scratch_path
    if path.stat().st_size > MAX_OSM_FILE_BYTES:
        raise MapError(f"{path}: holds more than the limit of {MAX_OSM_FILE_BYTES:,} bytes", "too_large")
    return path.absolute()  # libosmium takes some relative names for URLs or standard input


def _objects(
    sources: Mapping[Path, osmium.io.File], opl: Path, entities: osmium.osm.osm_entity_bits, *handlers: Any
) -> Iterator[_Entry]:
    """Those that pass `handlers`."""
    for path, source in sources.items():
        with (
            _explaining_failures(path),
            osmium.io.Reader(source, entities) as reader,
            _opl_writer(opl) as writer,
        ):
            osmium.apply(reader, *handlers, writer)
        with opl.open(encoding="utf-8", errors="replace", newline="\n") as lines:
            for line in lines:
                name, version, state, tags, body = line[:-1].split(" ", 4)
                yield name[0], int(name[1:]), _Object(int(version[1:]), state == "dV", tags[1:], body[1:])


def _newest(objects: Iterable[_Entry]) -> dict[int, _Object]:
    """By id, of objects of one type."""
    known: dict[int, _Object] = {}
    for _, number, entry in objects:
        if number not in known or _rank(entry) > _rank(known[number]):
            known[number] = entry
    return {number: entry for number, entry in known.items() if entry.visible}


def _rank(entry: _Object) -> tuple[int, int]:
    # Some extract tools shorten a way or a relation at their border without changing its version.
    return entry.version, entry.body.count(",")


def _node_list(text: str) -> tuple[Ints, Floats]:
    """Split a list such as `n7x8.5y47.1,n9xy` into ids and coordinates."""
    numbers = text.replace("n", "").replace("xy", " nan nan").translate(_NODE_LIST_MARKS)
    rows = np.fromstring(numbers, sep=" ").reshape(-1, 3)
    exact_as_floats = np.abs(rows[:, 0]).max() < 2**53
    return np.array(rows[:, 0] if exact_as_floats else _ID_IN_NODE_LIST.findall(text), np.int64), rows[:, 1:]


def _place_negative_ids(sources: Mapping[Path, osmium.io.File], node_id: Ints, node_xy: Floats) -> None:
    """Fill `node_xy` for nodes that an editor has made, which libosmium's location store leaves out."""
    places: dict[int, tuple[float, float]] = {}
    for path, source in sources.items():
        with _explaining_failures(path):
            for node in osmium.FileProcessor(source, osmium.osm.NODE):
                if isinstance(node, osmium.osm.Node) and node.id < 0 and node.location.valid():
                    place = (node.lon, node.lat)
                    if places.setdefault(node.id, place) != place:
                        raise MapError(f"{path}: the node id {node.id} is used for two places; renumber one")
    negative = node_id < 0
    node_xy[negative] = [places.get(node, (np.nan, np.nan)) for node in node_id[negative].tolist()]


def _members(body: str) -> list[Member]:
    members = (member.partition("@") for member in body.split(",") if member)
    return [Member(name[0], int(name[1:]), role) for name, _, role in members]


@lru_cache(1 << 12)
def _parsed_tag(text: str) -> tuple[str, str]:
    key, _, value = text.partition("=")
    return _unescaped(key), _unescaped(value)


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(_escaped_character, text) if "%" in text else text


def _escaped_character(escape: re.Match[str]) -> str:
    code = int(escape[1], 16)
    return "\ufffd" if code > 0x10FFFF or 0xD800 <= code < 0xE000 else chr(code)
