"""Kernels that check a route for a vehicle that is faster or slower than planned.

It takes `p` times the planned time on every road, and stays at each planned stop until that ends. Its
time at any point rises with `p` and has no jump, so the two extremes bound all that it can meet.
"""

import numpy as np

from streamroute.arrays import Records
from streamroute.kernel import helper, inline, kernel
from streamroute.network import Copies
from streamroute.routing.conflicts import (
    Leeway,
    Obstacles,
    in_whole_ms,
    node_conflict,
    part_conflict,
    spot_conflict,
    step_conflict,
)
from streamroute.routing.timing import NO_WAITS, schedule
from streamroute.routing.trip import Trip, vertex_of
from streamroute.weather import NONE, Window

MOST_EARLY, MOST_LATE = 1.0, 10.0
_SLACK_STEP = 1000


@helper
def _conflict_before(
    obstacles: Obstacles, copies: Copies, trip: Trip, step: Records, window: Window
) -> tuple[int, int]:
    """For standing where a step begins."""
    link = step["link"]
    if link >= 0 and 0 < step["start"] < 1:
        return part_conflict(obstacles, link >> 1, 1 - step["start"] if link & 1 else step["start"], window)
    if link >= 0:
        return node_conflict(
            obstacles, obstacles.roads.link_tail[link ^ int(step["start"])], link >> 1, window
        )
    vertex = vertex_of(trip, step["tail"])
    if vertex >= 0:
        return node_conflict(obstacles, copies.vertex_node[vertex], -1, window)
    return spot_conflict(obstacles, trip.stops[step["tail"] // trip.width], window)


@kernel
def first_exposed(
    obstacles: Obstacles, copies: Copies, trip: Trip, steps: Records, depart: int, margin: tuple[float, float]
) -> tuple[int, int]:
    """The first step that may meet an obstacle, or -1; and how much later it must be to pass behind that."""
    early, late = margin
    ahead = behind = 0.0
    free_from = depart
    for index, step in enumerate(steps):
        enter = step["enter"]
        if enter > free_from:
            window = Window(free_from - in_whole_ms(ahead), max(enter, free_from + in_whole_ms(behind)), True)
            conflict = _conflict_before(obstacles, copies, trip, step, window)
            if conflict != NONE:
                return index, conflict[1] + 1 - window.first
            ahead = 0.0
            behind = max(0.0, behind - (enter - free_from))
        conflict = step_conflict(
            obstacles, step, Leeway(ahead, behind, early, late), Window(enter, enter, True)
        )
        if conflict != NONE:
            return index, conflict[1] + 1 - enter
        ahead += early * step["duration"]
        behind += late * step["duration"]
        free_from = enter + step["duration"]
    return -1, 0


@kernel
def find_slack(
    obstacles: Obstacles, copies: Copies, trip: Trip, steps: Records, depart: int
) -> tuple[float, float]:
    """Of a clear route: the widest margins that it keeps, rounded down to a thousandth."""
    early = late = 0.0
    if first_exposed(obstacles, copies, trip, steps, depart, (MOST_EARLY, MOST_LATE))[0] < 0:
        return MOST_EARLY, MOST_LATE
    for is_late in (False, True):
        low = 0
        high = int(_SLACK_STEP * (MOST_LATE if is_late else MOST_EARLY)) + 1
        middle = high - 1
        while high - low > 1:
            share = middle / _SLACK_STEP
            margin = (0.0, share) if is_late else (share, 0.0)
            if first_exposed(obstacles, copies, trip, steps, depart, margin)[0] < 0:
                low = middle
            else:
                high = middle
            middle = (low + high) >> 1
        early, late = (early, low / _SLACK_STEP) if is_late else (low / _SLACK_STEP, late)
    return early, late


@inline
def _shift(obstacles: Obstacles, steps: Records, index: int, leave: int, before: tuple[int, int]) -> int:
    """How much later than `before` a step begins or ends, if the route leaves then."""
    ends = schedule(obstacles.times, obstacles.roads.link_duration, steps[: index + 1], leave, NO_WAITS)
    return max(steps[index]["enter"] - before[0], ends - before[1])


@kernel
def first_departure(
    obstacles: Obstacles,
    copies: Copies,
    trip: Trip,
    steps: Records,
    period: tuple[int, int],
    margin: tuple[float, float],
) -> bool:
    """Time the steps for the first moment in a period at which they keep the margin without a stop."""
    leave = period[0]
    while leave <= period[1]:
        schedule(obstacles.times, obstacles.roads.link_duration, steps, leave, NO_WAITS)
        index, needed = first_exposed(obstacles, copies, trip, steps, leave, margin)
        if index < 0:
            return True
        delay = min(needed, period[1] + 1 - leave)
        # Where traffic slows, a delay at the origin has grown by the time that it gets there.
        before = steps[index]["enter"], steps[index]["enter"] + steps[index]["duration"]
        while delay > 1:
            shift = _shift(obstacles, steps, index, leave + delay, before)
            if shift <= needed:
                break
            delay = max(1, min(delay - 1, int(delay * (needed / shift))))
        leave += delay
    return False


@kernel
def arrival_at(steps: Records, depart: int, paces: tuple[float, float]) -> tuple[int, int]:
    """When a vehicle arrives that takes each of these times the planned time."""
    soon = slow = 0.0
    free_from = depart
    for step in steps:
        if step["enter"] > free_from:
            soon = max(soon, step["enter"] - depart)
            slow = max(slow, step["enter"] - depart)
        soon += paces[0] * step["duration"]
        slow += paces[1] * step["duration"]
        free_from = step["enter"] + step["duration"]
    return depart + int(np.rint(soon)), depart + int(np.rint(slow))
