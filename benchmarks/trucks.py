"""Our truck routes against Valhalla's, for one size of truck: `python -m benchmarks.trucks [EXTRACT...]`."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
import valhalla
from valhalla.midgard.utils import decode_polyline

from benchmarks.common import report
from benchmarks.extracts import (
    ACCESS_KEYS,
    LOCAL,
    PRIVATE,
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
    place,
    report_reversals,
    run,
    spread,
    time_ratio,
    u_turns,
)
from benchmarks.peers import valhalla_router
from streamroute.messages.limits import VIAS
from streamroute.network.vehicles import VEHICLE_TYPES

TRUCK = VEHICLE_TYPES["truck"].vehicle
TRUCK_KEYS = ("hgv", *ACCESS_KEYS[1:])
SIZES = {
    "maxheight": TRUCK.height_m,
    "maxwidth": TRUCK.width_m,
    "maxlength": TRUCK.length_m,
    "maxweight": TRUCK.weight_t,
    "maxaxleload": TRUCK.axle_load_t,
}
BY_TIME_ALONE = dict.fromkeys(
    ("low_class_penalty", "maneuver_penalty", "service_penalty", "alley_penalty"), 0
)
"""Takes off what Valhalla's costing adds to a route's cost and not to its time, as far as it can be asked."""


def their_route(router: valhalla.Actor, osm: Osm, trip: Sequence[Point], **options: float) -> Route | None:
    reply = valhalla_router.route(router, valhalla_router.truck_request(list(map(place, trip)), **options))
    if reply is None:
        return None
    (leg,) = json.loads(reply)["trip"]["legs"]
    line = [tuple(point) for point in decode_polyline(leg["shape"])]
    return Route(1000 * leg["summary"]["length"], leg["summary"]["time"], line, osm.nodes_on(line))


def stops_along(route: Route) -> list[Point]:
    """The ends, and the middle of the longest segment in each stretch between."""
    segments = list(pairwise(route.line))[1:-1]
    lengths = np.array([metres(*segment) for segment in segments])
    stretch = (np.cumsum(lengths) - lengths / 2) * VIAS // lengths.sum()
    longest = (np.argmax(lengths * (stretch == one)) for one in np.unique(stretch))
    return [route.line[0], *(between(*segments[index], 0.5) for index in longest), route.line[-1]]


def is_same_way(a: Route | None, b: Route) -> bool:
    return a is not None and abs(length_ratio(a, b) - 1) < 0.02


def too_small(osm: Osm, route: Route) -> set[str]:
    """The limits that the truck exceeds, of those given as a bare number."""
    exceeded = set()
    for tags in osm.passed(route):
        for key in SIZES.keys() & tags.keys():
            with suppress(ValueError):
                if float(tags[key]) < SIZES[key]:
                    exceeded.add(key)
    return exceeded


class Routers:
    def __init__(self, extract: Path) -> None:
        self.osm = Osm(extract)
        self._engine = engine_on(extract)
        self._at_the_limit = engine_on(
            extract, speeds={"all": {"share_of_limit": 1, "share_of_own_limit": 1}}
        )
        self._router = valhalla_router.open_router(extract)

    def ours(self, trip: Sequence[Point]) -> Route | None:
        return our_route(self._engine, self.osm, trip, vehicle_type="truck")

    def ours_at_the_limit(self, trip: Sequence[Point]) -> Route | None:
        return our_route(self._at_the_limit, self.osm, trip, vehicle_type="truck")

    def theirs(self, trip: Sequence[Point], **options: float) -> Route | None:
        return their_route(self._router, self.osm, trip, **options)

    def cause(self, trip: Sequence[Point], ours: Route, theirs: Route) -> str:
        """The first explanation that fits."""
        osm = self.osm
        if is_snapped_apart(ours, theirs):
            return "snapping"
        for name, one, other in ("Valhalla", theirs, ours), ("ours", ours, theirs):
            if too_small(osm, one) - too_small(osm, other):
                return f"{name} passes a limit"
            if (osm.access(one, TRUCK_KEYS) - osm.access(other, TRUCK_KEYS)) & {*LOCAL, *PRIVATE, "no"}:
                return f"{name} drives a restricted road"
        if u_turns(ours) != u_turns(theirs):
            return "ours turns round" if u_turns(ours) > u_turns(theirs) else "Valhalla turns round"
        if (quickest := self.theirs(trip, **BY_TIME_ALONE)) and abs(length_ratio(ours, quickest) - 1) <= 0.1:
            return "Valhalla's penalties"
        if not is_same_way(self.ours(stops_along(theirs)), theirs):
            return "we cannot follow Valhalla's route"
        if not is_same_way(self.theirs(stops_along(ours)), ours):
            return "Valhalla cannot follow ours"
        return "speeds and turn costs"


def compare(extract: Path, details: bool) -> None:
    routers = Routers(extract)
    osm = routers.osm
    pairs = {trip: (routers.ours(trip), routers.theirs(trip)) for trip in osm.random_trips(TRIPS)}
    found = Counter((bool(ours), bool(theirs)) for ours, theirs in pairs.values())
    both = {trip: (ours, theirs) for trip, (ours, theirs) in pairs.items() if ours and theirs}
    ratio = {trip: length_ratio(*routes) for trip, routes in both.items()}
    causes = {trip: routers.cause(trip, *both[trip]) for trip in both if abs(ratio[trip] - 1) > 0.1}

    print(f"\n| {extract.name} | {len(pairs)} trips |\n|---|---|")
    counts = (found[ours, theirs] for theirs, ours in ((1, 1), (0, 1), (1, 0), (0, 0)))
    report("both; only ours; only Valhalla; neither", "; ".join(map(str, counts)))
    if not both:
        return
    report("length ratio: median; 5th; 95th percentile", spread(list(ratio.values())))
    report("time ratio", spread([time_ratio(*routes) for routes in both.values()]))
    hurried = [time_ratio(routers.ours_at_the_limit(trip), theirs) for trip, (_, theirs) in both.items()]
    report("the same, if ours drives at the speed limit", spread(hurried))
    report("within 10%", f"{1 - len(causes) / len(both):.1%}")
    sides = list(zip(*both.values(), strict=True))
    report_reversals(both.values(), "Valhalla")
    passing = (sum(bool(too_small(osm, route)) for route in side) for side in sides)
    report("routes that pass a limit: ours; Valhalla's", "; ".join(map(str, passing)))
    for why, count in Counter(causes.values()).most_common():
        report(f"over 10%: {why}", str(count))
    if not details:
        return
    for trip, (ours, theirs) in pairs.items():
        if bool(ours) != bool(theirs):
            route = ours or theirs
            tags = (osm.access(route, TRUCK_KEYS) | too_small(osm, route)) - {""}
            print("only ours" if ours else "only Valhalla", trip, tags)
    for trip in sorted(causes, key=lambda trip: -abs(math.log(ratio[trip])))[:20]:
        print(f"{ratio[trip]:.2f} of {both[trip][1].length_m:.0f} m", trip, causes[trip])


if __name__ == "__main__":
    run(__doc__, compare)
