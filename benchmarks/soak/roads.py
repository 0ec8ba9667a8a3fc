"""A map's roads, and a reply's route as motion along them."""

from collections import defaultdict
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from pyproj import Geod, Transformer

from streamroute import Engine
from streamroute.index import Network

Json = dict[str, Any]
Point = tuple[float, float]

GEOD = Geod(ellps="WGS84")
TOLERANCE_S = 0.01
"""Whole roads are timed to the millisecond, but a stop within one is given to a centimetre."""
TOLERANCE_M = 0.05
"""Replies round coordinates to 1e-7 degrees."""
TOLERANCE_DEGREES = TOLERANCE_M / 111_000

_GEOCENTRIC = Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)
_AT_AN_END = 1e-9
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
    """Of the product it takes only the lines, and a car's times for roads and turns."""

    def __init__(self, network: Path) -> None:
        self.network = network
        self._engine = Engine(network)
        self._map = stored = Network(network)
        names = stored.node_ids(stored.roads.link_tail)
        points = list(map(tuple, stored.shapes.points.tolist()))
        self.ends = list(zip(names[::2], names[1::2], strict=True))
        self.lines = [_without_repeats(points[a:b]) for a, b in pairwise(stored.shapes.first_point.tolist())]
        self.end_xy = np.array([(line[0], line[-1]) for line in self.lines])
        self.node_xy: dict[str, Point] = {}
        self.between: dict[tuple[str, str], list[tuple[int, bool]]] = defaultdict(list)
        """The roads from one node to another, and whether that is forwards."""
        self.no_stopping: set[str] = set()
        self._touching: dict[str, list[int]] = defaultdict(list)
        for road, ((tail, head), line) in enumerate(zip(self.ends, self.lines, strict=True)):
            self.node_xy |= {tail: line[0], head: line[-1]}
            self.between[tail, head].append((road, True))
            self.between[head, tail].append((road, False))
            self._touching[tail].append(road)
            self._touching[head].append(road)
            if not stored.kinds[stored.roads.kind[road]].keywords.isdisjoint(_NO_STOPPING):
                self.no_stopping |= {tail, head}
        self._crossings: dict[tuple[int, bool], np.ndarray] = {}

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
        duration = self._map.roads.link_duration[2 * road + (not forwards)]
        if duration < 0:
            raise Unexplained(f"the road between {self.ends[road]} is closed in that direction")
        return duration / 1000

    def _with_turns(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A turn's time is spent standing at its node. Also which of the rows are driven."""
        graph, copies = self._map.forward, self._map.copies
        links = (2 * rows[:, 6] + (rows[:, 5] < rows[:, 4])).astype(int).tolist()
        starts_link = np.abs(rows[:, 4] - np.array(links) % 2) < _AT_AN_END
        vertex = copies.link_vertex[links[0]] if links else -1
        turns = {}
        for index, link in enumerate(links[1:] if self._map.has_turn_costs else (), 1):
            if starts_link[index] and (link != links[index - 1] or rows[index - 1, 5] != rows[index, 4]):
                arcs = range(graph.first_out[vertex], graph.first_out[vertex + 1])
                arc = next((arc for arc in arcs if graph.link[arc] == link), None)
                if arc is None:
                    raise Unexplained(f"no turn leads onto the road between {self.ends[link >> 1]}")
                x, y = rows[index, :2]
                seconds = (graph.duration[arc] - self._map.roads.link_duration[link]) / 1000
                turns |= {index: [x, y, x, y, 0, 0, -1, seconds]} if seconds else {}
                vertex = graph.head[arc]
                # After a via, a vehicle that was arriving may leave again.
                vertex = copies.resumed[vertex] if len(copies.resumed) else vertex
            elif link != links[index - 1]:
                vertex = copies.link_vertex[link]
        standing = np.reshape(list(turns.values()), (-1, 8))
        places = np.array(list(turns), int)
        return np.insert(rows, places, standing, axis=0), np.insert(np.ones(len(rows), bool), places, False)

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

    def _gap(self, road: int, points: np.ndarray) -> float:
        line = self.lines[road]
        return shapely.distance(shapely.LineString(line + line[-1:]), points).max()

    def _part(self, line: list[Point], nodes: set[str]) -> np.ndarray:
        """Like `_crossing`, for a line that starts, stops or turns within a road that has these nodes."""
        xy = np.array(line)
        if nodes:
            near = self._touching[min(nodes)]
        else:
            near = np.argsort(np.abs(self.end_xy - xy[0]).sum(axis=2).min(axis=1)).tolist()
        # Points inside each piece, since on a loop an end could be either fraction.
        inner = shapely.points(xy[:-1, None] + np.array([[0.25], [0.75]]) * np.diff(xy, axis=0)[:, None])
        if nodes:  # a few centimetres beside a node are within the tolerance of all its roads
            near = sorted(near, key=lambda road: self._gap(road, inner))
        for road in near:
            if len(self.lines[road]) < 2 or not nodes <= set(self.ends[road]):
                continue
            shape = shapely.LineString(self.lines[road])
            if self._gap(road, inner) > TOLERANCE_DEGREES:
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
        rows, drives = self._with_turns(self._pieces(route))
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
