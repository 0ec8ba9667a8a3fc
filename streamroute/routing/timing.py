"""How long steps take at the time when they are driven. A turn always takes the map's time.

`times` is a `TravelTimes.row`, which is empty where the map's own times hold.
"""

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.kernel import inline, kernel
from streamroute.pointers import call_at
from streamroute.routing.trip import Way, arrival, way_taken
from streamroute.weather import FOREVER

NO_WAITS: Ints = np.empty(0, np.int64)
ENDLESS = FOREVER // 2


@inline
def leaves_at(times: Records, way: Way, enter: int) -> int:
    if not len(times) or way.link < 0 or abs(enter) >= ENDLESS:
        return enter + way.duration
    sets_off = enter + way.turn
    return sets_off + call_at(times[0]["drive_time"], times[0], (way.link, way.start, way.end, sets_off))


@inline
def enters_by(times: Records, way: Way, leave: int) -> int:
    """The last moment to enter a way and have left it by then."""
    if not len(times) or way.link < 0 or abs(leave) >= ENDLESS:
        return leave - way.duration
    return call_at(times[0]["latest_start"], times[0], (way.link, way.start, way.end, leave)) - way.turn


@inline
def time_step(times: Records, link_duration: Ints, step: Records, enter: int) -> int:
    """Return when it ends."""
    step["enter"] = enter
    step["duration"] = leaves_at(times, way_taken(link_duration, step), enter) - enter
    return enter + step["duration"]


@kernel
def schedule(times: Records, link_duration: Ints, steps: Records, depart: int, waits_until: Ints) -> int:
    """Time the steps, none to begin before its `waits_until`, which may be empty. Return the arrival."""
    for index, step in enumerate(steps):
        enter = max(depart, waits_until[index]) if len(waits_until) else depart
        depart = time_step(times, link_duration, step, enter)
    return depart


def waits(steps: Records, depart: int) -> Ints:
    """How long the vehicle stands before each step."""
    return steps["enter"] - np.append(depart, (steps["enter"] + steps["duration"])[:-1])


def has_waits(steps: Records, depart: int) -> bool:
    return depart + int(steps["duration"].sum()) < arrival(steps)


def waits_until(steps: Records, depart: int) -> Ints:
    """When the wait before each step ends; 0 where there is none."""
    return np.where(waits(steps, depart) > 0, steps["enter"], 0)


def sets_off(steps: Records) -> int:
    """When the vehicle leaves its origin."""
    return int(steps["enter"][np.argmax(steps["link"] >= 0)])
