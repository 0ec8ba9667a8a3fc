"""What the tags of a way or a node mean: who may pass, in which direction, and how fast."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from streamroute.network.access import KEYWORD_OF_ACCESS, RoadKind, Rules
from streamroute.network.importers.keywords import KeywordRule
from streamroute.network.importers.osm_anchors import is_anchor_node, is_anchor_way
from streamroute.network.importers.osm_rules import (
    ACCESS_VALUES,
    DIRECTIONS,
    MODES,
    RuleReader,
    Tags,
    is_for_lorries,
    size_limit,
)
from streamroute.network.importers.osm_values import duration_s
from streamroute.network.importers.speeds import Speeds, is_narrow, speed_kmh
from streamroute.network.rules import Access, Clause, judge
from streamroute.network.vehicles import VEHICLE_TYPES, Vehicle

SIGNAL_DELAY_S = 2
HEIGHT_RESTRICTOR_M = 2.0

WAY_KEY_STARTS = (
    *MODES,
    *("N2", "N3", "n2", "n3"),
    *"""access amenity area bicycle bridge duration ferry flood_prone foot ford hazmat highway ice_road
    impassable junction max mountain_pass oneway opening_hours route seasonal service smoothness surface
    toll tracktype tunnel width winter_road""".split(),  # noqa: SIM905
)
"""`way_profile` looks at no key that starts otherwise."""

_CAR_MODES = MODES[2:]
_PROBES = (*(entry.vehicle for entry in VEHICLE_TYPES.values()), Vehicle(weight_t=3.6), Vehicle("van"))
"""A link that none of these can ever take is closed."""
_UNPAVED = frozenset(
    """compacted fine_gravel unpaved gravel pebblestone shells salt dirt earth ground grass grass_paver clay
    laterite sand rock rocky snow ice woodchips mud""".split()  # noqa: SIM905
)
_OPEN_BARRIERS = {
    *("gate", "lift_gate", "swing_gate", "sliding_gate", "bump_gate", "entrance", "sally_port", "arch"),
    *("toll_booth", "border_control", "checkpoint", "cattle_grid", "height_restrictor", "kerb", "no"),
}
# On a node with one of these, access tags are about that crossing or place, not about the road.
_OWN_ACCESS_KEYS = {
    *("highway", "railway", "crossing", "public_transport", "amenity", "shop", "tourism", "leisure"),
    *("emergency", "historic", "man_made", "natural"),
}
_SEASONAL_KEYS = ("seasonal", "winter_road", "ice_road")
_KEYWORD_OF_KEY = {
    **{key: key for key in ("tunnel", "bridge", "ford", "mountain_pass", "flood_prone")},
    **dict.fromkeys(_SEASONAL_KEYS, "seasonal"),
}
_CLASS_OF_HIGHWAY = {"road": "unclassified", "pedestrian": "living_street"}
_SEASON = re.compile(r"\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|winter|summer|snow)\b", re.I)


class WayProfile(NamedTuple):
    speed_kmh: tuple[tuple[float, ...], ...]
    """For each type of vehicle, forwards and backwards; 0 where that direction is closed to all."""
    crossing_s: float
    """A ferry's time for the whole way, or NaN."""
    kind: RoadKind
    is_road: bool
    is_anchor: bool
    """See `osm_anchors`."""
    notes: frozenset[str]


class NodeProfile(NamedTuple):
    blocks: bool
    """Whether no vehicle can ever pass."""
    has_signal: bool
    keywords: frozenset[str]
    """For the roads that touch it."""
    rules: Rules
    """For that spot alone."""
    is_anchor: bool
    notes: frozenset[str]


def way_profile(
    tags: Tags, keyword_rules: Sequence[KeywordRule], speeds: Speeds, *, is_osm: bool
) -> WayProfile | None:
    """None for a way that is not for motor vehicles at all."""
    highway = tags.get("highway", "")
    is_street = highway in speeds["car"]["highway"]
    is_ferry = tags.get("route") in ("ferry", "shuttle_train") and (not is_street or highway == "pedestrian")
    if not (is_ferry or is_street) or _is_impassable(tags):
        return None
    reader = RuleReader(tags)
    needs_leave = _needs_leave(tags, is_ferry)
    both_ways: Rules = () if is_ferry else reader.width()
    if not is_ferry and "amenity" not in tags:  # a market's hours are not those of its street
        both_ways += reader.opening_hours()
    for key in _SEASONAL_KEYS:
        if tags.get(key, "no") != "no":
            both_ways += reader.doubt(key)
    rules = [
        reader.one_way(direction)
        + reader.access(
            direction, needs_leave=needs_leave, for_walkers=highway == "pedestrian" and not is_ferry
        )
        + reader.limits(direction)
        + both_ways
        for direction in DIRECTIONS
    ]
    is_open = [_is_passable(one_way) for one_way in rules]
    keywords = _way_keywords(tags) | {rule.keyword for rule in keyword_rules if rule.matches(tags)}
    keywords |= {"ferry"} if is_ferry else _class_keywords(highway)
    kind = _kind(frozenset(keywords), (rules[0] * is_open[0], rules[1] * is_open[1]), reader.tolls())

    def speed(direction: str, vehicle_type: str) -> float:
        profile = speeds[vehicle_type]
        if is_ferry:
            return profile["ferry"]
        kmh = speed_kmh(reader, direction, vehicle_type, profile)
        if all(is_open) and is_narrow(tags):
            kmh = min(kmh, profile["narrow"])
        return (
            kmh * profile["share_if_alternating"] if is_osm and tags.get("oneway") == "alternating" else kmh
        )

    return WayProfile(
        tuple(
            tuple(speed(side, name) if flows else 0 for side, flows in zip(DIRECTIONS, is_open, strict=True))
            for name in VEHICLE_TYPES
        ),
        (duration_s(tags.get("duration", "")) if is_ferry else None) or math.nan,
        kind,
        any(is_open),
        (is_ferry or highway != "pedestrian") and is_anchor_way(tags, needs_leave),
        frozenset(reader.notes),
    )


def node_profile(tags: Tags) -> NodeProfile:
    keywords = {key for key in ("ford", "mountain_pass") if tags.get(key, "no") != "no"}
    if tags.get("highway") == "ford":
        keywords.add("ford")
    if tags.get("barrier") == "toll_booth" or tags.get("highway") == "toll_gantry":
        keywords.add("toll")
    reader = RuleReader(tags)
    is_barrier = "barrier" in tags
    is_shut = is_barrier and (
        tags["barrier"] not in _OPEN_BARRIERS
        or (tags.get("locked") == "yes" and "locked:conditional" not in tags)
    )
    governs_road = (
        is_barrier or tags.get("amenity") == "parking_entrance" or _OWN_ACCESS_KEYS.isdisjoint(tags)
    )
    rules: Rules = ()
    # A node has no direction of its own, so what it says of either holds for both.
    for direction in DIRECTIONS:
        rules += reader.limits(direction)
        if governs_road:
            rules += reader.access(direction, needs_leave=is_shut)
        else:
            lorry_tags = {key: value for key, value in tags.items() if is_for_lorries(key)}
            rules += RuleReader(lorry_tags).access(direction)
    if is_barrier:
        rules += reader.width() + reader.lock() + reader.opening_hours()
    if tags.get("barrier") == "height_restrictor" and not reader.topics("maxheight"):
        rules += size_limit("height_m", HEIGHT_RESTRICTOR_M)
    return NodeProfile(
        not _is_passable(rules),
        tags.get("highway") == "traffic_signals",
        frozenset(keywords),
        tuple(dict.fromkeys(rules)),
        governs_road and is_anchor_node(tags, is_shut),
        frozenset(reader.notes),
    )


def with_node(kind: RoadKind, keywords: frozenset[str], rules: Rules) -> RoadKind:
    """The kind of a road that also has a node's keywords and rules."""
    both = (kind.rules[0] + rules, kind.rules[1] + rules)
    return _kind(kind.keywords - kind.varying | keywords, both, kind.tolls)


def _kind(keywords: frozenset[str], rules: tuple[Rules, Rules], tolls: Rules) -> RoadKind:
    if any(rule.clauses == (Clause(Access.CLOSED),) for rule in tolls):
        keywords |= {"toll"}
    if "toll" in keywords:
        tolls = ()
    clauses = [clause for rule in rules[0] + rules[1] for clause in rule.clauses]
    levels = {level for clause in clauses for level in (clause.access, clause.purpose)}
    varying = {keyword for level, keyword in KEYWORD_OF_ACCESS.items() if level in levels}
    if tolls:
        varying.add("toll")
    return RoadKind(keywords | varying, rules, tolls, frozenset(varying - keywords))


@lru_cache(4096)
def _is_passable(rules: Rules) -> bool:
    return any(all(judge(rule, probe).access is not Access.CLOSED for rule in rules) for probe in _PROBES)


def _is_impassable(tags: Tags) -> bool:
    return "yes" in (tags.get("area"), tags.get("impassable")) or tags.get("smoothness") == "impassable"


def _needs_leave(tags: Tags, is_ferry: bool) -> bool:
    """Whether it is closed unless a tag opens it."""
    if is_ferry:
        # A ferry that names its passengers and leaves out cars takes none.
        passengers = (ACCESS_VALUES.get(tags.get(key, ""), Access.CLOSED) for key in ("foot", "bicycle"))
        for_walkers = tags.get("ferry") in ("footway", "path", "cycleway", "pedestrian")
        return for_walkers or min(passengers) < Access.PRIVATE
    return tags["highway"] == "track" or tags.get("service") == "emergency_access"


def _class_keywords(highway: str) -> set[str]:
    if highway.endswith("_link"):
        return {highway.removesuffix("_link"), "link"}
    return {_CLASS_OF_HIGHWAY.get(highway, highway)}


def _way_keywords(tags: Tags) -> set[str]:
    keywords = {keyword for key, keyword in _KEYWORD_OF_KEY.items() if tags.get(key, "no") != "no"}
    conditions = " ".join(tags.get(f"{mode}:conditional", "") for mode in (*_CAR_MODES, "access"))
    applies = {
        "roundabout": tags.get("junction") in ("roundabout", "circular"),
        "unpaved": _is_unpaved(tags),
        "seasonal": _SEASON.search(conditions),
    }
    return keywords | {keyword for keyword, holds in applies.items() if holds}


def _is_unpaved(tags: Tags) -> bool:
    if "surface" in tags:
        return any(surface.strip() in _UNPAVED for surface in re.split("[;/]", tags["surface"]))
    if "tracktype" in tags:
        return tags["tracktype"] != "grade1"
    return tags.get("highway") == "track"
