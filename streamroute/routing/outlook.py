"""How long a route that is clear now stays as it is."""

from streamroute.arrays import Records
from streamroute.kernel import kernel
from streamroute.routing.conflicts import Obstacles, along, step_conflict
from streamroute.weather import FOREVER, Window, first_gap, step_at, step_span


@kernel
def safe_delay(obstacles: Obstacles, steps: Records, rules: int) -> int:
    """The least delay that may bring the route into an obstacle, or into or out of a gap in the forecast."""
    delay = FOREVER
    for step in steps:
        link = step["link"]
        enter = step["enter"]
        duration = step["duration"]
        if link < 0:
            continue
        window = Window(enter, min(enter + delay, FOREVER), True)
        delay = min(delay, step_conflict(obstacles, step, window)[0] - enter)
        move = along(obstacles, -1, link, step["start"], step["end"], duration)
        gap = first_gap(obstacles.checks, rules, move, Window(enter, window.last + duration, True))
        if gap[0] >= enter + duration:
            delay = min(delay, gap[0] - enter - duration)
            continue
        for check in obstacles.checks:
            for time in (enter, enter + duration - 1):
                delay = min(delay, step_span(check, step_at(check, time))[1] + 1 - time)
    return max(delay, 1)
