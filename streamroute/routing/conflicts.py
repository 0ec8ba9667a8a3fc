"""When a road cannot be driven, or a spot stood on, whatever the cause."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records
from streamroute.kernel import helper, inline, momentary, wide
from streamroute.network import STANDING, Roads, Spans
from streamroute.routing.timing import enters_by, leaves_at
from streamroute.routing.trip import Way
from streamroute.weather import (
    CLEAR,
    FOREVER,
    NONE,
    Move,
    Window,
    conflict_with,
    first_gap,
    is_covered,
    longest,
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
_ROUNDING_MS = 1e-6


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
    times: Records
    """A `TravelTimes.row`."""


class Leeway(NamedTuple):
    """How far from its plan a vehicle may be when it begins a way, and how that grows as it drives."""

    ahead: float
    behind: float
    early: float
    late: float


ON_TIME = Leeway(0.0, 0.0, 0.0, 0.0)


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
        time = window.first if window.forwards else window.last + longest(move)
        for entry in (0, move.leaf):
            calm = obstacles.calm[entry]
            if calm["stamp"] != obstacles.stamp or not calm["first"] <= time <= calm["last"]:
                _ask_tree(obstacles.checks, obstacles.rules_needing_values, entry, time, calm)
                calm["stamp"] = obstacles.stamp
            if _calm_throughout(obstacles, entry, window.first, window.last + longest(move)):
                obstacles.calm[move.leaf] = calm
                return NONE
    found = NONE
    for check in obstacles.checks:
        found = sooner(window, found, weather_conflict(check, move, window, obstacles.scratch))
    if obstacles.rules_needing_values:
        moments = Window(window.first, window.last + longest(move), window.forwards)
        gap = first_gap(obstacles.checks, obstacles.rules_needing_values, move, moments)
        if gap != NONE:
            found = sooner(window, found, (gap[0] - longest(move), gap[1]))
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
    if move.leaf < 0 or not _calm_throughout(obstacles, move.leaf, window.first, window.last + longest(move)):
        found = _weather(obstacles, move, window)
    if len(obstacles.spans.rows) and obstacles.spans.latest[place]:
        found = sooner(window, found, _spans(obstacles.spans, place, direction, move, window))
    return found


@inline
def along(obstacles: Obstacles, after: int, link: int, start: float, end: float, duration: int) -> Move:
    tail, head = wide(obstacles.roads.link_tail[link]), wide(obstacles.roads.link_tail[link ^ 1])
    leaf = wide(leaf_of(obstacles, link >> 1))
    return Move(wide(link), tail, head, start, end, duration, leaf, wide(after), 0, 0)


@inline
def standing(obstacles: Obstacles, node: int, road: int, duration: int) -> Move:
    """`road` is any that ends there, or -1."""
    return Move(-1, node, node, 0.0, 0.0, duration, wide(leaf_of(obstacles, road)), -1, 0, 0)


@inline
def in_whole_ms(lag: float) -> int:
    return int(np.ceil(lag - _ROUNDING_MS))


@inline
def delayed(conflict: tuple[int, int], first: int, last: int) -> tuple[int, int]:
    """With each end that much later, unless it is endless."""
    if conflict == NONE:
        return NONE
    return conflict[0] + first, conflict[1] + last if conflict[1] < FOREVER else conflict[1]


@inline
def _lags(leeway: Leeway, driven: int) -> tuple[int, int]:
    """How far ahead a vehicle may be after that much of a way, and how much later than that."""
    ahead = in_whole_ms(leeway.ahead + leeway.early * driven)
    return ahead, ahead + in_whole_ms(leeway.behind + leeway.late * driven)


@inline
def _is_far_from_all(obstacles: Obstacles, link: int, duration: int, leeway: Leeway, window: Window) -> bool:
    """Most roads are: the tree has vouched for them already, and they have no span."""
    leaf = leaf_of(obstacles, link >> 1)
    first = window.first - int(leeway.ahead + leeway.early * duration) - 1
    last = window.last + duration + int(leeway.behind + leeway.late * duration) + 1
    if leaf < 0 or not _calm_throughout(obstacles, leaf, first, last):
        return False
    spans = obstacles.spans
    tail = len(obstacles.roads.kind) + obstacles.roads.link_tail[link]
    return not (len(spans.rows) and spans.latest[link >> 1] | spans.latest[tail])


@inline
def way_conflict(
    obstacles: Obstacles, after: int, way: Way, duration: int, leeway: Leeway, window: Window
) -> tuple[int, int]:
    """The window's first conflict for turning onto a link and driving part of it. Link -1 is no drive.

    `after` is the vertex that it is entered from, or -1. The turn's time is spent at the node, so it can
    end a wait. Otherwise a way round to arrive straight on would beat waiting by just that time.
    """
    link = way.link
    if link < 0:
        return NONE
    if obstacles.banned[obstacles.roads.kind[link >> 1], link & 1]:
        return -FOREVER, FOREVER
    if _is_far_from_all(obstacles, link, duration, leeway, window):
        return NONE
    gain_in, lag_in = _lags(leeway, way.turn)
    gain_out, lag_out = _lags(leeway, duration)
    driving = duration - way.turn - (gain_out - gain_in)
    move = along(obstacles, after, link, way.start, way.end, driving)
    move = Move(
        move.link, move.tail, move.head, move.start, move.end, driving, move.leaf, move.after, lag_in, lag_out
    )
    place = link >> 1
    direction = link & 1
    offset = way.turn - gain_in
    found = NONE
    for is_turning in range(1 + (way.turn > 0)):
        if is_turning:
            offset = -_lags(leeway, 0)[0]
            move = standing(obstacles, move.tail, link >> 1, way.turn - gain_in + lag_in - offset)
            place = len(obstacles.roads.kind) + move.tail
            direction = STANDING
        shifted = Window(window.first + offset, window.last + offset, window.forwards)
        found = sooner(
            window, found, delayed(_conflict(obstacles, place, direction, move, shifted), -offset, -offset)
        )
    return found


@helper
def can_cross(
    obstacles: Obstacles, after: int, way: Way, leeway: Leeway, enters: tuple[int, int], leaves_by: int
) -> bool:
    """Whether a way is clear for some entry between two times, by which it is left in time."""
    time = until = enters[0]
    while time <= enters[1]:
        duration = leaves_at(obstacles.times, way, time) - time
        if time + duration > leaves_by:
            break
        conflict = way_conflict(obstacles, after, way, duration, leeway, Window(time, until, True))
        if conflict == NONE or conflict[0] > time:
            return True
        time = max(time, min(conflict[1], enters_by(obstacles.times, way, conflict[1] + duration))) + 1
        until = min(enters[1], leaves_by)
    return False


@inline
def node_conflict(obstacles: Obstacles, node: int, road: int, window: Window) -> tuple[int, int]:
    """The window's first span when a node is no place to stand. `road` is any that ends there, or -1."""
    move = standing(obstacles, node, road, 0)
    return _conflict(obstacles, len(obstacles.roads.kind) + node, STANDING, move, window)


@helper
def part_conflict(obstacles: Obstacles, road: int, fraction: float, window: Window) -> tuple[int, int]:
    """Likewise for a fraction of a road."""
    return _conflict(obstacles, road, STANDING, along(obstacles, -1, 2 * road, fraction, fraction, 0), window)


@momentary
def spot_conflict(obstacles: Obstacles, spot: Records, window: Window) -> tuple[int, int]:
    if spot["road"] < 0:
        return node_conflict(obstacles, spot["node"], -1, window)
    return part_conflict(obstacles, spot["road"], spot["fraction"], window)


@inline
def step_conflict(obstacles: Obstacles, step: Records, leeway: Leeway, window: Window) -> tuple[int, int]:
    way = Way(step["link"], step["start"], step["end"], step["turn"], step["duration"])
    return way_conflict(obstacles, step["tail"] % obstacles.width - 1, way, way.duration, leeway, window)


@inline
def is_drivable(obstacles: Obstacles, step: Records) -> bool:
    return step_conflict(obstacles, step, ON_TIME, Window(step["enter"], step["enter"], True)) == NONE
