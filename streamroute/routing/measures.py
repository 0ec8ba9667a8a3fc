"""What can be read off a route: its line, its length, and the weather along it."""

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records
from streamroute.kernel import allocating, inline, kernel, wide
from streamroute.network import Copies, Roads, Shapes, extend_line, on_link, point_at
from streamroute.routing.conflicts import Obstacles, along, leaf_of, standing
from streamroute.routing.trip import Trip, vertex_of
from streamroute.weather import (
    HIGHEST,
    NEGATED_LOWEST,
    NONE,
    Move,
    Window,
    first_gap,
    is_covered,
    peak,
    reading,
    slot_of,
    step_at,
    step_span,
    stretch,
    stretches_of,
)

WORST = np.dtype([("rule", "i8"), ("value", "f8"), ("time", "i8"), ("x", "f8"), ("y", "f8")])
"""The value times its rule's sign, and when and where it is met. Minus infinity: no value at all."""


@inline
def most_points(shapes: Shapes, steps: Records) -> int:
    most = 2
    for step in steps:
        if step["link"] >= 0:
            most += shapes.first_point[(step["link"] >> 1) + 1] - shapes.first_point[step["link"] >> 1] + 2
    return most


@inline
def draw(shapes: Shapes, steps: Records, line: Floats) -> int:
    """Return how many points the line has."""
    points = 0
    for step in steps:
        if step["link"] >= 0:
            points = extend_line(shapes, step["link"], step["start"], step["end"], line, points)
    return points


@allocating
def line_of(shapes: Shapes, steps: Records) -> Floats:
    line = np.empty((most_points(shapes, steps), 2))
    return line[: draw(shapes, steps, line)]


@allocating
def flagged_steps(roads: Roads, is_flagged: Flags, trip: Trip, steps: Records) -> Ints:
    """Rows of (step, whether its leg has other roads before and after it), by kind and direction."""
    found = np.empty((len(steps), 2), np.int64)
    count = unsettled = 0
    last_leg = -1
    for index, step in enumerate(steps):
        link = step["link"]
        leg = step["tail"] // trip.width
        if link < 0:
            continue
        if is_flagged[roads.kind[link >> 1], link & 1]:
            found[count, 0], found[count, 1] = index, False
            count += 1
            unsettled = unsettled + 1 if leg == last_leg else 0
        else:
            for row in range(count - unsettled * (leg == last_leg), count):
                found[row, 1] = True
            unsettled = 0
            last_leg = leg
    return found[:count]


@inline
def stage(
    obstacles: Obstacles, copies: Copies, trip: Trip, step: Records, since: int, drives: bool
) -> tuple[Move, int]:
    """The wait and the turn before a step's drive, or that drive, and when it begins."""
    vertex = vertex_of(trip, step["tail"])
    link = step["link"]
    turn = step["turn"]
    sets_off = step["enter"] + turn
    if link >= 0 and drives:
        return along(obstacles, vertex, link, step["start"], step["end"], step["duration"] - turn), sets_off
    begins = sets_off if drives else since
    stop = trip.stops[step["tail"] // trip.width]
    if vertex < 0 and stop["road"] >= 0:
        return along(
            obstacles, -1, 2 * stop["road"], stop["fraction"], stop["fraction"], sets_off - begins
        ), begins
    node = wide(copies.vertex_node[vertex] if vertex >= 0 else stop["node"])
    return standing(obstacles, node, link >> 1, sets_off - begins), begins


@inline
def _is_all_covered(checks: Records, rules: int, first: int, last: int) -> bool:
    """Whether the tree's root knows of values for every rule, everywhere, between two times."""
    covered = 0
    for check in checks:
        has_values = not check["is_held"]
        for step in range(step_at(check, first), step_at(check, last) + 1):
            has_values = has_values and is_covered(check, 0, slot_of(check, step))
        covered |= has_values << check["rule"]
    return covered == (1 << rules) - 1


@kernel
def forecast_coverage(
    obstacles: Obstacles, copies: Copies, trip: Trip, steps: Records, depart: int, rules: int
) -> float:
    """The share of the route's time with values for every rule. It is never rounded up to 1."""
    if _is_all_covered(obstacles.checks, rules, depart, steps[-1]["enter"] + steps[-1]["duration"]):
        return 1.0
    time = depart
    missing = 0
    has_gap = False
    for step in steps:
        for drives in (False, True):
            move, time = stage(obstacles, copies, trip, step, time, drives)
            if drives or move.duration:
                end = time + move.duration
                while True:
                    gap = first_gap(obstacles.checks, rules, move, Window(time, max(time, end - 1), True))
                    if gap == NONE:
                        break
                    has_gap = True
                    missing = missing + min(gap[1] + 1, end) - max(gap[0], time)
                    time = gap[1] + 1
                    if time >= end:
                        break
                time = end
    share = 1 - missing / (time - depart) if time > depart else 1.0 - has_gap
    return share if share == 1 else min(np.rint(share * 1e6) / 1e6, 0.999999)


@inline
def _note_worst(check: Records, move: Move, begins: int, worst: Records) -> float:
    """Return the fraction of the move's link at which the value got worse, or -1."""
    where = -1.0
    side = HIGHEST if check["sign"] > 0 else NEGATED_LOWEST
    travel = move.end - move.start
    for step in range(step_at(check, begins), step_at(check, begins + move.duration) + 1):
        slot = slot_of(check, step)
        span = step_span(check, step)
        if slot < 0 or (move.leaf >= 0 and peak(check, move.leaf, side, slot) <= worst["value"]):
            continue
        first_stretch, end_stretch = stretches_of(check, move.link)
        for i in range(first_stretch, end_stretch):
            start, end, tail_site, head_site = stretch(check, i, move.link, move.tail, move.head)
            first = max(begins, span[0])
            last = min(begins + move.duration, span[1])
            if start > move.start and travel > 0:
                first = max(first, begins + int(np.ceil(move.duration * (start - move.start) / travel)))
            if end < move.end and travel > 0:
                last = min(last, begins + int(move.duration * (end - move.start) / travel))
            if first > last or start >= move.end or end <= move.start:
                continue
            for member in range(check["members"]):
                wu = reading(check, tail_site, member, slot)[0]
                wv = reading(check, head_site, member, slot)[0]
                wu, wv = wv if np.isnan(wu) else wu, wu if np.isnan(wv) else wv
                time = last if wv > wu else first
                share = (time - begins) / move.duration if move.duration else 1.0 * (wv > wu)
                fraction = move.start + share * travel
                if wu + fraction * (wv - wu) > worst["value"]:
                    worst["value"] = wu + fraction * (wv - wu)
                    worst["time"] = time
                    where = fraction
    return where


@inline
def place_on(
    shapes: Shapes, copies: Copies, trip: Trip, step: Records, fraction: float
) -> tuple[float, float]:
    vertex = vertex_of(trip, step["tail"])
    stop = trip.stops[step["tail"] // trip.width]
    if step["link"] >= 0:
        return point_at(shapes, step["link"] >> 1, on_link(step["link"], fraction))
    if vertex < 0 and stop["road"] >= 0:
        return point_at(shapes, stop["road"], stop["fraction"])
    node = copies.vertex_node[vertex] if vertex >= 0 else stop["node"]
    return shapes.node_xy[node, 0], shapes.node_xy[node, 1]


@kernel
def find_worst(
    obstacles: Obstacles,
    copies: Copies,
    trip: Trip,
    steps: Records,
    depart: int,
    shapes: Shapes,
    found: Records,
) -> None:
    """One row of `found` for each check, over all the members of an ensemble."""
    for row, check in enumerate(obstacles.checks):
        worst = found[row]
        worst["value"] = -np.inf
        worst["rule"] = check["rule"]
        where = -1, 0.0
        side = HIGHEST if check["sign"] > 0 else NEGATED_LOWEST
        slot = last = -1
        time = depart
        for index, step in enumerate(steps):
            ends = step["enter"] + step["duration"]
            leaf = leaf_of(obstacles, step["link"] >> 1)
            if time > last:
                slot = slot_of(check, step_at(check, time))
                last = step_span(check, step_at(check, time))[1]
            if ends > last or leaf < 0 or (slot >= 0 and peak(check, leaf, side, slot) > worst["value"]):
                for drives in (False, True):
                    move, time = stage(obstacles, copies, trip, step, time, drives)
                    if drives or move.duration:
                        fraction = _note_worst(check, move, time, worst)
                        if fraction >= 0:
                            where = index, fraction if drives else step["start"]
            time = ends
        if where[0] >= 0:
            worst["x"], worst["y"] = place_on(shapes, copies, trip, steps[where[0]], where[1])
