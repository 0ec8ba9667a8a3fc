"""What a stretch of road costs, and the hierarchy customised with those costs.

A *weight* is the cost in decimetres plus one `TICK` for each decimetre of length, which breaks ties.
That needs more than 32 bits, so weights are floats. Each is a whole number of ticks, so every sum
below `UNREACHABLE` is exact, and the hierarchy's kernels can compare them as they do integers.
"""

from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records
from streamroute.cch import Metric, customise
from streamroute.index import Network
from streamroute.kernel import helper, inline, kernel
from streamroute.network import UNREACHABLE
from streamroute.routing.trip import STEP, Trip
from streamroute.zones import Cover

TICK = 2.0**-23
WEIGHED_STEP = np.dtype([(name, "f8" if name == "duration" else STEP[name]) for name in STEP.names or ()])
"""A step with its weight in place of its duration."""


class ZoneWeights(NamedTuple):
    length: Ints
    first_safe: Ints
    """Each road's safe stretches, which run from the fraction `start` to `end`."""
    start: Floats
    end: Floats
    inside_cost: float


class Costs(NamedTuple):
    zone_weights: ZoneWeights
    road_weight: Floats
    metric: Metric

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.zone_weights[1:4], self.road_weight, *self.metric[1:]))


def new_zone_weights(network: Network, safe: Cover, inside_cost: float) -> ZoneWeights:
    first_safe = np.zeros(network.road_count + 1, np.int32)
    np.cumsum(np.bincount(safe.road, minlength=network.road_count), out=first_safe[1:])
    return ZoneWeights(network.roads.length, first_safe, safe.start, safe.end, float(inside_cost))


@helper
def _measure(zone_weights: ZoneWeights, link: int, start: float, end: float) -> tuple[float, float]:
    """The unsafe length and the whole length of part of a link."""
    if link < 0:
        return 0.0, 0.0
    road = link >> 1
    safe = 0.0
    low, high = (1 - end, 1 - start) if link & 1 else (start, end)
    for stretch in range(zone_weights.first_safe[road], zone_weights.first_safe[road + 1]):
        safe += max(0.0, min(high, zone_weights.end[stretch]) - max(low, zone_weights.start[stretch]))
    return zone_weights.length[road] * max(0.0, high - low - safe), zone_weights.length[road] * (high - low)


@inline
def _weight(zone_weights: ZoneWeights, link: int, start: float, end: float) -> float:
    """No road weighs nothing, so no cheapest route has a loop."""
    unsafe, length = _measure(zone_weights, link, start, end)
    cost = unsafe + zone_weights.inside_cost * (length - unsafe)
    return (np.rint(cost / TICK) + max(np.rint(length), 1.0)) * TICK if link >= 0 else 0.0


@kernel
def _weigh_roads(zone_weights: ZoneWeights, weights: Floats) -> None:
    for road in range(len(weights)):
        weights[road] = _weight(zone_weights, 2 * road, 0.0, 1.0)


@kernel
def _weigh_hops(zone_weights: ZoneWeights, hops: Records) -> None:
    for hop in hops:
        hop["duration"] = _weight(zone_weights, hop["link"], hop["start"], hop["end"])


@kernel
def measure(zone_weights: ZoneWeights, steps: Records) -> tuple[float, float, float]:
    """A route's weight, and its unsafe and its safe metres."""
    weight = 0.0
    unsafe = 0.0
    length = 0.0
    for step in steps:
        outside, whole = _measure(zone_weights, step["link"], step["start"], step["end"])
        weight += _weight(zone_weights, step["link"], step["start"], step["end"])
        unsafe = unsafe + outside
        length = length + whole
    return weight, unsafe / 10, (length - unsafe) / 10


def weighed(zone_weights: ZoneWeights, trip: Trip) -> Trip:
    hops = trip.hops[: trip.first_hop[-1]].view(np.uint8).copy().view(WEIGHED_STEP)
    _weigh_hops(zone_weights, hops)
    return trip._replace(hops=hops)


def customised(network: Network, zone_weights: ZoneWeights, banned: Flags) -> Costs:
    road_weight = np.empty(network.road_count)
    _weigh_roads(zone_weights, road_weight)
    link = network.forward.link
    arc_weight: Any = np.where(
        banned[network.roads.kind[link >> 1], link & 1], UNREACHABLE, road_weight[link >> 1]
    )
    return Costs(zone_weights, road_weight, customise(network.hierarchy, arc_weight))
