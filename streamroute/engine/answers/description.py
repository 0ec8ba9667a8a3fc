"""A route as replies give it."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from streamroute.arrays import Records
from streamroute.engine.answers.access import access_warnings
from streamroute.engine.answers.directions import directions
from streamroute.engine.answers.lines import as_json
from streamroute.engine.answers.reasons import detour, in_words, obstacles_on, spot_on
from streamroute.engine.answers.segments import segments
from streamroute.messages import InterceptQuery, TripQuery, canonical_unit, convert, format_time, tidy
from streamroute.routing import WORST, Journey, arrival, arrival_at, find_slack, find_worst, outline

_PROFILE_PARTS = 40


def describe(
    journey: Journey, steps: Records, query: TripQuery | InterceptQuery, *, explains: bool = False
) -> dict[str, Any]:
    network = journey.network
    arrives = arrival(steps)
    line, names, distance_m, driving = outline(network.roads, network.shapes, network.road_name, steps)
    if len(line) < 2:
        line = np.array([network.xy(journey.stops[0])] * 2)
    constraints = journey.constraints
    paces = 1.0 - constraints.spread.early, 1.0 + constraints.spread.late
    soonest, latest = arrival_at(steps, journey.depart, paces)
    described: dict[str, Any] = {
        "duration_s": (arrives - journey.depart) / 1000,
        "distance_m": round(distance_m, 1),
        "depart": format_time(journey.depart),
        "arrive": format_time(arrives),
        "arrive_range": [format_time(soonest), format_time(latest)],
        "waits": _waits(journey, steps) if driving < arrives - journey.depart else [],
        "forecast_coverage": journey.forecast_coverage(steps),
        "worst": _worst(journey, steps, journey.depart) if journey.constraints.weather.rules else [],
        "streets": [network.names[name] for name in names.tolist()],
        "geometry": {"type": "LineString", "coordinates": as_json(line)},
    }
    if constraints.margin or constraints.is_timed:
        described |= _room_to_spare(journey, steps)
    if described["forecast_coverage"] < 1 and (hazards := last_known_hazards(journey, steps)):
        described["last_known_hazards"] = hazards
    if explains and (reasons := detour(journey, steps)):
        described["detour"] = reasons
    if warnings := access_warnings(journey, steps):
        described["warnings"] = warnings
    if query.steps:
        described["steps"] = directions(journey, steps)
    if isinstance(query, TripQuery) and query.profile:
        described["profile"] = _profile(journey, steps)
    if isinstance(query, TripQuery) and query.segments:
        described["segments"] = segments(journey, steps)
    if query.nodes:
        states = steps["head"][(steps["link"] >= 0) | (steps["tail"] == 0)]
        vertices = states % journey.trip.width - 1
        described["nodes"] = network.node_ids(network.copies.vertex_node[vertices[vertices >= 0]])
    return described


def _room_to_spare(journey: Journey, steps: Records) -> dict[str, Any]:
    margin = journey.constraints.margin
    fields: dict[str, Any] = {} if margin is None else {"margin_kept": journey.keeps_margin(steps)}
    if journey.constraints.is_timed:
        slack = find_slack(journey.obstacles, journey.network.copies, journey.trip, steps, journey.depart)
        if margin and fields["margin_kept"]:
            slack = max(slack[0], margin.early), max(slack[1], margin.late)
        fields["slack"] = {"early": slack[0], "late": slack[1]}
    return fields


def last_known_hazards(journey: Journey, steps: Records) -> list[dict[str, Any]]:
    """Where the route has no forecast, and the last value that was known there broke a rule."""
    constraints = replace(journey.constraints, weather=journey.constraints.weather.last_known())
    found = obstacles_on(journey.under(constraints), steps, np.arange(len(steps)))
    return [obstacle for obstacle in found if obstacle["cause"] == "weather"]


def route_warnings(routes: list[dict[str, Any]]) -> list[str]:
    warnings: list[str] = []
    hazards = []
    least = 1
    for route in routes:
        warnings += [warning for warning in route.get("warnings", ()) if warning not in warnings]
        hazards += route.get("last_known_hazards", ())
        least = min(least, route["forecast_coverage"])
    if slack := next((route["slack"] for route in routes if route.get("margin_kept") is False), None):
        warnings.append(
            f"the margin is not kept: the route is clear only while it takes from {1 - slack['early']:.3g} "
            f"to {1 + slack['late']:.4g} times its planned time"
        )
    if least < 1:
        warnings.append(f"the forecast covers only {math.floor(100 * least)}% of the route")
    for hazard in hazards[:1]:
        warnings.append(
            f"at {hazard['time']} the route enters a place with no forecast whose last known value broke "
            f'a rule: {in_words(hazard | {"until": None})}; "unknown": "persist" keeps out of it'
        )
    return warnings


def _waits(journey: Journey, steps: Records) -> list[dict[str, Any]]:
    network = journey.network
    waits = []
    free_from = np.concatenate([[journey.depart], (steps["enter"] + steps["duration"])[:-1]])
    for index in np.flatnonzero(steps["enter"] > free_from):
        spot = spot_on(journey, steps[index], steps[index]["start"])
        waits.append(
            {
                "node": network.node_ids([spot.node])[0] if spot.road < 0 else None,
                "place": network.place(spot),
                "start": format_time(free_from[index]),
                "duration_s": int(steps["enter"][index] - free_from[index]) / 1000,
            }
        )
    return waits


def _profile(journey: Journey, steps: Records) -> list[dict[str, Any]]:
    """Parts of about equal time. A wait always begins one."""
    ends = steps["enter"] + steps["duration"]
    starts = np.append(journey.depart, ends[:-1])
    parts = []
    metres = (
        np.cumsum(journey.network.roads.length[steps["link"] >> 1] * (steps["end"] - steps["start"])) / 10
    )
    share = (starts - journey.depart) * _PROFILE_PARTS // (ends[-1] - journey.depart + 1)
    firsts = np.flatnonzero((np.diff(share, prepend=-1) > 0) | (steps["enter"] > starts)).tolist()
    for first, end in pairwise([*firsts, len(steps)]):
        parts.append(
            {
                "start": format_time(starts[first]),
                "wait_s": int(steps["enter"][first] - starts[first]) / 1000,
                "end": format_time(ends[end - 1]),
                "distance_m": round(float(metres[end - 1]), 1),
                "values": [worst["value"] for worst in _worst(journey, steps[first:end], int(starts[first]))],
            }
        )
    return parts


def _worst(journey: Journey, steps: Records, start: int) -> list[dict[str, Any]]:
    weather = journey.constraints.weather
    network = journey.network
    found = np.empty(len(weather.checks), WORST)
    find_worst(journey.obstacles, network.copies, journey.trip, steps, start, found)
    worst: list[dict[str, Any]] = [{"variable": rule.variable, "value": None} for rule in weather.rules]
    for index, layer, (signed, step, fraction, time) in zip(
        weather.checks["rule"].tolist(), weather.views, found.tolist(), strict=True
    ):
        rule = weather.rules[index]
        held = worst[index]["value"]
        sign = 1 if rule.below is None else -1
        value = tidy(convert(sign * signed, rule.variable, layer.unit, rule.unit or layer.unit))
        if step >= 0 and (held is None or sign * value > sign * held):
            worst[index] |= {
                "value": value,
                "unit": canonical_unit(rule.unit) if rule.unit else layer.unit,
                "source": layer.source,
                "place": network.place(spot_on(journey, steps[step], fraction)),
                "time": format_time(time),
            }
    return worst
