"""Each vehicle's last known position, and a bounded history of those before it."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Records
from streamroute.fleet.matching import HYPOTHESES, HYPOTHESIS, NOISE_M, Matcher, match, metres_to, start_at
from streamroute.kernel import inline, kernel
from streamroute.labels import NO_LABEL, RoadLabels
from streamroute.network import EITHER_WAY, Spot, on_link, point_at

NEVER = 2**62
FIX = np.dtype(
    [(field, "i8") for field in ("vehicle", "time", "node", "is_late", "label", "link")]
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
VEHICLE = np.dtype(
    _SEEN + [("label", "i8")] + [(field, "i4") for field in ("link", "tag_set", "sightings", "was_off_map")]
)
"""Starts like its last sighting, with its heading.

It keeps its `link` and its `label` at the node where that link ends.
"""
VACANT = (-1, -1, 0, NEVER, 0, 0, 0, 0, NO_LABEL, -1, 0, 0, False)
_VERGE_M = 15.0  # a road's width, and the map's own error
_AT_THE_NODE_M = 0.1
_INSIDE = 1e-9
_MOVING_MPS = 2.0
_LEAST_BASELINE_S = 4.0
_MOST_BASELINE_S = 60.0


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


def spot_of(seen: Records) -> Spot | None:
    """Of a vehicle or a sighting. None off the map."""
    spot = Spot(*seen.item()[:3])
    return spot if max(spot.node, spot.road) >= 0 else None


@inline
def _off_road_m(matcher: Matcher, fix: Records) -> float:
    link = fix["link"]
    if link < 0:
        return 0.0 if fix["node"] >= 0 else np.inf
    x, y = point_at(matcher.shapes, link >> 1, on_link(link, fix["along"]))
    metres = metres_to(matcher.shapes, fix, x, y)
    return metres if metres > _VERGE_M + 2 * (fix["accuracy"] if fix["accuracy"] > 0 else NOISE_M) else 0.0


@inline
def _note(seen: Records, fix: Records, where: tuple[int, int, float, float]) -> None:
    seen["node"], seen["road"], seen["fraction"], seen["off_road_m"] = where
    seen["time"] = fix["time"]
    seen["x"], seen["y"] = fix["x"], fix["y"]
    seen["accuracy"] = fix["accuracy"]


@inline
def _remember(vehicle: Records, history: Records, fix: Records, where: tuple[int, int, float, float]) -> None:
    """Put a fix in its place in the history. A late one does not replace a sighting of the same time."""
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
    elif fix["is_late"]:
        return
    _note(history[place], fix, where)


@inline
def _match_fix(matcher: Matcher, fix: Records, vehicle: Records, hypotheses: Records) -> None:
    """A fix that names a node has no link. One that a tracker has matched keeps its own."""
    elected = hypotheses[0]
    if fix["is_late"] or fix["node"] >= 0 or not vehicle["sightings"]:
        elected["link"] = -1
    if fix["link"] >= 0:
        start_at(elected, fix["link"], fix["along"])
        hypotheses[1]["link"] = -1
    elif fix["node"] < 0:
        match(matcher, fix, vehicle, hypotheses)
        if elected["parent"] >= 0 and abs(elected["east"]) + abs(elected["north"]) > _AT_THE_NODE_M:
            # A fix beside a corner does not put the vehicle on the node, where it would lose its direction.
            elected["along"] = min(max(elected["along"], _INSIDE), 1 - _INSIDE)
    fix["link"], fix["along"] = elected["link"], elected["along"]


@inline
def _spot(matcher: Matcher, fix: Records) -> tuple[int, int, float]:
    link, along = fix["link"], fix["along"]
    if link < 0:
        return fix["node"], -1, 0.0
    if 0 < along < 1:
        return -1, link >> 1, on_link(link, along)
    return matcher.roads.link_tail[link ^ int(along)], -1, 0.0


@inline
def _label(labels: RoadLabels, fix: Records, vehicle: Records) -> int:
    if fix["link"] < 0:
        return labels.of_node[fix["node"]] if fix["node"] >= 0 else NO_LABEL
    road = fix["link"] >> 1
    return vehicle["label"] if road == vehicle["link"] >> 1 else labels.of_road[road]


@inline
def _is_moving(matcher: Matcher, fix: Records, history: Records) -> bool:
    """And in a direction that can be told, by its heading or by the sightings before it."""
    if 0 <= fix["speed"] < _MOVING_MPS:
        return False
    if fix["heading"] >= 0:
        return True
    noise = fix["accuracy"] if fix["accuracy"] > 0 else NOISE_M
    for seen in history[::-1]:
        seconds = (fix["time"] - seen["time"]) / 1000
        if seconds >= _LEAST_BASELINE_S:
            metres = metres_to(matcher.shapes, fix, seen["x"], seen["y"])
            return seconds <= _MOST_BASELINE_S and metres > 2 * noise + _MOVING_MPS * seconds
    return False


@kernel
def record(
    matcher: Matcher, labels: RoadLabels, table: VehicleTable, fixes: Records, spare_hypotheses: Records
) -> None:
    """Match the fixes in order. Each is given its link and its label. A late one joins only the history."""
    for fix in fixes:
        vehicle = table.vehicles[fix["vehicle"]]
        history = table.history[fix["vehicle"]]
        hypotheses = table.hypotheses[fix["vehicle"]]
        if fix["time"] == vehicle["time"] and fix["x"] == vehicle["x"] and fix["y"] == vehicle["y"]:
            fix["link"], fix["along"] = hypotheses[0]["link"], hypotheses[0]["along"]
            fix["label"] = vehicle["label"]
            continue
        _match_fix(matcher, fix, vehicle, spare_hypotheses if fix["is_late"] else hypotheses)
        fix["label"] = _label(labels, fix, vehicle)
        node, road, fraction = _spot(matcher, fix)
        where = node, road, fraction, _off_road_m(matcher, fix)
        if not fix["is_late"]:
            # Sightings after this one came from a clock that ran ahead.
            while vehicle["sightings"] and history[vehicle["sightings"] - 1]["time"] > fix["time"]:
                vehicle["sightings"] -= 1
            _note(vehicle, fix, where)
            if (
                matcher.heeds_headings
                and road >= 0
                and _is_moving(matcher, fix, history[: vehicle["sightings"]])
            ):
                vehicle["node"] = EITHER_WAY - 1 - (fix["link"] & 1)
            vehicle["link"] = fix["link"]
            vehicle["label"] = fix["label"]
        _remember(vehicle, history, fix, where)
