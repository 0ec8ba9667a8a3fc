"""Our routes against OSRM's, on the same extracts: `python -m benchmarks.quality [EXTRACT...]`."""

import math
from collections import Counter
from functools import cache
from pathlib import Path

import osrm

from benchmarks.common import report
from benchmarks.extracts import (
    LOCAL,
    PRIVATE,
    SCATTER_M,
    SNAP_M,
    TRIPS,
    Osm,
    Point,
    Route,
    between,
    engine_on,
    is_snapped_apart,
    length_ratio,
    metres,
    our_route,
    report_reversals,
    reversals,
    run,
    spread,
    time_ratio,
)
from benchmarks.peers.osrm_router import open_router

SAME_PLACE_M = 5
CONSTRUCTION = "construction tag"


def osrm_route(router: osrm.OSRM, trip: tuple[Point, Point], radius_m: float = SNAP_M) -> Route | None:
    parameters = osrm.RouteParameters(
        coordinates=list(trip),
        radiuses=[radius_m] * 2,
        annotations=["nodes"],
        geometries="geojson",
        overview="full",
        generate_hints=False,
    )
    try:
        reply = router.Route(parameters)
    except RuntimeError:
        return None
    route = reply["routes"][0]
    line = [tuple(point) for point in route["geometry"]["coordinates"]]
    nodes = [int(node) for node in route["legs"][0]["annotation"]["nodes"]]
    return Route(route["distance"], route["duration"], line, nodes[1:-1])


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
                return CONSTRUCTION
            if tags.get("junction") == "roundabout" and tags.get("oneway") == "no":
                return "roundabout with oneway=no"
        return "other"


def cause(osm: Osm, audit: Audit, ours: Route, theirs: Route) -> str:
    """The first explanation that fits."""
    if is_snapped_apart(ours, theirs):
        return "snapping"
    if osm.access(theirs) & PRIVATE:
        return "OSRM drives a private road"
    if (osm.access(ours) - osm.access(theirs)) & LOCAL:
        return "we drive a destination road"
    if refused := audit.refusals(ours):
        return f"we make a move that OSRM does not: {min(refused.values())}"
    return "speeds and turn costs"


def agrees_from_our_ends(router: osrm.OSRM, ours: Route, theirs: Route) -> bool:
    again = osrm_route(router, (ours.line[0], ours.line[-1])) if is_snapped_apart(ours, theirs) else theirs
    return again is not None and abs(length_ratio(ours, again) - 1) <= 0.1


def cause_of_no_route(osm: Osm, trip: tuple[Point, Point], theirs: Route) -> str:
    if osm.access(theirs) & PRIVATE:
        return "it drives a private road"
    if max(map(metres, trip, (theirs.line[0], theirs.line[-1]))) > 2 * SCATTER_M:
        return "it moves an end to another road"
    return "other"


def compare(extract: Path, details: bool) -> None:
    osm = Osm(extract)
    router = open_router(extract)
    audit = Audit(router, osm)
    trips = osm.random_trips(TRIPS)
    engine = engine_on(extract)
    pairs = {trip: (our_route(engine, osm, trip), osrm_route(router, trip)) for trip in trips}

    found = Counter((bool(ours), bool(theirs)) for ours, theirs in pairs.values())
    both = {trip: (ours, theirs) for trip, (ours, theirs) in pairs.items() if ours and theirs}
    ratio = {trip: length_ratio(*routes) for trip, routes in both.items()}
    causes = {trip: cause(osm, audit, *both[trip]) for trip in both if abs(ratio[trip] - 1) > 0.1}
    refusals = [audit.refusals(ours) for ours, _ in pairs.values() if ours]

    print(f"\n| {extract.name} | {len(pairs)} trips |\n|---|---|")
    counts = (found[ours, theirs] for theirs, ours in ((1, 1), (0, 1), (1, 0), (0, 0)))
    report("both; only ours; only OSRM; neither", "; ".join(map(str, counts)))
    if both:
        report("length ratio: median; 5th; 95th percentile", spread(list(ratio.values())))
        report("time ratio", spread([time_ratio(*routes) for routes in both.values()]))
        report("within 10%", f"{1 - len(causes) / len(both):.1%}")
        agreed = {trip for trip in both if CONSTRUCTION not in audit.refusals(both[trip][0]).values()}
        share = len(agreed - causes.keys()) / max(len(agreed), 1)
        report(f"the same, of the {len(agreed)} that pass no disputed `construction` way", f"{share:.1%}")
        near = sum(agrees_from_our_ends(router, *both[trip]) for trip in agreed)
        report("the same, with OSRM given the points that we snapped to", f"{near / max(len(agreed), 1):.1%}")
        report_reversals(both.values(), "OSRM")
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
    for trip, routes in both.items():
        if any(turns := [reversals(route.line) for route in routes]):
            print(trip, "reversals: ours {}, OSRM's {}".format(*turns))
    for trip in sorted(causes, key=lambda trip: -abs(math.log(ratio[trip])))[:10]:
        print(f"{ratio[trip]:.2f} of {both[trip][1].length_m:.0f} m", trip, causes[trip])
    for ((a, b, c), why), count in Counter(move for moves in refusals for move in moves.items()).items():
        ways = {way: osm.way_tags[way] for way in (osm.way[a, b], osm.way[b, c])}
        print(f"{count} x {why} at node {b}", osm.node_tags.get(b, ""), ways)


if __name__ == "__main__":
    run(__doc__, compare)
