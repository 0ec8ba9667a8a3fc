"""A route as replies give it."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import orjson

from streamroute.arrays import Records
from streamroute.engine.answers.access import access_warnings
from streamroute.engine.answers.directions import directions
from streamroute.engine.answers.reasons import detour, in_words, obstacles_on, spot_on
from streamroute.engine.answers.segments import segments
from streamroute.index import Network
from streamroute.messages import InterceptQuery, TripQuery, canonical_unit, convert, format_time, tidy
from streamroute.routing import WORST, Constraints, Journey, Summary, find_worst

_PROFILE_PARTS = 40


def describe(
    journey: Journey,
    steps: Records,
    query: TripQuery | InterceptQuery,
    *,
    explains: bool = False,
    known: Summary | None = None,
) -> dict[str, Any]:
    """`known` is the summary of a route that has been found to keep the margin."""
    network = journey.network
    summary = known or journey.summary(steps)
    described = from_summary(
        journey.constraints, journey.depart, summary, bool(known) or journey.keeps_margin(steps)
    )
    if summary.driving < summary.arrival - journey.depart:
        described["waits"] = _waits(journey, steps)
    if summary.forecast_coverage < 1 and (hazards := last_known_hazards(journey, steps)):
        described["last_known_hazards"] = hazards
    if explains and (reasons := detour(journey, steps)):
        described["detour"] = reasons
    if warnings := access_warnings(journey, steps, summary.is_flagged):
        described["warnings"] = warnings
    if query.steps:
        described["steps"] = directions(journey, steps)
    if isinstance(query, TripQuery) and query.profile:
        described["profile"] = _profile(journey, steps)
    if isinstance(query, TripQuery) and query.segments:
        described["segments"] = segments(journey, steps)
    if isinstance(query, TripQuery) and query.end_streets and len(links := steps["link"][steps["link"] >= 0]):
        described["end_streets"] = [network.names[network.road_name[links[end] >> 1]] for end in (0, -1)]
    if query.nodes:
        states = steps["head"][(steps["link"] >= 0) | (steps["tail"] == 0)]
        vertices = states % journey.trip.width - 1
        described["nodes"] = network.node_ids(network.copies.vertex_node[vertices[vertices >= 0]])
    return described


def asks_for_details(query: TripQuery) -> bool:
    return query.steps or query.profile or query.segments or query.nodes or query.end_streets


def from_summary(
    constraints: Constraints, depart: int, summary: Summary, keeps_margin: bool
) -> dict[str, Any]:
    """The fields that every planned route has, but for its waits."""
    conditions = {
        "arrive_range": [format_time(summary.soonest), format_time(summary.latest)],
        "waits": [],
        "forecast_coverage": summary.forecast_coverage if constraints.weather.rules else 1,
        "worst": _worst(constraints, summary.worst),
    }
    described = outline(constraints.profile.network, depart, summary, conditions)
    early, late = summary.slack_early, summary.slack_late
    if margin := constraints.margin:
        described["margin_kept"] = keeps_margin
        if keeps_margin:
            early, late = max(early, margin.early), max(late, margin.late)
    if constraints.is_timed:
        described["slack"] = {"early": early, "late": late}
    return described


def outline(network: Network, depart: int, summary: Summary, own: dict[str, Any]) -> dict[str, Any]:
    """What a planned route shares with a matched one. Its `own` fields come before the long ones."""
    line = summary.line
    return {
        "duration_s": (summary.arrival - depart) / 1000,
        "distance_m": round(summary.length_m, 1),
        "depart": format_time(depart),
        "arrive": format_time(summary.arrival),
        **own,
        "streets": list(map(network.names.__getitem__, summary.streets)),
        "geometry": {
            "type": "LineString",
            "coordinates": orjson.Fragment(line) if isinstance(line, bytes) else line,
        },
    }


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
    found = np.empty(len(journey.constraints.weather.checks), WORST)
    for first, end in pairwise([*firsts, len(steps)]):
        part = steps[first:end]
        find_worst(
            journey.obstacles,
            journey.network.copies,
            journey.trip,
            part,
            int(starts[first]),
            journey.network.shapes,
            found,
        )
        parts.append(
            {
                "start": format_time(starts[first]),
                "wait_s": int(steps["enter"][first] - starts[first]) / 1000,
                "end": format_time(ends[end - 1]),
                "distance_m": round(float(metres[end - 1]), 1),
                "values": [worst["value"] for worst in _worst(journey.constraints, found.tolist())],
            }
        )
    return parts


def _worst(constraints: Constraints, found: list[Any]) -> list[dict[str, Any]]:
    weather = constraints.weather
    worst: list[dict[str, Any]] = [{"variable": rule.variable, "value": None} for rule in weather.rules]
    for layer, (index, signed, time, x, y) in zip(weather.views, found, strict=True):
        rule = weather.rules[index]
        held = worst[index]["value"]
        sign = 1 if rule.below is None else -1
        value = tidy(
            convert(sign * signed, rule.variable, layer.unit, rule.unit) if rule.unit else sign * signed
        )
        if signed > -math.inf and (held is None or sign * value > sign * held):
            worst[index] = {
                "variable": rule.variable,
                "value": value,
                "unit": canonical_unit(rule.unit) if rule.unit else layer.unit,
                "source": layer.source,
                "place": constraints.profile.network.coordinates(x, y),
                "time": format_time(time),
            }
    return worst
