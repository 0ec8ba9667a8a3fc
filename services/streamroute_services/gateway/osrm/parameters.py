"""Each service's parameters, for the OpenAPI document."""

from typing import Any

from streamroute_services.gateway.osrm.call import VEHICLE_TYPES

_Schema = dict[str, Any]


def _text(description: str) -> _Schema:
    return {"type": "string", "description": description}


def _each(what: str) -> _Schema:
    return _text(f"For each coordinate, with `;` between, nothing or {what}.")


def _choice(description: str, *allowed: str) -> _Schema:
    return _text(description) | {"enum": list(allowed), "default": allowed[0]}


def _switch(description: str, *, default: bool = False) -> _Schema:
    return {"type": "boolean", "description": description, "default": default}


def _indices(which: str) -> _Schema:
    return _text(f"The coordinates that {which}: `all`, or indices with `;` between.") | {"default": "all"}


_PATH = {
    "profile": _text("The vehicle type, which `~` and the token may follow.")
    | {"pattern": f"^({'|'.join(VEHICLE_TYPES)})(~.+)?$"},
    "coordinates": _text("`lon,lat;lon,lat`, `polyline(...)` or `polyline6(...)`."),
}
_COMMON = {
    "radiuses": _each("`unlimited` or the most metres to its road"),
    "bearings": _each("`heading,range` in degrees"),
    "approaches": _each("`curb`, `opposite` or `unrestricted`"),
    "exclude": _text("The map's keywords to avoid, with `,` between."),
    "hints": _text("Accepted, and not needed."),
    "generate_hints": _switch("Give each waypoint an empty `hint`.", default=True),
    "skip_waypoints": _switch("Leave the waypoints out of the reply."),
    "snapping": _choice("`any` is refused.", "default", "any"),
}
_DRIVE = {
    "geometries": _choice("The format of lines.", "polyline", "polyline6", "geojson"),
    "overview": _choice("The line of the whole route.", "simplified", "full", "false", "by_legs"),
    "steps": _switch("Give each leg its steps."),
    "annotations": _text(
        "`true`, `false`, or some of `distance,duration,speed,weight,nodes,datasources` with `,` between."
    ),
    "waypoints": _indices("begin or end a leg"),
}
_OWN = {
    "route": _DRIVE
    | {
        "alternatives": _text("`true`, `false`, or the most other routes. Only for two coordinates."),
        "continue_straight": _choice("`true` bars turning round at a waypoint.", "default", "false", "true"),
    },
    "table": {
        "sources": _indices("are rows"),
        "destinations": _indices("are columns"),
        "annotations": _choice(
            "The tables to give.", "duration", "distance", "duration,distance", "distance,duration"
        ),
        "scale_factor": {"type": "number", "description": "Multiplies the times.", "exclusiveMinimum": 0},
        "fallback_speed": _text("Refused: it would give a time for a trip that is blocked."),
        "fallback_coordinate": _choice("Has no effect without `fallback_speed`.", "input", "snapped"),
    },
    "nearest": {"number": {"type": "integer", "description": "The most roads to give.", "minimum": 1}},
    "match": _DRIVE
    | {
        "timestamps": _each("its Unix time in whole seconds"),
        "radiuses": _each("its accuracy in metres"),
        "gaps": _choice("`ignore` is refused.", "split", "ignore"),
        "tidy": _switch("`true` is refused."),
        "exclude": _text("Refused."),
        "approaches": _text("Refused, unless all are `unrestricted`."),
    },
}


def parameters(service: str) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "in": place,
            "required": place == "path",
            "description": schema["description"],
            "schema": {key: value for key, value in schema.items() if key != "description"},
        }
        for place, schemas in (("path", _PATH), ("query", _COMMON | _OWN[service]))
        for name, schema in schemas.items()
    ]
