"""When one moving point first comes within a road distance of another, solved in continuous time.

While both stay on their roads, each way between them (out of one end, into one end, or straight
along a shared road) has a length that is linear in time, so each gives its first moment exactly.
"""

import numpy as np

from streamroute.arrays import Floats, Records
from streamroute.fleet.distances import DistanceOracle, turn_in, vertex_distance, way_in, way_out, ways_in
from streamroute.kernel import helper, inline, kernel
from streamroute.network import UNREACHABLE, on_link

_ROUNDING = 1e-6
_Line = tuple[float, float]
"""A quantity at the start and at the end of an interval."""


@inline
def _not_positive(line: _Line) -> tuple[float, float]:
    """The shares of the interval between which a line is at most 0; empty as (inf, -inf)."""
    first, last = line[0] <= _ROUNDING, line[1] <= _ROUNDING
    if first == last:
        return (0.0, 1.0) if first else (np.inf, -np.inf)
    crossing = min(1.0, max(0.0, line[0] / (line[0] - line[1])))
    return (0.0, crossing) if first else (crossing, 1.0)


@inline
def _fractions(piece: Records, times: _Line) -> _Line:
    if piece["ends"] <= piece["begins"]:
        return piece["fraction"], piece["last_fraction"]
    pace = (piece["last_fraction"] - piece["fraction"]) / (piece["ends"] - piece["begins"])
    first, last = times[0] - piece["begins"], times[1] - piece["begins"]
    return piece["fraction"] + pace * first, piece["fraction"] + pace * last


@inline
def _cost_to(oracle: DistanceOracle, link: int, fractions: _Line) -> _Line:
    """From the start of a link. A node, whose link is negative, has no length."""
    weight = oracle.link_weight[link] if link >= 0 else 0
    return weight * on_link(link, fractions[0]), weight * on_link(link, fractions[1])


@helper
def _first_within(
    oracle: DistanceOracle, source: Records, target: Records, times: _Line, reach: _Line
) -> float:
    """The first time at which the way from one piece to the other is within reach, or infinity."""
    share = np.inf
    at_source = _fractions(source, times)
    at_target = _fractions(target, times)
    first, end = ways_in(oracle.copies, target)
    for direction in range(2):
        vertex = way_out(oracle.copies, source, direction)
        link = 2 * source["road"] + direction
        if vertex < 0:
            continue
        behind = _cost_to(oracle, link, at_source)
        weight = oracle.link_weight[link] if link >= 0 else 0
        for index in range(first, end):
            middle = vertex_distance(oracle, vertex, way_in(oracle, target, index)[0])
            if middle < UNREACHABLE:
                is_back = target["road"] >= 0 and index >= oracle.copies.first_arc[2 * target["road"] + 1]
                middle += turn_in(oracle, target, index)
                last = _cost_to(oracle, 2 * target["road"] + is_back, at_target)
                excess = (
                    weight - behind[0] + middle + last[0] - reach[0],
                    weight - behind[1] + middle + last[1] - reach[1],
                )
                share = min(share, _not_positive(excess)[0])
        if link >= 0 and source["road"] == target["road"]:
            ahead = _cost_to(oracle, link, at_target)
            near = _not_positive((ahead[0] - behind[0] - reach[0], ahead[1] - behind[1] - reach[1]))
            in_front = _not_positive((behind[0] - ahead[0], behind[1] - ahead[1]))
            if max(near[0], in_front[0]) <= min(near[1], in_front[1]) + 1e-12:
                share = min(share, max(near[0], in_front[0]))
    return times[0] + share * (times[1] - times[0]) if share <= 1 else np.inf


@kernel
def first_meetings(
    oracle: DistanceOracle, own: Records, others: Records, reach: float, pace: float, times: Floats
) -> None:
    """For each of the other pieces, when the way from `own` is first within `reach + pace * time`.

    With a pace of 0 the way back counts too.
    """
    for index, other in enumerate(others):
        times[index] = np.inf
        for piece in own:
            both = max(piece["begins"], other["begins"]), min(piece["ends"], other["ends"])
            if both[0] <= min(both[1], times[index]):
                allowed = reach + pace * both[0], reach + pace * both[1]
                for back in range(1 if pace else 2):
                    source, target = (other, piece) if back else (piece, other)
                    times[index] = min(times[index], _first_within(oracle, source, target, both, allowed))
