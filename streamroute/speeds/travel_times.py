"""The speeds that one query sees, fixed at one moment."""

import itertools
import math
from collections.abc import Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.index import Network
from streamroute.network import clock_settings
from streamroute.speeds.crossing import (
    ADDRESSES,
    TIMES,
    entry_points,
    least_times,
    lower_steps,
    mark_ever_broken,
)
from streamroute.speeds.tables import NO_SENT_SPEEDS, NOTHING_LEARNED, LearnedPace, SentSpeeds
from streamroute.weather import FOREVER, BoundRules

_YEAR_MS = 365 * 86_400_000
_VEHICLES_KEPT = 16
_serials = itertools.count()


class TravelTimes(NamedTuple):
    row: Records = np.empty(0, TIMES)
    """For kernels. It is empty where the map's own times hold."""
    key: Hashable = None
    """Equal on one view for equal times."""
    held: Any = None
    """What the row points to."""

    @property
    def vary(self) -> bool:
        return self.key is not None

    @property
    def is_slowed(self) -> bool:
        """By the weather, somewhere and at some time."""
        return self.vary and bool(self.row["slowdown_count"][0])

    def least(self, first: int, last: int, *, at_best_pace: bool = False) -> tuple[Ints, bool]:
        """Each link's least time in a period, negative if it is closed, and whether none changes.

        `at_best_pace` takes all of a link as fast as its fastest part, so a share of it bounds any part.
        """
        found = np.empty(self.row["links"][0], np.int32)
        return found, least_times(self.row, (first, last), at_best_pace, found)

    def lower(self, steps: Records, period: tuple[int, int]) -> None:
        """Give each its least duration in the period."""
        lower_steps(self.row, steps, period)


MAP_TIMES = TravelTimes()


class Speeds:
    """All that was sent and learned, as of one moment."""

    def __init__(
        self, cars: Network, sent: SentSpeeds = NO_SENT_SPEEDS, learned: LearnedPace = NOTHING_LEARNED
    ) -> None:
        self.sent = sent
        self.learned = learned
        self.vary = bool(len(sent.rows) or len(learned.of_link))
        self._cars = cars
        self._serial = next(_serials)
        self._made: dict[Hashable, TravelTimes] = {}

    def times(self, view: Network, top_kmh: float, departs: tuple[int, int]) -> TravelTimes:
        """For trips that set off between two times."""
        return self._times(view, top_kmh, departs) if self.vary else MAP_TIMES

    def slowed(
        self, view: Network, top_kmh: float, departs: tuple[int, int], slowdowns: BoundRules, revision: int
    ) -> TravelTimes:
        """`revision` tells one state of the forecasts from another."""
        matters = np.empty(len(slowdowns.checks), bool)
        mark_ever_broken(slowdowns.checks, matters)
        if not matters.any():
            return self.times(view, top_kmh, departs)
        checks = slowdowns.checks[matters]
        rules: list[Any] = slowdowns.rules
        factors = np.array([rules[index].factor for index in checks["rule"].tolist()], float)
        plain = self._times(view, top_kmh, departs)
        row = plain.row.copy()
        row["slowdowns"] = checks.ctypes.data
        row["factors"] = factors.ctypes.data
        row["slowdown_count"] = len(checks)
        terms = tuple(tuple(vars(rule).values()) for rule in rules)
        key = plain.key, revision, terms, checks["is_held"].tobytes()
        return TravelTimes(row, key, (plain, slowdowns, checks, factors))

    def _times(self, view: Network, top_kmh: float, departs: tuple[int, int]) -> TravelTimes:
        years = range(departs[0] // _YEAR_MS - 1, max(departs) // _YEAR_MS + 2)
        if not (times := self._made.get((view, top_kmh, years))):
            if len(self._made) >= _VEHICLES_KEPT:
                self._made = {}
            times = self._made[view, top_kmh, years] = self._make(view, top_kmh, years)
        return times

    def _make(self, view: Network, top_kmh: float, years: range) -> TravelTimes:
        roads = view.roads
        learned = self.learned
        changes, offsets = _clock(view.time_zone, years)
        numbers = roads.link_duration, self._cars.roads.link_duration, roads.link_tail, roads.length
        arrays = [
            *(np.ascontiguousarray(array, np.int32) for array in (*numbers, view.road_leaf)),
            changes,
            offsets,
            *self.sent,
            *map(np.ascontiguousarray, learned[:-1], ("f4", "i4", "f4", "u1", "f4", "f4")),
            learned.of_class.min(axis=1, initial=math.inf).astype(np.float32),
        ]
        row = np.zeros(1, TIMES)
        for name, array in zip(ADDRESSES, arrays, strict=False):
            row[name] = array.ctypes.data
        row["links"] = len(roads.link_duration)
        row["clock_settings"] = len(changes)
        row["sent_rows"] = len(self.sent.rows)
        row["week_values"] = len(self.sent.weeks)
        row["periods"] = learned.of_link.shape[1]
        row["fade_steps"] = len(learned.fade)
        row["fade_start"] = learned.fade_start
        row["top_kmh"] = top_kmh
        for name, entry_point in entry_points().items():
            row[name] = entry_point.address
        return TravelTimes(row, (self._serial, top_kmh), arrays)


@lru_cache(16)
def _clock(time_zone: str, years: range) -> tuple[Ints, Ints]:
    """When each setting of the local clock ends, and how far it is ahead of UTC."""
    settings = clock_settings(time_zone, years.start * _YEAR_MS, years.stop * _YEAR_MS)
    changes = [end for (_, end), _ in settings[:-1]] + [4 * FOREVER]
    return np.array(changes), np.array([offset for _, offset in settings])
