"""Watched fleet queries."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from streamroute.arrays import Ints
from streamroute.earth import distances_m, metres_per_degree
from streamroute.engine.answers import Request, in_zone, within
from streamroute.engine.watches.closures import SPEEDS_MOVE_MS, is_diverted, when_obstacles_matter
from streamroute.engine.watches.watch import (
    POSITIONS,
    SPEEDS,
    Interest,
    Report,
    StandingQuery,
    obstacle_subjects,
)
from streamroute.errors import InputError
from streamroute.fleet import OFF_MAP_M, UNITS, roads_leading_to, touching
from streamroute.index import ALL_BINS, meeting
from streamroute.messages import (
    DrivingQuery,
    InRegionQuery,
    NearestQuery,
    Place,
    Reply,
    WithinQuery,
    decode,
    encode,
    to_ms,
)
from streamroute.zones import Zone, cover, to_area

_SECOND_MS = 1000
_LONG_TRIP_MS = 86_400_000
"""How far ahead a closure counts where the answer does not tell how long the trips take."""
_MOST_OF_THE_REACH = 0.1
_HIGHEST_LATITUDE = 89.0
_FOR_CUT_CORNERS = 1.2
"""A buffer's corners are polygons, which fall short of the circle."""


def _at_whole_second(request: Request) -> Request:
    """Answers that move with the clock are worked out once a second. Rounded up, it takes in every fix."""
    return request._replace(now_ms=-(-request.now_ms // _SECOND_MS) * _SECOND_MS)


@dataclass
class _FenceReport(Report):
    members: list[str] | None = None


@dataclass
class _AnswerReport(Report):
    gist: dict[str, Any] | None = None
    """See `AnswerWatch._gist`."""
    line: list[list[float]] | None = None
    """Of the answer's route, if it has one."""
    waits_until: int | None = None
    """When that route's last wait ends, if it has one."""


class _Fence(StandingQuery):
    """A vehicle enters at the stated line, and leaves only at a second one a little farther out."""

    report_type = _FenceReport
    reported: _FenceReport

    @abstractmethod
    def _answers(self, request: Request) -> tuple[Reply, Reply]:
        """The answers for the inner line and the outer one. Also sets the interest."""

    def look(self, request: Request) -> list[Reply]:
        answer, wider = self._answers(request)
        inside, near = ({one["id"]: one for one in reply["vehicles"]} for reply in (answer, wider))
        members = set(self.reported.members or ())
        changes = [
            {"event": "enter", "vehicle": name, **_details(inside[name])}
            for name in sorted(inside.keys() - members)
        ]
        # A record stored during an error may lack the members. Only the whole answer can put that right.
        if self.reported.members is None:
            changes = [*(changes if self.reported.error else ()), {"event": "changed", **answer}]
        missing = members - near.keys() - inside.keys()
        gone = _gone(request, missing)
        # A list that was cut, or not settled in time, says nothing about those who are missing from it.
        left = gone if wider["truncated"] or not wider.get("optimal", True) else missing
        members = (members - left) | inside.keys()
        self.reported = _FenceReport(members=sorted(members))
        self.interest.vehicles |= members
        return changes + [_leave(name, name in gone) for name in sorted(left)]

    def failed(self, request: Request, error: InputError) -> list[Reply]:
        """Where the members are cannot be told, but one that is gone has left."""
        changes = super().failed(request, error)
        members = set(self.reported.members or ())
        if gone := _gone(request, members):
            self.reported = replace(self.reported, members=sorted(members - gone))
        self.interest.vehicles |= members - gone
        return changes + [_leave(name, True) for name in sorted(gone)]


def _gone(request: Request, names: set[str]) -> set[str]:
    with request.fleet() as fleet:
        return {name for name in names if name not in fleet}


def _leave(name: str, is_gone: bool) -> Reply:
    return {"event": "leave", "vehicle": name} | ({"cause": "expired"} if is_gone else {})


def _details(row: dict[str, Any]) -> dict[str, Any]:
    return {field: row[field] for field in ("duration_s", "distance_m") if field in row}


class WithinWatch(_Fence):
    query: WithinQuery
    _bins: Ints | None = None

    def _answers(self, request: Request) -> tuple[Reply, Reply]:
        query = self.query
        request = request.for_vehicle(query)
        network = request.network
        by_time = query.max_distance_m is None
        field = "max_duration_s" if by_time else "max_distance_m"
        threshold = self.terms.threshold_s if by_time else self.terms.threshold_m
        reach = getattr(query, field)
        is_given = ("threshold_s" if by_time else "threshold_m") in self.terms.model_fields_set
        outer = reach + (threshold if is_given else min(threshold, _MOST_OF_THE_REACH * reach))
        self.interest = Interest(
            obstacle_subjects(query) | {POSITIONS}, ALL_BINS, frozenset(filter(None, [query.to.vehicle]))
        )
        # The map's times tell which roads are within reach only while no road is faster.
        if query.to.vehicle is None and query.time is None and not (by_time and request.world.speeds().vary):
            if self._bins is None:
                # A place on a road that is cut off may be moved to another.
                spots = {request.locate("to", query.to, query).spot, request.reach("to", query.to, query)}
                roads = [
                    roads_leading_to(network, spot, outer * (1000 if by_time else 10), by_time)
                    for spot in spots
                ]
                self._bins = request.world.fleet.bins.of_roads(np.concatenate(roads))
            self.interest.bins = self._bins
        if query.time is None and query.depart is None:
            trip_ms = to_ms(outer) if by_time else _LONG_TRIP_MS
            next_second = request.now_ms - request.now_ms % _SECOND_MS + _SECOND_MS
            self.interest.wake_by(
                max(next_second, when_obstacles_matter(request, query, trip_ms, self.interest.bins))
            )
        return within(request, query), within(request, query.model_copy(update={field: outer}))


class RegionWatch(_Fence):
    query: InRegionQuery
    _lines: tuple[Zone, Zone, Ints] | None = None

    def _draw_lines(self, request: Request) -> tuple[Zone, Zone, Ints]:
        """The inner and the outer, and the bins of the vehicles that may be within them."""
        import shapely

        network = request.world.network
        area = to_area(network, self.query.geometry, "geometry")

        def grown(metres: float, latitude: float) -> Any:
            scale = metres_per_degree(latitude) if network.geographic else 1
            wide = shapely.transform(
                shapely.transform(area, lambda xy: xy * scale).buffer(metres, 2), lambda xy: xy / scale
            )
            return wide & shapely.box(-180, -90, 180, 90) if network.geographic else wide

        wide = grown(self.terms.threshold_m, area.centroid.y)
        # A vehicle beside the road is filed under that road. Degrees are shortest nearest to the pole.
        polewards = min(max(map(abs, area.bounds[1::2])), _HIGHEST_LATITUDE)
        around = grown(_FOR_CUT_CORNERS * (self.terms.threshold_m + OFF_MAP_M), polewards)
        roads = touching(network, cover(network, around).road)
        # A vehicle off the map is in every bin, so any one serves a fence that is far from all roads.
        bins = request.world.fleet.bins.of_roads(roads if len(roads) else np.array([0]))
        return Zone(network, area, {}), Zone(network, wide, {}), bins

    def _answers(self, request: Request) -> tuple[Reply, Reply]:
        inner, outer, bins = self._lines = self._lines or self._draw_lines(request)
        request = _at_whole_second(request)
        is_now = self.query.start is None and self.query.end is None
        self.interest = Interest(frozenset([POSITIONS, *SPEEDS]), bins if is_now else ALL_BINS)
        with request.fleet() as fleet:
            is_planned = meeting(fleet.itineraries.plans.bins, bins).any()
            is_stirring = is_planned or fleet.has_fix_after(request.now_ms)
        if is_stirring and self.query.start is None:
            self.interest.wake_ms = request.now_ms + 1
        return in_zone(request, self.query, inner), in_zone(request, self.query, outer)


def _seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()


def _end_of(wait: Reply) -> int:
    return to_ms(_seconds(wait["start"]) + wait["duration_s"])


class AnswerWatch(StandingQuery):
    """Any other fleet query. Its whole answer is sent again when that differs by more than the thresholds."""

    report_type = _AnswerReport
    reported: _AnswerReport
    handler: Callable[[Request, Any], Reply]

    def look(self, request: Request) -> list[Reply]:
        query = self.query
        request = _at_whole_second(request).for_vehicle(query)
        self._set_interest(request)
        answer = self.handler(request, query)
        if query.type == "matrix" and query.depart is None:
            longest_s = np.max(answer.get("durations_s", math.nan))
            trip_ms = _LONG_TRIP_MS if math.isnan(longest_s) else to_ms(longest_s)
            # A second early, since the time of a look is rounded up.
            self.interest.wake_by(
                max(request.now_ms + 1, when_obstacles_matter(request, query, trip_ms) - _SECOND_MS)
            )
        gist = self._gist(answer)
        told = self.reported
        report = _AnswerReport(gist=gist)
        is_news = told.gist is None or told.error is not None or self._differs(request, gist, told.gist)
        for route in answer.get("routes", ()):
            report.line = decode(encode(route["geometry"]))["coordinates"]
            report.waits_until = max(map(_end_of, route["waits"]), default=None)
            # A wait for an obstacle, or the way round it, may meet the target at much the same time.
            is_news = is_news or (report.waits_until or 0) > (told.waits_until or 0)
            if not is_news and told.line is not None:
                lines = np.array(told.line), np.array(report.line)
                is_news = is_diverted(request, query, *lines, to_ms(_seconds(answer["time"])))
        if not is_news:
            return []
        self.reported = report
        return [{"event": "changed", **answer}]

    def _set_interest(self, request: Request) -> None:
        query = self.query
        places = [
            place
            for value in vars(query).values()
            for place in (value if isinstance(value, list) else [value])
            if isinstance(place, Place)
        ]
        named = [place.vehicle for place in places] + [
            getattr(query, field, None) for field in ("vehicle", "target")
        ]
        subjects = frozenset([] if query.type in ("position", "matrix", "intercept") else [POSITIONS])
        subjects |= obstacle_subjects(query) if isinstance(query, DrivingQuery) else frozenset(SPEEDS)
        self.interest = Interest(subjects, ALL_BINS, frozenset(filter(None, named)))
        if query.type in ("encounters", "intercept"):
            self.interest.wake_ms = request.now_ms + 1
        elif isinstance(query, NearestQuery):
            constraints = request.world.take_constraints(query)
            if constraints.last_change >= request.now_ms:
                self.interest.wake_ms = request.now_ms + 1
            elif constraints.times.vary:
                self.interest.wake_ms = request.now_ms + SPEEDS_MOVE_MS

    def _gist(self, answer: Reply) -> dict[str, Any]:
        """What must stay equal, and the numbers that may move a little."""
        rows = answer.get("vehicles", [])
        gist: dict[str, Any] = {
            "same": [answer["status"], answer.get("off_map"), list(map(list, answer.get("pairs", [])))]
        }
        gist["same"].append(sorted(row["id"] for row in rows))
        for unit, field, table in ("s", "duration_s", "durations_s"), ("m", "distance_m", "distances_m"):
            numbers = (
                [row[field] for row in rows if field in row] if table not in answer else answer[table].ravel()
            )
            gist[unit] = np.nan_to_num(numbers, nan=-1e12).tolist()
        if self.query.type in ("encounters", "intercept"):
            gist["times"] = [
                _seconds(row["time"])
                for row in sorted(rows, key=lambda row: row["id"]) or [answer]
                if "time" in row
            ]
        if self.query.type == "position":
            gist["place"] = list(answer["place"].values())
        return gist

    def _differs(self, request: Request, gist: dict[str, Any], told: dict[str, Any]) -> bool:
        terms = self.terms
        now_s = request.now_ms / 1000
        if any(len(gist[key]) != len(told[key]) for key in gist) or (
            gist["same"] != told["same"] and not self._is_close_call(request, told["same"][-1])
        ):
            return True
        moved = {key: np.abs(np.subtract(gist[key], told[key])).max(initial=0) for key in ("s", "m")}
        if "times" in gist:
            # A meeting that has begun is always "now", which is no news.
            shifts = np.maximum(gist["times"], now_s) - np.maximum(told["times"], now_s)
            moved["s"] = np.abs(shifts).max(initial=0)
        if "place" in gist:
            order = -1 if request.world.network.geographic else 1
            here, there = (np.array([one["place"][::order]]) for one in (gist, told))
            moved["m"] = distances_m(here, there, order < 0)[0]
        return bool(moved["s"] > terms.threshold_s or moved["m"] > terms.threshold_m)

    def _is_close_call(self, request: Request, told_ids: list[str]) -> bool:
        """Whether the nearest vehicles that were reported are still all but the nearest."""
        if not isinstance(self.query, NearestQuery):
            return False
        rows = self.handler(request, self.query.model_copy(update={"k": 2 * self.query.k + 4}))["vehicles"]
        field, _ = UNITS[self.query.metric]
        threshold = self.terms.threshold_s if self.query.metric == "duration" else self.terms.threshold_m
        costs = {row["id"]: row[field] for row in rows}
        worst = max((costs.get(name, math.inf) for name in told_ids), default=math.inf)
        last = rows[: self.query.k][-1][field] if rows else 0
        return worst - last <= min(threshold, _MOST_OF_THE_REACH * last)
