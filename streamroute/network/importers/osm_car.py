"""The car profile: which OSM ways and nodes a car may pass, in which direction, and how fast."""

import math
import re
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from streamroute.network.access import RoadKind
from streamroute.network.importers.keywords import KeywordRule
from streamroute.network.importers.osm_limits import fits_a_car, road_kind
from streamroute.network.importers.osm_values import duration_s, speed_limit_kmh

Tags = Mapping[str, str]

VEHICLE_CLASSES = ("motorcar", "motor_vehicle", "vehicle")
"""Those that include a car, the most specific first."""

SPEED_KMH = {
    "motorway": 90,
    "motorway_link": 45,
    "trunk": 85,
    "trunk_link": 40,
    "primary": 65,
    "primary_link": 30,
    "secondary": 55,
    "secondary_link": 25,
    "tertiary": 40,
    "tertiary_link": 20,
    "unclassified": 25,
    "road": 25,
    "residential": 25,
    "service": 15,
    "track": 15,
    "living_street": 10,
}
FERRY_SPEED_KMH = 10
SHARE_OF_SPEED_LIMIT = 0.8
MAX_SPEED_LIMIT_KMH = 140
SIGNAL_DELAY_S = 2

WAY_KEY_STARTS = (
    *VEHICLE_CLASSES,
    *"""access area bicycle bridge duration ferry flood_prone foot ford goods hazmat hgv highway ice_road
    impassable junction max mountain_pass oneway route seasonal service smoothness surface toll tracktype
    tunnel winter_road""".split(),  # noqa: SIM905
)
"""`way_profile` looks at no key that starts otherwise."""


class _Access(IntEnum):
    NO = 0
    DESTINATION = 1
    YES = 2


_ACCESS = {
    **dict.fromkeys(["yes", "designated", "permissive", "official", "public", "discouraged"], _Access.YES),
    **dict.fromkeys(["destination", "customers", "delivery"], _Access.DESTINATION),
    **dict.fromkeys(["no", "private", "permit", "restricted", "residents", "employees"], _Access.NO),
    **dict.fromkeys(["agricultural", "forestry", "emergency", "military", "psv", "bus", "taxi"], _Access.NO),
}
_UNPAVED_KMH = {
    **dict.fromkeys(["compacted", "fine_gravel"], 60),
    **dict.fromkeys(["unpaved", "gravel", "pebblestone", "shells", "salt"], 40),
    **dict.fromkeys(["dirt", "earth", "ground", "grass", "grass_paver", "clay", "laterite"], 30),
    **dict.fromkeys(["sand", "rock", "rocky", "snow", "ice", "woodchips"], 20),
    "mud": 10,
}
_SPEED_CAPS_KMH: dict[str, Mapping[str, int]] = {
    "surface": {**_UNPAVED_KMH, "paving_stones": 60, "sett": 40, "cobblestone": 30, "unhewn_cobblestone": 20},
    "tracktype": {"grade1": 60, "grade2": 40, "grade3": 30, "grade4": 25, "grade5": 20},
    "smoothness": {"intermediate": 80, "bad": 40, "very_bad": 20, "horrible": 10, "very_horrible": 5},
    "service": dict.fromkeys(["alley", "driveway", "drive-through", "parking_aisle"], 8),
}
_OPEN_BARRIERS = {
    *("gate", "lift_gate", "swing_gate", "sliding_gate", "bump_gate", "entrance", "sally_port", "arch"),
    *("toll_booth", "border_control", "checkpoint", "cattle_grid", "height_restrictor", "kerb", "no"),
}
# On a node with one of these, access tags are about that crossing or place, not about the road.
_OWN_ACCESS_KEYS = {
    *("highway", "railway", "crossing", "public_transport", "amenity", "shop", "tourism", "leisure"),
    *("emergency", "historic", "man_made", "natural"),
}
_KEYWORD_OF_KEY = {
    "tunnel": "tunnel",
    "bridge": "bridge",
    "ford": "ford",
    "mountain_pass": "mountain_pass",
    "seasonal": "seasonal",
    "winter_road": "seasonal",
    "ice_road": "seasonal",
    "flood_prone": "flood_prone",
}
_SEASON = re.compile(r"\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|winter|summer|snow)\b", re.I)


class WayProfile(NamedTuple):
    speed_kmh: tuple[float, float]
    """Forwards and backwards; 0 where that direction is closed."""
    crossing_s: float
    """A ferry's time for the whole way, or NaN."""
    kind: RoadKind


class NodeProfile(NamedTuple):
    blocks: bool
    delay_s: float
    kind: RoadKind
    """What the node adds to the roads that touch it."""


def way_profile(tags: Tags, rules: Sequence[KeywordRule]) -> WayProfile | None:
    """None for a way that cars cannot use."""
    is_ferry = tags.get("route") in ("ferry", "shuttle_train") and tags.get("highway") not in SPEED_KMH
    if not (is_ferry or tags.get("highway") in SPEED_KMH) or _is_impassable(tags):
        return None
    access = [_way_access(tags, direction, is_ferry) for direction in ("forward", "backward")]
    forward, backward = (
        (FERRY_SPEED_KMH if is_ferry else _speed_kmh(tags, direction)) if allowed and flows else 0
        for direction, allowed, flows in zip(("forward", "backward"), access, _flow(tags), strict=True)
    )
    if not forward and not backward:
        return None
    keywords = _way_keywords(tags) | {rule.keyword for rule in rules if rule.matches(tags)}
    keywords |= {"ferry"} if is_ferry else _class_keywords(tags["highway"])
    if _Access.DESTINATION in access:
        keywords.add("destination")
    crossing_s = duration_s(tags.get("duration", "")) if is_ferry else None
    return WayProfile((forward, backward), crossing_s or math.nan, road_kind(tags, keywords))


def node_profile(tags: Tags) -> NodeProfile:
    keywords = {key for key in ("ford", "mountain_pass") if tags.get(key, "no") != "no"}
    if tags.get("highway") == "ford":
        keywords.add("ford")
    if tags.get("barrier") == "toll_booth" or tags.get("highway") == "toll_gantry":
        keywords.add("toll")
    delay_s = SIGNAL_DELAY_S if tags.get("highway") == "traffic_signals" else 0
    return NodeProfile(_node_blocks(tags), delay_s, road_kind(tags, keywords))


def _node_blocks(tags: Tags) -> bool:
    if "barrier" not in tags:
        is_about_the_road = tags.get("amenity") == "parking_entrance" or _OWN_ACCESS_KEYS.isdisjoint(tags)
        return is_about_the_road and _stated_access(tags) is _Access.NO
    if not fits_a_car(tags):
        return True
    access = _stated_access(tags)
    if access is not None:
        return access is _Access.NO
    return tags.get("locked") == "yes" or tags["barrier"] not in _OPEN_BARRIERS


def _is_impassable(tags: Tags) -> bool:
    return (
        "yes" in (tags.get("area"), tags.get("impassable"))
        or tags.get("smoothness") == "impassable"
        or not fits_a_car(tags)
    )


def _stated_access(tags: Tags, direction: str | None = None) -> _Access | None:
    """What the most specific access tag with a known value says. Of a list, the most open value counts."""
    for vehicle in (*VEHICLE_CLASSES, "access"):
        for key in (f"{vehicle}:{direction}", vehicle) if direction else (vehicle,):
            values = (value.strip() for value in tags.get(key, "").split(";"))
            if known := [_ACCESS[value] for value in values if value in _ACCESS]:
                return max(known)
    return None


def _way_access(tags: Tags, direction: str, is_ferry: bool) -> _Access:
    stated = _stated_access(tags, direction)
    if stated is not None:
        return stated
    if is_ferry:
        # A ferry that names its passengers and leaves out cars takes none.
        passengers = (_ACCESS.get(tags.get(key, "")) for key in ("foot", "bicycle"))
        closed = any(passengers) or tags.get("ferry") in ("footway", "path", "cycleway", "pedestrian")
    else:
        closed = tags["highway"] == "track" or tags.get("service") == "emergency_access"
    return _Access.NO if closed else _Access.YES


def _flow(tags: Tags) -> tuple[bool, bool]:
    """Whether traffic runs forwards, and backwards."""
    for key in (*(f"oneway:{vehicle}" for vehicle in VEHICLE_CLASSES), "oneway"):
        match tags.get(key):
            case "yes" | "true" | "1":
                return True, False
            case "-1" | "reverse":
                return False, True
            case "no" | "false" | "0" if key == "oneway" and tags.get("junction") == "roundabout":
                return True, False  # a slip of the mapper's: a ring with two-way traffic is `circular`
            case "no" | "false" | "0" | "alternating":
                return True, True
            case "reversible":  # by a timetable that we do not know
                return False, False
    return True, not (_is_roundabout(tags) or tags.get("highway") == "motorway")


def _is_roundabout(tags: Tags) -> bool:
    return tags.get("junction") in ("roundabout", "circular")


def _speed_kmh(tags: Tags, direction: str) -> float:
    keys = (f"maxspeed:{direction}", "maxspeed:motorcar", "maxspeed")
    limit = next(filter(None, (speed_limit_kmh(tags[key]) for key in keys if key in tags)), None)
    speed = min(limit, MAX_SPEED_LIMIT_KMH) * SHARE_OF_SPEED_LIMIT if limit else SPEED_KMH[tags["highway"]]
    return min(speed, *(caps.get(tags.get(key, ""), math.inf) for key, caps in _SPEED_CAPS_KMH.items()))


def _class_keywords(highway: str) -> set[str]:
    if highway.endswith("_link"):
        return {highway.removesuffix("_link"), "link"}
    return {"unclassified" if highway == "road" else highway}


def _way_keywords(tags: Tags) -> set[str]:
    keywords = {keyword for key, keyword in _KEYWORD_OF_KEY.items() if tags.get(key, "no") != "no"}
    toll_keys = (*(f"toll:{vehicle}" for vehicle in VEHICLE_CLASSES), "toll", "toll:forward", "toll:backward")
    tolls = [tags[key] != "no" for key in toll_keys if key in tags]
    conditions = " ".join(tags.get(f"{vehicle}:conditional", "") for vehicle in (*VEHICLE_CLASSES, "access"))
    applies = {
        "toll": any(tolls) and tags.get("toll:motorcar") != "no",
        "roundabout": _is_roundabout(tags),
        "unpaved": _is_unpaved(tags),
        "seasonal": _SEASON.search(conditions),
    }
    return keywords | {keyword for keyword, holds in applies.items() if holds}


def _is_unpaved(tags: Tags) -> bool:
    if "surface" in tags:
        return any(surface.strip() in _UNPAVED_KMH for surface in re.split("[;/]", tags["surface"]))
    if "tracktype" in tags:
        return tags["tracktype"] != "grade1"
    return tags.get("highway") == "track"
