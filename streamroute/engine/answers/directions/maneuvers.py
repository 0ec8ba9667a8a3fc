"""The maneuvers of one leg: those of single junctions, and those that span several."""

from collections.abc import Iterator
from typing import NamedTuple

from streamroute.engine.answers.directions.course import Course, Road, angle_between
from streamroute.engine.answers.directions.turns import TURNED_ROUND, modifier, turn_at

_CROSSING_M = 30
"""The most that lies between the carriageways of one road."""
_BRIEF_M = 50
"""A road that is left so soon need not be named."""
_PLAIN_TURNS = ("turn", "end of road", "continue", "fork")


class Maneuver(NamedTuple):
    step: int
    """It is made where this one begins."""
    type: str
    road: Road | None
    modifier: str | None = None
    exit: int | None = None


def maneuvers(course: Course, driven: range) -> list[Maneuver]:
    """From `depart` on, without `arrive`."""
    found = [Maneuver(driven.start, "depart", course.roads[driven.start]), *_along(course, driven)]
    ends = [maneuver.step for maneuver in found[1:]] + [driven.stop]
    told: list[Maneuver] = []
    for maneuver, end in zip(found, ends, strict=True):
        if maneuver.type == "new name" and not _is_news(course, maneuver.step, end, driven, told[-1].road):
            continue
        told.append(_named(course, maneuver, end))
        if maneuver.type == "exit roundabout" and told[-2].type == "roundabout":
            told[-2] = told[-2]._replace(road=told[-1].road, exit=maneuver.exit)
    return told


def _along(course: Course, driven: range) -> Iterator[Maneuver]:
    roads = course.roads
    step = driven.start + 1
    if roads[driven.start].kind.is_roundabout:
        step, leaving = _round(course, driven.start, driven)
        yield from leaving
    while step < driven.stop:
        came = roads[step - 1]
        taken = roads[step]
        angle = course.angle(step)
        if taken.kind.is_roundabout:
            yield Maneuver(step, "roundabout", taken, modifier(angle))
            step, leaving = _round(course, step, driven)
            yield from leaving
            continue
        if turn := turn_at(came, taken, angle, course.branches(step), course.drives_on_left):
            back = _way_back(course, step, driven) if turn[0] in _PLAIN_TURNS else None
            if back is None:
                yield Maneuver(step, turn[0], taken, turn[1])
            else:
                yield Maneuver(step, "continue", roads[back], "uturn")
                step = back
        step += 1


def _round(course: Course, first: int, driven: range) -> tuple[int, list[Maneuver]]:
    """Follow a roundabout. Return the next step to look at, and the exit unless the leg ends first."""
    number = 1
    outwards = -1 if course.drives_on_left else 1
    for step in range(first + 1, driven.stop):
        exits = [
            branch
            for branch in course.branches(step)
            if (branch.is_open or branch.road.is_for_cars)
            and not (branch.road.is_minor or branch.road.kind.is_roundabout)
        ]
        if course.roads[step].kind.is_roundabout:
            number += len(exits)
            continue
        angle = course.angle(step)
        # Of the exits at one node, the one that turns furthest outwards comes first.
        number += sum(outwards * (branch.angle - angle) > 0 for branch in exits)
        leaving = Maneuver(step, "exit roundabout", course.roads[step], modifier(angle), number)
        return step + 1, [leaving]
    return driven.stop, []


def _way_back(course: Course, first: int, driven: range) -> int | None:
    """The step on the other carriageway, if the turn at `first` begins a U-turn through a gap."""
    came = course.roads[first - 1]
    for step in range(first + 1, driven.stop):
        road = course.roads[step]
        if course.metres[step] - course.metres[first] > _CROSSING_M or road.kind.is_roundabout:
            break
        if road.link == course.roads[step - 1].link ^ 1:
            break
        if (
            road.continues(came)
            and abs(angle_between(course.before[first], course.after[step])) >= TURNED_ROUND
        ):
            return step
    return None


def _is_news(course: Course, first: int, end: int, driven: range, told: Road | None) -> bool:
    """Whether a new name lasts, and is neither the last one told nor the last one driven."""
    road = course.roads[first]
    earlier = (course.roads[step] for step in range(first - 1, driven.start - 1, -1))
    known = next((one for one in earlier if one.is_named), None)
    if any(other and road.continues(other) for other in (known, told)):
        return False
    last = next((step for step in range(first, end) if not course.roads[step].continues(road)), end)
    return last == driven.stop or course.metres[last] - course.metres[first] > _BRIEF_M


def _named(course: Course, maneuver: Maneuver, end: int) -> Maneuver:
    """A turn into a slip road or a short gap with no sign is a turn into the road that it leads to."""
    if maneuver.type in ("depart", "roundabout") or maneuver.modifier == "uturn":
        return maneuver
    for step in range(maneuver.step, end):
        road = course.roads[step]
        if road.is_named or road.destinations:
            return maneuver._replace(road=road)
        if not road.kind.is_link and course.metres[step + 1] - course.metres[maneuver.step] > _BRIEF_M:
            break
    return maneuver
