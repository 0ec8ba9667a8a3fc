"""Plans a trip, a storm and a fleet that make a good show on a given map.

It rehearses on engines of its own, so the service hears only of the storm that is chosen.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, permutations, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Floats
from streamroute.engine import Engine
from streamroute.errors import MapError
from streamroute.index import Network
from streamroute.messages import MIN_STEP_S
from streamroute_services.demo.fleet import Vehicle
from streamroute_services.demo.ground import FlatMap
from streamroute_services.demo.storm import VEHICLE_TYPE, Storm, smallest_cell_m
from streamroute_services.demo.traffic import Traffic, driver_pace

FRAMES = 30
VEHICLES = 12

_SEED = 1
_CANDIDATE_ENDS = 40
_PAIRS_TRIED = 200
_TRIPS_REHEARSED = 4
_REHEARSING_S = 8
_TRIP_SHARE_OF_MAP = 0.7
_STORM_RADII_PER_TRIP = (0.1, 0.06, 0.16)
_STORM_SHARES_ALONG_TRIP = (0.5, 0.35, 0.65)
_STORM_PATH_RADII = 6
_REHEARSED_FRAMES = range(0, FRAMES, 2)
_DETOURS_OF_A_GOOD_SHOW = 4
_VISIBLE_DELAY = 1.02
_FRAMES_PER_TRIP = 4
_LONGEST_FRAME_S = 3600
_MOST_FORECAST_STEPS = 24


@dataclass(frozen=True, eq=False)
class DemoTrip:
    origin: int
    destination: int
    clear_route: dict[str, Any]
    """The fastest route in good weather at the map's speeds, as a reply gives it."""

    @property
    def frame_s(self) -> int:
        """The simulated time between frames: a whole number of the shortest forecast steps."""
        steps = round(self.clear_route["duration_s"] / _FRAMES_PER_TRIP / MIN_STEP_S)
        return min(max(steps, 1) * MIN_STEP_S, _LONGEST_FRAME_S)


class TripTimes(NamedTuple):
    """For the trip in good weather."""

    mapped_s: float
    learned_s: float
    driven_s: float
    """What the average driver takes, on the route that `learned_s` is for."""

    @property
    def error(self) -> float:
        return abs(self.learned_s - self.driven_s) / max(self.driven_s, 1)


@dataclass(frozen=True, eq=False)
class Scenario:
    ground: FlatMap
    traffic: Traffic
    start_s: float
    trip: DemoTrip
    storm: Storm
    vehicles: list[Vehicle]

    def time_s(self, frame: int) -> float:
        return self.start_s + frame * self.trip.frame_s

    def forecast(self, issued_s: float) -> dict[str, Any]:
        """Reaches far enough for a detour of thrice the trip's time, in traffic."""
        steps = math.ceil(5 * self.trip.clear_route["duration_s"] / self.trip.frame_s) + 1
        return self.storm.forecast(self.ground, issued_s, self.trip.frame_s, min(steps, _MOST_FORECAST_STEPS))

    def route_query(self) -> dict[str, Any]:
        return _route_query(self.ground, self.trip.origin, self.trip.destination)

    def calm_query(self) -> dict[str, Any]:
        return self.route_query() | {"weather": []}

    def trip_times(self, calm_route: dict[str, Any]) -> TripTimes:
        driven_s = self.traffic.seconds_along(self.ground.line_of(calm_route))[-1]
        return TripTimes(self.trip.clear_route["duration_s"], calm_route["duration_s"], float(driven_s))


def plan_scenario(network: Path, start_s: float) -> Scenario:
    """Take the first candidate that makes a good show, or the best of those rehearsed in time."""
    ground = FlatMap(Network(network))
    engine = Engine(network, clock=lambda: start_s)
    links = ground.open_links()
    links = links[links[:, 0] != links[:, 1]]
    if not len(links):
        raise MapError("the map has no road between two nodes, so there is no trip to show")
    random = np.random.default_rng(_SEED)
    ends = random.permutation(np.unique(links))[:_CANDIDATE_ENDS].tolist()
    # The last pair is one road, so a map on which little connects still has a trip.
    pairs = [*_far_pairs(ground, ends)[:_PAIRS_TRIED], (int(links[0, 0]), int(links[0, 1]))]
    trips = (DemoTrip(*pair, route) for pair in pairs if (route := _clear_route(engine, ground, *pair)))
    traffic = Traffic(ground)
    vehicles = []
    for number in range(1, VEHICLES + 1):
        line = _round_trip(engine, ground, random.choice(ends, 2, replace=False).tolist())
        passes_s = driver_pace(random) * traffic.seconds_along(line)
        vehicles.append(Vehicle(f"van-{number}", line, passes_s, random.random()))
    candidates = (
        Scenario(ground, traffic, start_s, trip, storm, vehicles)
        for trip in islice(trips, _TRIPS_REHEARSED)
        for storm in _storms(ground, trip, start_s)
    )
    scores: dict[Scenario, float] = {}
    deadline = time.monotonic() + _REHEARSING_S
    for scenario in candidates:
        scores[scenario] = _rehearse(network, scenario)
        if scores[scenario] >= _DETOURS_OF_A_GOOD_SHOW or time.monotonic() > deadline:
            break
    if not scores:
        raise MapError("no trip on the map has a route")
    return max(scores, key=lambda scenario: scores[scenario])


def _far_pairs(ground: FlatMap, ends: list[int]) -> list[tuple[int, int]]:
    """Not the very farthest first: a map's extremes tend to hang on a single road."""
    apart_m = {pair: math.dist(*ground.nodes[list(pair)]) for pair in permutations(ends, 2)}
    wanted_m = _TRIP_SHARE_OF_MAP * max(apart_m.values())
    ordered = sorted(apart_m, key=lambda pair: abs(apart_m[pair] - wanted_m))
    return ordered[::2] + ordered[1::2]  # a pair and its reverse would make much the same show


def _route_query(ground: FlatMap, origin: int, destination: int) -> dict[str, Any]:
    places = {"from": ground.node_place(origin), "to": ground.node_place(destination)}
    return {"id": "trip", "type": "route", "vehicle_type": VEHICLE_TYPE, **places}


def _clear_route(engine: Engine, ground: FlatMap, origin: int, destination: int) -> dict[str, Any] | None:
    reply = engine.query(_route_query(ground, origin, destination) | {"nodes": True})
    return reply["routes"][0] if reply["status"] == "ok" else None


def _round_trip(engine: Engine, ground: FlatMap, ends: list[int]) -> Floats:
    out = _clear_route(engine, ground, *ends)
    back = _clear_route(engine, ground, *reversed(ends))
    if not (out and back):
        return ground.nodes[ends[:1]]
    return np.concatenate([ground.line_of(out), ground.line_of(back)])


def _storms(ground: FlatMap, trip: DemoTrip, start_s: float) -> Iterator[Storm]:
    """Storms that cross the trip at right angles, each over a node, since weather is read at nodes."""
    nodes: Floats = ground.nodes[[ground.network.find_node(node) for node in trip.clear_route["nodes"]]]
    east, north = span = nodes[-1] - nodes[0]
    across = math.atan2(north, east) + math.pi / 2
    show_s = FRAMES * trip.frame_s
    # The vehicle that leaves in the middle frame meets the eye.
    hits_at_s = start_s + show_s / 2 + trip.clear_route["duration_s"] / 2
    on_the_way = nodes[1:-1] if len(nodes) > 2 else nodes
    for size, share in product(_STORM_RADII_PER_TRIP, _STORM_SHARES_ALONG_TRIP):
        radius_m = max(size * math.hypot(east, north), 2 * smallest_cell_m(ground))
        target = on_the_way[np.linalg.norm(on_the_way - nodes[0] - share * span, axis=1).argmin()]
        velocity = np.array([math.cos(across), math.sin(across)]) * _STORM_PATH_RADII * radius_m / show_s
        yield Storm(target, hits_at_s, velocity, radius_m)


def _rehearse(network: Path, scenario: Scenario) -> float:
    """Count the frames with a visible detour or wait. Those with no route count against the scenario."""
    engine = Engine(network, clock=lambda: scenario.start_s)
    score = 0.0
    for time_s in map(scenario.time_s, _REHEARSED_FRAMES):
        engine.update("weather", scenario.forecast(time_s))
        reply = engine.query(scenario.route_query() | {"depart": time_s, "timeout_s": 1})
        if reply["status"] != "ok":
            score -= 0.5
        elif reply["routes"][0]["duration_s"] > _VISIBLE_DELAY * scenario.trip.clear_route["duration_s"]:
            score += 1
    # A storm that closes the only road still makes a better show than one that misses.
    return score or -FRAMES
