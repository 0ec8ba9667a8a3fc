"""The groups whose members lend each other evidence: classes of road, areas, and times of the week."""

from datetime import datetime
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from streamroute.arrays import Ints
from streamroute.earth import in_space
from streamroute.index import Network
from streamroute.speeds.tables import HOURS_A_WEEK

# Each class has its keywords, and for roads with none of them, the least speed on the map in km/h.
_CLASSES = (
    (("motorway", "trunk"), 80),
    (("primary",), 60),
    (("secondary",), 45),
    (("tertiary",), 35),
    (("unclassified", "residential"), 20),
    (("living_street", "service", "track"), 0),
)
FERRY = len(_CLASSES)
"""A class that keeps the map's times."""
CLASSES = FERRY + 1

PERIODS = 4
_WORKDAY = [0] * 7 + [1] * 3 + [2] * 6 + [3] * 4 + [0] * 4
_DAY_OFF = [0] * 10 + [2] * 10 + [0] * 4
PERIOD = np.array(5 * _WORKDAY + 2 * _DAY_OFF, np.int32)
"""Of each hour of the week: quiet, morning peak, daytime or evening peak."""

_BLOCK_M = 400
_BLOCKS_ACROSS_A_DISTRICT = 5
_QUARTER_MS = 900_000


class Groups(NamedTuple):
    link_class: Ints
    link_block: Ints
    block_district: Ints


def group_links(network: Network) -> Groups:
    roads = network.roads
    space = in_space(network.shapes.node_xy, network.geographic)
    middles = (space[roads.link_tail[::2]] + space[roads.link_tail[1::2]]) / 2
    cubes = (middles // _BLOCK_M).astype(np.int64)
    first, road_block = _number(cubes)
    _, block_district = _number(cubes[first] // _BLOCKS_ACROSS_A_DISTRICT)
    return Groups(_classes(network), np.repeat(road_block.astype(np.int32), 2), block_district)


def _number(cubes: Ints) -> tuple[Ints, Ints]:
    """The first place of each distinct cube, and every cube's number."""
    _, first, number = np.unique(cubes @ (2**42, 2**21, 1), return_index=True, return_inverse=True)
    return first, number


def _classes(network: Network) -> Ints:
    def named(keywords: frozenset[str]) -> int:
        found = (index for index, (names, _) in enumerate(_CLASSES) if not keywords.isdisjoint(names))
        return FERRY if "ferry" in keywords else next(found, -1)

    roads = network.roads
    by_keyword = np.repeat(np.array([named(kind.keywords) for kind in network.kinds])[roads.kind], 2)
    kmh = 360.0 * np.repeat(roads.length, 2) / roads.link_duration.clip(1)
    by_speed = np.digitize(kmh, [least for _, least in _CLASSES])
    return np.where(by_keyword < 0, by_speed, by_keyword).astype(np.uint8)


def hours_of_week(times_ms: Ints, time_zone: str) -> Ints:
    """Every time zone's hours begin on a quarter of UTC's."""
    quarters = times_ms // _QUARTER_MS
    if len(quarters) and quarters.min() == quarters.max():
        return np.full(len(quarters), _hour_of(int(quarters[0]), time_zone))
    distinct, index = np.unique(quarters, return_inverse=True)
    return np.array([_hour_of(quarter, time_zone) for quarter in distinct.tolist()], np.int64)[index]


@lru_cache(4 * HOURS_A_WEEK)
def _hour_of(quarter: int, time_zone: str) -> int:
    local = datetime.fromtimestamp(quarter * _QUARTER_MS / 1000, ZoneInfo(time_zone))
    return 24 * local.weekday() + local.hour
