"""When a road cannot be driven, or a spot stood on, whatever the cause."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records
from streamroute.kernel import helper, inline, kernel, wide
from streamroute.network import STANDING, Roads, Spans
from streamroute.weather import (
    CLEAR,
    FOREVER,
    NONE,
    Move,
    Window,
    conflict_with,
    first_gap,
    is_covered,
    slot_of,
    sooner,
    step_at,
    step_span,
    verdict,
    weather_conflict,
)

CALM = np.dtype([("stamp", "i8"), ("first", "i8"), ("last", "i8"), ("is_calm", "i8")])
"""For a tree entry, a span in which every check is clear beneath it, or one in which some is not."""

_UNBOUNDED = 2 * FOREVER


class Obstacles(NamedTuple):
    roads: Roads
    banned: Flags
    """For each kind of road and direction."""
    spans: Spans
    checks: Records
    rules_needing_values: int
    """How many rules there are if a missing forecast blocks; otherwise 0."""
    road_leaf: Ints
    """Empty to do without the tree."""
    calm: Records
    stamp: int
    scratch: Floats
    width: int
    """As in the trip."""


@inline
def _is_clear(check: Records, entry: int, step: int, needs_values: bool) -> bool:
    slot = slot_of(check, step)
    return verdict(check, entry, slot) == CLEAR and (not needs_values or is_covered(check, entry, slot))


@helper
def _ask_tree(checks: Records, rules_needing_values: int, entry: int, time: int, calm: Records) -> None:
    needs_values = rules_needing_values > 0
    calm["first"] = -_UNBOUNDED
    calm["last"] = _UNBOUNDED
    calm["is_calm"] = True
    rules_seen = 0
    for check in checks:
        rules_seen |= 1 << check["rule"]
        first = last = step_at(check, time)
        if not _is_clear(check, entry, first, needs_values):
            calm["first"], calm["last"] = step_span(check, first)
            calm["is_calm"] = False
            return
        while first >= 0 and _is_clear(check, entry, first - 1, needs_values):
            first -= 1
        while last < check["slots"] and _is_clear(check, entry, last + 1, needs_values):
            last += 1
        if first >= 0:
            calm["first"] = max(calm["first"], step_span(check, first)[0])
        if last < check["slots"]:
            calm["last"] = min(calm["last"], step_span(check, last)[1])
    if needs_values and rules_seen != (1 << rules_needing_values) - 1:
        calm["is_calm"] = False


@inline
def _calm_throughout(obstacles: Obstacles, leaf: int, first: int, last: int) -> bool:
    calm = obstacles.calm[leaf]
    return (
        calm["stamp"] == obstacles.stamp
        and calm["is_calm"] != 0
        and calm["first"] <= first
        and last <= calm["last"]
    )


@inline
def calm_until(obstacles: Obstacles, road: int, time: int, forwards: bool) -> int:
    """Until when the tree has already vouched for a road and its ends. Backwards, times are negated."""
    leaf = leaf_of(obstacles, road)
    moment = time if forwards else -time
    if leaf < 0 or not _calm_throughout(obstacles, leaf, moment, moment):
        return time - 1
    if len(obstacles.spans.rows) and obstacles.spans.latest[road]:
        return time - 1
    return obstacles.calm[leaf]["last"] if forwards else -obstacles.calm[leaf]["first"]


@helper
def _weather(obstacles: Obstacles, move: Move, window: Window) -> tuple[int, int]:
    if move.leaf >= 0:
        time = window.first if window.forwards else window.last + move.duration
        for entry in (0, move.leaf):
            calm = obstacles.calm[entry]
            if calm["stamp"] != obstacles.stamp or not calm["first"] <= time <= calm["last"]:
                _ask_tree(obstacles.checks, obstacles.rules_needing_values, entry, time, calm)
                calm["stamp"] = obstacles.stamp
            if _calm_throughout(obstacles, entry, window.first, window.last + move.duration):
                obstacles.calm[move.leaf] = calm
                return NONE
    found = NONE
    for check in obstacles.checks:
        found = sooner(window, found, weather_conflict(check, move, window, obstacles.scratch))
    if obstacles.rules_needing_values:
        moments = Window(window.first, window.last + move.duration, window.forwards)
        gap = first_gap(obstacles.checks, obstacles.rules_needing_values, move, moments)
        if gap != NONE:
            found = sooner(window, found, (gap[0] - move.duration, gap[1]))
    return found


@inline
def span_conflict(span: Records, direction: int, move: Move) -> tuple[int, int]:
    """`direction` is 0 along the road, 1 against it, or `STANDING`."""
    start, end = (1 - span["end"], 1 - span["start"]) if direction == 1 else (span["start"], span["end"])
    is_its_turn = span["after"] < 0 or span["after"] == move.after
    if is_its_turn and span["blocks"] >> direction & 1 and start <= move.end and end >= move.start:
        return conflict_with(move, start, end, False, (span["first"], span["last"]))
    return NONE


@helper
def _spans(spans: Spans, place: int, direction: int, move: Move, window: Window) -> tuple[int, int]:
    found = NONE
    index = spans.latest[place]
    while index:
        span = spans.rows[index - 1]
        found = sooner(window, found, span_conflict(span, direction, move))
        index = span["previous"]
    return found


@inline
def leaf_of(obstacles: Obstacles, road: int) -> int:
    return obstacles.road_leaf[road] if road >= 0 and len(obstacles.road_leaf) else -1


@inline
def _conflict(
    obstacles: Obstacles, place: int, direction: int, move: Move, window: Window
) -> tuple[int, int]:
    found = NONE
    if move.leaf < 0 or not _calm_throughout(obstacles, move.leaf, window.first, window.last + move.duration):
        found = _weather(obstacles, move, window)
    if len(obstacles.spans.rows) and obstacles.spans.latest[place]:
        found = sooner(window, found, _spans(obstacles.spans, place, direction, move, window))
    return found


@inline
def along(obstacles: Obstacles, after: int, link: int, start: float, end: float, duration: int) -> Move:
    tail, head = wide(obstacles.roads.link_tail[link]), wide(obstacles.roads.link_tail[link ^ 1])
    return Move(
        wide(link), tail, head, start, end, duration, wide(leaf_of(obstacles, link >> 1)), wide(after)
    )


@inline
def link_conflict(
    obstacles: Obstacles, after: int, link: int, start: float, end: float, duration: int, window: Window
) -> tuple[int, int]:
    """The window's first conflict for turning onto a link and driving part of it. Link -1 is no drive.

    `after` is the vertex that it is entered from, or -1. The turn's time is spent at the node, so it can
    end a wait. Otherwise a way round to arrive straight on would beat waiting by just that time.
    """
    if link < 0:
        return NONE
    if obstacles.banned[obstacles.roads.kind[link >> 1], link & 1]:
        return -FOREVER, FOREVER
    turn = turn_time(obstacles, after, link, start, end, duration)
    move = along(obstacles, after, link, start, end, duration - turn)
    if turn:
        return _turn_and_drive(obstacles, move, turn, window)
    return _conflict(obstacles, link >> 1, link & 1, move, window)


@inline
def turn_time(obstacles: Obstacles, after: int, link: int, start: float, end: float, duration: int) -> int:
    if after < 0 or link < 0:
        return 0
    return duration - int(np.rint(obstacles.roads.link_duration[link] * (end - start)))


@helper
def _turn_and_drive(obstacles: Obstacles, move: Move, turn: int, window: Window) -> tuple[int, int]:
    turning = Move(-1, move.tail, move.tail, 0.0, 0.0, turn, move.leaf, -1)
    found = _conflict(obstacles, len(obstacles.roads.kind) + move.tail, STANDING, turning, window)
    later = Window(window.first + turn, window.last + turn, window.forwards)
    first, last = _conflict(obstacles, move.link >> 1, move.link & 1, move, later)
    if (first, last) == NONE:
        return found
    return sooner(window, found, (first - turn, last - turn if last < FOREVER else last))


@inline
def node_conflict(obstacles: Obstacles, node: int, road: int, window: Window) -> tuple[int, int]:
    """The window's first span when a node is no place to stand. `road` is any that ends there, or -1."""
    move = Move(-1, node, node, 0.0, 0.0, 0, wide(leaf_of(obstacles, road)), -1)
    return _conflict(obstacles, len(obstacles.roads.kind) + node, STANDING, move, window)


@kernel
def spot_conflict(obstacles: Obstacles, spot: Records, window: Window) -> tuple[int, int]:
    if spot["road"] < 0:
        return node_conflict(obstacles, spot["node"], -1, window)
    move = along(obstacles, -1, 2 * spot["road"], spot["fraction"], spot["fraction"], 0)
    return _conflict(obstacles, spot["road"], STANDING, move, window)


@inline
def step_conflict(obstacles: Obstacles, step: Records, window: Window) -> tuple[int, int]:
    after = step["tail"] % obstacles.width - 1
    return link_conflict(obstacles, after, step["link"], step["start"], step["end"], step["duration"], window)


@inline
def is_drivable(obstacles: Obstacles, step: Records) -> bool:
    return step_conflict(obstacles, step, Window(step["enter"], step["enter"], True)) == NONE
