"""A map as public queries give it, and a reply's route as motion along its roads."""

from collections import defaultdict
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from pyproj import Geod, Transformer

from streamroute import Engine

Json = dict[str, Any]
Point = tuple[float, float]

GEOD = Geod(ellps="WGS84")
TOLERANCE_S = 0.01
"""Whole roads are timed to the millisecond, but a stop within one is given to a centimetre."""
TOLERANCE_M = 0.05
"""Replies round coordinates to 1e-7 degrees."""
TOLERANCE_DEGREES = TOLERANCE_M / 111_000

_GEOCENTRIC = Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)
_NO_STOPPING = ("motorway", "bridge", "tunnel")


class Unexplained(Exception):
    """A reply's line, nodes and times describe no drive on this map."""


class Motion(NamedTuple):
    """Straight pieces at a steady pace. Each array has a row for a piece, and most its start and its end."""

    time: np.ndarray
    xy: np.ndarray
    fraction: np.ndarray
    """Of the road, from its first node."""
    road: np.ndarray
    """-1 while standing at a node."""
    drives: np.ndarray

    def during(self, start: float, end: float) -> "Motion":
        kept = (self.time[:, 1] >= start) & (self.time[:, 0] <= end)
        time, xy, fraction, road, drives = (column[kept] for column in self)
        clipped = time.clip(start, end)
        length = np.diff(time)
        share = np.divide(
            clipped - time[:, :1], length, np.tile([0.0, 1.0], (len(time), 1)), where=length > 0
        )
        xy = xy[:, :1] + share[..., None] * np.diff(xy, axis=1)
        return Motion(clipped, xy, fraction[:, :1] + share * np.diff(fraction), road, drives)


def in_space(xy: np.ndarray) -> np.ndarray:
    """Metres from the Earth's centre."""
    return np.stack(_GEOCENTRIC.transform(xy[..., 0], xy[..., 1], np.zeros(xy.shape[:-1])), axis=-1)


def seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()


def as_place(xy: Any) -> Json:
    return {"lon": float(xy[0]), "lat": float(xy[1])}


def _without_repeats(coordinates: Any) -> list[Point]:
    points = list(map(tuple, coordinates))
    return points[:1] + [after for before, after in pairwise(points) if after != before]


class Roads:
    """Asks an engine of its own, which never hears of an obstacle."""

    def __init__(self, network: Path) -> None:
        self.network = network
        self._engine = Engine(network)
        self.ends: list[tuple[str, str]] = []
        self.lines: list[list[Point]] = []
        self.node_xy: dict[str, Point] = {}
        self.between: dict[tuple[str, str], list[tuple[int, bool]]] = defaultdict(list)
        """The roads from one node to another, and whether that is forwards."""
        self._touching: dict[str, list[int]] = defaultdict(list)
        for road, (tail, head, line) in enumerate(self._survey()):
            self.ends.append((tail, head))
            self.lines.append(line)
            self.node_xy |= {tail: line[0], head: line[-1]}
            self.between[tail, head].append((road, True))
            self.between[head, tail].append((road, False))
            self._touching[tail].append(road)
            self._touching[head].append(road)
        self.end_xy = np.array([(line[0], line[-1]) for line in self.lines])
        self.no_stopping = self._nodes_without_stopping()
        self._crossings: dict[tuple[int, bool], np.ndarray] = {}

    def _hazards(self, engine: Engine, box: Any, **obstacles: Any) -> list[Json]:
        query = {"id": "roads", "type": "hazards", "limit": 100_000, "geometry": box.__geo_interface__}
        reply = engine.query(query | obstacles)
        if reply["status"] == "error" and reply["error"]["code"] == "unknown_keyword":
            return []
        if not reply["truncated"]:
            return reply["hazards"]["features"]
        west, south, east, north = box.bounds
        middle = (west + east) / 2
        halves = shapely.box(west, south, middle, north), shapely.box(middle, south, east, north)
        return [road for half in halves for road in self._hazards(engine, half, **obstacles)]

    def _box(self) -> Any:
        return shapely.box(*self._engine.status()["network"]["bounds"]).buffer(0.01).envelope

    def _survey(self) -> list[tuple[str, str, list[Point]]]:
        """With the whole map closed, `hazards` lists every road."""
        closed = Engine(self.network)
        closed.update("roads", {"id": "all", "closed": True, "geometry": self._box().__geo_interface__})
        roads = {
            (
                road["properties"]["from"],
                road["properties"]["to"],
                *map(tuple, road["geometry"]["coordinates"]),
            )
            for road in self._hazards(closed, self._box())
        }
        return [(tail, head, _without_repeats(line)) for tail, head, *line in sorted(roads)]

    def _nodes_without_stopping(self) -> set[str]:
        roads = (
            road for word in _NO_STOPPING for road in self._hazards(self._engine, self._box(), avoid=[word])
        )
        return {road["properties"][end] for road in roads for end in ("from", "to")}

    def free_route(self, *places: Json) -> Json | None:
        query = {"id": "free", "type": "route", "from": places[0], "to": places[-1], "nodes": True}
        return self._engine.query(query | {"via": list(places[1:-1])}).get("routes", [None])[0]

    def fractions(self, road: int) -> np.ndarray:
        """How far along the road each of its points is."""
        line = self.lines[road]
        if len(line) <= 2:
            return np.array([0.0, 1.0])
        metres = np.cumsum([0, *GEOD.line_lengths(*zip(*line, strict=True))])
        return metres / metres[-1]

    def points(self, road: int, fractions: np.ndarray) -> np.ndarray:
        line = np.array(self.lines[road] * (2 if len(self.lines[road]) == 1 else 1))
        known = self.fractions(road)
        return np.column_stack([np.interp(fractions, known, axis) for axis in line.T])

    def _duration(self, road: int, forwards: bool) -> float:
        """The free route between its ends, held to the road by more and more vias if another is faster."""
        way = 1 if forwards else -1
        tail, head = self.ends[road][::way]
        for count in 0, 2, 6:
            vias = self.points(road, (np.arange(count) + 0.43) / count)[::way] if count else []
            found = self.free_route({"node": tail}, *map(as_place, vias), {"node": head})
            if found and found["nodes"] == [tail, head]:
                own = set(self.lines[road])
                line = _without_repeats(found["geometry"]["coordinates"])
                shared = [point for point in line if point in own]
                if shared == self.lines[road][::way] and len(line) <= len(shared) + count:
                    return found["duration_s"]
        raise Unexplained(f"no free route takes the road from {tail} to {head}")

    def _crossing(self, road: int, forwards: bool) -> np.ndarray:
        """Rows of x, y, x, y, fraction, fraction, road and seconds."""
        if (road, forwards) not in self._crossings:
            way = 1 if forwards else -1
            line = np.array(self.lines[road][::way] * (2 if len(self.lines[road]) == 1 else 1))
            at = self.fractions(road)[::way]
            times = np.abs(np.diff(at)) * self._duration(road, forwards)
            columns = [line[:-1], line[1:], at[:-1], at[1:], np.full(len(times), road), times]
            self._crossings[road, forwards] = np.column_stack(columns)
        return self._crossings[road, forwards]

    def _part(self, line: list[Point], nodes: set[str]) -> np.ndarray:
        """Like `_crossing`, for a line that starts, stops or turns within a road that has these nodes."""
        xy = np.array(line)
        if nodes:
            near = self._touching[min(nodes)]
        else:
            near = np.argsort(np.abs(self.end_xy - xy[0]).sum(axis=2).min(axis=1)).tolist()
        # Points inside each piece, since on a loop an end could be either fraction.
        inner = shapely.points(xy[:-1, None] + np.array([[0.25], [0.75]]) * np.diff(xy, axis=0)[:, None])
        for road in near:
            if len(self.lines[road]) < 2 or not nodes <= set(self.ends[road]):
                continue
            shape = shapely.LineString(self.lines[road])
            if shapely.distance(shape, inner).max() > TOLERANCE_DEGREES:
                continue
            along = shapely.line_locate_point(shape, inner) @ np.array([[1.5, -0.5], [-0.5, 1.5]])
            degrees = np.cumsum([0, *np.hypot(*np.diff(self.lines[road], axis=0).T)])
            at = np.interp(along, degrees, self.fractions(road))
            times = [abs(end - start) * self._crossing(road, end > start)[:, 7].sum() for start, end in at]
            return np.column_stack([xy[:-1], xy[1:], at, np.full(len(at), road), times])
        raise Unexplained(f"the line from {line[0]} to {line[-1]} follows no road")

    def _pieces(self, route: Json) -> np.ndarray:
        line = _without_repeats(route["geometry"]["coordinates"])
        pieces = [np.empty((0, 8))]
        here = 0
        for tail, head in pairwise([None, *route["nodes"], None]):
            for road, forwards in self.between.get((tail, head), ()):
                own = self.lines[road] if forwards else self.lines[road][::-1]
                if line[here : here + len(own)] == own:
                    pieces.append(self._crossing(road, forwards))
                    here += len(own) - 1
                    break
            else:
                try:
                    end = line.index(self.node_xy[head], here + bool(tail)) if head else len(line) - 1
                except ValueError:
                    raise Unexplained(f"the line does not pass node {head}") from None
                if end > here:
                    pieces.append(self._part(line[here : end + 1], {tail, head} - {None}))
                here = end
        return np.concatenate(pieces)

    def motion(self, route: Json) -> tuple[Motion, float]:
        """Also gives how far the roads' own times are from the reply's, at its waits and its arrival."""
        rows = self._pieces(route)
        drives = np.ones(len(rows), bool)
        depart = seconds(route["depart"])
        drift = 0.0
        for wait in route["waits"]:
            gaps = np.abs(np.cumsum([0, *rows[:, 7]]) - (seconds(wait["start"]) - depart))
            at = int(gaps.argmin())
            x, y, fraction, road = rows[at, [0, 1, 4, 6]] if at < len(rows) else rows[-1, [2, 3, 5, 6]]
            if GEOD.inv(x, y, wait["place"]["lon"], wait["place"]["lat"])[2] > 1:
                raise Unexplained(f"the vehicle is not at its wait at {wait['start']}")
            standing = [x, y, x, y, fraction, fraction, -1 if wait["node"] else road, wait["duration_s"]]
            rows = np.insert(rows, at, standing, axis=0)
            drives = np.insert(drives, at, False)
            drift = max(drift, gaps[at])
        clock = np.cumsum([0, *rows[:, 7]])
        for duration in route["duration_s"], seconds(route["arrive"]) - depart:
            drift = max(drift, abs(clock[-1] - duration))
        if drift > TOLERANCE_S:
            raise Unexplained(f"the roads' times are {drift:.3f} s from the reply's")
        time = depart + np.column_stack([clock[:-1], clock[1:]])
        return Motion(
            time, rows[:, :4].reshape(-1, 2, 2), rows[:, 4:6], rows[:, 6].astype(int), drives
        ), drift
