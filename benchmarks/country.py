"""A map of any size, as an OSM file: shifted copies of the real extracts, joined by motorways.

The copies lie in a grid. Each keeps its tags, turn restrictions and lengths, and has names of its own.
"""

import math
import re
import tempfile
from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import numpy as np
import osmium

from benchmarks.common import SAMPLES
from streamroute import build_network
from streamroute.index import Network

EXTRACTS = [
    SAMPLES / "roads" / f"{name}.osm.pbf"
    for name in ("porto", "harrisburg", "rhein-neckar", "liechtenstein", "andorra")
]
MOTORWAYS_A_SIDE = 4

_SOUTH_WEST = np.array([2.0, 45.0])
_CELL_DEG = np.array([0.75, 0.45])
_MAIN_ROADS = {"trunk", "primary", "secondary", "tertiary"}
_POINTS_EVERY_DEG = 0.002
_ID_DIGITS = 7
_COPY = "\0"
"""Stands for the number of the copy, with which each of its ids begins."""
_REFERENCE = re.compile(r"(?:^|(?<=,))([nwr])(-?\d+)")
_NAME = re.compile(r"((?:^T|,)name=[^,]*)")


class Tile(NamedTuple):
    """An extract in OPL, libosmium's line format."""

    nodes: str
    """With a `%f` for each coordinate."""
    ways: str
    relations: str
    offsets: np.ndarray
    """Of each node from the centre, in degrees of latitude on both axes."""
    gates: np.ndarray
    """Shape (2 axes, 2 sides, motorways): the nodes where motorways leave, the low side first."""
    junctions: int


def read_tile(extract: Path, scratch: Path) -> Tile:
    opl = osmium.io.File(str(scratch / "tile.opl"), "opl,add_metadata=false")
    with osmium.SimpleWriter(opl, overwrite=True) as writer:
        osmium.apply(str(extract), writer)
    rows = [line.split(" ") for line in (scratch / "tile.opl").read_text("utf-8").split("\n")[:-1]]
    numbers = {name: number for number, (name, *_) in enumerate(rows)}

    def renamed(reference: re.Match[str]) -> str:
        return f"{reference[1]}{_COPY}{numbers.setdefault(reference[0], len(numbers)):0{_ID_DIGITS}}"

    lines = {"n": [], "w": [], "r": []}
    xy = []
    for name, tags, *rest in rows:
        start = _REFERENCE.sub(renamed, name) + " " + _NAME.sub(rf"\1%20%{_COPY}", tags)
        if name[0] == "n":
            xy.append([float(value[1:]) for value in rest])
            lines["n"].append(start.replace("%", "%%") + " x%.7f y%.7f\n")
        else:
            lines[name[0]].append(f"{start} {rest[0][0]}{_REFERENCE.sub(renamed, rest[0][1:])}\n")

    build_network(extract, scratch / "tile.net")
    network = Network(scratch / "tile.net")
    centre = network.tree.box[0].reshape(2, 2).mean(axis=0)
    offsets = (np.array(xy) - centre) * (math.cos(math.radians(centre[1])), 1)
    on_main_roads = np.array([numbers[f"n{name}"] for name in _main_junctions(network)])
    gates = on_main_roads[_outermost(offsets[on_main_roads])]
    return Tile(*map("".join, lines.values()), offsets, gates, network.node_count)


def _main_junctions(network: Network) -> list[str]:
    roads = network.roads
    is_main = np.array([not kind.keywords.isdisjoint(_MAIN_ROADS) for kind in network.kinds])[roads.kind]
    nodes = np.unique(roads.link_tail[0::2][is_main & network.road_on_mainland])
    return [name for name in network.node_ids(nodes) if name.isdecimal()]


def _outermost(xy: np.ndarray) -> np.ndarray:
    """For each axis and side, the outermost point of each band along it."""
    chosen = np.empty((2, 2, MOTORWAYS_A_SIDE), int)
    for axis in range(2):
        for number, band in enumerate(np.array_split(np.argsort(xy[:, 1 - axis]), MOTORWAYS_A_SIDE)):
            chosen[axis, :, number] = band[xy[band, axis].argmin()], band[xy[band, axis].argmax()]
    return chosen


class Copy(NamedTuple):
    tile: Tile
    number: int
    cell: tuple[int, int]

    def xy(self, nodes: int | slice = slice(None)) -> np.ndarray:
        centre = _SOUTH_WEST + _CELL_DEG * self.cell
        return centre + self.tile.offsets[nodes] / (math.cos(math.radians(centre[1])), 1)

    def node_id(self, node: int) -> int:
        return self.number * 10**_ID_DIGITS + node

    def own(self, text: str) -> str:
        return text.replace(_COPY, str(self.number))


def _lay_out(tiles: Sequence[Tile], junctions: int) -> list[Copy]:
    chosen = []
    for tile in cycle(tiles):
        if junctions <= 0:
            break
        chosen.append(tile)
        junctions -= tile.junctions
    columns = math.ceil(math.sqrt(len(chosen)))
    columns += columns % len(tiles) == 0  # or each column would be of one extract
    return [Copy(tile, i + 1, (i % columns, i // columns)) for i, tile in enumerate(chosen)]


def _motorways(copies: list[Copy]) -> tuple[list[str], list[str]]:
    """The lines of their nodes, and of their two carriageways."""
    by_cell = {copy.cell: copy for copy in copies}
    first_id = (len(copies) + 1) * 10**_ID_DIGITS
    nodes = []
    ways = []
    for copy in copies:
        column, row = copy.cell
        for axis, other in enumerate([by_cell.get((column + 1, row)), by_cell.get((column, row + 1))]):
            if other is None:
                continue
            for ends in zip(copy.tile.gates[axis, 1], other.tile.gates[axis, 0], strict=True):
                start, end = copy.xy(ends[0]), other.xy(ends[1])
                line = np.linspace(start, end, 3 + int(np.linalg.norm(end - start) / _POINTS_EVERY_DEG))
                for direction in 1, -1:
                    ids = [copy.node_id(ends[0])]
                    for lon, lat in line[1:-1] + direction * 1e-4 * np.eye(2)[1 - axis]:
                        ids.append(first_id + len(nodes))
                        nodes.append(f"n{ids[-1]} x{lon:.7f} y{lat:.7f}\n")
                    listed = ",".join(f"n{node}" for node in [*ids, other.node_id(ends[1])][::direction])
                    tags = f"highway=motorway,oneway=yes,maxspeed=130,ref=A{len(ways) // 2 + 1}"
                    ways.append(f"w{first_id + len(ways)} T{tags} N{listed}\n")
    return nodes, ways


def _texts(copies: list[Copy]) -> Iterator[str]:
    """In the order of an OSM file: nodes, ways, relations."""
    nodes, ways = _motorways(copies)
    yield from (copy.own(copy.tile.nodes) % tuple(copy.xy().ravel().tolist()) for copy in copies)
    yield "".join(nodes)
    yield from (copy.own(copy.tile.ways) for copy in copies)
    yield "".join(ways)
    yield from (copy.own(copy.tile.relations) for copy in copies)


def write_country(path: Path, junctions: int, extracts: Sequence[Path] = EXTRACTS) -> None:
    """Write a `.osm.pbf` whose network has at least so many nodes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        tiles = [read_tile(extract, Path(scratch)) for extract in extracts]
        draft = Path(scratch, path.name)
        with osmium.SimpleWriter(draft) as writer:
            for text in filter(None, _texts(_lay_out(tiles, junctions))):
                osmium.apply(osmium.io.FileBuffer(text.encode(), "opl"), writer)
        draft.replace(path)
