"""One request's profile, coordinates and options. An option that nobody reads is refused."""

import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from streamroute.messages import brief, limits
from streamroute_services.gateway.osrm.errors import OsrmError
from streamroute_services.gateway.osrm.polyline import Point, decode_polyline

_Value = TypeVar("_Value")
VEHICLE_TYPES = {"driving": "car", "car": "car", "van": "van", "truck": "truck"}
_NUMBER = re.compile(r"[-+]?(\d{1,20}\.?\d*|\.\d+)([eE]-\d+)?", re.ASCII)
_SIDES = {"curb": "curb", "opposite": "opposite", "unrestricted": None}


def number(text: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise ValueError(text)
    return float(text)


def whole(text: str) -> int:
    if not (text.isascii() and text.isdecimal() and len(text) < 20):
        raise ValueError(text)
    return int(text)


def _radius(text: str) -> float | None:
    radius = None if text == "unlimited" else number(text)
    if radius is not None and radius < 0:
        raise OsrmError("InvalidOptions", "radiuses: none may be negative")
    return radius


def _bearing(text: str) -> dict[str, float]:
    heading, within = map(number, text.split(","))
    if not (0 <= heading <= 360 and 0 <= within <= 180):
        raise OsrmError("InvalidOptions", "bearings: a value is from 0 to 360, and its range from 0 to 180")
    return {"heading_deg": heading, "heading_within_deg": within}


def _points(text: str) -> list[Point]:
    if text.endswith(".flatbuffers"):
        raise OsrmError("NotImplemented", "the only format is json")
    text = text.removesuffix(".json")
    try:
        if encoded := re.fullmatch(r"polyline(6?)\((.+)\)", text):
            points = decode_polyline(encoded[2], 6 if encoded[1] else 5)
        else:
            pairs = (pair.split(",") for pair in text.split(";"))
            points = [(number(lon), number(lat)) for lon, lat in pairs]
    except ValueError:
        message = "write the coordinates as lon,lat;lon,lat or as polyline(...) or polyline6(...)"
        raise OsrmError("InvalidQuery", message) from None
    for index, (lon, lat) in enumerate(points):
        if abs(lon) > 180 or abs(lat) > 90:
            raise OsrmError("InvalidValue", f"coordinate {index} is not a longitude and a latitude")
    return points


class Call:
    def __init__(self, profile: str, coordinates: str, options: Iterable[tuple[str, str]]) -> None:
        if profile not in VEHICLE_TYPES:
            known = ", ".join(VEHICLE_TYPES)
            raise OsrmError("InvalidOptions", f"there is no profile {brief(profile)}; there are {known}")
        self.vehicle_type = VEHICLE_TYPES[profile]
        self.points = _points(coordinates)
        self._unread: dict[str, str] = {}
        for name, value in options:
            if self._unread.setdefault(name, value) != value:
                raise OsrmError("InvalidQuery", f"the option {brief(name)} is given twice")
        self.radiuses = self.each("radiuses", _radius)
        self.bearings = self.each("bearings", _bearing)
        self.sides = self.each("approaches", _SIDES.__getitem__)
        self.excluded: list[str] = self.value("exclude", lambda text: text.split(","), [])
        # A hint only saves OSRM the snapping, and is dropped there too when it is from another map.
        self.value("hints", str, "")
        self.gives_hints = self.switch("generate_hints", default=True)
        self.skips_waypoints = self.switch("skip_waypoints")
        if self.choice("snapping", "default", "any") == "any":
            raise OsrmError("NotImplemented", "snapping=any is not supported")

    def value(self, name: str, read: Callable[[str], _Value], default: _Value) -> _Value:
        text = self._unread.pop(name, None)
        try:
            return default if text is None else read(text)
        except (ValueError, KeyError):
            raise OsrmError("InvalidQuery", f"{name}: cannot read {brief(text)}") from None

    def choice(self, name: str, *allowed: str) -> str:
        """The first is the default."""
        return self.value(name, lambda text: allowed[allowed.index(text)], allowed[0])

    def switch(self, name: str, *, default: bool = False) -> bool:
        return self.value(name, {"true": True, "false": False}.__getitem__, default)

    def each(self, name: str, read: Callable[[str], _Value]) -> list[_Value | None]:
        """One value for each coordinate, which may be left empty."""
        absent: list[_Value | None] = [None] * len(self.points)
        values = self.value(
            name,
            lambda text: [read(one) if one else None for one in text.split(";")] if text else absent,
            absent,
        )
        if len(values) != len(absent):
            raise OsrmError("InvalidOptions", f"{name}: {len(values)} values for {len(absent)} coordinates")
        return values

    def indices(self, name: str) -> list[int]:
        """Some of the coordinates; by default all."""
        every = list(range(len(self.points)))
        chosen = self.value(
            name, lambda text: every if text == "all" else [*map(whole, text.split(";"))], every
        )
        if max(chosen) >= len(every):
            raise OsrmError("InvalidOptions", f"{name}: there is no coordinate {max(chosen)}")
        return chosen

    def finish(self, fewest: int, most: int) -> None:
        """Call when every option is read."""
        for name in self._unread:
            raise OsrmError("InvalidQuery", f"this service has no option {brief(name)}")
        if len(self.points) < fewest:
            raise OsrmError("InvalidOptions", f"give at least {fewest} coordinates")
        if len(self.points) > most:
            raise OsrmError("TooBig", f"the limit on coordinates is {most:,}")

    def stop(self, index: int) -> dict[str, Any]:
        lon, lat = self.points[index]
        side = {"side": self.sides[index]} if self.sides[index] else {}
        return {"lat": lat, "lon": lon, **(self.bearings[index] or {}), **side}

    def query(self, kind: str, radiuses: list[float | None] | None = None) -> dict[str, Any]:
        """The fields that every query of this call has."""
        widest = max(limits.RADIUS_M if radius is None else radius for radius in radiuses or self.radiuses)
        return {
            "type": kind,
            "vehicle_type": self.vehicle_type,
            "avoid": self.excluded,
            "max_snap_m": min(max(widest, 0.05), limits.RADIUS_M),
        }

    def waypoint(self, place: dict[str, float], moved_m: float, name: str) -> dict[str, Any]:
        hint = {"hint": ""} if self.gives_hints else {}
        return {**hint, "location": [place["lon"], place["lat"]], "name": name, "distance": moved_m}
