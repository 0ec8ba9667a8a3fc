"""A route's `steps`. Each runs from its maneuver to the next, so together they are the whole route."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from streamroute.arrays import Records
from streamroute.engine.answers.directions.course import Course
from streamroute.engine.answers.directions.instructions import instruction
from streamroute.engine.answers.directions.maneuvers import Maneuver, maneuvers
from streamroute.messages import format_time
from streamroute.routing import Journey


def directions(journey: Journey, steps: Records) -> list[dict[str, Any]]:
    course = Course(journey, steps)
    enters: list[int] = steps["enter"].tolist()
    free_from: list[int] = [journey.depart, *(steps["enter"] + steps["duration"]).tolist()]
    legs = np.searchsorted(steps["tail"] // journey.trip.width, np.arange(len(journey.stops))).tolist()
    found: list[Maneuver] = []
    for first, end in pairwise(legs):
        waits = [step for step in range(first, end) if enters[step] > free_from[step]]
        found += _leg(course, range(first, end), waits)

    times = [journey.depart]
    for last, maneuver in pairwise(found):
        times.append(enters[last.step] if last.type == "wait" else free_from[maneuver.step])
    times.append(times[-1])
    line = course.line if len(course.line) else np.array([journey.network.xy(journey.stops[0])])
    places = line[[course.point[maneuver.step] for maneuver in found]].tolist()
    described = []
    leg = 0
    for index, (maneuver, following) in enumerate(pairwise([*found, found[-1]])):
        place = journey.network.coordinates(*places[index])
        step = _describe(course, maneuver, following.step, place)
        step["duration_s"] = (times[index + 1] - times[index]) / 1000
        step["time"] = format_time(times[index])
        step["leg"] = leg
        leg += maneuver.type == "arrive"
        step["instruction"] = instruction(step, leg if leg < len(legs) - 1 else None)
        described.append(step)
    return described


def _leg(course: Course, steps: range, waits: list[int]) -> Iterator[Maneuver]:
    """A wait comes before the maneuver at its place, even before `depart`."""
    driven = [step for step in steps if course.is_driven[step]]
    if driven:
        made = {one.step: one for one in maneuvers(course, range(driven[0], driven[-1] + 1))}
    else:
        made = {steps.stop: Maneuver(steps.stop, "depart", None)}
    for step in sorted({*made, *waits}):
        road = course.roads[step] if step in steps and course.is_driven[step] else None
        if step in waits:
            yield Maneuver(step, "wait", road)
        if step in made:
            yield made[step]
        elif road:
            # Some step must hold the drive from the wait to the next maneuver.
            yield Maneuver(step, "continue", road, "straight")
    yield Maneuver(steps.stop, "arrive", course.roads[driven[-1]] if driven else None)


def _describe(course: Course, maneuver: Maneuver, end: int, place: dict[str, float]) -> dict[str, Any]:
    first = maneuver.step
    road = maneuver.road
    action = {"type": maneuver.type, "modifier": maneuver.modifier, "exit": maneuver.exit}
    is_ferry = first < end and course.is_driven[first] and course.roads[first].kind.is_ferry
    return {
        **action,
        "maneuver": {
            **{name: value for name, value in action.items() if value is not None},
            "location": place,
            "bearing_before": 0 if maneuver.type == "depart" else round(course.before[first]) % 360,
            "bearing_after": 0 if maneuver.type == "arrive" else round(course.after[first]) % 360,
        },
        "name": road.sign.name if road else "",
        "ref": road.sign.ref if road else "",
        "destinations": road.destinations if road else "",
        "mode": "ferry" if is_ferry else "driving",
        "distance_m": round(round(course.metres[end], 1) - round(course.metres[first], 1), 1),
        "geometry_range": [course.point[first], course.point[end]],
    }
