"""Our routes against OSRM's, on the same extracts: `python -m benchmarks.quality [EXTRACT...]`."""

import argparse
import math
import tempfile
from collections import Counter
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import osmium
import osrm

from benchmarks.common import SAMPLES, report
from benchmarks.peers.osrm_router import open_router
from streamroute import Engine, build_network

EXTRACTS = ["porto", "andorra", "harrisburg", "liechtenstein"]
TRIPS = 1000
SNAP_M = 1000
SAME_PLACE_M = 5
SCATTER_M = 10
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
    ends: tuple[Point, Point]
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
            if item.is_node() and ("barrier" in item.tags or any(key in item.tags for key in ACCESS_KEYS)):
                self.node_tags[item.id] = dict(item.tags)
            elif item.is_way() and ("highway" in item.tags or "route" in item.tags):
                self._add(item)
        self.node_at = {point: node for node, point in self.point.items()}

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

    def access(self, route: Route) -> set[str]:
        """The access values of the ways and nodes that a route passes."""
        passed = [self.way_tags[self.way[step]] for step in pairwise(route.nodes) if step in self.way]
        passed += [self.node_tags[node] for node in route.nodes if node in self.node_tags]
        return {next((tags[key] for key in ACCESS_KEYS if key in tags), "") for tags in passed}


def offset(a: Point, b: Point) -> Point:
    east = (b[0] - a[0]) * math.cos(math.radians(a[1]))
    return east * METRES_PER_DEGREE, (b[1] - a[1]) * METRES_PER_DEGREE


def metres(a: Point, b: Point) -> float:
    return math.hypot(*offset(a, b))


def between(a: Point, b: Point, share: float) -> Point:
    return round(a[0] + share * (b[0] - a[0]), 6), round(a[1] + share * (b[1] - a[1]), 6)


def our_route(engine: Engine, osm: Osm, trip: tuple[Point, Point]) -> Route | None:
    start, end = ({"lon": lon, "lat": lat} for lon, lat in trip)
    reply = engine.query({"id": 1, "type": "route", "from": start, "to": end, "max_snap_m": SNAP_M})
    if not reply.get("routes"):
        return None
    route = reply["routes"][0]
    line = [tuple(point) for point in route["geometry"]["coordinates"]]
    nodes = [osm.node_at[point] for point in line if point in osm.node_at]
    return Route(route["distance_m"], (line[0], line[-1]), nodes)


def osrm_route(router: osrm.OSRM, trip: tuple[Point, Point], radius_m: float = SNAP_M) -> Route | None:
    parameters = osrm.RouteParameters(
        coordinates=list(trip), radiuses=[radius_m] * 2, annotations=["nodes"], generate_hints=False
    )
    try:
        reply = router.Route(parameters)
    except RuntimeError:
        return None
    route = reply["routes"][0]
    start, end = (tuple(waypoint["location"]) for waypoint in reply["waypoints"])
    nodes = [int(node) for node in route["legs"][0]["annotation"]["nodes"]]
    return Route(route["distance"], (start, end), nodes[1:-1])


class Audit:
    """Asks OSRM to make each move of ours: from a point of one segment to a point of the next."""

    def __init__(self, router: osrm.OSRM, osm: Osm) -> None:
        self._router = router
        self._osm = osm
        self._refusal = cache(self._ask)

    def refusals(self, route: Route) -> dict[tuple[int, int, int], str]:
        moves = zip(route.nodes, route.nodes[1:], route.nodes[2:], strict=False)
        return {move: why for move in moves if (why := self._refusal(*move))}

    def _ask(self, a: int, b: int, c: int) -> str:
        osm = self._osm
        if (a, b) not in osm.way or (b, c) not in osm.way:
            return ""
        if a == c:
            return "U-turn"
        before, at, after = (osm.point[node] for node in (a, b, c))
        # A point on a bridge may snap to the road beneath, so one failure proves nothing.
        for share in (0.5, 0.2, 0.8):
            theirs = osrm_route(self._router, (between(at, before, share), between(at, after, share)), 1)
            if theirs and theirs.length_m < share * (metres(before, at) + metres(at, after)) + SAME_PLACE_M:
                return ""
        for tags in (osm.way_tags[osm.way[a, b]], osm.way_tags[osm.way[b, c]]):
            if tags.get("highway") in ("road", "track"):
                return f"highway={tags['highway']}"
            if "construction" in tags:
                return "construction tag"
            if tags.get("junction") == "roundabout" and tags.get("oneway") == "no":
                return "roundabout with oneway=no"
        return "other"


def cause(osm: Osm, audit: Audit, ours: Route, theirs: Route) -> str:
    """The first explanation that fits."""
    if max(map(metres, ours.ends, theirs.ends)) > SAME_PLACE_M:
        return "snapping"
    if osm.access(theirs) & PRIVATE:
        return "OSRM drives a private road"
    if (osm.access(ours) - osm.access(theirs)) & LOCAL:
        return "we drive a destination road"
    if refused := audit.refusals(ours):
        return f"we make a move that OSRM does not: {min(refused.values())}"
    return "speeds and turn costs"


def cause_of_no_route(osm: Osm, trip: tuple[Point, Point], theirs: Route) -> str:
    if osm.access(theirs) & PRIVATE:
        return "it drives a private road"
    if max(map(metres, trip, theirs.ends)) > 2 * SCATTER_M:
        return "it moves an end to another road"
    return "other"


def compare(extract: Path, details: bool) -> None:
    osm = Osm(extract)
    router = open_router(extract)
    audit = Audit(router, osm)
    trips = osm.random_trips(TRIPS)
    with tempfile.TemporaryDirectory() as folder:
        build_network(extract, Path(folder, "map.net"))
        engine = Engine(Path(folder, "map.net"))
        pairs = {trip: (our_route(engine, osm, trip), osrm_route(router, trip)) for trip in trips}

    found = Counter((bool(ours), bool(theirs)) for ours, theirs in pairs.values())
    both = {trip: (ours, theirs) for trip, (ours, theirs) in pairs.items() if ours and theirs}
    ratio = {trip: max(ours.length_m, 1) / max(theirs.length_m, 1) for trip, (ours, theirs) in both.items()}
    causes = {trip: cause(osm, audit, *both[trip]) for trip in both if abs(ratio[trip] - 1) > 0.1}
    refusals = [audit.refusals(ours) for ours, _ in pairs.values() if ours]

    print(f"\n| {extract.name} | {len(pairs)} trips |\n|---|---|")
    counts = (found[ours, theirs] for theirs, ours in ((1, 1), (0, 1), (1, 0), (0, 0)))
    report("both; only ours; only OSRM; neither", "; ".join(map(str, counts)))
    if both:
        spread = np.percentile(list(ratio.values()), [50, 5, 95])
        report("length ratio: median; 5th; 95th percentile", "; ".join(f"{r:.3f}" for r in spread))
        report("within 10%", f"{1 - len(causes) / len(both):.1%}")
    missed = (cause_of_no_route(osm, trip, b) for trip, (a, b) in pairs.items() if b and not a)
    for why, count in Counter(missed).most_common():
        report(f"only OSRM: {why}", str(count))
    for why, count in Counter(causes.values()).most_common():
        report(f"over 10%: {why}", str(count))
    for why, count in Counter(why for moves in refusals for why in set(moves.values())).most_common():
        report(f"routes of ours with a move that OSRM does not make: {why}", str(count))
    if not details:
        return
    for trip, (ours, theirs) in pairs.items():
        if bool(ours) != bool(theirs):
            print("only ours" if ours else "only OSRM", trip, osm.access(ours or theirs) - {""})
    for trip in sorted(causes, key=lambda trip: -abs(math.log(ratio[trip])))[:10]:
        print(f"{ratio[trip]:.2f} of {both[trip][1].length_m:.0f} m", trip, causes[trip])
    for ((a, b, c), why), count in Counter(move for moves in refusals for move in moves.items()).items():
        ways = {way: osm.way_tags[way] for way in (osm.way[a, b], osm.way[b, c])}
        print(f"{count} x {why} at node {b}", osm.node_tags.get(b, ""), ways)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("extracts", nargs="*", default=EXTRACTS, help="a sample's name, or an OSM file")
    parser.add_argument("--details", action="store_true", help="list the worst trips and the disputed moves")
    options = parser.parse_args()
    for name in options.extracts:
        compare(
            Path(name) if Path(name).is_file() else SAMPLES / "roads" / f"{name}.osm.pbf", options.details
        )


if __name__ == "__main__":
    main()
