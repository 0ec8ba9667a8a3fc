"""A route query as people type it, and its reply as they read it."""

import re
from collections.abc import Iterator
from typing import Any

from streamroute.errors import InputError
from streamroute.messages import limits

_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_COORDINATES = re.compile(rf"\s*({_NUMBER})\s*,\s*({_NUMBER})\s*")
_LIMIT = re.compile(rf"([^<>=]+)([<>])\s*({_NUMBER})([^<>=@,]*)(?:@\s*({_NUMBER})\s*)?")
_LONGEST = 2 * limits.TEXT_LENGTH


def read_place(flag: str, text: str, geographic: bool) -> dict[str, Any]:
    kind, colon, name = text.partition(":")
    if colon and kind in ("node", "vehicle"):
        return {kind: name}
    axes = ("lat", "lon") if geographic else ("x", "y")
    if len(text) > _LONGEST or not (found := _COORDINATES.fullmatch(text)):
        raise InputError(f"{flag}: write {','.join(axes).upper()}, node:ID or vehicle:ID, not {text[:60]!r}")
    return dict(zip(axes, map(float, found.groups()), strict=True))


def read_limit(text: str) -> dict[str, Any]:
    if len(text) > _LONGEST or not (found := _LIMIT.fullmatch(text)):
        raise InputError(
            f"--limit: write 'wind_speed>40mph' or 'visibility<200m@0.3', with the quotes, not {text[:60]!r}"
        )
    variable, side, amount, unit, probability = found.groups()
    rule: dict[str, Any] = {"variable": variable.strip(), "above" if side == ">" else "below": float(amount)}
    if unit.strip():
        rule["unit"] = unit.strip()
    if probability:
        rule["probability"] = float(probability)
    return rule


def summarise(reply: dict[str, Any], has_limits: bool) -> str:
    return "\n\n".join(_summarise(reply, route, has_limits) for route in reply["routes"])


def _summarise(reply: dict[str, Any], route: dict[str, Any], has_limits: bool) -> str:
    rows = {
        "Distance": _distance(route["distance_m"]),
        "Duration": _duration(route["duration_s"]),
        "Depart": _whole_seconds(route["depart"]),
        "Arrive": _whole_seconds(route["arrive"]),
    }
    if has_limits:
        # Rounded down, so that a gap in the forecast never shows as 100%.
        rows["Forecast"] = f"covers {int(100 * route['forecast_coverage'])}% of the trip"
    if "unsafe_m" in route:
        rows["Unsafe"] = _distance(route["unsafe_m"])
        rows["Safest"] = "yes" if reply["optimal"] else "not proved"
    elif route is reply["routes"][0]:
        bound = (
            ""
            if reply["optimal"]
            else f"not proved; none takes less than {_duration(reply['lower_bound_s'])}"
        )
        rows["Fastest"] = bound or "yes"
    lines = [*rows.items(), *_reasons(route), *_steps(route)]
    return "\n".join(f"{name:<10}{printable(value)}" for name, value in lines)


def printable(text: str) -> str:
    """Street names and ids come from outside, and must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def _reasons(route: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for wait in route["waits"]:
        yield (
            "Wait",
            f"{_duration(wait['duration_s'])} at {_place(wait)} from {_whole_seconds(wait['start'])}",
        )
    for worst in route["worst"]:
        if worst["value"] is not None:
            amount = f"{worst['variable']} {worst['value']:.3g} {worst['unit'] or ''}".strip()
            yield "Worst", f"{amount} at {_place(worst)}, {_whole_seconds(worst['time'])}"
    if detour := route.get("detour"):
        names = (
            one.get("variable") or one.get("keyword") or one.get("limit") or one["cause"]
            for one in detour["avoided"]
        )
        yield "Detour", f"{_duration(detour['time_lost_s'])} lost to {', '.join(dict.fromkeys(names))}"
    if route["streets"]:
        yield "Streets", " > ".join(route["streets"])


def _steps(route: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for number, step in enumerate(route.get("steps", ()), 1):
        length = f", {_distance(step['distance_m'])}" if step["distance_m"] else ""
        yield "Steps" if number == 1 else "", f"{number:>2}. {step['instruction']}{length}"


def _place(item: dict[str, Any]) -> str:
    return ",".join(f"{value:.7g}" for value in item["place"].values())


def as_geojson(reply: dict[str, Any]) -> dict[str, Any]:
    proof = {name: reply[name] for name in ("optimal", "lower_bound_s") if name in reply}
    features = [
        {
            "type": "Feature",
            "geometry": found["geometry"],
            "properties": {name: value for name, value in found.items() if name != "geometry"} | proof,
        }
        for found in reply["routes"]
    ]
    return {"type": "FeatureCollection", "features": features}


def _whole_seconds(moment: str) -> str:
    return re.sub(r"\.\d+", "", moment)


def _distance(metres: float) -> str:
    return f"{metres:.0f} m" if metres < 1000 else f"{metres / 1000:,.1f} km"


def _duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"
