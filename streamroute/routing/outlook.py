"""How long a route that is clear now stays as it is."""

from streamroute.arrays import Records
from streamroute.kernel import kernel
from streamroute.routing.conflicts import Leeway, Obstacles, along, step_conflict
from streamroute.routing.journey import Journey
from streamroute.routing.timing import waits_until
from streamroute.weather import FOREVER, Window, first_gap, step_at, step_span

_LONGEST_LOOK_MS = 60_000


def safe_delay(journey: Journey, steps: Records, late: float) -> int:
    """For how long the departure can slip unchecked."""
    delay = room = _safe_delay(journey.obstacles, steps, len(journey.constraints.weather.rules), late)
    if journey.constraints.times.vary:
        # A delay grows on the way where traffic slows, and the trip's own time moves with the clock.
        delay = min(delay, _LONGEST_LOOK_MS)
        ends = waits_until(steps, journey.depart)
        while delay > 1:
            later = journey.leaving_at(journey.depart + delay - 1, journey.deadline).timed(steps, ends)
            if (1 + late) * (
                later["enter"] + later["duration"] - steps["enter"] - steps["duration"]
            ).max() < room:
                break
            delay //= 2
    return delay


@kernel
def _safe_delay(obstacles: Obstacles, steps: Records, rules: int, late: float) -> int:
    """The least delay that may bring the route into an obstacle, or into or out of a gap in the forecast.

    It must be clear for a vehicle that takes `1 + late` times as long.
    """
    delay = FOREVER
    behind = 0.0
    free_from = steps[0]["enter"]
    for step in steps:
        link = step["link"]
        enter = step["enter"]
        duration = step["duration"]
        leeway = Leeway(0.0, max(0.0, behind - (enter - free_from)), 0.0, late)
        behind = leeway.behind + late * duration
        free_from = enter + duration
        if link < 0:
            continue
        window = Window(enter, min(enter + delay, FOREVER), True)
        delay = min(delay, step_conflict(obstacles, step, leeway, window)[0] - enter)
        move = along(obstacles, -1, link, step["start"], step["end"], duration)
        gap = first_gap(obstacles.checks, rules, move, Window(enter, window.last + duration, True))
        if gap[0] >= enter + duration:
            delay = min(delay, gap[0] - enter - duration)
            continue
        for check in obstacles.checks:
            for time in (enter, enter + duration - 1):
                delay = min(delay, step_span(check, step_at(check, time))[1] + 1 - time)
    return max(delay, 1)
