"""OpenStreetMap extracts, as the roads that motor vehicles can drive."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamroute.arrays import Flags, Floats, Ints, ranges
from streamroute.errors import MapError
from streamroute.network.access import RoadKind
from streamroute.network.importers.columns import id_texts, locate, numbered, rounded
from streamroute.network.importers.keywords import KeywordRule
from streamroute.network.importers.osm_extract import Extract, extract, parse_tags
from streamroute.network.importers.osm_profile import (
    SIGNAL_DELAY_S,
    WAY_KEY_STARTS,
    NodeProfile,
    WayProfile,
    node_profile,
    way_profile,
    with_node,
)
from streamroute.network.importers.osm_ramps import slow_ramps
from streamroute.network.importers.osm_restrictions import Links, turn_restrictions
from streamroute.network.importers.osm_rules import Tags
from streamroute.network.importers.osm_strands import (
    SPOT_EDGE,
    Strands,
    between,
    divided,
    junctions,
    metres_along,
    strands_of,
    with_spot_edges,
)
from streamroute.network.importers.speeds import Speeds, top_speeds_kmh
from streamroute.network.roadmap import CLOSED, MAX_WEIGHT, Progress, RoadMap, Sign
from streamroute.network.vehicles import VEHICLE_TYPES

SIGNAL_REACH_M = 30


class _Way(NamedTuple):
    profile: int
    """Its place in `WayReader.profiles`."""
    sign: int
    """Its place in `WayReader.signs`."""
    driving_side: str | None


class WayReader:
    """Profiles each distinct set of relevant tags once."""

    def __init__(self, rules: Sequence[KeywordRule], speeds: Speeds, *, is_osm: bool = False) -> None:
        self.rules = rules
        self.is_osm = is_osm
        self.profiles: list[WayProfile] = []
        self.signs = {Sign(): 0}
        self.ways: dict[str, _Way] = {}
        self.notes: Counter[str] = Counter()
        self.speeds = speeds
        self._key_starts = (*WAY_KEY_STARTS, *(rule.key for rule in rules))
        self._number = cache(self._add_profile)

    def is_wanted(self, tag_text: str) -> bool:
        """Whether it is a road, or an anchor for the nodes of roads. To be asked once for each way."""
        if tag_text not in self.ways:
            tags = parse_tags(tag_text)
            number = self._number(tuple([tag for tag in tags.items() if tag[0].startswith(self._key_starts)]))
            if number is None:
                return False
            sign = Sign(tags.get("name", ""), tags.get("ref", ""))
            if "destination" in tag_text:
                sign = sign._replace(
                    destinations=(_destination(tags, "forward"), _destination(tags, "backward"))
                )
            place = self.signs.setdefault(sign, len(self.signs))
            self.ways[tag_text] = _Way(number, place, tags.get("driving_side"))
        profile = self.profiles[self.ways[tag_text].profile]
        if profile.notes:
            self.notes.update(profile.notes)
        return profile.is_road or profile.is_anchor

    def is_road(self, tag_text: str) -> bool:
        return tag_text in self.ways and self.profiles[self.ways[tag_text].profile].is_road

    def _add_profile(self, tags: tuple[tuple[str, str], ...]) -> int | None:
        profile = way_profile(dict(tags), self.rules, self.speeds, is_osm=self.is_osm)
        if profile is None:
            return None
        self.profiles.append(profile)
        return len(self.profiles) - 1


class _Cuts(NamedTuple):
    """Where the strands are cut. The flags are for each point, and `first` and `last` for each road."""

    strands: Strands
    along_m: Floats
    features: dict[int, NodeProfile]
    is_junction: Flags
    blocks: Flags
    first: Ints
    last: Ints


def read_osm(files: Mapping[Path, str], reader: WayReader, progress: Progress) -> RoadMap:
    data = extract(files, reader.is_wanted, progress)
    return cut_into_roads(data, reader, ", ".join(map(str, files)), progress)


def cut_into_roads(data: Extract, reader: WayReader, listing: str, progress: Progress) -> RoadMap:
    ways = [reader.ways[tags] for tags in data.way_tags]
    way_profiles = np.array([entry.profile for entry in ways], np.int64)
    is_road = np.array([profile.is_road for profile in reader.profiles], bool)[way_profiles]
    is_anchor = np.array([profile.is_anchor for profile in reader.profiles], bool)[way_profiles]
    if not is_road.any():
        raise MapError(f"{listing}: has no roads open to cars")

    progress("cutting ways into roads")
    notes = reader.notes
    way_of_node = np.repeat(np.arange(len(data.way_id), dtype=np.int32), data.way_size)
    strands = strands_of(way_of_node, data.node_id, data.node_xy, notes)
    if not is_road[strands.way].any():
        raise MapError(f"{listing}: has no roads, because the nodes of its ways are missing")
    cuts = _cut(strands, data.node_tags, is_road, is_anchor)
    strands, along_m, features, is_junction, _, first, last = cuts

    way = strands.way[first]
    profile = way_profiles[way]
    length_m = along_m[last] - along_m[first]
    ends = np.column_stack([first, last])
    is_spot = (strands.step[ends] == SPOT_EDGE).any(axis=1)
    node_id, node_point, end_node = _nodes(cuts, data.way_id, is_anchor)
    kinds, road_kind = _kinds(reader.profiles, profile, cuts)
    signs = list(reader.signs)
    road_sign = np.array([entry.sign for entry in ways], np.int32)[way]
    names, sign_name = numbered((sign.name or sign.ref for sign in signs), "")
    first_point = np.append(0, np.cumsum(last - first + 1))
    points = strands.xy[ranges(first, last - first + 1)]
    roads = RoadMap(
        geographic=True,
        node_id=node_id,
        node_xy=strands.xy[node_point],
        tail=end_node[0::2].copy(),
        head=end_node[1::2].copy(),
        duration_ms=np.empty((0, 2), np.int32),
        length_dm=np.maximum(rounded(length_m * 10), is_spot),
        first_point=first_point,
        points=points,
        kinds=kinds,
        road_kind=road_kind,
        names=names,
        road_name=sign_name[road_sign],
        road_osm_way=data.way_id[way],
        is_junction=is_junction[node_point],
        point_osm_node=_shape_nodes(cuts) if reader.is_osm else None,
        top_speed_kmh=top_speeds_kmh(reader.speeds),
        has_turn_costs=reader.is_osm,
        signs=signs,
        road_sign=road_sign,
    )

    speed_kmh = np.array([entry.speed_kmh for entry in reader.profiles], float).transpose(0, 2, 1)[profile]
    speed_kmh = np.ascontiguousarray(speed_kmh)
    if reader.is_osm:
        slow_ramps(roads, length_m, speed_kmh.reshape(-1, len(VEHICLE_TYPES)))
    # A ferry's duration is for its whole way, so it says nothing about a clipped one.
    is_whole = np.bincount(way_of_node, np.isnan(data.node_xy[:, 0])) == 0
    crossing_s = np.array([entry.crossing_s for entry in reader.profiles])[profile]
    way_m = np.bincount(way, length_m)[way]
    crossing_s *= length_m / np.where(is_whole[way] & (way_m > 0), way_m, np.nan)
    signals = np.array([point for point, feature in features.items() if feature.has_signal], np.int64)
    delays_s = _delays_s(signals, first, last)
    roads.durations_by_type = {
        name: _durations_ms(speed_kmh[:, :, column], length_m, crossing_s, delays_s, is_spot)
        for column, name in enumerate(VEHICLE_TYPES)
    }
    roads.duration_ms = roads.durations_by_type.pop("car")
    roads.has_signals = _near_signals(roads, signals, along_m, first, last)

    # A point that we have added carries the id of a node beside it, which must not make it a `via` node.
    osm_ends = np.where(strands.step[ends] == 0, strands.osm_node[ends], np.iinfo(np.int64).min)
    links = Links(roads, data.way_id[way], osm_ends, first_point, points)
    roads.turn_restrictions, roads.turn_kinds = turn_restrictions(data.relations, links, notes)

    # On a few ways, the tag marks an exception to the country's rule.
    side, count = Counter(entry.driving_side for entry in ways).most_common(1)[0]
    roads.tagged_side = side if side in ("left", "right") and 2 * count > len(ways) else None
    for feature in {strands.osm_node[point]: feature for point, feature in features.items()}.values():
        notes["barriers that stop cars"] += feature.blocks
        if feature.notes:
            notes.update(feature.notes)
    matched = frozenset[str]().union(*(kind.keywords for kind in kinds))
    unmatched = (rule.keyword for rule in reader.rules if rule.keyword not in matched)
    notes.update(f"keyword rules for {keyword!r} that match no road" for keyword in unmatched)
    roads.notes = +notes
    return roads


def _destination(tags: Tags, direction: str) -> str:
    """As `A3: Porto, Braga`."""
    is_default = (direction == "backward") == (tags.get("oneway") in ("-1", "reverse"))
    values = (
        tags.get(f"{key}:{direction}", tags.get(key, "") if is_default else "")
        for key in ("destination:ref", "destination")
    )
    return ": ".join(", ".join(part.strip() for part in value.split(";")) for value in values if value)


def _cut(strands: Strands, node_tags: Mapping[int, str], is_road: Flags, is_anchor: Flags) -> _Cuts:
    """`is_road` and `is_anchor` are for each way."""
    _, tagged = locate(strands.osm_node, np.array(sorted(node_tags), np.int64))
    points = np.flatnonzero(tagged & (strands.step == 0) & is_road[strands.way])
    profile = cache(lambda tags: node_profile(parse_tags(tags)))
    features = [profile(node_tags[node]) for node in strands.osm_node[points].tolist()]

    def marked(flags: list[bool]) -> Flags:
        marks = np.zeros(len(strands.way), bool)
        marks[points] = flags
        return marks

    blocks = marked([feature.blocks for feature in features])
    spots = marked([bool(feature.rules) for feature in features]) & ~blocks
    is_junction, anchored = junctions(strands, is_road[strands.way], is_anchor[strands.way])
    is_junction |= blocks
    anchored |= marked([feature.is_anchor for feature in features])
    along_m = metres_along(strands)
    cuts = divided(strands, anchored, along_m) | is_junction | spots

    strands, along_m, source = with_spot_edges(strands, spots, along_m)
    is_edge = strands.step == SPOT_EDGE
    first, last = between(cuts[source], strands.is_last)
    kept = is_road[strands.way[first]]
    moved = np.flatnonzero(~is_edge)[points]
    return _Cuts(
        strands,
        along_m,
        dict(zip(moved.tolist(), features, strict=True)),
        is_junction[source] & ~is_edge,
        blocks[source],
        first[kept],
        last[kept],
    )


def _nodes(cuts: _Cuts, way_id: Ints, is_anchor: Flags) -> tuple[NDArray[np.bytes_], Ints, Ints]:
    """Each node's id and point, and the node at each road end."""
    strands = cuts.strands
    ends = np.column_stack([cuts.first, cuts.last]).ravel()
    osm_node = strands.osm_node[ends]
    # Ends meet by OSM id, or by point where we have added that. At a barrier each end stands alone.
    apart = np.where(cuts.blocks[ends], -1 - np.arange(len(ends)), np.where(strands.step[ends], ends + 1, 0))
    order = np.lexsort((-apart, osm_node))
    is_new = np.append(True, (np.diff(osm_node[order]) != 0) | (np.diff(apart[order]) != 0))
    end_node = np.empty(len(ends), np.int32)
    end_node[order] = np.cumsum(is_new) - 1
    point = ends[order[is_new]]

    def in_turn(chosen: Flags) -> list[int]:
        nodes = np.flatnonzero(chosen)
        return nodes[np.lexsort((point[nodes], ~is_anchor[strands.way[point[nodes]]]))].tolist()

    ids = id_texts(strands.osm_node[point]).astype(object)
    anchors = {strands.osm_node[at] for at, feature in cuts.features.items() if feature.is_anchor}
    taken: Counter[str] = Counter()
    for node in in_turn(cuts.blocks[point] | (strands.step[point] == SPOT_EDGE)):
        number = strands.osm_node[point[node]]
        name = str(number)
        # The further sides of an anchor have the same ids whether or not some vehicles can pass it.
        if cuts.blocks[point[node]] or (number in anchors and taken[name]):
            ids[node] = f"{name}.{taken[name]}" if taken[name] else name
        else:
            ids[node] = f"n{name}.{taken[name] + 1}"
        taken[name] += 1
    for node in in_turn(strands.step[point] > 0):
        name = f"w{way_id[strands.way[point[node]]]}"
        taken[name] += 1
        ids[node] = f"{name}.{taken[name]}"
    return ids.astype(np.bytes_), point, end_node


def _shape_nodes(cuts: _Cuts) -> Ints:
    """For each point of each road, the id of an OSM node within the road, or of a barrier at its end."""
    strands = cuts.strands
    is_kept = strands.step == 0
    is_kept[cuts.first] = is_kept[cuts.last] = False
    return np.where(is_kept | cuts.blocks, strands.osm_node, 0)[
        ranges(cuts.first, cuts.last - cuts.first + 1)
    ]


def _kinds(profiles: list[WayProfile], profile: Ints, cuts: _Cuts) -> tuple[list[RoadKind], Ints]:
    """The distinct kinds, and each road's. The roads that touch a node with rules are its short ones."""
    kinds = [entry.kind for entry in profiles]
    kind = profile.copy()
    for point, feature in cuts.features.items():
        if (feature.keywords or feature.rules) and not feature.blocks:
            for road in range(cuts.last.searchsorted(point), cuts.first.searchsorted(point, "right")):
                kinds.append(with_node(kinds[kind[road]], feature.keywords, feature.rules))
                kind[road] = len(kinds) - 1
    used, place = np.unique(kind, return_inverse=True)
    distinct, number = numbered((kinds[index] for index in used.tolist()), RoadKind())
    return distinct, number[place]


def _delays_s(signals: Ints, first: Ints, last: Ints) -> Floats:
    """For each road and direction. A signal's delay falls to the link that arrives at it."""
    forward = signals.searchsorted(last, "right") - signals.searchsorted(first, "right")
    backward = signals.searchsorted(last) - signals.searchsorted(first)
    return np.column_stack([forward, backward]) * float(SIGNAL_DELAY_S)


def _durations_ms(
    speed_kmh: Floats, length_m: Floats, crossing_s: Floats, delays_s: Floats, least_ms: Flags
) -> Ints:
    is_open = speed_kmh > 0
    seconds = length_m[:, None] / np.where(is_open, speed_kmh / 3.6, 1)
    seconds = np.where(np.isnan(crossing_s)[:, None], seconds, crossing_s[:, None])
    duration_ms = np.clip((seconds + delays_s) * 1000, least_ms[:, None], MAX_WEIGHT)
    return rounded(np.where(is_open, duration_ms, CLOSED))


def _near_signals(roads: RoadMap, signals: Ints, along_m: Floats, first: Ints, last: Ints) -> Flags:
    """For each node. Mappers put a signal either on its junction, or at the stop line before it."""
    distance_m = np.full(len(roads.node_id), np.inf)
    on = np.flatnonzero(signals.searchsorted(last, "right") > signals.searchsorted(first))
    after_tail = signals[signals.searchsorted(first[on])]
    before_head = signals[signals.searchsorted(last[on], "right") - 1]
    np.minimum.at(distance_m, roads.tail[on], along_m[after_tail] - along_m[first[on]])
    np.minimum.at(distance_m, roads.head[on], along_m[last[on]] - along_m[before_head])
    short = np.flatnonzero(roads.length_dm <= 10 * SIGNAL_REACH_M)
    tail = np.append(roads.tail[short], roads.head[short])
    head = np.append(roads.head[short], roads.tail[short])
    length_m = np.tile(roads.length_dm[short] / 10, 2)
    while True:
        onward_m = distance_m[tail] + length_m
        nearer = (onward_m < distance_m[head]) & (onward_m <= SIGNAL_REACH_M)
        if not nearer.any():
            return distance_m <= SIGNAL_REACH_M
        np.minimum.at(distance_m, head[nearer], onward_m[nearer])
