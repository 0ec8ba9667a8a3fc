"""The stretches of road that can be reached from a spot in a given time, or from which it can be.

The safe-interval search runs with no goal and no potential. Each of its labels then tells how much of
the roads beside it can be driven in time. The journey has the one spot as both of its stops.
"""

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.errors import InputError
from streamroute.kernel import helper, kernel
from streamroute.network import on_link
from streamroute.routing.bounds import Bound
from streamroute.routing.conflicts import ON_TIME, Leeway, Obstacles, along, can_cross, part_conflict
from streamroute.routing.constraints import NO_MARGIN
from streamroute.routing.journey import Journey
from streamroute.routing.result import EXHAUSTED
from streamroute.routing.safe_intervals import IN_SHELTER, NOWHERE, SearchSpace
from streamroute.routing.search import IntervalSearch, SearchSpaces, from_destination, from_origin
from streamroute.routing.timing import enters_by
from streamroute.routing.trip import Way, exits, take_exit, vertex_of, way_along, way_of
from streamroute.weather import NONE, Window, first_gap
from streamroute.zones import Cover, joined

_HALVINGS = 12
_SAMPLED_DM = 200
_MOST_SAMPLES = 200


@helper
def _is_in_reach(
    space: SearchSpace,
    run: Records,
    label: Records,
    way: Way,
    at: float,
    period: tuple[int, int],
    may_wait: bool,
) -> bool:
    """Whether fraction `at` of a way is reached from the label before it, or reaches the label after it."""
    durations = space.trip.link_duration
    if space.potential.forwards:
        after = vertex_of(space.trip, label["state"])
        driven = label["driven"]
        leeway = Leeway(run["early"] * driven, run["late"] * driven, run["early"], run["late"])
        enters = label["first"], label["last"] if may_wait else label["first"]
        part = way_along(durations, way.link, way.start, at, way.turn)
        return can_cross(space.obstacles, after, part, leeway, enters, period[1])
    last = period[0]
    if may_wait:
        standing = Window(period[0], period[1], True)
        last = part_conflict(space.obstacles, way.link >> 1, on_link(way.link, at), standing)[0] - 1
    part = way_along(durations, way.link, at, way.end, 0)
    first = max(period[0], enters_by(space.obstacles.times, part, -label["last"] - 1) + 1)
    return can_cross(space.obstacles, -1, part, ON_TIME, (first, last), -label["first"])


@helper
def _list_parts(
    space: SearchSpace,
    run: Records,
    label: Records,
    way: Way,
    period: tuple[int, int],
    may_wait: bool,
    found: Floats,
    count: int,
) -> int:
    """Add the parts of a way that are in reach. Past the array's end it only counts."""
    forwards = space.potential.forwards
    # What is reached has all before it reached too. But one may start beyond a hazard, and not in it.
    length = space.obstacles.roads.length[way.link >> 1] * (way.end - way.start)
    pieces = 1 if forwards else min(1 + int(length / _SAMPLED_DM), _MOST_SAMPLES)
    was_in = forwards or _is_in_reach(space, run, label, way, way.start, period, may_wait)
    begins = before = way.start
    for piece in range(1, pieces + 1):
        at = way.end if piece == pieces else way.start + (way.end - way.start) * piece / pieces
        is_in = _is_in_reach(space, run, label, way, at, period, may_wait)
        inner, outer = (before, at) if was_in else (at, before)
        for _ in range(_HALVINGS if is_in != was_in else 0):
            middle = (inner + outer) / 2
            if _is_in_reach(space, run, label, way, middle, period, may_wait):
                inner = middle
            else:
                outer = middle
        begins = begins if was_in else inner
        ends = at if is_in else inner
        if (piece == pieces if is_in else was_in) and begins < ends:
            if count < len(found):
                found[count, 0], found[count, 1], found[count, 2] = way.link, begins, ends
            count += 1
        was_in = is_in
        before = at
    return count


@kernel
def _list_stretches(
    space: SearchSpace, run: Records, labels: Records, period: tuple[int, int], may_wait: bool, found: Floats
) -> int:
    """Write rows of (link, start, end). Return how many there are, even if they do not fit."""
    forwards = space.potential.forwards
    count = 0
    for label in labels:
        if not label["is_live"]:
            continue
        state = label["state"]
        vertex = vertex_of(space.trip, state)
        choices = exits(space.graph, space.trip, state)
        done = -1
        for choice in range(choices[0], choices[2]):
            other, duration, number = take_exit(space.graph, space.trip, state, choices, choice, forwards)
            way = way_of(space.trip, number, duration)
            if other < 0 or way.link < 0 or way.link == done:
                continue
            # A vehicle that sets off on a link comes to only one of the vertices that stand for it.
            if not forwards and vertex >= 0 and space.copies.link_vertex[way.link] != vertex:
                continue
            done = way.link if number >= 0 and not forwards else -1
            count = _list_parts(space, run[0], label, way, period, may_wait, found, count)
    return count


@kernel
def _has_gaps(obstacles: Obstacles, rules: int, roads: Ints, period: tuple[int, int]) -> bool:
    for road in roads:
        move = along(obstacles, -1, 2 * road, 0.0, 1.0, 0)
        if first_gap(obstacles.checks, rules, move, Window(period[0], period[1], True)) != NONE:
            return True
    return False


def has_gaps(journey: Journey, roads: Ints, end: int) -> bool:
    """Whether one of the roads lacks a forecast at some time before then."""
    rules = len(journey.constraints.weather.rules)
    return rules > 0 and _has_gaps(journey.obstacles, rules, roads, (journey.depart, end))


class _Unguided(SearchSpaces):
    def __init__(self, journey: Journey, *, has_shelters: bool) -> None:
        super().__init__(journey, Bound(journey.network.metrics["duration"]))
        self._has_shelters = has_shelters

    def _prepare(self, *, forwards: bool) -> SearchSpace:
        space = super()._prepare(forwards=forwards)
        space.potential.table[: self.journey.end_state + 1] = space.potential.stamp + 1, 0
        if self._has_shelters:
            return space
        return space._replace(copies=space.copies._replace(may_wait=np.zeros_like(space.copies.may_wait)))


def reached_from(journey: Journey, duration: int, may_wait: bool) -> Cover:
    """Without waiting, only by the first arrival at each junction, so never by using up time."""
    if journey.clear_at_origin_until < journey.depart:
        return joined([])
    spaces = _Unguided(journey, has_shelters=True)
    end = journey.depart + duration
    early, late = journey.constraints.margin or NO_MARGIN
    waiting = IN_SHELTER if may_wait else NOWHERE
    search = from_origin(
        spaces, journey.workspace.main, waiting, limit=end, horizon=end, goal=-1, early=early, late=late
    )
    return _stretches(search, spaces.forward, (journey.depart, end), may_wait)


def reaching(journey: Journey, duration: int, may_wait: bool) -> Cover:
    """For vehicles that all set off at the journey's departure. It knows no margin."""
    spaces = _Unguided(journey, has_shelters=may_wait)
    end = journey.depart + duration
    search = from_destination(spaces, journey.workspace.main, IN_SHELTER, journey.depart, end)
    search.queue.run["goal"] = -1
    return _stretches(search, spaces.backward, (journey.depart, end), may_wait)


def _stretches(search: IntervalSearch, space: SearchSpace, period: tuple[int, int], may_wait: bool) -> Cover:
    if search.run() != EXHAUSTED:
        raise InputError("the search ran out of time or room; ask for a shorter max_duration_s", "timeout")
    labels = search.queue.labels[: search.label_count]
    found = np.empty((4 * len(labels) + 64, 3))
    while (count := _list_stretches(space, search.queue.run, labels, period, may_wait, found)) > len(found):
        found = np.empty((count, 3))
    links = found[:count, 0].astype(np.int64)
    ends = np.where(links[:, None] & 1, 1 - found[:count, 1:], found[:count, 1:])
    return joined([Cover(links >> 1, ends.min(axis=1), ends.max(axis=1))])
