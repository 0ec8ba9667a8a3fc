"""From a route with steps to OSRM's route, legs and steps."""

import math
from collections import Counter
from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

import shapely

from streamroute.messages import parse_time
from streamroute_services.gateway.osrm.call import Call
from streamroute_services.gateway.osrm.polyline import Point, encode_polyline

Json = dict[str, Any]
_ANNOTATIONS = ("distance", "duration", "speed", "weight", "nodes", "datasources")
_OVERVIEW_PIXELS = 2_000
_STRAIGHT_DEG = 35
_UTURN_DEG = 170


def _annotations(text: str) -> list[str]:
    names = {"true": list(_ANNOTATIONS), "false": []}.get(text, text.split(","))
    return [_ANNOTATIONS[_ANNOTATIONS.index(name)] for name in names]


class Style(NamedTuple):
    geometries: str
    overview: str
    has_steps: bool
    annotations: list[str]

    @classmethod
    def of(cls, call: Call) -> Self:
        return cls(
            call.choice("geometries", "polyline", "polyline6", "geojson"),
            call.choice("overview", "simplified", "full", "false", "by_legs"),
            call.switch("steps"),
            call.value("annotations", _annotations, []),
        )

    def fields(self) -> Json:
        """For the query. Legs are made from steps."""
        return {"steps": True, "segments": bool(self.annotations)}

    def geometry(self, points: list[Point]) -> object:
        points = points * 2 if len(points) == 1 else points
        if self.geometries == "geojson":
            return {"type": "LineString", "coordinates": points}
        return encode_polyline(points, 6 if self.geometries == "polyline6" else 5)


def osrm_route(route: Json, style: Style, side: str, leg_ends: Collection[int]) -> Json:
    """`leg_ends` are the stops that end a leg; the others are passed in silence."""
    line = route["geometry"]["coordinates"]
    by_leg = _steps_by_leg(route["steps"], leg_ends) if "steps" in route else [[_as_one_step(route)]]
    legs = [_leg(route, steps, style, side) for steps in by_leg]
    described: Json = {
        "legs": legs,
        **_totals(route["distance_m"], route["duration_s"]),
        "weight_name": "duration",
        "wait": round(sum(leg["wait"] for leg in legs), 1),
    }
    described |= {name: route[name] for name in ("depart", "arrive", "waits", "margin_kept") if name in route}
    if style.overview in ("simplified", "full"):
        described["geometry"] = style.geometry(line if style.overview == "full" else _simplified(line))
    return described


def _as_one_step(route: Json) -> Json:
    return {
        **{name: route[name] for name in ("distance_m", "duration_s")},
        "wait_s": sum(wait["duration_s"] for wait in route["waits"]),
        "name": "",
        "ref": "",
        "geometry_range": [0, len(route["geometry"]["coordinates"]) - 1],
    }


def _totals(distance_m: float, duration_s: float) -> Json:
    return {
        "distance": round(distance_m, 1),
        "duration": round(duration_s, 1),
        "weight": round(duration_s, 1),
    }


def _simplified(line: list[Point]) -> list[Point]:
    shape = shapely.LineString(line)
    west, south, east, north = shape.bounds
    simpler = shape.simplify(max(east - west, north - south) / _OVERVIEW_PIXELS, preserve_topology=False)
    return shapely.get_coordinates(simpler).tolist() or [line[0], line[-1]]


def _steps_by_leg(steps: list[Json], leg_ends: Collection[int]) -> list[list[Json]]:
    """OSRM has no step for waiting, so a wait becomes part of the step that follows it."""
    legs: list[list[Json]] = [[]]
    wait_s = 0.0
    came_by = 0
    for step in steps:
        if step["type"] == "wait":
            wait_s += step["duration_s"]
            continue
        if step["type"] == "arrive" and step["leg"] + 1 not in leg_ends:
            came_by = step["maneuver"]["bearing_before"]
            continue
        step = step | {"wait_s": wait_s, "duration_s": step["duration_s"] + wait_s}
        wait_s = 0.0
        leg = legs[-1]
        if step["type"] == "depart" and leg:
            if not step["distance_m"]:
                step["maneuver"] = step["maneuver"] | {"bearing_after": came_by}
            step["maneuver"] = _turn_at_a_via(step["maneuver"], came_by)
            is_same_road = step["name"] == leg[-1]["name"] or not step["distance_m"]
            if step["maneuver"]["modifier"] == "straight" and is_same_road and not step["wait_s"]:
                leg[-1]["distance_m"] += step["distance_m"]
                leg[-1]["duration_s"] += step["duration_s"]
                leg[-1]["geometry_range"] = [leg[-1]["geometry_range"][0], step["geometry_range"][1]]
                continue
        leg.append(step)
        if step["type"] == "arrive":
            legs.append([])
    return legs[:-1]


def _turn_at_a_via(depart: Json, came_by: int) -> Json:
    angle = (depart["bearing_after"] - came_by + 180) % 360 - 180
    if abs(angle) <= _STRAIGHT_DEG:
        action = {"type": "new name", "modifier": "straight"}
    elif abs(angle) >= _UTURN_DEG:
        action = {"type": "continue", "modifier": "uturn"}
    else:
        action = {"type": "turn", "modifier": "right" if angle > 0 else "left"}
    return depart | action | {"bearing_before": came_by}


def _leg(route: Json, steps: list[Json], style: Style, side: str) -> Json:
    line = route["geometry"]["coordinates"]
    wait_s = sum(step["wait_s"] for step in steps)
    lengths = Counter[str]()
    for step in steps:
        lengths[step["name"] or step["ref"]] += step["distance_m"]
    del lengths[""]
    longest = dict(lengths.most_common(2))
    summary = ", ".join(name for name in lengths if name in longest) if style.has_steps else ""
    leg = {
        "steps": [_step(step, line, style, side) for step in steps] if style.has_steps else [],
        "summary": f"{summary} (with a wait of {_minutes(wait_s)})".lstrip() if wait_s else summary,
        **_totals(sum(step["distance_m"] for step in steps), sum(step["duration_s"] for step in steps)),
        "wait": round(wait_s, 1),
    }
    first = steps[0]["geometry_range"][0]
    last = steps[-1]["geometry_range"][1]
    if style.overview == "by_legs":
        leg["geometry"] = style.geometry(line[first : last + 1])
    if style.annotations:
        columns = _annotation({name: values[first:last] for name, values in route["segments"].items()})
        leg["annotation"] = {name: columns[name] for name in style.annotations}
        if "datasources" in style.annotations:
            leg["annotation"]["metadata"] = {"datasource_names": ["streamroute"]}
    return leg


def _minutes(seconds: float) -> str:
    return f"{math.ceil(seconds / 60):,} min"


def osm_id(node: str | None) -> int:
    """0 for a node that has no number."""
    return int(node) if node and node.isascii() and node.isdecimal() and len(node) < 19 else 0


def _annotation(segments: Json) -> Json:
    edges = segments["edges"]
    rows = zip(segments["distances_m"], segments["durations_s"], segments["waits_s"], strict=True)
    return {
        "distance": segments["distances_m"],
        "duration": segments["durations_s"],
        "weight": segments["durations_s"],
        "speed": [round(metres / (time - wait), 1) if time > wait else 0 for metres, time, wait in rows],
        "nodes": [osm_id(edge[0]) for edge in edges[:1]] + [osm_id(edge[1]) for edge in edges],
        "datasources": [0] * len(edges),
    }


def _step(step: Json, line: list[Point], style: Style, side: str) -> Json:
    first, last = step["geometry_range"]
    place = step["maneuver"]["location"]
    maneuver = step["maneuver"] | {"location": [place["lon"], place["lat"]]}
    name = step["name"]
    if step["wait_s"]:
        # The road's name is the only text of ours that every client shows.
        until = datetime.fromtimestamp(math.ceil(parse_time(step["time"]) / 60) * 60, UTC)
        name = f"{name} (first wait {_minutes(step['wait_s'])}, until {until:%H:%M} UTC)".lstrip()
    return {
        "geometry": style.geometry(line[first : last + 1]),
        "maneuver": maneuver,
        "intersections": [_intersection(maneuver)],
        "name": name,
        **{field: step[field] for field in ("ref", "destinations") if step[field]},
        "mode": step["mode"],
        "driving_side": side,
        **_totals(step["distance_m"], step["duration_s"]),
        "wait": round(step["wait_s"], 1),
    }


def _intersection(maneuver: Json) -> Json:
    """The maneuver's own, with the roads that are driven."""
    roads = []
    if maneuver["type"] != "depart":
        roads.append(((maneuver["bearing_before"] + 180) % 360, "in"))
    if maneuver["type"] != "arrive":
        roads.append((maneuver["bearing_after"], "out"))
    roads.sort()
    return {
        "location": maneuver["location"],
        "bearings": [bearing for bearing, _ in roads],
        "entry": [way == "out" or len(roads) == 1 for _, way in roads],
        **{way: index for index, (_, way) in enumerate(roads)},
    }


def joined(route: Json, onward: Json) -> Json:
    """Two routes, of which the second starts where and when the first ends."""
    line = route["geometry"]["coordinates"]
    more = onward["geometry"]["coordinates"]
    # A route that goes nowhere has its one point twice.
    kept = route["steps"][-1]["geometry_range"][1]
    added = onward["steps"][-1]["geometry_range"][1]
    legs = len(route["snapped"]) - 1
    steps = [
        step | {"leg": step["leg"] + legs, "geometry_range": [at + kept for at in step["geometry_range"]]}
        for step in onward["steps"]
    ]
    whole = route | {name: route[name] + onward[name] for name in ("distance_m", "duration_s", "waits")}
    whole |= {
        "arrive": onward["arrive"],
        "steps": route["steps"] + steps,
        "snapped": route["snapped"] + onward["snapped"][1:],
        "geometry": {"coordinates": line[: kept + 1] + more[1 : added + 1] if added else line},
    }
    whole.pop("margin_kept", None)
    if "segments" in route:
        whole["segments"] = {name: own + onward["segments"][name] for name, own in route["segments"].items()}
    return whole
