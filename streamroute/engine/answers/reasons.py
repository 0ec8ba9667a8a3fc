"""Why a route is longer than the fastest, or why there is none."""

from typing import Any

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.engine.answers.places import cut_off, roles
from streamroute.index import spot_at
from streamroute.messages import Place, Reply, format_time
from streamroute.network import UNREACHABLE, Spot
from streamroute.routing import (
    BLAME,
    BY_CHECK,
    BY_KIND,
    BY_SPAN,
    BlockedAt,
    Journey,
    SearchResult,
    arrival,
    blame,
    leaving_later,
    unhindered_route,
)
from streamroute.weather import FOREVER

_MOST_NAMED = 8


def spot_on(journey: Journey, step: Records, fraction: float) -> Spot:
    link = int(step["link"])
    if link >= 0:
        return spot_at(journey.network, link >> 1, 1 - float(fraction) if link & 1 else float(fraction))
    leg, place = divmod(int(step["tail"]), journey.trip.width)
    return Spot(int(journey.network.copies.vertex_node[place - 1])) if place else journey.stops[leg]


def detour(journey: Journey, steps: Records) -> dict[str, Any] | None:
    fastest = unhindered_route(journey)
    if fastest is None or fastest is steps or arrival(fastest) >= arrival(steps):
        return None
    return {
        "time_lost_s": (arrival(steps) - arrival(fastest)) / 1000,
        "avoided": obstacles_on(journey, fastest, np.arange(len(fastest))),
    }


def no_route(journey: Journey, found: SearchResult, places: dict[str, Place]) -> Reply:
    fastest = unhindered_route(journey)
    if fastest is None:
        stops = zip(places.items(), journey.stops, roles(len(places)), strict=True)
        ends = [cut_off(journey.network, *named, spot, role) for named, spot, role in stops]
        return no_road("no road leads there", ends)
    if arrival(fastest) - journey.depart >= UNREACHABLE:
        return no_road("no road leads there", ["at the speeds in force, the drive takes over 12 days"])
    # The fastest route may meet several obstacles. The one where the search was stopped comes first.
    order = np.arange(len(fastest))
    if found.blocked_at is BlockedAt.AROUND_DESTINATION:
        order = order[::-1].copy()
    order = np.roll(order, -found.steps_passed)
    blocked_by = obstacles_on(journey, fastest, order)
    reason = "the origin is blocked" if found.blocked_at is BlockedAt.AT_ORIGIN else "every way is blocked"
    if found.blocked_at is BlockedAt.UNLESS_WAITING and not journey.constraints.may_drive_about:
        reason = "every direct way is blocked"
    if blocked_by:
        reason += f": {in_words(blocked_by[0])}"
    reply = {"status": "no_route", "reason": reason, "blocked_by": blocked_by}
    could_wait = found.blocked_at is BlockedAt.UNLESS_WAITING
    has_type = not journey.constraints.may_drive_about
    leave = (
        leaving_later(journey)
        if could_wait or (has_type and found.blocked_at is BlockedAt.AT_ORIGIN)
        else None
    )
    if leave is None:
        return reply | {"reason": reason + '; try "wait": true or a later departure' * could_wait}
    advice = 'try "wait": true, or ' * could_wait + f"leave at {format_time(leave)}"
    return reply | {"reason": f"{reason}; {advice}", "leave_at": format_time(leave)}


def no_road(reason: str, ends: list[str | None]) -> Reply:
    """`ends` has what `cut_off` says of each place."""
    why = "; ".join(filter(None, ends)) or "the places lie in parts of the map that no road joins that way"
    return {"status": "no_route", "reason": f"{reason}: {why}", "blocked_by": []}


def obstacles_on(journey: Journey, steps: Records, order: Ints) -> list[dict[str, Any]]:
    network = journey.network
    found = np.empty(4 * _MOST_NAMED, BLAME)
    named: dict[tuple[Any, ...], dict[str, Any]] = {}
    count = blame(journey.obstacles, network.copies, journey.trip, steps, order, found)
    for by, which, index, until in found[:count].tolist():
        cause = _cause(journey, by, which)
        step = steps[index]
        if (key := tuple(cause.values())) not in named and len(named) < _MOST_NAMED:
            named[key] = cause | {
                "place": network.place(spot_on(journey, step, (step["start"] + step["end"]) / 2)),
                "street": network.names[network.road_name[step["link"] >> 1]] or None
                if step["link"] >= 0
                else None,
                "time": format_time(step["enter"]),
                "until": format_time(until) if until < FOREVER // 2 else None,
            }
            if (
                by == BY_CHECK
                and until + step["duration"] >= journey.constraints.weather.views[which].edges[-1]
            ):
                named[key]["forecast_ends"] = True
    return list(named.values())


def _cause(journey: Journey, by: int, which: int) -> dict[str, Any]:
    constraints = journey.constraints
    if by == BY_SPAN:
        return constraints.barriers.causes[which]
    if by == BY_KIND:
        return constraints.ban_cause(*divmod(which, 2))
    if by == BY_CHECK:
        weather = constraints.weather
        rule = weather.rules[weather.checks["rule"][which]]
        return {
            "cause": "weather",
            **rule.model_dump(exclude_none=True),
            "source": weather.views[which].source,
        }
    return {"cause": "no_forecast"}


def in_words(obstacle: dict[str, Any]) -> str:
    side = "above" if "above" in obstacle else "below"
    what = {
        "weather": "{variable} " + f"{side} {obstacle.get(side, 0):g}" + " {unit}" * ("unit" in obstacle),
        "no_forecast": "a gap in the forecast",
        "keyword": "a road marked {keyword}",
        "vehicle_limit": "a road with a limit on {limit}",
        "closure": "the closure {id}",
        "schedule": "the rule {condition}",
        "zone": "the zone {id} of {set}",
        "area": "an area to avoid",
    }[obstacle["cause"]].format_map(obstacle)
    where = f" on {obstacle['street']}" if obstacle["street"] else ""
    where += " at " + ", ".join(f"{axis} {value:.7g}" for axis, value in obstacle["place"].items())
    until = (
        f" until {'at least ' * ('forecast_ends' in obstacle)}{obstacle['until']}"
        if obstacle["until"]
        else ""
    )
    return what + where + until
