"""The exact rule for when weather blocks a road, as `docs/protocol.md` states it.

Weather is constant during a slot, so there it blocks stretches of a road. A blocked stretch and its
slot rule out an interval of departures, called a *conflict*: (first, last) millisecond, or `NONE`.
Searches ask for the first conflict in a range of departures, or, going backwards, for the last.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Records
from streamroute.kernel import helper, inline
from streamroute.weather.checks import (
    BLOCKED,
    CLEAR,
    FOREVER,
    MIXED,
    is_covered,
    reading,
    slot_of,
    step_at,
    step_span,
    stretch,
    stretches_of,
    verdict,
)

NONE = (FOREVER + 1, -FOREVER - 1)
_ROUNDING_MS = 1e-6


class Move(NamedTuple):
    """Driving from fraction `start` to `end` of the way from one node to another, or standing there."""

    link: int
    """-1 at a node."""
    tail: int
    head: int
    start: float
    end: float
    duration: int
    leaf: int
    """The tree leaf that holds the road, or -1 to do without the tree."""
    after: int
    """The vertex from which it turns onto the link, or -1."""
    lag_in: int
    lag_out: int
    """It may also begin and end up to this much later, and anything in between."""


class Window(NamedTuple):
    """A range of departures, and whether the earliest conflict in it is wanted or the latest."""

    first: int
    last: int
    forwards: bool


@inline
def longest(move: Move) -> int:
    """From its earliest beginning to its latest end."""
    return move.duration + move.lag_out


@inline
def sooner(window: Window, held: tuple[int, int], other: tuple[int, int]) -> tuple[int, int]:
    """Of two conflicts, the one that the window meets first."""
    if other[0] > window.last or other[1] < window.first:
        return held
    return other if (other[0] < held[0] if window.forwards else other[1] > held[1]) else held


@inline
def conflict_with(
    move: Move, start: float, end: float, is_open: bool, span: tuple[int, int]
) -> tuple[int, int]:
    """The departures that put the vehicle between two fractions during a span. They must overlap the move."""
    if move.end <= move.start:
        return span[0] - longest(move), span[1]
    enters = (max(start, move.start) - move.start) * (move.duration / (move.end - move.start))
    leaves = (min(end, move.end) - move.start) * ((longest(move) - move.lag_in) / (move.end - move.start))
    lead = int(leaves + _ROUNDING_MS)
    if is_open and end <= move.end:
        lead = max(0, int(np.ceil(leaves - _ROUNDING_MS)) - 1)
    return span[0] - move.lag_in - lead, span[1] - int(enters + _ROUNDING_MS)


@helper
def _chance_profile(
    check: Records, tail_site: int, head_site: int, slot: int, steps: Floats
) -> tuple[float, int]:
    """Return the chance at the tail, and how many `steps` (fraction, change) it takes along the road."""
    limit = check["limit"]
    chance = 0.0
    count = 0
    for member in range(check["members"]):
        wu, pu = reading(check, tail_site, member, slot)
        if tail_site == head_site:
            chance += pu if wu > limit else 0.0
            continue
        wv, pv = reading(check, head_site, member, slot)
        chance += (pu if wu > limit else 0.0) + ((1 - pu) * pv if wv > limit else 0.0)
        if (wu > limit) != (wv > limit) and pu * pv > 0:
            crossing = (limit - wu) / (wv - wu)
            change = pu * pv if wv > limit else -pu * pv
            place = count
            # Falls sort before rises at one fraction, where neither member breaks the rule.
            while place and (steps[place - 1, 0], steps[place - 1, 1]) > (crossing, change):
                steps[place, 0], steps[place, 1] = steps[place - 1, 0], steps[place - 1, 1]
                place -= 1
            steps[place, 0], steps[place, 1] = crossing, change
            count += 1
    return chance, count


@helper
def weather_conflict(check: Records, move: Move, window: Window, scratch: Floats) -> tuple[int, int]:
    """`scratch` has shape (members, 2)."""
    found = NONE
    needed = check["probability"] * check["members"]
    first = max(step_at(check, window.first), 0)
    last = min(step_at(check, window.last + longest(move)), check["slots"] - 1)
    for i in range(last - first + 1):
        step = first + i if window.forwards else last - i
        slot = slot_of(check, step)
        span = step_span(check, step)
        if span[0] - longest(move) > found[0] if window.forwards else span[1] < found[1]:
            break
        known = verdict(check, move.leaf, slot) if move.leaf >= 0 else MIXED
        if known == BLOCKED:
            found = sooner(window, found, (span[0] - longest(move), span[1]))
        elif known != CLEAR:
            first_stretch, end_stretch = stretches_of(check, move.link)
            for index in range(first_stretch, end_stretch):
                start, end, tail_site, head_site = stretch(check, index, move.link, move.tail, move.head)
                chance, count = _chance_profile(check, tail_site, head_site, slot, scratch)
                # At a step's own fraction the value equals the limit, which is allowed: intervals are open.
                opens = start
                for j in range(count + 1):
                    closes, after = (scratch[j, 0], chance + scratch[j, 1]) if j < count else (end, 0.0)
                    if chance < needed:
                        opens = closes
                    elif after < needed and opens < min(closes, move.end) and closes > move.start:
                        found = sooner(window, found, conflict_with(move, opens, closes, True, span))
                    chance = after
    return found


@inline
def _has_values(check: Records, move: Move, slot: int) -> bool:
    first, end = stretches_of(check, move.link)
    for index in range(first, end):
        start, stop, tail_site, head_site = stretch(check, index, move.link, move.tail, move.head)
        if start < move.end and stop > move.start:
            for site in (tail_site, head_site):
                for member in range(check["members"]):
                    if np.isnan(reading(check, site, member, slot)[0]):
                        return False
    return True


@helper
def _known_span(checks: Records, rule: int, move: Move, time: int) -> tuple[bool, int, int]:
    """Whether some source has values for a rule on the road, and a span around `time` where that holds."""
    first, last = -FOREVER, FOREVER
    for check in checks:
        if check["rule"] == rule and not check["is_held"]:
            step = step_at(check, time)
            slot = slot_of(check, step)
            span = step_span(check, step)
            if (move.leaf >= 0 and is_covered(check, move.leaf, slot)) or _has_values(check, move, slot):
                return True, span[0], span[1]
            first, last = max(first, span[0]), min(last, span[1])
    return False, first, last


@helper
def first_gap(checks: Records, rules: int, move: Move, window: Window) -> tuple[int, int]:
    """The first span of moments in the window when some rule has no values for the road."""
    found = NONE
    for rule in range(rules):
        time = window.first if window.forwards else window.last
        while window.first <= time <= window.last:
            known, first, last = _known_span(checks, rule, move, time)
            if not known:
                found = sooner(window, found, (first, last))
                break
            time = last + 1 if window.forwards else first - 1
    return found
