"""The height, weight and cargo limits in the tags of a way or a node. A doubtful tag counts as a limit."""

import math
import re
from collections.abc import Mapping

from streamroute.network.access import RoadKind
from streamroute.network.importers.osm_values import size_limit_m, weight_limit_t

UNREADABLE_HEIGHT_M = 3.0
HEIGHT_RESTRICTOR_M = 2.0
LIGHT_VEHICLE_T = 3.5
CAR_SIZE_M = 1.8

_VARIANTS = r"(?::(?:physical|legal|hgv|goods|forward|backward|lanes|conditional))*"
_HEIGHT_KEY = re.compile(rf"maxheight{_VARIANTS}")
_WEIGHT_KEY = re.compile(rf"max(?:gc)?weight(?:rating)?{_VARIANTS}")
_LORRY_KEY = re.compile(r"(?:hgv|goods)(?::(?:forward|backward|conditional))*")
_HAZMAT_KEY = re.compile(r"hazmat(?::(?:[A-E]|water|explosive|forward|backward|conditional))*")
_NO_THROUGH_TRAFFIC = re.compile(r"(?:^|;)\s*(?:no|private|destination|delivery|agricultural|forestry)\b")


def road_kind(tags: Mapping[str, str], keywords: set[str]) -> RoadKind:
    heights = []
    weights = []
    allows_hazmat = True
    for key, value in tags.items():
        if _HEIGHT_KEY.fullmatch(key):
            heights.append(size_limit_m(value, unreadable=UNREADABLE_HEIGHT_M))
        elif _WEIGHT_KEY.fullmatch(key):
            weights.append(weight_limit_t(value, unreadable=LIGHT_VEHICLE_T))
        elif _LORRY_KEY.fullmatch(key) and _NO_THROUGH_TRAFFIC.search(value):
            weights.append(LIGHT_VEHICLE_T)
        elif _HAZMAT_KEY.fullmatch(key) and _NO_THROUGH_TRAFFIC.search(value):
            allows_hazmat = False
    unsigned_height_m = HEIGHT_RESTRICTOR_M if tags.get("barrier") == "height_restrictor" else math.inf
    return RoadKind(
        frozenset(keywords),
        min(heights, default=unsigned_height_m),
        min(weights, default=math.inf),
        allows_hazmat,
    )


def fits_a_car(tags: Mapping[str, str]) -> bool:
    keys = ("maxheight", "maxheight:physical", "maxwidth", "maxwidth:physical")
    return all(size_limit_m(tags[key], unreadable=math.inf) >= CAR_SIZE_M for key in keys if key in tags)


def strictest(first: RoadKind, second: RoadKind) -> RoadKind:
    return RoadKind(
        first.keywords | second.keywords,
        min(first.max_height_m, second.max_height_m),
        min(first.max_weight_t, second.max_weight_t),
        first.allows_hazmat and second.allows_hazmat,
    )
