"""Safest paths in the plane, over layouts that are built on first use and kept."""

import threading
from collections import OrderedDict
from collections.abc import Generator
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats
from streamroute.earth import distances_m
from streamroute.errors import InputError
from streamroute.weather import FOREVER
from streamroute.zones.ledger import Contents
from streamroute.zones.plane.deadline import check_deadline
from streamroute.zones.plane.layout import Layout, build_layout
from streamroute.zones.plane.leg import LegPart, safest_leg
from streamroute.zones.plane.pieces import NO_GROUP
from streamroute.zones.plane.projection import Projection
from streamroute.zones.zones import Zone

LAYOUTS_KEPT = 8
_ZONES_KEPT = 1_000_000
_STEP_M = 1_000
"""The longest step of a line in degrees, so that it can be drawn straight in any projection."""
_WAIT_S = 0.02


class PlanePath(NamedTuple):
    line: Floats
    """Of shape (n >= 2, 2), in the network's coordinates."""
    distance_m: float
    unsafe_m: float
    zone_ids: list[str]
    """In the order of passage."""


class _Build:
    """A layout for the span of time in which the same zones are in force. Any query can carry it on."""

    def __init__(self, zones: Contents[Zone], time_ms: int, geographic: bool) -> None:
        self.zones = zones
        self.geographic = geographic
        changes = {time for first, last in {zone.times for zone in zones} for time in (first, last + 1)}
        self.start = max((time for time in changes if time <= time_ms), default=-FOREVER)
        self.end = min((time for time in changes if time > time_ms), default=FOREVER)
        self._lock = threading.Lock()
        self._steps: Generator[None, None, Layout] | None = None
        self._layout: Layout | None = None
        self._refusal: tuple[str, str] | None = None

    def finish(self, deadline: float) -> Layout:
        while self._layout is None:
            if self._refusal:
                raise InputError(*self._refusal)
            if self._lock.acquire(timeout=_WAIT_S):
                try:
                    self._advance()
                finally:
                    self._lock.release()
            check_deadline(deadline)
        return self._layout

    def _advance(self) -> None:
        if self._layout or self._refusal:
            return
        # Taken out while it runs, since a generator that has raised cannot go on.
        steps = self._steps
        self._steps = None
        if steps is None:
            in_force = [zone for zone in self.zones if zone.times[0] <= self.start <= zone.times[1]]
            steps = build_layout(in_force, self.geographic)
        try:
            next(steps)
            self._steps = steps
        except StopIteration as done:
            self._layout = done.value
        except InputError as error:
            self._refusal = str(error), error.code


class PlaneRouter:
    """Thread-safe. A build holds up only the queries that need its result."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._builds: OrderedDict[_Build, None] = OrderedDict()

    def safest(
        self,
        zones: Contents[Zone],
        time_ms: int,
        geographic: bool,
        stops: list[tuple[float, float]],
        deadline: float,
    ) -> PlanePath:
        """Through two or more stops, in order. `deadline` is by `working_time`."""
        layout = self._build_for(zones, time_ms, geographic).finish(deadline)
        given = np.array(stops, float)
        projection = (layout.members.projection or Projection(given)) if geographic else None
        places = [(x, y) for x, y in (projection.to_metres(given) if projection else given).tolist()]
        lines = [given[:1]]
        distance_m = 0.0
        unsafe_m = 0.0
        zone_ids: list[str] = []
        for (start, end), stop in zip(pairwise(places), given[1:], strict=True):
            parts = safest_leg(layout, start, end, deadline)
            line, is_open = _draw(parts, projection)
            steps_m = distances_m(line[:-1], line[1:], geographic)
            distance_m += steps_m.sum()
            unsafe_m += steps_m[is_open].sum()
            lines += [line[1:-1], stop[None]]
            for group, inside in parts:
                if group != NO_GROUP:
                    zone_ids += dict.fromkeys(layout.zones_along(group, inside))
        passed = [name for name, _ in groupby(zone_ids)]
        return PlanePath(np.concatenate(lines), float(distance_m), float(unsafe_m), passed)

    def _build_for(self, zones: Contents[Zone], time_ms: int, geographic: bool) -> _Build:
        with self._lock:
            if held := self._held(zones, time_ms, geographic):
                return held
        build = _Build(zones, time_ms, geographic)
        with self._lock:
            build = self._held(zones, time_ms, geographic) or build
            self._builds[build] = None
            while len(self._builds) > LAYOUTS_KEPT or (
                len(self._builds) > 1 and sum(len(kept.zones) for kept in self._builds) > _ZONES_KEPT
            ):
                self._builds.popitem(last=False)
        return build

    def _held(self, zones: Contents[Zone], time_ms: int, geographic: bool) -> _Build | None:
        for build in self._builds:
            if build.zones is zones and build.geographic == geographic and build.start <= time_ms < build.end:
                self._builds.move_to_end(build)
                return build
        return None


def _draw(parts: list[LegPart], projection: Projection | None) -> tuple[Floats, list[bool]]:
    """The line in the network's coordinates, and whether each step is on open ground."""
    points = [parts[0].line[0]]
    is_open = []
    for group, line in parts:
        for start, end in pairwise(line):
            if start != end:
                steps = int(np.hypot(*np.subtract(end, start)) // _STEP_M) + 1 if projection else 1
                points += np.linspace(start, end, steps + 1)[1:].tolist() if steps > 1 else [end]
                is_open += [group == NO_GROUP] * steps
    return projection.to_degrees(np.array(points)) if projection else np.array(points), is_open
