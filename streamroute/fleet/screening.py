"""Holds back the fixes that a vehicle's steady track gives reason to doubt.

A track is *steady* once fixes that agree with each other span two seconds. A fix is then a *jump* if no
drive could reach it, and *coarse* if it says less than the track already does. A held fix is released
by another that agrees with it, and is forgotten once the track goes on without it.
"""

import math
from typing import Generic, NamedTuple, TypeVar

from streamroute.arrays import Records
from streamroute.errors import InputError
from streamroute.fleet.matching import NOISE_M, TOP_SPEED_MPS

COARSE_M = 200.0
_STEADY_MS = 2_000
_REPEAT_MS = 1_000
_CLOCK_SLACK_MS = 2_000
_ERRORS = 3  # a fix may be this many times its accuracy from the truth
_DRIFT_MPS = 15.0  # how fast a precise fix loses its worth
_MOST_HELD = 3
_EARTH_RADIUS_M = 6_371_000.0

_Item = TypeVar("_Item")
Point = tuple[int, float, float, float]
"""The time in milliseconds, x, y, and the accuracy in metres: 0 if it is unknown."""


def metres_between(x: float, y: float, other_x: float, other_y: float, geographic: bool) -> float:
    if not geographic:
        return math.hypot(x - other_x, y - other_y)
    north = math.sin(math.radians(y - other_y) / 2)
    east = math.sin(math.radians(x - other_x) / 2)
    haversine = north * north + east * east * math.cos(math.radians(y)) * math.cos(math.radians(other_y))
    return 2 * _EARTH_RADIUS_M * math.asin(math.sqrt(haversine) if haversine < 1 else 1)


class _Held(NamedTuple, Generic[_Item]):
    point: Point
    item: _Item
    is_jump: bool


class Screen(Generic[_Item]):
    """One vehicle's. An *item* is whatever the caller needs to apply a fix."""

    __slots__ = ("_geographic", "_held", "_late", "_since", "newest")

    def __init__(self, first: Point, geographic: bool) -> None:
        self._geographic = geographic
        self.newest = first
        self._late = first  # the late fix that came last, which may not be in the history yet
        self._since = first[0]  # the fixes from then on agree
        self._held: tuple[_Held[_Item], ...] = ()

    def pass_plain(self, point: Point) -> bool:
        """Take the usual fix, which is the newest, precise and well within reach. False for any other."""
        time, x, y, accuracy = point
        before, before_x, before_y, _ = self.newest
        at_most_m = (abs(x - before_x) + abs(y - before_y)) * (112_000 if self._geographic else 1)
        if self._held or accuracy > COARSE_M or 1000 * at_most_m > TOP_SPEED_MPS * (time - before):
            return False
        self.newest = point
        return True

    def judge(self, point: Point, item: _Item, history: Records) -> list[tuple[Point, _Item]]:
        """The fixes to take, oldest first: this one, and any that it confirms. Raises if it is held back."""
        if self.newest[0] - self._since < _STEADY_MS:
            return [(point, item)]
        is_late = point[0] < self.newest[0]
        known = self._closest_in_time(point[0], history) if is_late else self.newest
        is_jump = not self._agree(point, known)
        is_doubtful = is_jump or _is_coarse(point, known)
        rivals = [held for held in self._held if (held.point[0] < self.newest[0]) == is_late]
        if not any(_is_repeat(point, held.point) for held in rivals):
            for held in reversed(rivals):
                if self._confirms(point, held, known, is_doubtful):
                    return sorted([(held.point, held.item), (point, item)], key=lambda fix: fix[0][0])
            # Jump after jump is no fault of one fix: something moves the vehicle faster than it can drive.
            if not is_doubtful or (is_jump and sum(held.is_jump for held in rivals) == _MOST_HELD):
                return [(point, item)]
            self._held = (*self._held, _Held(point, item, is_jump))[-_MOST_HELD:]
        elif not is_doubtful:
            return [(point, item)]
        raise InputError(self._cause(point, known, is_jump), "held_back")

    def take(self, point: Point, is_late: bool, starts_anew: bool) -> None:
        """Note a fix that counts."""
        if is_late:
            self._late = point
            if point[0] < self._since and self._agree(point, self.newest):
                self._since = point[0]
        else:
            if starts_anew or point[0] < self.newest[0] or not self._agree(point, self.newest):
                self._since = point[0]
                self._late = point
                self._held = ()
            self.newest = point
        if self._held:
            self._held = tuple(held for held in self._held if held.point[0] > self.newest[0])

    def _metres(self, one: Point, other: Point) -> float:
        return metres_between(one[1], one[2], other[1], other[2], self._geographic)

    def _agree(self, one: Point, other: Point) -> bool:
        drive_m = TOP_SPEED_MPS * (abs(one[0] - other[0]) + _CLOCK_SLACK_MS) / 1000
        return self._metres(one, other) <= drive_m + _ERRORS * (_error_m(one) + _error_m(other))

    def _confirms(self, point: Point, held: _Held[_Item], known: Point, is_doubtful: bool) -> bool:
        from_track_m = self._metres(point, known)
        # A coarse fix whose circle takes in the track is no evidence against it.
        if from_track_m <= _error_m(point) + _error_m(known) or not self._agree(point, held.point):
            return False
        if not (is_doubtful or held.is_jump):
            return False
        # With time, both places come within reach.
        return self._metres(point, held.point) < from_track_m

    def _closest_in_time(self, time: int, history: Records) -> Point:
        points = [self.newest, self._late]
        if len(history):
            seen = history[abs(history["time"] - time).argmin()]
            points.append((int(seen["time"]), float(seen["x"]), float(seen["y"]), float(seen["accuracy"])))
        return min(points, key=lambda point: abs(point[0] - time))

    def _cause(self, point: Point, known: Point, is_jump: bool) -> str:
        seconds = abs(point[0] - known[0]) / 1000
        when = f"{seconds:g} s {'later' if known[0] > point[0] else 'earlier'}"
        if not is_jump:
            return (
                f"the fix is held back: its accuracy is {point[3]:,.0f} m, "
                f"and the vehicle's place {when} is known to {_error_m(known):,.0f} m"
            )
        metres = self._metres(point, known)
        pace = f"{when}, which takes {3.6 * metres / seconds:,.0f} km/h" if seconds else "at the same time"
        return (
            "the fix is held back until another agrees with it: "
            f"it is {metres / 1000:,.2f} km from the vehicle's place {pace}"
        )


def _error_m(point: Point) -> float:
    return point[3] or NOISE_M


def _is_coarse(point: Point, known: Point) -> bool:
    drift_m = _DRIFT_MPS * abs(point[0] - known[0]) / 1000
    return point[3] > max(COARSE_M, _ERRORS * _error_m(known) + drift_m)


def _is_repeat(point: Point, other: Point) -> bool:
    """A fix without a time gets a new one each time that it is delivered."""
    return point[1:] == other[1:] and abs(point[0] - other[0]) < _REPEAT_MS
