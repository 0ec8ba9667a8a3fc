"""OSRM's four services, each as one or a few bus queries."""

import asyncio
import math
import re
from collections.abc import Sequence

from streamroute.client import Client
from streamroute.errors import InputError
from streamroute.messages import limits
from streamroute_services.gateway.osrm.call import Call, number, whole
from streamroute_services.gateway.osrm.errors import Code, OsrmError, no_segment
from streamroute_services.gateway.osrm.routes import Json, Style, joined, osm_id, osrm_route

_MOST_STOPS = 500
_MOST_FIXES = 5_000
_MOST_NEAREST = 100
_MOST_ALTERNATIVES = 10
_MOST_TABLE_SIDE = 5_000
_ALWAYS_FOLLOWED_CELLS = 1_000
_MOST_FOLLOWED_CELLS = 62_500
_SAME_DEG = 1e-5
_ON_THE_LOOP_POINTS = 2_000
_CODES: dict[str, Code] = {
    "invalid": "InvalidValue",
    "unknown_keyword": "InvalidValue",
    "too_large": "TooBig",
}
_FIELD = re.compile(r"(from|to|via|sources|targets)(?:\[(\d+)\])?: ")
_IN_PARTS = (
    f"the route was planned {limits.VIAS + 1} legs at a time, and each part's margin allows only for "
    "delays within that part"
)


class Services:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._driving_side: str | None = None

    async def route(self, call: Call) -> Json:
        style = Style.of(call)
        others = call.value(
            "alternatives", lambda text: whole({"true": "1", "false": "0"}.get(text, text)), 0
        )
        straight_on = call.choice("continue_straight", "default", "false", "true") == "true"
        ends = _leg_ends(call)
        call.finish(2, _MOST_STOPS)
        if others > _MOST_ALTERNATIVES:
            raise OsrmError("TooBig", f"the limit on alternatives is {_MOST_ALTERNATIVES}")
        query = call.query("route") | style.fields() | {"straight_on": straight_on}
        if others and len(call.points) == 2:
            query |= {"type": "alternatives", "k": others + 1}
        # Steps take several times as long as the route, and one plain leg can do without.
        query["steps"] = style.has_steps or bool(style.annotations) or len(call.points) > 2
        query["end_streets"] = not (query["steps"] or call.skips_waypoints)
        routes, warnings = await self._plan(call, query)
        if steps := routes[0].get("steps"):
            names = [next(step["name"] for step in steps if step["type"] == "depart")]
            names += [step["name"] for step in steps if step["type"] == "arrive"]
        else:
            names = routes[0].get("end_streets") or await self._streets(call, routes[0]["snapped"])
        waypoints = _waypoints(call, range(len(names)), routes[0]["snapped"], names)
        return {
            "routes": await self._translated(routes, style, [ends] * len(routes)),
            "waypoints": [waypoints[index] for index in ends],
            **_remarks(warnings),
        }

    async def _plan(self, call: Call, query: Json) -> tuple[list[Json], list[str]]:
        """More vias than one query takes are planned in parts, each from the arrival of the last."""
        routes: list[Json] = []
        warnings: list[str] = []
        for first in range(0, len(call.points) - 1, limits.VIAS + 1):
            indices = range(len(call.points))[first : first + limits.VIAS + 2]
            origin, *via, target = map(call.stop, indices)
            part = query | {"from": origin, "via": via, "to": target}
            if routes:
                part["depart"] = routes[0]["arrive"]
                part["from"] = _resumed(routes[0], straight_on=query["straight_on"]) or origin
                warnings.append(_IN_PARTS)
            reply = await self._ask(part, {"from": indices, "via": indices[1:], "to": indices[-1:]})
            if reply["status"] == "no_route":
                known = {name: reply[name] for name in ("blocked_by", "leave_at") if name in reply}
                raise OsrmError("NoRoute", reply["reason"], **known)
            warnings += reply.get("warnings", ())
            if routes and not _meet(routes[0], reply["routes"][0]):
                raise OsrmError("NoRoute", f"no road leads on from coordinate {first}")
            routes = [joined(routes[0], reply["routes"][0])] if routes else reply["routes"]
        return routes, warnings

    async def table(self, call: Call) -> Json:
        wanted = call.choice("annotations", "duration", "distance", "duration,distance", "distance,duration")
        sides = {"sources": call.indices("sources"), "targets": call.indices("destinations")}
        scale = call.value("scale_factor", number, 1.0)
        call.choice("fallback_coordinate", "input", "snapped")
        if call.value("fallback_speed", str, ""):
            raise OsrmError("NotImplemented", "fallback_speed would give a time for a trip that is blocked")
        call.finish(2, _MOST_TABLE_SIDE)
        if scale <= 0:
            raise OsrmError("InvalidOptions", "scale_factor must be above 0")
        cells = len(sides["sources"]) * len(sides["targets"])
        must_follow = "distance" in wanted or any(call.bearings) or any(call.sides)
        if cells > (_MOST_FOLLOWED_CELLS if must_follow else limits.MATRIX_CELLS):
            message = f"a table has at most {limits.MATRIX_CELLS:,} cells, or {_MOST_FOLLOWED_CELLS:,} "
            raise OsrmError("TooBig", message + "with distances, bearings or approaches")
        query = call.query("matrix") | {side: [*map(call.stop, chosen)] for side, chosen in sides.items()}
        if must_follow or cells <= _ALWAYS_FOLLOWED_CELLS:
            query |= {"follow": True, "timeout_s": limits.TIMEOUT_S}
        reply = await self._ask(query, {**sides})
        table = _remarks(reply.get("warnings", []))
        for side, field in ("sources", "sources"), ("targets", "destinations"):
            snapped = reply["snapped"][side]
            table[field] = _waypoints(call, sides[side], snapped, await self._streets(call, snapped))
        if "duration" in wanted:
            table["durations"] = await asyncio.to_thread(_scaled, reply["durations_s"], scale)
        if "distance" in wanted:
            table["distances"] = reply["distances_m"]
        if "waits_s" in reply:
            table["waits"] = await asyncio.to_thread(_scaled, reply["waits_s"], scale)
        return table

    async def _streets(self, call: Call, snapped: list[Json]) -> list[str]:
        if call.skips_waypoints:
            return [""] * len(snapped)
        places = [{"lat": place["lat"], "lon": place["lon"]} for place in snapped]
        reply = await self._ask(call.query("snap") | {"places": places, "max_snap_m": 1})
        return [roads[0]["street"] if roads else "" for roads in reply["roads"]]

    async def nearest(self, call: Call) -> Json:
        count = call.value("number", whole, 1)
        call.finish(1, _MOST_NEAREST)
        if not 1 <= count <= _MOST_NEAREST:
            raise OsrmError("TooBig" if count else "InvalidOptions", f"number is from 1 to {_MOST_NEAREST}")
        found: list[list[Json] | Json] = []
        for index, radius in enumerate(call.radiuses):
            query = call.query("snap", [radius]) | {"places": [call.stop(index)], "k": count}
            [roads] = (await self._ask(query))["roads"]
            waypoints = [
                call.waypoint(road["place"], road["moved_m"], road["street"])
                | {"nodes": [*map(osm_id, road["edge"])]}
                for road in roads
            ]
            missing = no_segment(index, "no road within the radius fits")
            if not roads and len(call.points) == 1:
                raise missing
            found.append(waypoints or missing.body)
        return {"waypoints": found if len(found) > 1 else found[0]}

    async def match(self, call: Call) -> Json:
        style = Style.of(call)
        fixes = _fixes(call)
        ends = set(_leg_ends(call))
        if call.choice("gaps", "split", "ignore") == "ignore" or call.switch("tidy"):
            raise OsrmError("NotImplemented", "gaps=ignore and tidy=true are not supported")
        if call.excluded or any(call.sides):
            raise OsrmError("NotImplemented", "exclude and approaches are not supported in match")
        call.finish(2, _MOST_FIXES)
        query = {"type": "match", "vehicle_type": call.vehicle_type, "fixes": fixes, **style.fields()}
        reply = await self._ask(query)
        if not any(reply["fixes"]):
            raise OsrmError("NoSegment", "no coordinate could be put on a road")
        tracepoints: list[Json | None] = [None] * len(fixes)
        routes: list[Json] = []
        leg_ends = []
        for part, route in enumerate(reply["routes"]):
            own = [index for index, fix in enumerate(reply["fixes"]) if fix and fix["route"] == part]
            if len(own) < 2:
                continue
            kept = [index for index in own if index in ends or index in (own[0], own[-1])]
            position = {index: at for at, index in enumerate(kept)}
            for index in own:
                fix = reply["fixes"][index]
                tracepoints[index] = call.waypoint(fix["place"], fix["moved_m"], fix["street"]) | {
                    "matchings_index": len(routes),
                    "waypoint_index": position.get(index),
                    "alternatives_count": 0,
                }
            routes.append(route)
            leg_ends.append([stop for stop, index in enumerate(own) if index in position])
        if not routes:
            raise OsrmError("NoMatch", "no two of the coordinates fit one drive")
        matchings = await self._translated(routes, style, leg_ends)
        for matching, route in zip(matchings, routes, strict=True):
            matching["confidence"] = route["confidence"]
        return {"matchings": matchings, "tracepoints": tracepoints, **_remarks(reply.get("warnings", []))}

    async def _translated(self, routes: list[Json], style: Style, leg_ends: list[list[int]]) -> list[Json]:
        if self._driving_side is None and style.has_steps:
            network = (await self._ask({"type": "status"}))["network"]
            self._driving_side = "left" if network.get("drives_on_left") else "right"
        side = self._driving_side or ""

        def translate() -> list[Json]:
            return [
                osrm_route(one, style, side, set(ends)) for one, ends in zip(routes, leg_ends, strict=True)
            ]

        points = sum(len(route["geometry"]["coordinates"]) for route in routes)
        return translate() if points <= _ON_THE_LOOP_POINTS else await asyncio.to_thread(translate)

    async def _ask(self, query: Json, coordinates: dict[str, Sequence[int]] | None = None) -> Json:
        """`coordinates` tells which of the call's each field of places holds."""
        reply = await self._client.ask(query)
        if reply["status"] != "error":
            return reply
        code = reply["error"]["code"]
        message = reply["error"]["message"]
        if code == "off_map" and coordinates and (field := _FIELD.match(message)):
            raise no_segment(coordinates[field[1]][int(field[2] or 0)], message[field.end() :])
        if code in _CODES:
            raise OsrmError(_CODES[code], re.sub(r"^avoid:", "exclude:", message))
        raise InputError(message, code)


def _meet(route: Json, onward: Json) -> bool:
    """They do not if the place between them is cut off, so that each took another road for it."""
    return math.dist(route["geometry"]["coordinates"][-1], onward["geometry"]["coordinates"][0]) < _SAME_DEG


def _resumed(route: Json, *, straight_on: bool) -> Json | None:
    """The place from which to go on the way that the route arrived, if that is asked for."""
    if not (straight_on and route["steps"][-1]["geometry_range"][1]):
        return None
    before, (lon, lat) = route["geometry"]["coordinates"][-2:]
    east = (lon - before[0]) * math.cos(math.radians(lat))
    heading = math.degrees(math.atan2(east, lat - before[1])) % 360
    return {"lat": lat, "lon": lon, "heading_deg": heading, "heading_within_deg": 89}


def _leg_ends(call: Call) -> list[int]:
    ends = call.indices("waypoints")
    if ends != sorted(set(ends)) or (ends[0], ends[-1]) != (0, len(call.points) - 1):
        raise OsrmError("InvalidValue", "waypoints must rise, from the first coordinate to the last")
    return ends


def _waypoints(call: Call, indices: Sequence[int], snapped: list[Json], names: list[str]) -> list[Json]:
    for index, place in zip(indices, snapped, strict=True):
        radius = call.radiuses[index]
        if radius is not None and place["moved_m"] > radius:
            raise no_segment(index, f"its road is {place['moved_m']:,.1f} m away")
    return [call.waypoint(place, place["moved_m"], name) for place, name in zip(snapped, names, strict=True)]


def _fixes(call: Call) -> list[Json]:
    fixes = []
    columns = call.points, call.each("timestamps", whole), call.radiuses, call.bearings
    for (lon, lat), time, radius, bearing in zip(*columns, strict=True):
        heading = bearing["heading_deg"] if bearing and bearing["heading_within_deg"] < 180 else None
        fix = {"lat": lat, "lon": lon, "time": time, "accuracy_m": radius, "heading_deg": heading}
        fixes.append({name: value for name, value in fix.items() if value is not None})
    return fixes


def _scaled(table: list[list[float | None]], scale: float) -> list[list[float | None]]:
    return [[None if cell is None else round(cell * scale, 1) for cell in row] for row in table]


def _remarks(warnings: list[str]) -> Json:
    return {"warnings": list(dict.fromkeys(warnings))} if warnings else {}
