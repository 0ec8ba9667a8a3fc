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
_ROUNDING_MS = 6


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


@inline
def _after(
    lags: tuple[float, float], wait: int, driven: int, margin: tuple[float, float]
) -> tuple[float, float]:
    """How far ahead of its plan and how far behind a vehicle may be, after a wait and then a drive."""
    ahead, behind = (0.0, max(0.0, lags[1] - wait)) if wait > 0 else lags
    return ahead + margin[0] * driven, behind + margin[1] * driven


@inline
def _exposure(
    obstacles: Obstacles,
    copies: Copies,
    trip: Trip,
    step: Records,
    free_from: int,
    lags: tuple[float, float],
    margin: tuple[float, float],
) -> tuple[int, int]:
    """How much later a step and its wait must be to pass behind an obstacle, and how much sooner to pass it.

    Both are 0 if it meets none.
    """
    enter = step["enter"]
    window = Window(free_from - in_whole_ms(lags[0]), max(enter, free_from + in_whole_ms(lags[1])), True)
    conflict = _conflict_before(obstacles, copies, trip, step, window) if enter > free_from else NONE
    if conflict == NONE:
        ahead, behind = _after(lags, enter - free_from, 0, margin)
        window = Window(enter, enter, True)
        conflict = step_conflict(obstacles, step, Leeway(ahead, behind, margin[0], margin[1]), window)
    return (0, 0) if conflict == NONE else (conflict[1] + 1 - window.first, window.last + 1 - conflict[0])


@kernel
def first_exposed(
    obstacles: Obstacles, copies: Copies, trip: Trip, steps: Records, depart: int, margin: tuple[float, float]
) -> tuple[int, int]:
    """The first step that may meet an obstacle, or -1; and how much later it must be to pass behind that."""
    lags = 0.0, 0.0
    free_from = depart
    for index, step in enumerate(steps):
        later = _exposure(obstacles, copies, trip, step, free_from, lags, margin)[0]
        if later:
            return index, later
        lags = _after(lags, step["enter"] - free_from, step["duration"], margin)
        free_from = step["enter"] + step["duration"]
    return -1, 0


@inline
def _lags_after(steps: Records, driven: int, margin: tuple[float, float]) -> tuple[float, float]:
    lags = 0.0, 0.0
    if not len(steps) or steps[-1]["enter"] + steps[-1]["duration"] - steps[0]["enter"] == driven:
        return _after(lags, 0, driven, margin)
    free_from = steps[0]["enter"]
    for step in steps:
        lags = _after(lags, step["enter"] - free_from, step["duration"], margin)
        free_from = step["enter"] + step["duration"]
    return lags


@helper
def widest_margin(
    obstacles: Obstacles, copies: Copies, trip: Trip, steps: Records, depart: int, is_late: bool
) -> float:
    """That a clear route keeps on one side, rounded down to a thousandth.

    A margin moves a step by no more than its share of the time driven. So where a step is exposed,
    that tells how much of the margin must go at the least, and one pass is enough.
    """
    thousandths = int(_SLACK_STEP * (MOST_LATE if is_late else MOST_EARLY))
    margin = (0.0, MOST_LATE) if is_late else (MOST_EARLY, 0.0)
    lags = 0.0, 0.0
    free_from = depart
    driven = index = 0
    while thousandths and index < len(steps):
        step = steps[index]
        later, sooner = _exposure(obstacles, copies, trip, step, free_from, lags, margin)
        if later:
            excess = ((sooner if is_late else later) - _ROUNDING_MS) / max(driven + step["duration"], 1)
            thousandths -= int(min(max(np.ceil(_SLACK_STEP * excess), 1), thousandths))
            margin = (0.0, thousandths / _SLACK_STEP) if is_late else (thousandths / _SLACK_STEP, 0.0)
            lags = _lags_after(steps[:index], driven, margin)
            continue
        lags = _after(lags, step["enter"] - free_from, step["duration"], margin)
        free_from = step["enter"] + step["duration"]
        driven += step["duration"]
        index += 1
    return thousandths / _SLACK_STEP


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
