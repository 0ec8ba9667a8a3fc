"""Kernels that say which obstacle blocks a step, and which roads are blocked when."""

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.kernel import helper, inline, kernel
from streamroute.network import STANDING, Copies
from streamroute.routing.conflicts import ON_TIME, Obstacles, is_drivable, span_conflict, way_conflict
from streamroute.routing.measures import stage
from streamroute.routing.trip import Trip, Way
from streamroute.spatial import Tree
from streamroute.weather import (
    CLEAR,
    FOREVER,
    NONE,
    Move,
    Window,
    first_gap,
    slot_of,
    sooner,
    step_at,
    verdict,
    weather_conflict,
)

BY_KIND, BY_CHECK, BY_GAP, BY_SPAN = 0, 1, 2, 3
BLAME = np.dtype([(field, "i8") for field in ("by", "which", "step", "until")])
"""`which` is a check, a span's cause, or twice a kind of road plus the direction.

From `until` the step can be entered again."""


@inline
def _note(found: Records, count: int, by: int, which: int, step: int, until: int) -> int:
    for i in range(count):
        if found[i]["by"] == by and found[i]["which"] == which:
            return count
    if count == len(found):
        return count
    found[count]["by"] = by
    found[count]["which"] = which
    found[count]["step"] = step
    found[count]["until"] = until
    return count + 1


@helper
def _clear_from(obstacles: Obstacles, check: int, move: Move, time: int) -> int:
    """For one check, or with -1 for the gaps in the forecast."""
    while time < FOREVER:
        if check >= 0:
            conflict = weather_conflict(
                obstacles.checks[check], move, Window(time, time, True), obstacles.scratch
            )
        else:
            moments = Window(time, time + move.duration, True)
            conflict = first_gap(obstacles.checks, obstacles.rules_needing_values, move, moments)
        if conflict == NONE:
            break
        time = conflict[1] + 1
    return time


@kernel
def blame(
    obstacles: Obstacles, copies: Copies, trip: Trip, steps: Records, order: Ints, found: Records
) -> int:
    """Note each obstacle once, at the first step in `order` that it blocks. Return how many."""
    count = 0
    roads = obstacles.roads
    for index in order:
        if steps[index]["link"] >= 0 and is_drivable(obstacles, steps[index]):
            continue
        link = steps[index]["link"]
        move, time = stage(obstacles, copies, trip, steps[index], 0, True)
        if link >= 0 and obstacles.banned[roads.kind[link >> 1], link & 1]:
            count = _note(found, count, BY_KIND, 2 * roads.kind[link >> 1] + (link & 1), index, FOREVER)
        for check in range(-1, len(obstacles.checks)):
            until = _clear_from(obstacles, check, move, time)
            if until > time:
                count = _note(found, count, BY_CHECK if check >= 0 else BY_GAP, check, index, until)
        if len(obstacles.spans.rows):
            place = link >> 1 if link >= 0 else len(roads.kind) + move.tail
            row = obstacles.spans.latest[place]
            while row:
                span = obstacles.spans.rows[row - 1]
                conflict = span_conflict(span, link & 1 if link >= 0 else STANDING, move)
                if sooner(Window(time, time, True), NONE, conflict) != NONE:
                    count = _note(found, count, BY_SPAN, span["cause"], index, conflict[1] + 1)
                row = span["previous"]
    return count


@kernel
def mark_stormy(tree: Tree, checks: Records, times: tuple[int, int], is_stormy: Flags) -> None:
    """Flag the entries that the tree cannot call clear between two times."""
    for entry in range(len(is_stormy)):
        if entry == 0 or is_stormy[tree.parent[entry]]:
            for check in checks:
                for step in range(step_at(check, times[0]), step_at(check, times[1]) + 1):
                    is_stormy[entry] = (
                        is_stormy[entry] or verdict(check, entry, slot_of(check, step)) != CLEAR
                    )


@kernel
def blocked_times(
    obstacles: Obstacles, roads: Ints, times: tuple[int, int], most_roads: int, found: Ints
) -> int:
    """Write rows of (road, first, last) for the spans when some of a road is blocked. Return how many."""
    count = 0
    for road in roads:
        time = times[0]
        first_row = count
        while time <= times[1] and count < len(found) and most_roads:
            window = Window(time, times[1], True)
            conflict = NONE
            for link in range(2 * road, 2 * road + 2):
                if obstacles.roads.link_duration[link] >= 0:
                    way = Way(link, 0.0, 1.0, 0, 0)
                    conflict = sooner(window, conflict, way_conflict(obstacles, -1, way, 0, ON_TIME, window))
            if conflict == NONE:
                break
            if count == first_row or conflict[0] > time:
                found[count, 0] = road
                found[count, 1] = max(time, conflict[0])
                count += 1
            found[count - 1, 2] = min(conflict[1], times[1])
            time = conflict[1] + 1
        most_roads -= count > first_row
    return count
