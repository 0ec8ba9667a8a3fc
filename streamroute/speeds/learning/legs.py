"""Turns each vehicle's fixes into evidence. A *leg* runs from one fix to the next that is clearly elsewhere.

Three rules keep the evidence clean:

- A vehicle that stood for long has made a stop, and that leg is left out, unless it waited just before a
  junction for no longer than a red light, or another vehicle was held up there and none has passed since.
- No vehicle's passes of a link count for much more than the next vehicle's.
- What one vehicle says is clipped to a multiple of what the others have shown, on each link and over its
  last half hour, unless another vehicle bears out a queue.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.kernel import helper, inline, kernel, wide
from streamroute.network import metres_per_unit, on_link, point_at
from streamroute.speeds.learning.evidence import (
    AT_ENDS,
    BINS_PER_LOG,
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
        ("learned", "i8"),  # the end of its last leg that counted, to which the next three are decayed
        ("own", "f8", SUMS),  # its believed time, and the time that was expected of it
        ("denied", "f8"),  # the time that was not believed
        ("given", "f8", SUMS),  # its part of the fleet's recent sums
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
_FLEET_CLIP = 2.0
_DOUBTED_CLIP = 1.1
_DENIED_S = 300.0  # a vehicle counts half once this much of its time has not been believed
_KNOWN_PRIOR_S = 100.0
_LONE_S = 30.0
_COMPANY_S = 300.0
_HISTORY_S = 1000.0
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
    believed_pace: float
    weight: float
    """For the wider network."""
    departure: float
    freshness: float
    """Below 1 if it is older than the fleet's newest."""


@inline
def _witness(trail: Records) -> int:
    return wide(trail["key"]) & 0xFFFFFFFF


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
    vehicle = _witness(trail)
    is_queue = _is_queue(row, vehicle, trail["seen"])
    if stood_s > _RED_LIGHT_S:
        is_jam = row["latest"][TAKEN] > _HELD_UP * piece["pace"] * row["latest"][MAPPED] + _HALT_S
        return not (is_queue and is_jam) or stood_s > _LONGEST_WAIT_S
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
def _foretell(finder: PathFinder, evidence: Evidence, link_class: Ints, count: int) -> float:
    """Give each piece its link's typical pace, and return the leg's typical seconds."""
    totals = evidence.totals[0]
    network_pace = _pace(totals["network"], 1.0, NETWORK_PRIOR_S)
    seconds = 0.0
    for piece in finder.pieces[:count]:
        link = piece["link"]
        link_s = max(finder.roads.link_duration[link], 1) / 1000
        class_pace = _pace(totals["classes"][link_class[link]], network_pace, _KNOWN_PRIOR_S)
        piece["pace"] = _known_pace(_row(evidence, link), class_pace, link_s)
        seconds += piece["pace"] * piece["share"] * link_s
    return seconds


@inline
def _weigh_vehicle(
    totals: Records, trail: Records, time: int, taken_s: float, typical_s: float
) -> tuple[float, float, float]:
    """The others' departure from the typical, the time of this leg that is believed, and its weight.

    A vehicle is doubted most when it alone contradicts a long history.
    """
    if time > totals["time"]:
        kept = np.exp2((totals["time"] - time) / RECENT_HALF_LIFE_MS)
        _scale(totals["recent"], kept)
        totals["recent_seconds"] *= kept
        totals["time"] = time
    kept = np.exp2(min(trail["learned"] - time, 0) / RECENT_HALF_LIFE_MS)
    trail["learned"] = time
    own = trail["own"]
    given = trail["given"]
    _scale(own, kept)
    _scale(given, kept)
    others_s = max(0.0, totals["recent"][MAPPED] - given[MAPPED])
    others_taken_s = max(0.0, totals["recent"][TAKEN] - given[TAKEN]) if others_s else 0.0
    departure = (others_taken_s + _COMPANY_S) / (others_s + _COMPANY_S)
    history_s = totals["network"][MAPPED]
    doubt = history_s / (history_s + _HISTORY_S) * _COMPANY_S / (others_s + _COMPANY_S)

    expected_s = departure * typical_s
    own[MAPPED] += expected_s
    clip = doubt * _DOUBTED_CLIP + (1 - doubt) * _FLEET_CLIP
    slack_s = _RED_LIGHT_S * (1 - doubt)
    least = own[MAPPED] / clip - slack_s - own[TAKEN]
    most = own[MAPPED] * clip + slack_s - own[TAKEN]
    believed_s = min(max(taken_s, min(least, expected_s)), max(most, expected_s))
    own[TAKEN] += believed_s
    trail["denied"] = kept * trail["denied"] + abs(taken_s - believed_s)
    allowed_s = _LONE_S + others_s / 2 + _HISTORY_S * (1 - doubt)
    return departure, believed_s, min(1.0, allowed_s / own[MAPPED])


@inline
def _learn_piece(
    evidence: Evidence, trail: Records, leg: _Leg, piece: Records, link_s: float, road_class: int
) -> float:
    """Return the share of it that counted."""
    totals = evidence.totals[0]
    row = _row(evidence, piece["link"])
    known = piece["pace"]
    expected = known * leg.departure
    freshness = _decay(row, leg.time)
    pace = leg.believed_pace
    clip = _LONE_CLIP
    trust = 1 / (1 + (trail["denied"] / _DENIED_S) ** 2)
    if leg.pace > _HELD_UP * known:
        if _is_queue(row, leg.vehicle, leg.time):
            pace = leg.pace
            clip = _QUEUE_CLIP
            trust = 1.0
        _note_held(row, leg.vehicle, leg.time)
    elif leg.pace < _FREELY * known and row["held"] != leg.vehicle and leg.time >= row["held_at"]:
        row["held_at"] = row["queue_at"] = 0

    share = _admit(row, leg.vehicle, trust * piece["share"])
    seconds = share * link_s
    lasting_s = seconds / (1 + row["recent"][MAPPED] / link_s / _ALIKE_PASSES)
    typical = min(max(pace, known / _TYPICAL_CLIP), known * _TYPICAL_CLIP)
    _add(row["typical"][PERIOD[leg.hour]], typical, lasting_s)
    _add(row["latest"], min(max(pace, expected / _LONE_CLIP), expected * clip), seconds * freshness**3)
    totals["seconds"] += seconds
    totals["recent_seconds"] += seconds

    # A jam on one link says nothing of the roads around it.
    is_jam = row["latest"][MAPPED] > link_s and _pace(row["latest"], 0.0, 0.0) > _HELD_UP * expected
    pace = min(leg.believed_pace, expected) if is_jam else leg.believed_pace
    _add(row["recent"], pace, leg.weight * seconds * freshness)
    lasting_s *= leg.weight
    _add(totals["hours"][road_class, leg.hour], pace, lasting_s)
    _add(totals["classes"][road_class], pace, lasting_s)
    _add(totals["network"], pace, lasting_s)
    lasting_s *= known * leg.freshness
    _add(totals["recent"], pace / known, lasting_s)
    _add(trail["given"], pace / known, lasting_s)
    return share / piece["share"]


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
    trip = trail["trip"]
    mapped_s = turns_s = 0.0
    for piece in finder.pieces[:count]:
        if link_class[piece["link"]] == FERRY:
            return
        mapped_s += piece["share"] * finder.roads.link_duration[piece["link"]] / 1000
        turns_s += piece["turn_ms"] / 1000
    taken_s = (time - trail["time"]) / 1000
    if not 0 < _LEAST_PACE * mapped_s <= taken_s:
        return

    typical_s = _foretell(finder, evidence, link_class, count)
    # Between sparse fixes a stop shows only as time that is unaccounted for.
    unseen_s = (time - trail["seen"]) / 1000 - _TYPICAL_CLIP * typical_s - turns_s
    stood_s = unseen_s if unseen_s > _RED_LIGHT_S else (trail["seen"] - trail["time"]) / 1000
    if _has_stopped(finder, evidence, trail, count, stood_s):
        if stood_s > _RED_LIGHT_S:
            _end_trip(totals, trail)
        else:
            trip[IN_STOPS if trip[FORETOLD] else AT_ENDS] += stood_s
        return

    driven_s = max(taken_s - turns_s, _LEAST_PACE * mapped_s)
    departure, believed_s, weight = _weigh_vehicle(totals, trail, time, driven_s, typical_s)
    freshness = np.exp2((time - totals["time"]) / RECENT_HALF_LIFE_MS)
    leg = _Leg(
        time, hour, _witness(trail), driven_s / mapped_s, believed_s / mapped_s, weight, departure, freshness
    )
    for piece in finder.pieces[:count]:
        link = piece["link"]
        link_s = finder.roads.link_duration[link] / 1000
        if link_s * piece["share"] > 0:
            counted = _learn_piece(evidence, trail, leg, piece, link_s, link_class[link])
            foretold_s = departure * piece["pace"] * piece["share"] * link_s + piece["turn_ms"] / 1000
            trip[FORETOLD] += foretold_s
            trail["trip_weight"] += weight * counted * foretold_s
    trip[DRIVING] += taken_s
    if trip[FORETOLD] >= _TRIP_S:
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
            # Once it stands, the noise of its fixes must not pass for creeping on.
            least_m = max(_LEAST_LEG_M, 4 * fix["accuracy"]) * (1.5 if stood_s >= _HALT_S / 3 else 1.0)
            if metres_apart(scale, start.x, start.y, end.x, end.y) < least_m:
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
