"""What can be read off a route: its line, its length, and the weather along it."""

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records
from streamroute.kernel import allocating, inline, kernel, wide
from streamroute.network import Copies, Roads, Shapes, extend_line
from streamroute.routing.conflicts import Obstacles, along, standing
from streamroute.routing.trip import Trip, vertex_of
from streamroute.weather import (
    HIGHEST,
    NEGATED_LOWEST,
    NONE,
    Move,
    Window,
    first_gap,
    peak,
    reading,
    slot_of,
    step_at,
    step_span,
    stretch,
    stretches_of,
)

WORST = np.dtype([("value", "f8"), ("step", "i8"), ("fraction", "f8"), ("time", "i8")])
"""The value times its rule's sign, and where and when it is met. Step -1: no value at all."""


@allocating
def outline(roads: Roads, shapes: Shapes, road_name: Ints, steps: Records) -> tuple[Floats, Ints, float, int]:
    """Return the route's points, its streets, its length in metres, and its time spent driving."""
    most = 0
    for step in steps:
        if step["link"] >= 0:
            most += shapes.first_point[(step["link"] >> 1) + 1] - shapes.first_point[step["link"] >> 1] + 2
    line = np.empty((most, 2))
    names = np.empty(len(steps), np.int32)
    points = 0
    streets = 0
    length = 0.0
    driving = 0
    for step in steps:
        road = step["link"] >> 1
        if road >= 0:
            points = extend_line(shapes, step["link"], step["start"], step["end"], line, points)
            length = length + roads.length[road] * (step["end"] - step["start"])
            driving = driving + step["duration"]
            if road_name[road] and not (streets and names[streets - 1] == road_name[road]):
                names[streets] = road_name[road]
                streets += 1
    return line[:points], names[:streets], length / 10, driving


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


@kernel
def forecast_coverage(
    obstacles: Obstacles, copies: Copies, trip: Trip, steps: Records, depart: int, rules: int
) -> float:
    """The share of the route's time with values for every rule."""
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
    return 1 - missing / (time - depart) if time > depart else 1.0 - has_gap


@inline
def _note_worst(check: Records, move: Move, begins: int, index: int, worst: Records) -> None:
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
                    worst["step"] = index
                    worst["fraction"] = fraction
                    worst["time"] = time


@kernel
def find_worst(
    obstacles: Obstacles, copies: Copies, trip: Trip, steps: Records, depart: int, found: Records
) -> None:
    """One row of `found` for each check, over all the members of an ensemble."""
    for worst in found:
        worst["value"] = -np.inf
        worst["step"] = -1
    time = depart
    for index, step in enumerate(steps):
        for drives in (False, True):
            move, time = stage(obstacles, copies, trip, step, time, drives)
            if drives or move.duration:
                for row, check in enumerate(obstacles.checks):
                    _note_worst(check, move, time, index, found[row])
                    if found[row]["step"] == index and not drives:
                        found[row]["fraction"] = step["start"]
                time += move.duration
