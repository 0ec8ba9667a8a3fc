"""A route query as people type it, and its reply as they read it."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

from streamroute.errors import InputError
from streamroute.messages import format_time, limits, parse_time

_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_PAIR = re.compile(rf"\s*({_NUMBER})\s*,\s*({_NUMBER})\s*")
_LIMIT = re.compile(rf"([^<>=]+)([<>])\s*({_NUMBER})([^<>=@,]*)(?:@\s*({_NUMBER})\s*)?")
_LONGEST = 2 * limits.TEXT_LENGTH


def read_place(flag: str, text: str, geographic: bool) -> dict[str, Any]:
    kind, colon, name = text.partition(":")
    if colon and kind in ("node", "vehicle"):
        return {kind: name}
    axes = ("lat", "lon") if geographic else ("x", "y")
    if len(text) > _LONGEST or not (found := _PAIR.fullmatch(text)):
        raise InputError(f"{flag}: write {','.join(axes).upper()}, node:ID or vehicle:ID, not {text[:60]!r}")
    return dict(zip(axes, map(float, found.groups()), strict=True))


def read_margin(text: str) -> dict[str, float]:
    if len(text) > _LONGEST or not (found := _PAIR.fullmatch(text)):
        raise InputError(
            f"--margin: write EARLY,LATE as shares of the time, such as 0.2,0.5, not {text[:60]!r}"
        )
    return {"early": float(found[1]), "late": float(found[2])}


def read_rules(texts: list[str] | None, read: Callable[[str], dict[str, Any]]) -> list[dict[str, Any]] | None:
    """The word `none` gives an empty list, which turns a type's presets off."""
    if not texts:
        return None
    return [] if texts == ["none"] else [read(text) for text in texts]


def read_slowdown(text: str) -> dict[str, Any]:
    rule, _, factor = text.rpartition(":")
    if (
        len(text) > _LONGEST
        or not (found := _LIMIT.fullmatch(rule))
        or not re.fullmatch(_NUMBER, factor.strip())
    ):
        raise InputError(f"--slowdown: write 'precipitation>6:0.9', with the quotes, not {text[:60]!r}")
    return _rule(found) | {"factor": float(factor)}


def read_limit(text: str) -> dict[str, Any]:
    if len(text) > _LONGEST or not (found := _LIMIT.fullmatch(text)):
        raise InputError(
            f"--limit: write 'wind_speed>40mph' or 'visibility<200m@0.3', with the quotes, not {text[:60]!r}"
        )
    return _rule(found)


def _rule(found: re.Match[str]) -> dict[str, Any]:
    variable, side, amount, unit, probability = found.groups()
    rule: dict[str, Any] = {"variable": variable.strip(), "above" if side == ">" else "below": float(amount)}
    if unit.strip():
        rule["unit"] = unit.strip()
    if probability:
        rule["probability"] = float(probability)
    return rule


def summarise(reply: dict[str, Any], query: dict[str, Any]) -> str:
    terms = query | reply.get("assumed", {})
    return "\n\n".join(_summarise(reply, route, terms) for route in reply["routes"])


def _summarise(reply: dict[str, Any], route: dict[str, Any], terms: dict[str, Any]) -> str:
    rows = {
        "Distance": _distance(route["distance_m"]),
        "Duration": _duration(route["duration_s"]),
        "Depart": _whole_seconds(route["depart"]),
    }
    waits = route["waits"]
    if waits and waits[0]["start"] == route["depart"]:
        first, *waits = waits
        # Rounded up, since the road may be blocked until that very moment.
        leave_s = math.ceil(parse_time(first["start"]) + first["duration_s"])
        del rows["Depart"]
        rows["Leave at"] = (
            f"{_whole_seconds(format_time(1000 * leave_s))}, after waiting {_duration(first['duration_s'])}"
        )
        rows["Duration"] += ", with the wait"
    rows["Arrive"] = _whole_seconds(route["arrive"])
    if "arrive_range" in route:
        rows["Likely"] = " to ".join(map(_whole_seconds, route["arrive_range"]))
    if "margin_kept" in route:
        rows["Margin"] = f"{'kept' if route['margin_kept'] else 'NOT kept'}: {_shares(terms['margin'])}"
    if "slack" in route:
        rows["Slack"] = _shares(route["slack"])
    if terms.get("weather"):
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
    assumed = reply.get("assumed", {}) if route is reply["routes"][0] else {}
    lines = [*rows.items(), *_waits(waits), *_reasons(route), *_assumptions(assumed), *_steps(route)]
    return "\n".join(f"{name:<10}{printable(value)}" for name, value in lines)


def printable(text: str) -> str:
    """Street names and ids come from outside, and must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def _shares(room: dict[str, float]) -> str:
    """Rounded down, so as to promise no more than there is."""
    early, late = (math.floor(round(100 * room[side], 6)) for side in ("early", "late"))
    return f"{early}% less to {late}% more driving time"


def _assumptions(assumed: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """As the flags that would say the same, where there are any."""
    said = ["--wait"] if assumed.get("wait") else []
    if margin := assumed.get("margin"):
        said.append(f"--margin {margin['early']:g},{margin['late']:g}")
    said += [f"--limit '{_rule_text(rule)}'" for rule in assumed.get("weather", ())]
    said += [f"--slowdown '{_rule_text(rule)}:{rule['factor']:g}'" for rule in assumed.get("slowdowns", ())]
    if assumed.get("weather") == []:
        said.append("no weather limit: there is no forecast of wind")
    elif assumed.get("unknown") == "persist":
        said.append("a forecast's last value holds after it ends")
    for number, text in enumerate(said):
        yield "" if number else "Assumed", text


def _rule_text(rule: dict[str, Any]) -> str:
    bound = f">{rule['above']:g}" if "above" in rule else f"<{rule['below']:g}"
    return rule["variable"] + bound + rule.get("unit", "")


def _waits(waits: list[dict[str, Any]]) -> Iterator[tuple[str, str]]:
    for wait in waits:
        yield (
            "Wait",
            f"{_duration(wait['duration_s'])} at {_place(wait)} from {_whole_seconds(wait['start'])}",
        )


def _reasons(route: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for worst in route["worst"]:
        if worst["value"] is not None:
            amount = f"{worst['variable']} {worst['value']:.3g} {worst['unit'] or ''}".strip()
            yield "Worst", f"{amount} at {_place(worst)}, {_whole_seconds(worst['time'])}"
    if detour := route.get("detour"):
        names = (
            one.get("variable") or one.get("keyword") or one.get("limit") or one["cause"]
            for one in detour["avoided"]
        )
        causes = ", ".join(dict.fromkeys(names)) or ("the margin" if "margin_kept" in route else "obstacles")
        yield "Detour", f"{_duration(detour['time_lost_s'])} lost to {causes}"
    if route["streets"]:
        yield "Streets", " > ".join(route["streets"])


def _steps(route: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for number, step in enumerate(route.get("steps", ()), 1):
        length = f", {_distance(step['distance_m'])}" if step["distance_m"] else ""
        yield "Steps" if number == 1 else "", f"{number:>2}. {step['instruction']}{length}"


def _place(item: dict[str, Any]) -> str:
    return ",".join(f"{value:.7g}" for value in item["place"].values())


def as_geojson(reply: dict[str, Any]) -> dict[str, Any]:
    proof = {name: reply[name] for name in ("optimal", "lower_bound_s", "assumed") if name in reply}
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
