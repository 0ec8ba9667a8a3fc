"""An extract's raw tags, trips on it, and measures of a route that hold for any router."""

import argparse
import cmath
import math
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import osmium

from benchmarks.common import NOW, SAMPLES, report
from streamroute import Engine, build_network

EXTRACTS = ["porto", "andorra", "harrisburg", "liechtenstein"]
TRIPS = 1000
SNAP_M = 1000
SAME_END_M = 1
SCATTER_M = 10
SAME_LINE_M = 0.2
HAIRPIN_OPENING_DEG = 10
METRES_PER_DEGREE = 111_195
STREETS = {
    *("motorway", "trunk", "primary", "secondary", "tertiary"),
    *("unclassified", "residential", "living_street", "service"),
}
ACCESS_KEYS = ("motorcar", "motor_vehicle", "vehicle", "access")
LOCAL = {"destination", "customers", "delivery"}
PRIVATE = {"private", "permit", "residents"}

Point = tuple[float, float]
Tags = dict[str, str]


class Route(NamedTuple):
    length_m: float
    duration_s: float
    line: list[Point]
    nodes: list[int]
    """The OSM nodes that it passes."""


class Osm:
    """The extract as pyosmium reads it, with neither router's profile."""

    def __init__(self, extract: Path) -> None:
        self.point: dict[int, Point] = {}
        self.node_tags: dict[int, Tags] = {}
        self.way_tags: dict[int, Tags] = {}
        self.way: dict[tuple[int, int], int] = {}
        self.streets: list[tuple[Point, Point]] = []
        for item in osmium.FileProcessor(extract).with_locations():
            if item.is_node() and any(key in item.tags for key in ("barrier", "maxheight", *ACCESS_KEYS)):
                self.node_tags[item.id] = dict(item.tags)
            elif item.is_way() and ("highway" in item.tags or "route" in item.tags):
                self._add(item)
        # A router that keeps six decimals may round a last 5 either way.
        self._node_at = {
            (round(lon + east, 6), round(lat + north, 6)): node
            for node, (lon, lat) in self.point.items()
            for east, north in product((-2e-8, 2e-8), repeat=2)
        }

    def _add(self, way: osmium.osm.Way) -> None:
        self.way_tags[way.id] = dict(way.tags)
        is_street = way.tags.get("highway", "").removesuffix("_link") in STREETS
        self.point |= {n.ref: (round(n.lon, 7), round(n.lat, 7)) for n in way.nodes if n.location.valid()}
        for a, b in pairwise(n.ref for n in way.nodes):
            if a in self.point and b in self.point and (is_street or (a, b) not in self.way):
                self.way[a, b] = self.way[b, a] = way.id
                if is_street:
                    self.streets.append((self.point[a], self.point[b]))

    def random_trips(self, count: int, seed: int = 1) -> list[tuple[Point, Point]]:
        """Ends are spread evenly along the streets, whatever their access tags, and lie a little off them."""
        random = np.random.default_rng(seed)
        lengths = np.array([metres(*street) for street in self.streets])
        picked = random.choice(len(lengths), 2 * count, p=lengths / lengths.sum())
        on_street = np.array([between(*self.streets[street], random.random()) for street in picked])
        scatter = random.uniform(-SCATTER_M, SCATTER_M, on_street.shape) / METRES_PER_DEGREE
        scatter[:, 0] /= np.cos(np.radians(on_street[:, 1]))
        places = [(lon, lat) for lon, lat in (on_street + scatter).round(6).tolist()]
        return list(zip(places[::2], places[1::2], strict=True))

    def nodes_on(self, line: Sequence[Point]) -> list[int]:
        rounded = ((round(lon, 6), round(lat, 6)) for lon, lat in line)
        return [self._node_at[point] for point in rounded if point in self._node_at]

    def passed(self, route: Route) -> list[Tags]:
        """The tags of the ways and nodes that a route passes."""
        passed = [self.way_tags[self.way[step]] for step in pairwise(route.nodes) if step in self.way]
        return passed + [self.node_tags[node] for node in route.nodes if node in self.node_tags]

    def access(self, route: Route, keys: Sequence[str] = ACCESS_KEYS) -> set[str]:
        return {next((tags[key] for key in keys if key in tags), "") for tags in self.passed(route)}


def offset(a: Point, b: Point) -> Point:
    east = (b[0] - a[0]) * math.cos(math.radians(a[1]))
    return east * METRES_PER_DEGREE, (b[1] - a[1]) * METRES_PER_DEGREE


def metres(a: Point, b: Point) -> float:
    return math.hypot(*offset(a, b))


def between(a: Point, b: Point, share: float) -> Point:
    return round(a[0] + share * (b[0] - a[0]), 6), round(a[1] + share * (b[1] - a[1]), 6)


def is_snapped_apart(ours: Route, theirs: Route) -> bool:
    return any(metres(ours.line[end], theirs.line[end]) > SAME_END_M for end in (0, -1))


def length_ratio(ours: Route, theirs: Route) -> float:
    return max(ours.length_m, 1) / max(theirs.length_m, 1)


def time_ratio(ours: Route, theirs: Route) -> float:
    return max(ours.duration_s, 1) / max(theirs.duration_s, 1)


def spread(ratios: Sequence[float]) -> str:
    """The median, and the 5th and 95th percentiles."""
    return "; ".join(f"{ratio:.3f}" for ratio in np.percentile(ratios, [50, 5, 95]))


def reversals(line: Sequence[Point]) -> list[tuple[Point, bool]]:
    """Where a line turns all but back, and whether it then runs along itself, not up a fork's other arm."""
    points = [line[0]]
    for point in line:
        # The peers round to 0.1 m, which leaves a very short segment no heading.
        if metres(points[-1], point) >= 1:
            points.append(point)
    found = []
    for before, at, after in zip(points, points[1:], points[2:], strict=False):
        back = complex(*offset(at, before))
        onward = complex(*offset(at, after))
        opening = abs(cmath.phase(onward / back))
        if math.degrees(opening) <= HAIRPIN_OPENING_DEG:
            found.append((at, opening * min(abs(back), abs(onward)) < SAME_LINE_M))
    return found


def u_turns(route: Route) -> int:
    return sum(is_u_turn for _, is_u_turn in reversals(route.line))


def report_reversals(pairs: Iterable[tuple[Route, Route]], peer: str) -> None:
    sides = [
        Counter(is_u_turn for route in side for _, is_u_turn in reversals(route.line))
        for side in zip(*pairs, strict=True)
    ]
    for name, is_u_turn in ("U-turns", True), ("hairpins", False):
        report(f"{name}: ours; {peer}'s", "; ".join(str(side[is_u_turn]) for side in sides))


def place(point: Point) -> dict[str, float]:
    return {"lon": point[0], "lat": point[1]}


def engine_on(extract: Path, **options: Any) -> Engine:
    with tempfile.TemporaryDirectory() as folder:
        build_network(extract, Path(folder, "map.net"), **options)
        return Engine(Path(folder, "map.net"), clock=lambda: NOW)


def our_route(engine: Engine, osm: Osm, trip: Sequence[Point], **fields: Any) -> Route | None:
    start, *via, end = map(place, trip)
    query = {"id": 1, "type": "route", "from": start, "via": via, "to": end, "max_snap_m": SNAP_M}
    reply = engine.query(query | fields)
    assert reply["status"] != "error" or reply["error"]["code"] == "off_map", reply
    if not reply.get("routes"):
        return None
    route = reply["routes"][0]
    line = [tuple(point) for point in route["geometry"]["coordinates"]]
    return Route(route["distance_m"], route["duration_s"], line, osm.nodes_on(line))


def run(description: str, compare: Callable[[Path, bool], None]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("extracts", nargs="*", default=EXTRACTS, help="a sample's name, or an OSM file")
    parser.add_argument("--details", action="store_true", help="list the trips and moves that differ most")
    options = parser.parse_args()
    for name in options.extracts:
        compare(
            Path(name) if Path(name).is_file() else SAMPLES / "roads" / f"{name}.osm.pbf", options.details
        )
