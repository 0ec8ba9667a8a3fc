"""Each vehicle's last known position, and a bounded history of those before it."""

from typing import NamedTuple

import numpy as np

from streamroute._arrays import Records
from streamroute._kernel import inline, kernel
from streamroute.fleet._matching import GUESS, GUESSES, NOISE_M, Matcher, match
from streamroute.network._shapes import metres_per_unit, on_link, point_at

NEVER = 2**62
FIX = np.dtype(
    [(field, "i8") for field in ("vehicle", "time", "node", "is_late", "link")]
    + [(field, "f8") for field in ("along", "x", "y", "heading", "speed", "accuracy")]
)
_SEEN = [
    *[("node", "i4"), ("road", "i4"), ("fraction", "f8"), ("time", "i8")],
    *[("x", "f8"), ("y", "f8"), ("accuracy", "f4"), ("off_road_m", "f4")],
]
SIGHTING = np.dtype(_SEEN)
"""Starts like a spot. Off the map, both node and road are -1.

`x` and `y` are the fix as it was sent. `off_road_m` is its distance from the spot if that is more than
its error explains, and otherwise 0. Off the map it is infinite.
"""
VEHICLE = np.dtype(_SEEN + [(field, "i4") for field in ("link", "tag_set", "sightings", "was_off_map")])
"""Starts like its last sighting."""
VACANT = (-1, -1, 0, NEVER, 0, 0, 0, 0, -1, 0, 0, False)
_VERGE_M = 15.0  # a road's width, and the map's own error


class Register(NamedTuple):
    """One row for each vehicle."""

    vehicles: Records
    guesses: Records
    history: Records
    """Oldest first, ending with the last known position."""


def new_register(vehicles: int, sightings: int) -> Register:
    return Register(
        np.full(vehicles, np.array(VACANT, VEHICLE)),
        np.empty((vehicles, GUESSES), GUESS),
        np.empty((vehicles, sightings), SIGHTING),
    )


@inline
def _off_road_m(matcher: Matcher, fix: Records, link: int, along: float) -> float:
    if link < 0:
        return 0.0 if fix["node"] >= 0 else np.inf
    x, y = point_at(matcher.shapes, link >> 1, on_link(link, along))
    scale = metres_per_unit(fix["y"], matcher.shapes.geographic)
    metres = np.hypot((x - fix["x"]) * scale[0], (y - fix["y"]) * scale[1])
    return metres if metres > _VERGE_M + 2 * (fix["accuracy"] if fix["accuracy"] > 0 else NOISE_M) else 0.0


@inline
def _note(seen: Records, fix: Records, where: tuple[int, int, float, float]) -> None:
    seen["node"], seen["road"], seen["fraction"], seen["off_road_m"] = where
    seen["time"], seen["x"], seen["y"], seen["accuracy"] = fix["time"], fix["x"], fix["y"], fix["accuracy"]


@inline
def _remember(vehicle: Records, history: Records, fix: Records, where: tuple[int, int, float, float]) -> None:
    time = fix["time"]
    count = place = vehicle["sightings"]
    while place and history[place - 1]["time"] >= time:
        place -= 1
    if place == count or history[place]["time"] != time:
        if count < len(history):
            vehicle["sightings"] += 1
            for i in range(count, place, -1):
                history[i] = history[i - 1]
        elif place:
            place -= 1
            for i in range(place):
                history[i] = history[i + 1]
        else:
            return
    _note(history[place], fix, where)


@kernel
def record(matcher: Matcher, register: Register, fixes: Records, spare_guesses: Records) -> None:
    """Match the fixes in order. Each is given its link. A late one joins only the history."""
    for fix in fixes:
        vehicle, history = register.vehicles[fix["vehicle"]], register.history[fix["vehicle"]]
        if fix["time"] == vehicle["time"] and fix["x"] == vehicle["x"] and fix["y"] == vehicle["y"]:
            fix["link"], fix["along"] = (
                register.guesses[fix["vehicle"], 0]["link"],
                register.guesses[fix["vehicle"], 0]["along"],
            )
            continue
        guesses = spare_guesses if fix["is_late"] else register.guesses[fix["vehicle"]]
        if fix["is_late"] or fix["node"] >= 0 or not vehicle["sightings"]:
            guesses[0]["link"] = -1
        if fix["link"] >= 0:
            guess, guesses[1]["link"] = guesses[0], -1
            guess["link"], guess["along"], guess["penalty"], guess["east"], guess["north"] = (
                fix["link"],
                fix["along"],
                0,
                0,
                0,
            )
        elif fix["node"] < 0:
            match(matcher, fix, vehicle, guesses)
        fix["link"], fix["along"] = guesses[0]["link"], guesses[0]["along"]
        node, link, along = fix["node"], guesses[0]["link"], guesses[0]["along"]
        road, fraction = link >> 1, on_link(link, along) if link >= 0 else 0.0
        if link >= 0 and not 0 < along < 1:
            node, road, fraction = matcher.roads.link_tail[link ^ int(along)], -1, 0.0
        where = node, road, fraction, _off_road_m(matcher, fix, link, along)
        if fix["is_late"]:
            is_known = False
            for seen in history[: vehicle["sightings"]]:
                is_known |= seen["time"] == fix["time"]
            if is_known:
                continue
        else:
            # Sightings after this one came from a clock that ran ahead.
            while vehicle["sightings"] and history[vehicle["sightings"] - 1]["time"] > fix["time"]:
                vehicle["sightings"] -= 1
            _note(vehicle, fix, where)
            vehicle["link"] = link
        _remember(vehicle, history, fix, where)
