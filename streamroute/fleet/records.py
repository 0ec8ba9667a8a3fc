"""Each vehicle's last known position, and a bounded history of those before it."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Records
from streamroute.fleet.matching import HYPOTHESES, HYPOTHESIS, NOISE_M, Matcher, match
from streamroute.kernel import inline, kernel
from streamroute.network import metres_per_unit, on_link, point_at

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


class VehicleTable(NamedTuple):
    """One row for each vehicle."""

    vehicles: Records
    hypotheses: Records
    history: Records
    """Oldest first, ending with the last known position."""


def new_vehicle_table(vehicles: int, sightings: int) -> VehicleTable:
    return VehicleTable(
        np.full(vehicles, np.array(VACANT, VEHICLE)),
        np.empty((vehicles, HYPOTHESES), HYPOTHESIS),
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
    seen["time"] = fix["time"]
    seen["x"] = fix["x"]
    seen["y"] = fix["y"]
    seen["accuracy"] = fix["accuracy"]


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
def record(matcher: Matcher, register: VehicleTable, fixes: Records, spare_hypotheses: Records) -> None:
    """Match the fixes in order. Each is given its link. A late one joins only the history."""
    for fix in fixes:
        vehicle = register.vehicles[fix["vehicle"]]
        history = register.history[fix["vehicle"]]
        if fix["time"] == vehicle["time"] and fix["x"] == vehicle["x"] and fix["y"] == vehicle["y"]:
            fix["link"] = register.hypotheses[fix["vehicle"], 0]["link"]
            fix["along"] = register.hypotheses[fix["vehicle"], 0]["along"]
            continue
        hypotheses = spare_hypotheses if fix["is_late"] else register.hypotheses[fix["vehicle"]]
        if fix["is_late"] or fix["node"] >= 0 or not vehicle["sightings"]:
            hypotheses[0]["link"] = -1
        if fix["link"] >= 0:
            hypothesis = hypotheses[0]
            hypotheses[1]["link"] = -1
            hypothesis["link"] = fix["link"]
            hypothesis["along"] = fix["along"]
            hypothesis["penalty"] = 0
            hypothesis["east"] = 0
            hypothesis["north"] = 0
        elif fix["node"] < 0:
            match(matcher, fix, vehicle, hypotheses)
        fix["link"] = hypotheses[0]["link"]
        fix["along"] = hypotheses[0]["along"]
        node = fix["node"]
        link = hypotheses[0]["link"]
        along = hypotheses[0]["along"]
        road = link >> 1
        fraction = on_link(link, along) if link >= 0 else 0.0
        if link >= 0 and not 0 < along < 1:
            node = matcher.roads.link_tail[link ^ int(along)]
            road = -1
            fraction = 0.0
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
