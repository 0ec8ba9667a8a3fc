"""A step in plain English."""

import math
from typing import Any

_COMPASS = ("north", "northeast", "east", "southeast", "south", "southwest", "west", "northwest")
_TURNS = {
    "straight": "go straight",
    "slight left": "bear left",
    "slight right": "bear right",
    "uturn": "make a U-turn",
}


def instruction(step: dict[str, Any], via: int | None) -> str:
    """`via` counts from 1, at an arrival that is not the last."""
    name, ref = step["name"], step["ref"]
    road = f"{name} ({ref})" if name and ref and name != ref else name or ref
    on = f" on {road}" if road else ""
    onto = f" onto {road}" if road else ""
    toward = f" toward {step['destinations']}" if step["destinations"] else ""
    modifier = step["modifier"] or "straight"
    side = modifier.split()[-1]
    on_side = "" if side == "straight" else f" on the {side}"
    turn = _TURNS.get(modifier, f"turn {modifier}")
    match step["type"]:
        case "arrive":
            return f"Arrive at stop {via}" if via else "Arrive at your destination"
        case "wait":
            return f"Wait here for {_duration(step['duration_s'])}"
        case "depart" | "notification" if step["mode"] == "ferry":
            text = f"Take the ferry {road}".strip()
        case "depart" if step["distance_m"]:
            text = f"Head {_COMPASS[round(step['maneuver']['bearing_after'] / 45) % 8]}{on}"
        case "depart":
            text = f"Set off{on}"
        case "notification":
            text = f"Leave the ferry{onto}"
        case "roundabout" if step["exit"]:
            text = f"At the roundabout, take the {_ordinal(step['exit'])} exit{onto}"
        case "roundabout":
            text = "Enter the roundabout"
        case "exit roundabout":
            text = f"Leave the roundabout at the {_ordinal(step['exit'])} exit{onto}"
        case "on ramp":
            text = f"Take the ramp{on_side}{onto}"
        case "off ramp":
            text = f"Take the exit{on_side}{onto}"
        case "merge":
            text = f"Merge {side}{onto}"
        case "fork":
            text = f"Keep {side} at the fork{onto}"
        case "end of road":
            text = f"At the end of the road, {turn}{onto}"
        case "new name":
            text = f"Continue{onto}"
        case "continue" if modifier == "straight":
            text = f"Continue{on}"
        case "continue" if modifier == "uturn":
            text = f"{turn}{on}"
        case "continue" if road:
            text = f"{turn} to stay{on}"
        case _:
            text = f"{turn}{onto}"
    return text[0].upper() + text[1:] + toward


def _ordinal(number: int) -> str:
    ending = "th" if number % 100 in (11, 12, 13) else {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number}{ending}"


def _duration(seconds: float) -> str:
    """Rounded up, so that nobody sets off too soon."""
    minutes, rest = divmod(math.ceil(seconds), 60)
    parts = (minutes // 60, "h"), (minutes % 60, "min"), (rest, "s")
    return " ".join(f"{amount} {unit}" for amount, unit in parts if amount)
