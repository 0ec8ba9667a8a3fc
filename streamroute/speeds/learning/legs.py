"""Turns each vehicle's fixes into evidence. A *leg* runs from one fix to the next that is clearly elsewhere.

Three rules keep the evidence clean:

- A vehicle that stood for long has made a stop, and that leg is left out, unless it waited just before a
  junction for no longer than a red light, or another vehicle was held up there and none has passed since.
- No vehicle's passes of a link count for much more than the next vehicle's.
- What one vehicle says is clipped to a multiple of what is known, for a link and for the wider network.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.kernel import helper, inline, kernel, wide
from streamroute.network import metres_per_unit, on_link, point_at
from streamroute.speeds.learning.evidence import (
    AT_ENDS,
    BINS_PER_LOG,
    CLASS_PRIOR_S,
    DRIVING,
    ERROR_BINS,
    FORETOLD,
    IN_STOPS,
    LINK_PRIOR_PASSES,
    MAPPED,
    NETWORK_PRIOR_S,
    RECENT_HALF_LIFE_MS,
    SUMS,
    TAKEN,
    TRIP_SUMS,
    WITNESSES,
    Evidence,
)
from streamroute.speeds.learning.groups import FERRY, PERIOD, PERIODS
from streamroute.speeds.learning.paths import PathFinder, Place, find_path, metres_apart

TRAIL = np.dtype(
    [
        ("key", "u8"),  # a hash of the vehicle's id
        ("time", "i8"),  # when the leg began; nothing before it counts again
        ("seen", "i8"),  # when it was last still there; 0 if no leg has begun
        ("node", "i8"),
        ("road", "i8"),
        ("fraction", "f8"),
        ("x", "f8"),
        ("y", "f8"),
        ("misses", "i8"),
        ("own", "f8", SUMS),  # its recent time, and the time that the fleet's pace would give
        ("trip", "f8", TRIP_SUMS),
        ("trip_weight", "f8"),
    ]
)
"""Of a vehicle."""

_LEAST_LEG_M = 40.0
_WORST_ACCURACY_M = 50.0
_MOST_MISSES = 2
_LONGEST_LEG_S = 1800.0
_LEAST_PACE = 0.3

_HALT_S = 45.0
_RED_LIGHT_S = 120.0
_LONGEST_WAIT_S = 300.0
_STOP_LINE_M = 80.0
_QUEUE_LASTS_MS = 600_000
_HELD_UP = 2.0
_FREELY = 1.3

_TYPICAL_CLIP = 2.5
_LONE_CLIP = 1.5
_QUEUE_CLIP = 15.0
_FLEET_CLIP = 1.5
_PASSES_HALF_LIFE_MS = 86_400_000
_LEAD_PASSES = 0.5
_ALIKE_PASSES = 8.0  # passes close in time are much alike, so beyond so many each counts for less

_TRIP_S = 1200.0
_LEAST_TRIP_S = 120.0


class _Leg(NamedTuple):
    time: int
    hour: int
    vehicle: int
    pace: float
    """Without the turns, which keep the map's times."""
    broad_pace: float
    """Clipped, for the wider network."""


@inline
def _pace(sums: Floats, prior_pace: float, prior_s: float) -> float:
    return (sums[TAKEN] + prior_s * prior_pace) / (sums[MAPPED] + prior_s)


@inline
def _add(sums: Floats, pace: float, seconds: float) -> None:
    sums[TAKEN] += pace * seconds
    sums[MAPPED] += seconds


@inline
def _scale(sums: Floats, factor: float) -> None:
    sums[TAKEN] *= factor
    sums[MAPPED] *= factor


@inline
def _row(evidence: Evidence, link: int) -> Records:
    totals = evidence.totals[0]
    if not evidence.link_row[link] and totals["rows"] < len(evidence.rows) - 1:
        evidence.rows[totals["rows"]]["link"] = link
        totals["rows"] += 1
        evidence.link_row[link] = totals["rows"]
    return evidence.rows[evidence.link_row[link] - 1]


@inline
def _known_pace(row: Records, class_pace: float, link_s: float) -> float:
    mapped = LINK_PRIOR_PASSES * link_s
    taken = mapped * class_pace
    for period in range(PERIODS):
        taken += row["typical"][period, TAKEN]
        mapped += row["typical"][period, MAPPED]
    return taken / mapped


@inline
def _decay(row: Records, time: int) -> float:
    """Bring a row up to a time. Return what recent evidence of that time is worth, should it be older."""
    gap = time - row["time"]
    factor = np.exp2(-abs(gap) / RECENT_HALF_LIFE_MS)
    if gap <= 0:
        return factor
    row["time"] = time
    _scale(row["recent"], factor)
    _scale(row["latest"], factor**3)
    kept = np.exp2(-gap / _PASSES_HALF_LIFE_MS)
    for i in range(WITNESSES):
        row["passes"][i] *= kept
    return 1.0


@inline
def _admit(row: Records, vehicle: int, share: float) -> float:
    """How much of a part of a pass counts."""
    passes = row["passes"]
    slot = 0
    for i in range(WITNESSES):
        if row["witness"][i] == vehicle:
            slot = i
            break
        slot = i if passes[i] < passes[slot] else slot
    if row["witness"][slot] != vehicle:
        row["witness"][slot] = vehicle
        passes[slot] = 0
    allowed = 1.0
    for i in range(WITNESSES):
        if i != slot:
            allowed = max(allowed, passes[i] + _LEAD_PASSES)
    share = max(0.0, min(share, allowed - passes[slot]))
    passes[slot] += share
    return share


@inline
def _is_queue(row: Records, vehicle: int, time: int) -> bool:
    since = row["queue_at"] if row["held"] == vehicle else row["held_at"]
    return since > 0 and abs(time - since) <= _QUEUE_LASTS_MS


@inline
def _note_held(row: Records, vehicle: int, time: int) -> None:
    if row["held"] != vehicle:
        row["queue_at"] = row["held_at"]
    row["held"] = vehicle
    row["held_at"] = time


@inline
def _has_stopped(finder: PathFinder, evidence: Evidence, trail: Records, count: int, stood_s: float) -> bool:
    """Rather than waited in traffic. The leg's first piece is where it stood."""
    if stood_s < _HALT_S:
        return False
    piece = finder.pieces[count - 1]
    row = _row(evidence, piece["link"])
    vehicle = wide(trail["key"]) & 0xFFFFFFFF
    is_queue = _is_queue(row, vehicle, trail["seen"])
    if stood_s > _RED_LIGHT_S:
        return not is_queue or stood_s > _LONGEST_WAIT_S
    _note_held(row, vehicle, trail["seen"])
    rest = 0.0 if trail["node"] >= 0 else 1 - on_link(piece["link"], trail["fraction"])
    return not is_queue and rest * finder.roads.length[piece["link"] >> 1] / 10 > _STOP_LINE_M


@inline
def _end_trip(totals: Records, trail: Records) -> None:
    trip = trail["trip"]
    if trip[FORETOLD] >= _LEAST_TRIP_S:
        weight = trail["trip_weight"] / trip[FORETOLD]
        taken = trip[DRIVING] + trip[AT_ENDS] + trip[IN_STOPS]
        error = int(np.floor(BINS_PER_LOG * np.log(taken / trip[FORETOLD]))) + ERROR_BINS // 2
        totals["errors"][min(max(error, 0), ERROR_BINS - 1)] += weight
        trip[DRIVING] = min(
            max(trip[DRIVING], trip[FORETOLD] / _TYPICAL_CLIP), trip[FORETOLD] * _TYPICAL_CLIP
        )
        for part in range(TRIP_SUMS):
            totals["trips"][part] += weight * trip[part]
    for part in range(TRIP_SUMS):
        trip[part] = 0
    trail["trip_weight"] = 0


@inline
def _clip_for_network(trail: Records, taken_s: float, expected_s: float) -> float:
    """Keep the vehicle's recent time near what the fleet's pace would give, but for a red light."""
    own = trail["own"]
    _scale(own, np.exp2(-1000 * taken_s / RECENT_HALF_LIFE_MS))
    own[MAPPED] += expected_s
    least = own[MAPPED] / _FLEET_CLIP - _RED_LIGHT_S - own[TAKEN]
    most = own[MAPPED] * _FLEET_CLIP + _RED_LIGHT_S - own[TAKEN]
    taken_s = min(max(taken_s, min(least, expected_s)), max(most, expected_s))
    own[TAKEN] += taken_s
    return taken_s


@inline
def _learn_piece(
    evidence: Evidence, leg: _Leg, piece: Records, link_s: float, road_class: int, paces: tuple[float, float]
) -> tuple[float, float]:
    """Return the seconds that were foretold for it, and the share of it that counted."""
    totals = evidence.totals[0]
    network_pace, departure = paces
    row = _row(evidence, piece["link"])
    known = _known_pace(row, _pace(totals["classes"][road_class], network_pace, CLASS_PRIOR_S), link_s)
    freshness = _decay(row, leg.time)
    clip = _LONE_CLIP
    if leg.pace > _HELD_UP * known:
        clip = _QUEUE_CLIP if _is_queue(row, leg.vehicle, leg.time) else clip
        _note_held(row, leg.vehicle, leg.time)
    elif leg.pace < _FREELY * known and row["held"] != leg.vehicle and leg.time >= row["held_at"]:
        row["held_at"] = row["queue_at"] = 0

    share = _admit(row, leg.vehicle, piece["share"])
    seconds = share * link_s
    lasting_s = seconds / (1 + row["recent"][MAPPED] / link_s / _ALIKE_PASSES)
    typical = min(max(leg.pace, known / _TYPICAL_CLIP), known * _TYPICAL_CLIP)
    latest = min(max(leg.pace, known * departure / _LONE_CLIP), known * departure * clip)
    _add(row["typical"][PERIOD[leg.hour]], typical, lasting_s)
    _add(row["latest"], latest, seconds * freshness**3)
    _add(row["recent"], leg.broad_pace, seconds * freshness)
    _add(totals["hours"][road_class, leg.hour], leg.broad_pace, lasting_s)
    _add(totals["classes"][road_class], leg.broad_pace, lasting_s)
    _add(totals["network"], leg.broad_pace, lasting_s)
    _add(totals["recent"], leg.broad_pace, lasting_s)
    totals["seconds"] += seconds
    return known * departure * link_s * piece["share"], share / piece["share"]


@helper
def _learn_leg(
    finder: PathFinder,
    evidence: Evidence,
    link_class: Ints,
    trail: Records,
    count: int,
    when: tuple[int, int],
) -> None:
    time, hour = when
    totals = evidence.totals[0]
    mapped_s = turns_s = 0.0
    for piece in finder.pieces[:count]:
        if link_class[piece["link"]] == FERRY:
            return
        mapped_s += piece["share"] * finder.roads.link_duration[piece["link"]] / 1000
        turns_s += piece["turn_ms"] / 1000
    taken_s = (time - trail["time"]) / 1000
    if not 0 < _LEAST_PACE * mapped_s <= taken_s:
        return

    network_pace = _pace(totals["network"], 1.0, NETWORK_PRIOR_S)
    recent_pace = _pace(totals["recent"], network_pace, CLASS_PRIOR_S)
    # Between sparse fixes a stop shows only as time that is unaccounted for.
    unseen_s = (time - trail["seen"]) / 1000 - _TYPICAL_CLIP * recent_pace * mapped_s - turns_s
    stood_s = (trail["seen"] - trail["time"]) / 1000
    if unseen_s > _RED_LIGHT_S:
        stood_s = unseen_s
    if _has_stopped(finder, evidence, trail, count, stood_s):
        if stood_s > _RED_LIGHT_S:
            _end_trip(totals, trail)
        else:
            trail["trip"][IN_STOPS if trail["trip"][FORETOLD] else AT_ENDS] += stood_s
        return

    if time > totals["time"]:
        _scale(totals["recent"], np.exp2((totals["time"] - time) / RECENT_HALF_LIFE_MS))
        totals["time"] = time
    driven_s = max(taken_s - turns_s, _LEAST_PACE * mapped_s)
    broad_s = _clip_for_network(trail, driven_s, recent_pace * mapped_s)
    leg = _Leg(time, hour, wide(trail["key"]) & 0xFFFFFFFF, driven_s / mapped_s, broad_s / mapped_s)
    paces = network_pace, recent_pace / network_pace
    for piece in finder.pieces[:count]:
        link = piece["link"]
        link_s = finder.roads.link_duration[link] / 1000
        if link_s * piece["share"] > 0:
            foretold_s, weight = _learn_piece(evidence, leg, piece, link_s, link_class[link], paces)
            foretold_s += piece["turn_ms"] / 1000
            trail["trip"][FORETOLD] += foretold_s
            trail["trip_weight"] += weight * foretold_s
    trail["trip"][DRIVING] += taken_s
    if trail["trip"][FORETOLD] >= _TRIP_S:
        _end_trip(totals, trail)


@inline
def _place(finder: PathFinder, fix: Records) -> Place:
    link = fix["link"]
    node = fix["node"]
    if link >= 0:
        if 0 < fix["along"] < 1:
            fraction = on_link(link, fix["along"])
            x, y = point_at(finder.shapes, link >> 1, fraction)
            return Place(-1, link >> 1, fraction, x, y)
        node = wide(finder.roads.link_tail[link ^ int(fix["along"])])
    return Place(node, -1, 0.0, finder.shapes.node_xy[node, 0], finder.shapes.node_xy[node, 1])


@kernel
def learn(
    finder: PathFinder, evidence: Evidence, link_class: Ints, trails: Records, fixes: Records, hours: Ints
) -> None:
    """Add matched fixes, in order. An hour below 0 marks one to leave out."""
    for index, fix in enumerate(fixes):
        trail = trails[fix["vehicle"]]
        time = fix["time"]
        if hours[index] < 0 or time < trail["time"] or time <= trail["seen"]:
            continue
        if max(fix["link"], fix["node"]) < 0 or fix["accuracy"] > _WORST_ACCURACY_M:
            continue
        end = _place(finder, fix)
        scale = metres_per_unit(end.y, finder.shapes.geographic)
        if metres_apart(scale, fix["x"], fix["y"], end.x, end.y) > _WORST_ACCURACY_M:
            continue
        if trail["seen"]:
            stood_s = (trail["seen"] - trail["time"]) / 1000
            if time - trail["seen"] > 1000 * _RED_LIGHT_S and 0 < stood_s <= _RED_LIGHT_S:
                trail["trip"][AT_ENDS] += stood_s  # it pulled up, and its tracker fell silent
                _end_trip(evidence.totals[0], trail)
            start = Place(trail["node"], trail["road"], trail["fraction"], trail["x"], trail["y"])
            if metres_apart(scale, start.x, start.y, end.x, end.y) < max(_LEAST_LEG_M, 4 * fix["accuracy"]):
                trail["seen"] = time
                continue
            is_gap = time - trail["seen"] > 1000 * _LONGEST_LEG_S
            count = 0 if is_gap else find_path(finder, start, end, scale)
            if count:
                _learn_leg(finder, evidence, link_class, trail, count, (time, hours[index]))
            elif time - trail["seen"] > 1000 * _RED_LIGHT_S:
                _end_trip(evidence.totals[0], trail)
            elif trail["misses"] < _MOST_MISSES:
                trail["misses"] += 1  # this fix may be on the wrong road, so the leg goes on
                continue
        trail["time"] = trail["seen"] = time
        trail["node"], trail["road"], trail["fraction"], trail["x"], trail["y"] = end
        trail["misses"] = 0
