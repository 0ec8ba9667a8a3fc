"""The ways and nodes that decide where long roads are divided, and so which ids the nodes have.

Stored closures and forecasts name nodes, and must find them again in a map that is built anew. So the
anchors are fixed, whatever the profile comes to keep or leave out: the ways whose plain tags admit the
public's cars, and the nodes whose plain tags stop them.
"""

import math

from streamroute.network.importers.osm_rules import DIRECTIONS, Tags, flow_of
from streamroute.network.importers.osm_values import size_limit_m

_MODES = ("motorcar", "motor_vehicle", "vehicle")
_ADMITS = {
    **dict.fromkeys(["yes", "designated", "permissive", "official", "public", "discouraged"], True),
    **dict.fromkeys(["destination", "customers", "delivery"], True),
    **dict.fromkeys(["no", "private", "permit", "restricted", "residents", "employees"], False),
    **dict.fromkeys(["agricultural", "forestry", "emergency", "military", "psv", "bus", "taxi"], False),
}
_LEAST_GAP_M = 1.8


def is_anchor_way(tags: Tags, needs_leave: bool) -> bool:
    flows = (flow_of(tags.get(key)) for key in (*(f"oneway:{mode}" for mode in _MODES), "oneway"))
    flow = next(filter(None, flows), (True, True))
    return _has_room(tags) and any(
        runs and _admits(tags, direction, not needs_leave)
        for direction, runs in zip(DIRECTIONS, flow, strict=True)
    )


def is_anchor_node(tags: Tags, is_shut: bool) -> bool:
    return not _admits(tags, "", not is_shut) or ("barrier" in tags and not _has_room(tags))


def _admits(tags: Tags, direction: str, otherwise: bool) -> bool:
    for mode in (*_MODES, "access"):
        for key in f"{mode}:{direction}", mode:
            values = [value.strip() for value in tags[key].split(";")] if key in tags else []
            if known := [_ADMITS[value] for value in values if value in _ADMITS]:
                return any(known)
    return otherwise


def _has_room(tags: Tags) -> bool:
    keys = ("maxheight", "maxheight:physical", "maxwidth", "maxwidth:physical")
    return all(size_limit_m(tags[key], unreadable=math.inf) >= _LEAST_GAP_M for key in keys if key in tags)
