"""Drives a reply's routes through the updates that were sent, and says what they meet."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely

from benchmarks.soak.forecasts import Rule, Variable, sample
from benchmarks.soak.roads import (
    GEOD,
    TOLERANCE_DEGREES,
    TOLERANCE_M,
    TOLERANCE_S,
    Json,
    Motion,
    Roads,
    Unexplained,
    in_space,
    seconds,
)

_EARTH_M = 6_371_000
_BESIDE_A_POINT_M = 10
_FARTHEST_SNAP_M = 1250


class Fault(NamedTuple):
    kind: str
    detail: str


class Obstacle:
    """A zone or a closure."""

    def __init__(self, roads: Roads, message: Json) -> None:
        self.message = message
        self._start = message.get("start", -math.inf) + TOLERANCE_S
        self._end = message.get("end", math.inf) - TOLERANCE_S
        self._links: list[tuple[int, bool]] = []
        self._circle: tuple[np.ndarray, float] | None = None
        self._area: Any = None
        geometry = message.get("geometry", {})
        if "edges" in message:
            self._links = [link for tail, head in message["edges"] for link in roads.between[tail, head]]
        elif "circle" in message:
            centre = message["circle"]["center"]
            self._circle = in_space(np.array([centre["lon"], centre["lat"]])), message["circle"]["radius_m"]
        elif geometry["type"] == "Point":
            self._circle = in_space(np.array(geometry["coordinates"])), _BESIDE_A_POINT_M
        elif geometry["type"] == "LineString":
            # Only a road's own line is ever sent. It may close others too, which are not checked.
            self._links = [(roads.lines.index(list(map(tuple, geometry["coordinates"]))), True)]
        else:
            self._area = shapely.geometry.shape(geometry).buffer(-TOLERANCE_DEGREES)
            shapely.prepare(self._area)

    def first_met(self, motion: Motion) -> float | None:
        """When the first piece of the motion that meets it begins."""
        if motion.time[0, 0] > self._end or motion.time[-1, 1] < self._start:
            return None
        if motion.time[0, 0] < self._start or motion.time[-1, 1] > self._end:
            motion = motion.during(self._start, self._end)
        met = self._meets(motion)
        if "closed" in self.message:
            met &= motion.drives
        return float(motion.time[met.argmax(), 0]) if met.any() else None

    def _meets(self, motion: Motion) -> np.ndarray:
        if self._circle is not None:
            return _within(motion, *self._circle)
        met = np.zeros(len(motion.road), bool)
        if self._area is not None:
            west, south, east, north = self._area.bounds
            near = ((motion.xy.max(axis=1) >= (west, south)) & (motion.xy.min(axis=1) <= (east, north))).all(
                1
            )
            pieces = motion.xy[near]
            met[near] = shapely.intersects(self._area, shapely.linestrings(pieces))
            met[near] |= shapely.intersects_xy(self._area, pieces[:, 0])
        for road, forwards in self._links:
            on_road = motion.road == road
            if self.message.get("oneway"):
                on_road &= (motion.fraction[:, 1] > motion.fraction[:, 0]) == forwards
            met |= on_road
        return met


def _within(motion: Motion, centre: np.ndarray, radius_m: float) -> np.ndarray:
    ends = in_space(motion.xy) - centre
    along = ends[:, 1] - ends[:, 0]
    squared = np.maximum((along**2).sum(axis=1), 1e-12)
    share = (-(ends[:, 0] * along).sum(axis=1) / squared).clip(0, 1)
    chord = np.linalg.norm(ends[:, 0] + share[:, None] * along, axis=1)
    return 2 * _EARTH_M * np.arcsin(chord / 2 / _EARTH_M) < radius_m - TOLERANCE_M


def _at_pace(route: Json, times: np.ndarray, pace: float) -> np.ndarray:
    """When a vehicle is where the plan has it at these times. It stays at each stop until that ends."""
    if pace == 1:
        return times
    planned = [seconds(route["depart"])]
    actual = planned.copy()
    for wait in [*route["waits"], {"start": route["arrive"], "duration_s": 0}]:
        start = seconds(wait["start"])
        arrives = actual[-1] + pace * (start - planned[-1])
        planned += [start, start + wait["duration_s"]]
        actual += [arrives, max(arrives, planned[-1]) if wait["duration_s"] else arrives]
    return np.interp(times, planned, actual)


class Drive:
    def __init__(self, roads: Roads) -> None:
        self._roads = roads
        self._variables: dict[str, Variable] = {}
        self._obstacles: dict[tuple[str | None, str], Obstacle] = {}
        self.worst_drift_s = 0.0

    def hear(self, kind: str, message: Json) -> None:
        if kind == "weather":
            self._variables.setdefault(message["variable"], Variable(self._roads)).hear(message)
        elif message.get("delete"):
            self._obstacles.pop((message.get("set"), message["id"]), None)
        else:
            self._obstacles[message.get("set"), message["id"]] = Obstacle(self._roads, message)

    def faults(self, query: Json, route: Json, warnings: list[str], pace: float = 1) -> list[Fault]:
        try:
            motion, drift = self._roads.motion(route)
        except Unexplained as error:
            return [Fault("unexplained", str(error))]
        self.worst_drift_s = max(self.worst_drift_s, drift)
        motion = motion._replace(time=_at_pace(route, motion.time, pace))
        faults = list(self._against_the_query(query, route))
        if len(motion.time):
            faults += self._in_obstacles(query, motion)
            for rule in query.get("weather", []):
                faults += self._in_weather(rule, query.get("unknown", "allow"), motion, warnings)
        return faults

    def _against_the_query(self, query: Json, route: Json) -> Iterator[Fault]:
        """A route that goes elsewhere, or at another time, would be safe to no purpose."""
        if abs(seconds(route["depart"]) - query["depart"]) > 0.001:
            yield Fault("other trip", f"it departs at {route['depart']}")
        line = np.array(route["geometry"]["coordinates"])
        stops = [
            (query["from"], line[:1]),
            *((via, line) for via in query.get("via", [])),
            (query["to"], line[-1:]),
        ]
        for place, points in stops:
            xy = self._roads.node_xy[place["node"]] if "node" in place else (place["lon"], place["lat"])
            metres = GEOD.inv(*points.T, *np.broadcast_to(xy, points.shape).T)[2]
            if np.min(metres) > (TOLERANCE_M if "node" in place else _FARTHEST_SNAP_M):
                yield Fault("other trip", f"it misses {place}")
        for wait in route["waits"]:
            at_origin = wait["start"] == route["depart"]
            if not query.get("wait") or (wait["node"] in self._roads.no_stopping and not at_origin):
                yield Fault("forbidden wait", f"at {wait['place']} from {wait['start']}")

    def _in_obstacles(self, query: Json, motion: Motion) -> Iterator[Fault]:
        heeded = [
            ("closure" if group is None else "zone", obstacle)
            for (group, _), obstacle in self._obstacles.items()
            if group is None or group in query.get("avoid_zones", [])
        ]
        if "avoid_areas" in query:
            heeded.append(("area", Obstacle(self._roads, {"geometry": query["avoid_areas"]})))
        for kind, obstacle in heeded:
            if (time := obstacle.first_met(motion)) is not None:
                yield Fault(kind, f"{obstacle.message.get('id', 'of the query')} at {time:.3f}")

    def _in_weather(self, rule: Json, unknown: str, motion: Motion, warnings: list[str]) -> Iterator[Fault]:
        variable = self._variables[rule["variable"]]
        samples = sample(self._roads, motion, variable.edges)
        between_ends, on_stretch = variable.judge(samples, Rule(rule), unknown == "persist")
        found = {"weather": between_ends, "weather along a road": on_stretch}
        if unknown == "avoid":
            found["no forecast"] = variable.unknown(samples)
        if unknown == "allow" and not any("last known" in warning for warning in warnings):
            persisting = np.any(variable.judge(samples, Rule(rule), True), axis=0)
            if persisting.any():
                found["no warning"] = persisting & variable.unknown(samples)
        for kind, where in found.items():
            if where.any():
                first = np.flatnonzero(where)[samples.time[where].argmin()]
                lon, lat = samples.xy[first]
                yield Fault(
                    kind, f"{rule['variable']} at lat {lat:.7f}, lon {lon:.7f} at {samples.time[first]:.3f}"
                )
