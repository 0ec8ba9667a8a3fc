"""Planned routes, and the bins that they are filed under.

A route is filed under the bins that it has still to cross, and a question about a region looks only at
the routes filed there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records, ranges
from streamroute.fleet.bins import Bins
from streamroute.fleet.legs import LegRouter, route_leg
from streamroute.fleet.records import spot_of
from streamroute.index import BIN_WORDS
from streamroute.kernel import inline, kernel, wide
from streamroute.network import Roads, Spot, on_link
from streamroute.routing import Constraints, Journey, Way, Workspace, leaves_at, unhindered_route

STRETCH = np.dtype(
    [("link", "i4"), ("leg", "i4"), ("start", "f8"), ("end", "f8"), ("turn", "i8"), ("ends", "i8")]
)
"""Part of a link, and the milliseconds from the start of its plan to its end."""
PLAN = np.dtype([(field, "i8") for field in ("first", "next", "end", "anchor")])
"""Its stretches in the pool; the one that the vehicle is on; and the time at which it would have begun."""
_SLACK_MS = 60_000


class Plans(NamedTuple):
    rows: Records
    bins: Ints
    """For each vehicle, one bit for each bin."""
    pool: Records
    road_bin: Ints


@inline
def begins(plans: Plans, plan: Records, index: int) -> int:
    return plans.pool[index - 1]["ends"] if index > plan["first"] else 0


@kernel
def _file(plans: Plans, number: int) -> None:
    plans.bins[number] = 0
    for stretch in plans.pool[plans.rows[number]["next"] : plans.rows[number]["end"]]:
        road_bin = plans.road_bin[stretch["link"] >> 1]
        plans.bins[number, road_bin >> 6] |= 1 << (road_bin & 63)


@kernel
def _follow(plans: Plans, link_tail: Ints, number: int, vehicle: Records) -> bool:
    """Move along the plan to the vehicle's new position. False if that is not on it."""
    plan = plans.rows[number]
    for index in range(plan["next"], plan["end"]):
        stretch = plans.pool[index]
        link = stretch["link"]
        along = -1.0
        if vehicle["road"] == link >> 1:
            along = on_link(link, vehicle["fraction"])
        elif vehicle["node"] == link_tail[link] or vehicle["node"] == link_tail[link ^ 1]:
            along = 0.0 if vehicle["node"] == link_tail[link] else 1.0
        if stretch["start"] <= along <= stretch["end"]:
            share = (along - stretch["start"]) / (stretch["end"] - stretch["start"])
            first = begins(plans, plan, index)
            planned = first + int(np.rint(share * (stretch["ends"] - first)))
            # A later leg may use the same road, but the vehicle cannot have got round the via that soon.
            is_early = plan["anchor"] + planned - vehicle["time"] > _SLACK_MS + planned // 2
            if stretch["leg"] != plans.pool[plan["next"]]["leg"] and is_early:
                return False
            plan["anchor"] = vehicle["time"] - planned
            if index != plan["next"]:
                plan["next"] = index
                _file(plans, number)
            return True
    return False


@kernel
def _retime(times: Records, roads: Roads, plans: Plans, numbers: Ints, vehicles: Records) -> None:
    """Time what lies ahead of each vehicle from its last fix, at the speeds that are known now."""
    for number in numbers:
        plan = plans.rows[number]
        vehicle = vehicles[number]
        time = vehicle["time"]
        for index in range(plan["next"], plan["end"]):
            stretch = plans.pool[index]
            link = wide(stretch["link"])
            start = stretch["start"]
            if index == plan["next"] and vehicle["road"] == link >> 1:
                start = min(on_link(link, vehicle["fraction"]), stretch["end"])
            elif index == plan["next"] and vehicle["node"] != roads.link_tail[link]:
                start = stretch["end"]
            turn = stretch["turn"] if start == stretch["start"] else 0
            drive = int(np.rint(roads.link_duration[link] * (stretch["end"] - start)))
            time = leaves_at(times, Way(link, start, stretch["end"], turn, turn + drive), time)
            stretch["ends"] = time - plan["anchor"]


@dataclass(slots=True)
class Itinerary:
    key: object
    """The places as they were sent."""
    stops: list[Spot]
    passed: int = 0
    """How many of the stops lie behind the vehicle."""


def _driven(steps: Records) -> Records:
    return steps[steps["end"] > steps["start"]]


def _packed(plans: Plans, room: int = 0) -> Plans:
    """With a new pool, which has only their own stretches and `room` for more. It changes their rows."""
    rows = plans.rows
    lengths = rows["end"] - rows["first"]
    used = int(lengths.sum())
    pool = np.empty(used + room, STRETCH)
    np.take(plans.pool, ranges(rows["first"], lengths), out=pool[:used], mode="clip")
    shift = np.where(lengths > 0, np.cumsum(lengths) - rows["end"], 0)
    for field in "first", "next", "end":
        rows[field] += shift
    return plans._replace(pool=pool)


class Itineraries:
    def __init__(self, leg_router: LegRouter, bins: Bins, free_roads: Callable[[int], Constraints]) -> None:
        """`free_roads` gives the speeds for a departure."""
        self._free_roads = free_roads
        self._workspace: Workspace | None = None
        self._have_varied = False
        self.bins = bins
        self._leg_router = leg_router
        self.plans = Plans(
            np.zeros(0, PLAN), np.zeros((0, BIN_WORDS), np.int64), np.empty(0, STRETCH), bins.road_bin
        )
        self.assigned: dict[int, Itinerary] = {}
        """By the number of the vehicle."""
        self._used = 0

    def make_room(self, vehicles: int) -> None:
        rows = np.zeros(vehicles, PLAN)
        bins = np.zeros((vehicles, BIN_WORDS), np.int64)
        rows[: len(self.plans.rows)] = self.plans.rows
        bins[: len(self.plans.bins)] = self.plans.bins
        self.plans = self.plans._replace(rows=rows, bins=bins)

    def has_plan(self, number: int) -> bool:
        return bool(self.plans.rows[number]["end"])

    def drop(self, number: int) -> None:
        self.assigned.pop(number, None)
        self.plans.rows[number] = 0
        self.plans.bins[number] = 0

    def assign(self, number: int, itinerary: Itinerary) -> None:
        self.drop(number)
        self.assigned[number] = itinerary

    def update(self, number: int, vehicle: Records) -> None:
        """Keep to the plan if the vehicle does, and otherwise plan anew through the stops still ahead."""
        itinerary = self.assigned[number]
        plan = self.plans.rows[number]
        here = spot_of(vehicle)
        time = int(vehicle["time"])
        if _follow(self.plans, self._leg_router.roads.link_tail, number, vehicle):
            itinerary.passed = int(self.plans.pool[plan["next"]]["leg"])
            return
        if here and plan["end"] and itinerary.passed < len(itinerary.stops) - 1:
            itinerary.passed += self._came_by_via(itinerary, plan, here, time)
        self.assign(number, itinerary)
        legs = []
        leaves = time
        for ends in pairwise([here, *itinerary.stops[itinerary.passed :]] if here else []):
            if (leg := self._leg(*ends, leaves)) is None:
                return
            legs.append(leg)
            leaves += int(leg["duration"].sum())
        self._store(number, legs, itinerary.passed, time)

    def retimed(self, plans: Plans, numbers: Ints, vehicles: Records, around_ms: int) -> Plans:
        """Copies, made with no lock. Plans keep their roads when speeds change, but not their times."""
        some = _packed(plans._replace(rows=plans.rows.take(numbers)))
        times = self._free_roads(around_ms).times
        if times.vary:
            self._have_varied = True
        if self._have_varied:
            _retime(times.row, self._leg_router.roads, some, np.arange(len(numbers)), vehicles)
        return some

    def _came_by_via(self, itinerary: Itinerary, plan: Records, here: Spot, time: int) -> bool:
        """Whether the time since the last fix suffices for the planned way to the via, and on to here."""
        ahead = self.plans.pool[plan["next"] : plan["end"]]
        at_via = plan["anchor"] + ahead["ends"][ahead["leg"] == itinerary.passed].max(initial=0)
        onward = self._leg(itinerary.stops[itinerary.passed], here, int(at_via))
        if onward is None:
            return False
        onward_ms = onward["duration"].sum()
        return bool(at_via + onward_ms // 2 <= time <= at_via + 2 * onward_ms + _SLACK_MS)

    def _leg(self, origin: Spot, target: Spot, depart: int) -> Records | None:
        free = self._free_roads(depart)
        if free.times.vary:
            self._have_varied = True
            self._workspace = self._workspace or Workspace(free.profile.network)
            steps = unhindered_route(Journey(self._workspace, [origin, target], free, depart, math.inf))
            return None if steps is None else _driven(steps)
        self._leg_router.trip.stops[0] = origin
        self._leg_router.trip.stops[1] = target
        count = route_leg(self._leg_router)
        steps = self._leg_router.steps[: max(count, 0)]
        return _driven(steps) if count >= 0 else None

    def _store(self, number: int, legs: list[Records], first_leg: int, time: int) -> None:
        count = sum(map(len, legs))
        if self._used + count > len(self.plans.pool):
            self._compact(count)
        first = self._used
        start = 0
        for index, steps in enumerate(legs):
            new = self.plans.pool[self._used : self._used + len(steps)]
            new["link"] = steps["link"]
            new["leg"] = first_leg + index
            new["start"], new["end"] = steps["start"], steps["end"]
            new["turn"] = steps["turn"]
            new["ends"] = start + steps["duration"].cumsum()
            self._used += len(steps)
            start = int(new["ends"][-1]) if len(steps) else start
        if count:
            self.plans.rows[number] = first, first, self._used, time
            _file(self.plans, number)

    def _compact(self, more: int) -> None:
        self._used = int((self.plans.rows["end"] - self.plans.rows["first"]).sum())
        self.plans = _packed(self.plans, self._used + 2 * more + 1024)
